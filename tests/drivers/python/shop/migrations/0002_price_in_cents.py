from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = (("shop", "0001_initial"),)
    operations = (
        # Rewrites every row without a change in the replication stream.
        migrations.RunSQL(
            "ALTER TABLE product ALTER price TYPE bigint USING price * 100",
            state_operations=[migrations.AlterField("Product", "price", models.BigIntegerField())],
        ),
        migrations.AlterField("Product", "price", models.BigIntegerField(db_index=True)),
    )

from django.db import models


class Product(models.Model):
    id = models.AutoField(primary_key=True)
    name = models.TextField()
    price = models.BigIntegerField(db_index=True)

    class Meta:
        db_table = "product"

"""Django's ORM. `migrate N` applies the migrations up to number N, and answers with how many are applied."""

import os

import django
from django.apps import apps
from django.conf import settings
from django.core.management import call_command
from django.db import connections, transaction
from django.db.migrations.recorder import MigrationRecorder

from commands import serve, show

database = {"ENGINE": "django.db.backends.postgresql", "NAME": os.environ["PGDATABASE"]}
settings.configure(
    DATABASES={"default": dict(database), "writer": dict(database)},
    INSTALLED_APPS=["django.contrib.contenttypes", "django.contrib.auth", "shop"],
)
django.setup()
Product = apps.get_model("shop", "Product")


def migrate(number: int) -> int:
    call_command("migrate", "auth", database="writer", verbosity=0)
    call_command("migrate", "shop", f"{number:04}", database="writer", verbosity=0)
    return MigrationRecorder(connections["default"]).migration_qs.filter(app="shop").count()


def read(product: int) -> str:
    found = Product.objects.filter(pk=product).first()
    return show(found and (found.name, found.price))


def write(product: int, price: int) -> int:
    with transaction.atomic(using="writer"):
        return Product.objects.using("writer").filter(pk=product).update(price=price)


serve(migrate=migrate, read=read, write=write)

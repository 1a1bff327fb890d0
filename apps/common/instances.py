"""Model instances in and out of prepared statements, for the few tables that every write touches."""

import json
from collections.abc import Sequence
from typing import TypeVar

from django.db import DEFAULT_DB_ALIAS, connection
from django.db.models import JSONField, Model
from django.db.models.base import ModelState
from django.db.models.expressions import DatabaseDefault

from apps.common.sql import Sql, array, execute

M = TypeVar("M", bound=Model)


def select_instances(model: type[M], condition: Sql) -> list[M]:
    """As `model.objects.filter` would, but as a prepared statement, for the lookups that every write makes."""
    return instances_from(model, Sql(f"{model._meta.db_table} WHERE {condition.text}", condition.params))


def instances_from(model: type[M], source: Sql) -> list[M]:
    """`source` follows FROM, and has the model's table under its own name."""
    names = [field.attname for field in model._meta.concrete_fields]
    columns = ", ".join(f"{model._meta.db_table}.{name}" for name in names)
    return [
        stored_instance(model, names, row) for row in execute(f"SELECT {columns} FROM {source.text}", source.params)
    ]


def stored_instance(model: type[M], names: Sequence[str], values: Sequence[object]) -> M:
    """From the values of all its columns. As in unpickling, `__init__` is skipped, which is most of `from_db`."""
    instance = model.__new__(model)
    vars(instance).update(zip(names, values, strict=True), _state=ModelState())
    instance._state.adding, instance._state.db = False, DEFAULT_DB_ALIAS
    return instance


def insert_instances(instances: Sequence[Model]) -> None:
    """As `bulk_create` would, in order, but as one prepared statement. It takes a fraction of the time."""
    if not instances:
        return
    options = instances[0]._meta
    fields = [field for field in options.concrete_fields if not field.primary_key]
    fields = [field for field in fields if not isinstance(getattr(instances[0], field.attname), DatabaseDefault)]
    for instance in instances:
        instance._prepare_related_fields_for_save("insert")  # type: ignore[attr-defined]
    columns = [[getattr(instance, field.attname) for instance in instances] for field in fields]
    for at, field in enumerate(fields):
        if isinstance(field, JSONField):
            columns[at] = [None if value is None else json.dumps(value) for value in columns[at]]
    arrays = ", ".join(f"%s::{(field.db_type(connection) or '').partition('(')[0]}[]" for field in fields)
    names = ", ".join(field.attname for field in fields)
    ids = execute(
        f"INSERT INTO {options.db_table} ({names}) SELECT * FROM unnest({arrays}) RETURNING id",
        list(map(array, columns)),
    )
    for instance, (pk,) in zip(instances, ids, strict=True):
        instance.pk, instance._state.adding, instance._state.db = pk, False, DEFAULT_DB_ALIAS

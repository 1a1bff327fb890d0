"""Principals in the admin's lists, under their names."""

from typing import Any

from django.contrib import admin
from django.db.models import CharField, F, Func, QuerySet
from django.utils.html import format_html

from apps.common.admin import shortened
from apps.keys.names import name_sql


class NameOf(Func):
    output_field = CharField()

    def as_sql(self, compiler: Any, connection: Any, *args: Any, **kwargs: Any) -> tuple[str, Any]:
        [expression] = self.get_source_expressions()
        sql, params = compiler.compile(expression)
        return f"(SELECT {name_sql('principal_')} FROM (SELECT {sql} AS principal_) named)", params


def with_name(rows: QuerySet[Any], field: str) -> QuerySet[Any]:
    """Add the name of the principal in `field` to each row, for `named_column`."""
    return rows.annotate(**{f"{field}_name": NameOf(F(field))})


def named_column(field: str, *, title: str = "") -> Any:
    """Return an entry for `list_display` that shows a principal's name beside it."""

    @admin.display(description=title or field)
    def column(obj: Any) -> str:
        principal = shortened(getattr(obj, field))
        name = getattr(obj, f"{field}_name")
        return format_html("{} {}", name, principal) if name else principal

    column.__name__ = f"named_{field}"
    return column

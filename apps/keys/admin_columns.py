"""Principals in the admin's lists and pages, under their names and with their states."""

from typing import Any

from django.contrib import admin
from django.db.models import CharField, F, Func, QuerySet
from django.utils.html import format_html

from apps.common.admin import shortened
from apps.common.sql import execute
from apps.keys.names import name_sql

# Why a principal can no longer act, or null. It looks at no parent.
STATE_SQL = """CASE
WHEN principal_ ~ '^key:[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$' THEN (
    SELECT CASE WHEN revoked_at IS NOT NULL THEN 'revoked' WHEN expires_at <= now() THEN 'expired' END
    FROM keys_apikey WHERE keys_apikey.id = substr(principal_, 5)::uuid
) WHEN principal_ ~ '^user:[0-9]{1,9}$' THEN (
    SELECT CASE WHEN count(*) = 0 THEN 'deleted' WHEN NOT bool_and(is_active) THEN 'inactive' END
    FROM auth_user WHERE auth_user.id = substr(principal_, 6)::int
) WHEN principal_ ~ '^hotkey:' THEN (
    SELECT 'banned' FROM keys_ban WHERE keys_ban.hotkey = substr(principal_, 8)
) END"""


class NameOf(Func):
    output_field = CharField()
    template = f"(SELECT {name_sql('principal_')} FROM (SELECT %(expressions)s AS principal_) named)"


class StateOf(Func):
    output_field = CharField()
    template = f"(SELECT {STATE_SQL} FROM (SELECT %(expressions)s AS principal_) named)"


def with_name(rows: QuerySet[Any], *fields: str) -> QuerySet[Any]:
    """Add the name and the state of the principal in each field to each row, for `named_column`."""
    for field in fields:
        rows = rows.annotate(**{f"{field}_name": NameOf(F(field)), f"{field}_state": StateOf(F(field))})
    return rows


def named(row: Any, field: str) -> str:
    """Show the principal in a field of a row that came through `with_name`."""
    return _shown(getattr(row, field), getattr(row, f"{field}_name"), getattr(row, f"{field}_state"))


def look_up(principal: str) -> str:
    """Show one principal, at the cost of a query."""
    select = f"SELECT {name_sql('principal_')}, {STATE_SQL} FROM (SELECT %s::text AS principal_) named"
    [(name, state)] = execute(select, [principal])
    return _shown(principal, name, state)


def named_column(field: str, *, title: str = "") -> Any:
    """Return an entry for `list_display` or `readonly_fields` that shows a principal's name and state beside it."""

    @admin.display(description=title or field)
    def column(obj: Any) -> str:
        return named(obj, field)

    column.__name__ = f"named_{field}"
    return column


def badge(state: str) -> str:
    return format_html('<span class="console-state {0}">{0}</span>', state)


def _shown(principal: str, name: str | None, state: str | None) -> str:
    shown = shortened(principal, 14 if name or state else 30)
    if name:
        shown = format_html('{} <span class="console-quiet">{}</span>', name, shown)
    return format_html("{} {}", shown, badge(state)) if state else shown

"""Who made which confined key. These read the rows alone, so they include keys that have ended."""

from collections.abc import Collection, Iterator
from typing import Any
from uuid import UUID

from django.db.models import QuerySet, TextField, Value
from django.db.models.expressions import RawSQL
from django.db.models.functions import Cast, Concat

from apps.keys.models import ApiKey, ApiKeyQuerySet

DESCENDANTS = """
WITH RECURSIVE family AS (
    SELECT id FROM keys_apikey WHERE parent = %s
    UNION SELECT child.id FROM keys_apikey child JOIN family ON child.parent = 'key:' || family.id
) SELECT id FROM family
"""


def descendants_of(principal: str) -> ApiKeyQuerySet:
    """Return the keys that a principal made, and those that they made in turn."""
    return ApiKey.objects.filter(pk__in=RawSQL(DESCENDANTS, [principal]))


def principals_under(principal: str, *, among: Collection[str] | None = None) -> QuerySet[ApiKey, Any]:
    """Return the principals of its descendants, as a query that can be a subquery."""
    name = Concat(Value("key:"), Cast("pk", TextField()), output_field=TextField())
    keys = descendants_of(principal).annotate(name=name)
    if among is not None:
        keys = keys.filter(name__in=among)
    return keys.values_list("name", flat=True)


def is_ancestor(principal: str, *, of: str) -> bool:
    return any(key.parent == principal for key in _confined_keys_from(of))


def account_of(writer: str) -> str:
    """Return the principal whose quota a writer uses: its first parent, but no admin, since admins let in others."""
    account = writer
    for key in _confined_keys_from(writer):
        if key.is_from_admin:
            break
        account = key.parent
    return account


def writers_of(account: str) -> list[str]:
    """Return the principals that use this account's quota."""
    writers = [account]
    parents = [account]
    while parents:
        children = ApiKey.objects.filter(parent__in=parents, is_from_admin=False)
        parents = [f"key:{pk}" for pk in children.values_list("pk", flat=True)]
        writers += parents
    return writers


def _confined_keys_from(principal: str) -> Iterator[ApiKey]:
    """Yield the principal's key, then its parent's and so on, for as long as they are confined keys."""
    seen = set()
    while principal.startswith("key:") and principal not in seen:
        seen.add(principal)
        try:
            key = ApiKey.objects.get(pk=UUID(principal.removeprefix("key:")), right__isnull=False)
        except (ValueError, ApiKey.DoesNotExist):
            return
        yield key
        principal = key.parent

"""The names that people know principals by: a key's description, or a person's name. They prove nothing."""

import re
from collections.abc import Iterable

from apps.common.sql import execute

# An import may bring any text as a writer, so its shape is tested before it is cast.
NAME_SQL = """CASE
WHEN {principal} ~ '^key:[0-9a-f]{{8}}(-[0-9a-f]{{4}}){{3}}-[0-9a-f]{{12}}$' THEN (
    SELECT coalesce(nullif(description, ''), nullif(entity_uri, '')) FROM keys_apikey
    WHERE keys_apikey.id = substr({principal}, 5)::uuid
) WHEN {principal} ~ '^user:[0-9]{{1,9}}$' THEN (
    SELECT coalesce(nullif(trim(first_name || ' ' || last_name), ''), username) FROM auth_user
    WHERE auth_user.id = substr({principal}, 6)::int
) END"""


def name_sql(column: str) -> str:
    """Return an SQL expression for the name of the principal in a column. It is null for one that has none."""
    return NAME_SQL.format(principal=column)


def names_of(principals: Iterable[str]) -> dict[str, str]:
    """Return the name of each principal that has one."""
    wanted = list(set(principals))
    if not wanted:
        return {}
    rows = execute(f"SELECT principal, {name_sql('principal')} FROM unnest(%s::text[]) principal", [wanted])
    return {principal: name for principal, name in rows if name}


def principals_called(name: str) -> list[str]:
    """Return the principals that a name, a principal or the start of a key's id may stand for.

    They are for narrowing a read, and must not be shown: the caller may know nothing of them.
    """
    key_id = re.search(r"\bkey:([0-9a-f]{8})", name)
    if key_id:
        sql = "SELECT 'key:' || id FROM keys_apikey WHERE id BETWEEN %s::uuid AND %s::uuid"
        params = [key_id[1] + digit * 24 for digit in "0f"]
    else:
        sql = """
        SELECT 'key:' || id FROM keys_apikey WHERE lower(%s) IN (lower(description), lower(entity_uri)) UNION ALL
        SELECT 'user:' || id FROM auth_user
        WHERE lower(%s) IN (lower(username), lower(first_name), lower(trim(first_name || ' ' || last_name)))
        """
        params = [name.strip('"')] * 2
    return [name, *re.findall(r"\b(?:user|hotkey):\w+", name), *(principal for (principal,) in execute(sql, params))]

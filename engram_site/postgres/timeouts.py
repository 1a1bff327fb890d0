"""The time limit on statements, for processes that serve requests."""

from typing import Any
from weakref import WeakSet

from django.conf import settings
from django.db.backends.base.base import BaseDatabaseWrapper

# A pool hands the same connection out for request after request, and Django announces it as new each time.
_limited: WeakSet[Any] = WeakSet()


def limit_statements(connection: BaseDatabaseWrapper, **kwargs: Any) -> None:
    """Set the statement timeout on a new connection. This receives `connection_created`.

    It is not a start-up option of the connection, because outside poolers refuse those.
    """
    if connection.connection not in _limited:
        with connection.cursor() as cursor:
            cursor.execute(f"SET statement_timeout = '{settings.ENGRAM_STATEMENT_TIMEOUT_SECS}s'")
        _limited.add(connection.connection)

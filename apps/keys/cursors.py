"""Paging through API keys, oldest first."""

from datetime import UTC, datetime
from uuid import UUID

from django.db.models import Q

from apps.keys.models import ApiKey
from apps.protocol.errors import InvalidInput

CURSOR_TIME = "%Y%m%d%H%M%S%f"


def cursor_of(key: ApiKey) -> str:
    return f"{key.created_at.astimezone(UTC):{CURSOR_TIME}}_{key.pk.hex}"


def after_cursor(cursor: str) -> Q:
    moment, _, key_id = cursor.partition("_")
    try:
        created_at = datetime.strptime(moment, CURSOR_TIME).replace(tzinfo=UTC)
        return Q(created_at__gt=created_at) | Q(created_at=created_at, pk__gt=UUID(key_id))
    except ValueError:
        raise InvalidInput("after must be the `next` of an earlier page.", code="invalid_cursor") from None

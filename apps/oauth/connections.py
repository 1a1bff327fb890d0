"""The life of a connection after consent: finding it by a token, and ending it."""

import hashlib
import secrets
from datetime import timedelta

from django.conf import settings
from django.db import transaction
from django.db.models import Exists, OuterRef, Q, QuerySet
from django.utils import timezone
from oauth2_provider.models import AccessToken, Application, Grant, RefreshToken, clear_expired

from apps.keys.callers import OPERATOR, Caller
from apps.keys.credentials.bearer import caller_of_key
from apps.keys.revoking import revoke
from apps.oauth.models import Connection

ACCESS_TOKEN_PREFIX = "ega_"
REFRESH_TOKEN_PREFIX = "egr_"


def new_access_token(request: object) -> str:
    return ACCESS_TOKEN_PREFIX + secrets.token_hex(32)


def new_refresh_token(request: object) -> str:
    return REFRESH_TOKEN_PREFIX + secrets.token_hex(32)


def checksum(token: str) -> str:
    """Return what the toolkit stores in place of a token."""
    return hashlib.sha256(token.encode()).hexdigest()


def _connections_of(refresh_tokens: QuerySet[RefreshToken]) -> QuerySet[Connection]:
    return Connection.objects.filter(token_family__in=refresh_tokens.values("token_family"))


def with_token(token: str) -> QuerySet[Connection]:
    """Return the connection that an access or refresh token was issued for, even if that token is spent."""
    field = "access_token__token_checksum" if token.startswith(ACCESS_TOKEN_PREFIX) else "token_checksum"
    return _connections_of(RefreshToken.objects.filter(**{field: checksum(token)}))


def token_caller(access_token: str, *, resource: str, address: str) -> Caller | None:
    """Return the caller that a live access token for `resource` proves, which is that of its key."""
    # The toolkit's own check would also pass a token that has no resource.
    current = RefreshToken.objects.filter(
        revoked=None,
        access_token__token_checksum=checksum(access_token),
        access_token__expires__gt=timezone.now(),
        access_token__resource=[resource],
    )
    connection = _connections_of(current).select_related("key").first()
    return caller_of_key(connection.key, address=address) if connection else None


def lock(connections: QuerySet[Connection]) -> Connection | None:
    """Return the first of these, and keep other requests from it until the transaction ends."""
    return connections.select_for_update(of=["self"]).select_related("key").first()


@transaction.atomic
def end(connection: Connection, *, actor: str) -> None:
    """Revoke a connection's key, and delete its code and its tokens."""
    revoke(actor, connection.key)
    if connection.token_family is not None:
        AccessToken.objects.filter(refresh_token__token_family=connection.token_family).delete()
        RefreshToken.objects.filter(token_family=connection.token_family).delete()
    Grant.objects.filter(pk=connection.code_id).delete()
    connection.delete()


def clear_unused() -> None:
    """End the connections that can get no more tokens, and delete dead tokens and unused registrations."""
    now = timezone.now()
    Application.objects.filter(connections__isnull=False).update(updated=now)
    clear_expired()
    usable_token = RefreshToken.objects.filter(token_family=OuterRef("token_family"), revoked=None)
    is_abandoned = Q(code=None) & ~Exists(usable_token)
    dead = Connection.objects.filter(is_abandoned | Q(key__revoked_at__isnull=False) | Q(key__expires_at__lte=now))
    for connection_id in dead.values_list("pk", flat=True):
        with transaction.atomic():
            connection = lock(dead.filter(pk=connection_id))
            if connection is not None:
                end(connection, actor=OPERATOR.principal)
    if settings.ENGRAM_KEEP_UNUSED_CONNECTORS_DAYS:
        cutoff = now - timedelta(days=settings.ENGRAM_KEEP_UNUSED_CONNECTORS_DAYS)
        Application.objects.filter(connections=None, updated__lt=cutoff).delete()

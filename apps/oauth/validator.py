"""The toolkit's checks of codes and tokens, with one more: that their connection's key is live."""

from typing import Any

from oauth2_provider.models import Application, RefreshToken
from oauth2_provider.oauth2_validators import OAuth2Validator
from oauthlib.common import Request

from apps.keys.credentials.bearer import caller_of_key
from apps.oauth import connections
from apps.oauth.models import Connection


class ConnectionValidator(OAuth2Validator):
    """Runs in a transaction. It locks the connection first, so simultaneous requests cannot spend one token twice."""

    def validate_code(
        self, client_id: str, code: str, client: Application, request: Request, *args: Any, **kwargs: Any
    ) -> bool:
        connection = connections.lock(Connection.objects.filter(client=client, code__code=code))
        if connection is None or not super().validate_code(client_id, code, client, request, *args, **kwargs):
            return False
        return _is_live(connection, request)

    def validate_refresh_token(
        self, refresh_token: str, client: Application, request: Request, *args: Any, **kwargs: Any
    ) -> bool:
        connection = connections.lock(connections.with_token(refresh_token).filter(client=client))
        if connection is None or not refresh_token.startswith(connections.REFRESH_TOKEN_PREFIX):
            return False
        if super().validate_refresh_token(refresh_token, client, request, *args, **kwargs):
            return _is_live(connection, request)
        # It has lain unused for too long, or it was spent already, and so two parties may hold the connection.
        connections.end(connection, actor=connection.key.principal)
        return False

    def save_bearer_token(self, token: dict[str, Any], request: Request, *args: Any, **kwargs: Any) -> None:
        super().save_bearer_token(token, request, *args, **kwargs)
        if request.grant_type == "authorization_code":
            first = RefreshToken.objects.get(token_checksum=connections.checksum(token["refresh_token"]))
            Connection.objects.filter(code__code=request.code).update(token_family=first.token_family)

    def revoke_token(self, token: str, token_type_hint: str, request: Request, *args: Any, **kwargs: Any) -> None:
        connection = connections.lock(connections.with_token(token).filter(client=request.client))
        if connection is not None:
            connections.end(connection, actor=connection.key.principal)


def _is_live(connection: Connection, request: Request) -> bool:
    return caller_of_key(connection.key, address=request.headers["REMOTE_ADDR"]) is not None

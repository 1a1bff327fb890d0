"""Registering a connector. Anyone may, and it gives no right until a person consents."""

from typing import Any

from django.conf import settings
from django.core.exceptions import ValidationError
from oauth2_provider.models import Application

from apps.keys import limits
from apps.oauth.schemas import ClientMetadata
from apps.protocol.errors import InvalidInput


def charge_for_registration(address: str) -> None:
    limits.charge(
        f"oauth-registration:{address}",
        limit=settings.ENGRAM_OAUTH_REGISTRATIONS_PER_MINUTE,
        window_secs=60,
        message="Too many connectors have registered from this address (ENGRAM_OAUTH_REGISTRATIONS_PER_MINUTE).",
    )


def register_client(metadata: ClientMetadata, *, address: str) -> dict[str, Any]:
    """Store a client, and return what it is told. Unlike the toolkit's view, this issues no token to manage it with."""
    charge_for_registration(address)
    is_public = metadata.token_endpoint_auth_method == "none"
    client = Application(
        name=metadata.client_name or "",
        redirect_uris=" ".join(metadata.redirect_uris),
        client_type=Application.CLIENT_PUBLIC if is_public else Application.CLIENT_CONFIDENTIAL,
        authorization_grant_type=Application.GRANT_AUTHORIZATION_CODE,
        registration_source=Application.RegistrationSource.DCR,
    )
    try:
        client.full_clean()
    except ValidationError as error:
        raise InvalidInput(" ".join(error.messages), code="invalid_redirect_uri") from error
    # Saving replaces the secret with its hash.
    secret = {} if is_public else {"client_secret": client.client_secret, "client_secret_expires_at": 0}
    client.save()
    return {
        **metadata.model_dump(exclude_none=True),
        **secret,
        "client_id": client.client_id,
        "client_id_issued_at": int(client.created.timestamp()),
        "response_types": ["code"],
    }

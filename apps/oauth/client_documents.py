"""Fetching the metadata document of a client whose id is a URL. The toolkit checks, stores and caches the result."""

import asyncio
import logging
import ssl
from functools import partial
from typing import Any
from urllib.parse import urlsplit

import aiohttp
from django.conf import settings
from oauth2_provider.cimd import CIMDError
from oauthlib.common import Request

from apps.common.addresses import guarded_socket
from apps.common.inputs import parse_input
from apps.oauth.addresses import is_safe_address
from apps.oauth.schemas import ClientMetadata
from apps.protocol.errors import EngramError
from apps.protocol.jsontext import parse_json

logger = logging.getLogger(__name__)

DEADLINE_SECS = 5.0
LARGEST_DOCUMENT_BYTES = 16 * 1024
FRESH_FOR_SECS = 300
HEADERS = {"Accept": "application/json", "Accept-Encoding": "identity", "User-Agent": "engram-node"}


class OnlyForConsent:
    """Lets only the consent page fetch a document, so that nobody can send the node anywhere without signing in."""

    def has_permission(self, request: Request, client_id: str) -> bool:
        # The token and revocation routes take only POST.
        return request.http_method == "GET"


class DocumentFetcher:
    """Takes the place of the toolkit's fetcher, so that the node has one rule for the addresses that it calls."""

    def fetch(self, client_id: str) -> tuple[dict[str, Any], int]:
        try:
            _check_url(client_id)
            document = parse_json(asyncio.run(_get(client_id)), max_depth=settings.ENGRAM_MAX_JSON_DEPTH)
            return _as_public_client(document), FRESH_FOR_SECS
        except (CIMDError, EngramError, aiohttp.ClientError, OSError, ValueError) as error:
            reason = str(error) or type(error).__name__
            logger.info("The connector's document at %r cannot be used: %r", client_id, reason)
            raise CIMDError(reason) from error


def _check_url(url: str) -> None:
    path = urlsplit(url).path
    if not is_safe_address(url) or not path.strip("/") or {".", ".."} & set(path.split("/")):
        raise CIMDError("Its URL needs a plain path, and no user or fragment.")


async def _get(url: str) -> bytes:
    open_socket = partial(guarded_socket, allows_private=settings.ENGRAM_ALLOW_PRIVATE_CONNECTORS)
    async with (
        asyncio.timeout(DEADLINE_SECS),
        aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(socket_factory=open_socket, ssl=ssl.create_default_context()),
            headers=HEADERS,
            auto_decompress=False,
            # A proxy would connect to an address that nothing here has checked.
            trust_env=False,
        ) as session,
        session.get(url, allow_redirects=False) as response,
    ):
        if response.status != 200:
            raise CIMDError(f"Its server answered HTTP {response.status}.")
        body = b""
        async for chunk in response.content.iter_any():
            body += chunk
            if len(body) > LARGEST_DOCUMENT_BYTES:
                raise CIMDError(f"It is over {LARGEST_DOCUMENT_BYTES:,} bytes.")
        return body


def _as_public_client(document: Any) -> dict[str, Any]:
    """Return the fields that the toolkit reads, for a client that can do without authenticating itself."""
    if not isinstance(document, dict) or "client_secret" in document:
        raise CIMDError("It must be a JSON object without a secret.")
    # ChatGPT prefers signed assertions, and lists `none` among its other methods.
    others = document.get("token_endpoint_auth_methods_supported")
    methods = [document.get("token_endpoint_auth_method", "none"), *(others if isinstance(others, list) else [])]
    if "none" not in methods:
        raise CIMDError("It must offer the token_endpoint_auth_method `none`.")
    metadata = parse_input(ClientMetadata, {**document, "token_endpoint_auth_method": "none"})
    return {**metadata.model_dump(exclude_none=True), "client_id": document.get("client_id")}

"""One request to a webhook's URL. Nothing here touches the database."""

import asyncio
from collections.abc import Mapping
from functools import partial

import aiohttp
from django.conf import settings

from apps.common.addresses import NOT_PUBLIC, guarded_socket

# For the whole request, so that a receiver gains nothing by answering a byte at a time.
DEADLINE_SECS = 15.0
HEADERS = {"Content-Type": "application/json", "User-Agent": "engram-node"}


class DeliveryFailed(Exception):
    """A message was not accepted. The reason is shown to managers, and holds nothing of the URL or the reply's body."""

    def __init__(self, reason: str, *, is_final: bool = False) -> None:
        super().__init__(reason)
        self.is_final = is_final


def send(url: str, headers: Mapping[str, str], body: str) -> None:
    """POST a message, and raise DeliveryFailed unless the receiver accepts it."""
    try:
        status = asyncio.run(_post(url, headers, body))
    except TimeoutError:
        raise DeliveryFailed(f"The receiver did not answer in {DEADLINE_SECS:g} seconds.") from None
    except aiohttp.ClientSSLError:
        raise DeliveryFailed("The TLS handshake failed. Check the receiver's certificate.") from None
    except aiohttp.ClientConnectorError as error:
        if NOT_PUBLIC in str(error):
            raise DeliveryFailed("The receiver's address is not public (ENGRAM_ALLOW_PRIVATE_WEBHOOKS).") from None
        raise DeliveryFailed("The node could not connect to the receiver.") from None
    except (aiohttp.ClientError, OSError, ValueError) as error:
        raise DeliveryFailed(f"The request failed ({type(error).__name__}).") from None
    if status == 410:
        raise DeliveryFailed("The receiver answered HTTP 410, which disables a webhook.", is_final=True)
    if 300 <= status < 400:
        raise DeliveryFailed(f"The receiver answered HTTP {status}, and redirects are not followed.")
    if not 200 <= status < 300:
        raise DeliveryFailed(f"The receiver answered HTTP {status}.")


async def _post(url: str, headers: Mapping[str, str], body: str) -> int:
    """Return the status of the reply, without reading its body."""
    open_socket = partial(guarded_socket, allows_private=settings.ENGRAM_ALLOW_PRIVATE_WEBHOOKS)
    async with (
        asyncio.timeout(DEADLINE_SECS),
        aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(socket_factory=open_socket),
            headers=HEADERS,
            auto_decompress=False,
            # A proxy would connect to an address that nothing here has checked.
            trust_env=False,
        ) as session,
        session.post(url, data=body.encode(), headers=headers, allow_redirects=False) as response,
    ):
        return response.status

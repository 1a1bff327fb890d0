"""The one client for addresses that come from strangers."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial
from typing import IO, Any, TypeVar

import aiohttp
from django.conf import settings

from apps.chain.wallet import node_signer
from apps.common.addresses import NOT_PUBLIC, guarded_socket
from apps.protocol.errors import EngramError
from apps.protocol.jsontext import parse_json
from apps.protocol.messages import signed_body

T = TypeVar("T")
R = TypeVar("R")

MAX_REDIRECTS = 5
# Small enough to parse while other miners are being timed. Only a search needs more.
SHORT_REPLY_BYTES = 2**16
PRIVATE_PEER = f"{NOT_PUBLIC} (ENGRAM_ALLOW_PRIVATE_PEERS)"


class PeerFailed(EngramError):
    """A peer gave no usable answer."""

    code = "peer_failed"


class PeerUnreachable(PeerFailed):
    code = "peer_unreachable"


@dataclass(frozen=True)
class Reply:
    status: int
    headers: Mapping[str, str]
    content: bytes
    latency_ms: float

    def json(self) -> dict[str, Any]:
        """Return the body of a successful reply. Raise PeerFailed for an error status or a body that is no object."""
        try:
            value = parse_json(self.content, max_depth=settings.ENGRAM_MAX_JSON_DEPTH + 2)
        except EngramError:
            value = None
        if self.status not in (200, 202):
            message = f"HTTP {self.status}"
            if isinstance(value, dict):
                explanation = value.get("error") or value.get("detail")
                if explanation:
                    message += f" {ascii(explanation)[:150]}"
            raise PeerFailed(message)
        if not isinstance(value, dict):
            raise PeerFailed("the reply is not a JSON object")
        return value


class Peers:
    """An HTTP client for other nodes, with limits on time and size. `with_each` makes one."""

    def __init__(self, session: aiohttp.ClientSession) -> None:
        self._session = session

    @asynccontextmanager
    async def _request(self, method: str, url: str, timeout_secs: float, **options: Any) -> AsyncIterator[Any]:
        try:
            async with asyncio.timeout(timeout_secs), self._session.request(method, url, **options) as response:
                yield response
        except TimeoutError:
            raise PeerUnreachable("no answer in time") from None
        except aiohttp.ClientConnectorError as error:
            raise PeerUnreachable(PRIVATE_PEER if NOT_PUBLIC in str(error) else "cannot connect") from error
        except (aiohttp.ClientError, ValueError) as error:
            raise PeerFailed(f"broken HTTP ({type(error).__name__})") from error

    async def call(
        self,
        axon: str,
        endpoint: str,
        body: Mapping[str, Any],
        *,
        method: str = "POST",
        signed: bool = True,
        signed_as: str = "",
        limit: int = SHORT_REPLY_BYTES,
    ) -> Reply:
        """Send one request to a peer, and return its reply of at most `limit` bytes.

        The signature goes in the body, which every Engram miner understands.
        """
        if signed:
            body = signed_body(node_signer(), signed_as or endpoint, body)
        url = f"http://{axon}/{endpoint}"
        timeout_secs = settings.ENGRAM_CHALLENGE_TIMEOUT_SECS
        content = bytearray()
        started = time.perf_counter()
        async with self._request(method, url, timeout_secs, json=body or None, allow_redirects=False) as response:
            async for block in response.content.iter_any():
                content += block
                if len(content) > limit:
                    raise PeerFailed(f"the reply is over {limit:,} bytes")
            latency_ms = (time.perf_counter() - started) * 1000
            return Reply(response.status, response.headers, bytes(content), latency_ms)

    async def download(self, url: str, file: IO[bytes], *, max_bytes: int, timeout_secs: float) -> None:
        too_large = PeerFailed(f"it is over the limit of {max_bytes:,} bytes (ENGRAM_MAX_CHECKPOINT_BYTES)")
        async with self._request("GET", url, timeout_secs, max_redirects=MAX_REDIRECTS) as response:
            if response.status != 200:
                raise PeerFailed(f"HTTP {response.status}")
            if (response.content_length or 0) > max_bytes:
                raise too_large
            async for block in response.content.iter_any():
                if file.tell() + len(block) > max_bytes:
                    raise too_large
                file.write(block)


def with_each(items: Iterable[T], work: Callable[[Peers, T], Awaitable[R]]) -> list[R]:
    """Run `work` for many peers at once. It must not touch the database."""

    async def run_all() -> list[R]:
        # Bounded, so that this process's own queue does not show up as the miners' latency.
        slots = asyncio.Semaphore(settings.ENGRAM_PEER_CONCURRENCY)
        open_socket = partial(guarded_socket, allows_private=settings.ENGRAM_ALLOW_PRIVATE_PEERS)
        async with aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, socket_factory=open_socket),
            timeout=aiohttp.ClientTimeout(total=None, sock_read=60),
            cookie_jar=aiohttp.DummyCookieJar(),
            # A small reply must not be able to unpack into a large one.
            auto_decompress=False,
            headers={"Accept-Encoding": "identity"},
        ) as session:

            async def run_one(item: T) -> R:
                async with slots:
                    return await work(Peers(session), item)

            return await asyncio.gather(*map(run_one, items))

    return asyncio.run(run_all())

"""Receiving a request's whole body, without a thread."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from io import BytesIO
from typing import IO

from django.conf import settings
from granian.rsgi import HTTPProtocol

from apps.common.http import largest_body
from apps.protocol.errors import EngramError, Unparsable
from engram_site.http.front.environ import Environ
from engram_site.http.front.spool import IN_MEMORY_BYTES, SMALL_BYTES, Claim, spool_failed, spool_file

SLOWEST_BYTES_PER_SEC = 8 * 1024


async def receive_body(environ: Environ, protocol: HTTPProtocol, claim: Claim) -> None:
    """Read the request's body into `wsgi.input`. One that is too large is left for Django to refuse by its length."""
    is_chunked = environ.pop("HTTP_TRANSFER_ENCODING", None) is not None
    declared = None if is_chunked else _declared_length(environ)
    if declared == 0:
        return
    limit = largest_body(environ.get("CONTENT_TYPE", ""))
    if declared is not None and declared > limit:
        return
    try:
        if declared is not None and declared <= SMALL_BYTES:
            async with asyncio.timeout(settings.ENGRAM_CLIENT_TIMEOUT_SECS):
                environ["wsgi.input"] = BytesIO(await protocol())
        else:
            environ["wsgi.input"] = spool_file()
            environ["CONTENT_LENGTH"] = str(await _spool(protocol, environ["wsgi.input"], claim, declared, limit))
    except TimeoutError:
        raise _too_slow() from None


def _declared_length(environ: Environ) -> int:
    # Granian has checked it, and lets it be repeated only with the same value.
    environ["CONTENT_LENGTH"] = environ.get("CONTENT_LENGTH", "0").partition(",")[0]
    return int(environ["CONTENT_LENGTH"])


async def _spool(protocol: HTTPProtocol, file: IO[bytes], claim: Claim, declared: int | None, limit: int) -> int:
    """Write the body to `file`, and return its size. Reading stops once it is past the limit."""
    size = 0
    empty_chunks = 0
    async for chunk in _chunks_in_time(protocol):
        if not chunk:
            empty_chunks += 1
        size += len(chunk)
        if size > SMALL_BYTES:
            await claim.grow_to(size)
        if size > IN_MEMORY_BYTES:
            await asyncio.to_thread(_write, file, chunk)
        else:
            file.write(chunk)
        if size > limit:
            return size
    # Granian ends every body with an empty chunk, and reports a broken one only by another before it.
    is_incomplete = (empty_chunks > 1) if declared is None else (size < declared)
    if is_incomplete:
        raise Unparsable("The request body was cut short, or its chunks are malformed.", code="incomplete_body")
    file.seek(0)
    return size


def _write(file: IO[bytes], chunk: bytes) -> None:
    try:
        file.write(chunk)
        file.flush()
    except OSError as error:
        # Closing tries the write again, so it is done here, where that failure is expected.
        with suppress(OSError):
            file.close()
        raise spool_failed(error) from error


async def _chunks_in_time(protocol: HTTPProtocol) -> AsyncIterator[bytes]:
    """Yield the body's chunks, and raise TimeoutError if they come too slowly.

    Waiting uses patience up, and bytes earn it back, so a steady client has as long as it needs.
    """
    patience_secs: float = settings.ENGRAM_CLIENT_TIMEOUT_SECS
    chunks = aiter(protocol)
    while True:
        started = time.monotonic()
        try:
            async with asyncio.timeout(patience_secs):
                chunk = await anext(chunks)
        except StopAsyncIteration:
            return
        patience_secs += len(chunk) / SLOWEST_BYTES_PER_SEC - (time.monotonic() - started)
        patience_secs = min(patience_secs, settings.ENGRAM_CLIENT_TIMEOUT_SECS)
        yield chunk


def _too_slow() -> EngramError:
    error = EngramError(
        f"The request body did not arrive within {settings.ENGRAM_CLIENT_TIMEOUT_SECS} s (ENGRAM_CLIENT_TIMEOUT_SECS), "
        f"nor keep coming at {SLOWEST_BYTES_PER_SEC:,} bytes a second. Send it again.",
        code="request_timeout",
        status=408,
    )
    error.headers["Connection"] = "close"
    return error

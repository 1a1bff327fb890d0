"""Running the WSGI application, and handing Granian its reply in a form that needs no thread to send.

Large replies go as files, which Granian reads at the client's pace. Its streams would buffer all that is not yet read.
"""

import asyncio
import fcntl
import os
import signal
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from django.db import InterfaceError, OperationalError
from django.http import HttpResponse
from granian.rsgi import HTTPProtocol

from apps.common.sql import as_unavailable
from apps.protocol.errors import RateLimited
from engram_site.http.front.spool import IN_MEMORY_BYTES, Claim, spool_failed

Application = Callable[[dict[str, Any], Any], Any]
Headers = list[tuple[str, str]]

OPENED_WITHIN_SECS = 2


class FileToSend:
    """WSGI's `file_wrapper`."""

    def __init__(self, file: IO[bytes], block_size: int = 0) -> None:
        self.file = file

    def __iter__(self) -> Iterator[bytes]:
        return iter(lambda: self.file.read(IN_MEMORY_BYTES), b"")

    def close(self) -> None:
        self.file.close()

    def path(self) -> str | None:
        """Return the file's path if opening that gives the same bytes, or else None.

        An object from S3 has a name too, and so may a part of a file.
        """
        try:
            is_same = os.path.samestat(Path(self.file.name).stat(), os.fstat(self.file.fileno()))
            return self.file.name if is_same and self.file.tell() == 0 else None
        except (AttributeError, TypeError, OSError):
            return None


@dataclass
class SpooledReply:
    """A reply whose body waits in a temporary file."""

    status: int
    headers: Headers
    file: IO[bytes]


def reply_to(application: Application, environ: dict[str, Any], protocol: HTTPProtocol) -> SpooledReply | None:
    """Run the application and send its reply from this thread, which saves a hop.

    A reply that had to be spooled is returned instead.
    """
    status = 500
    headers: Headers = []

    def start_response(status_line: str, given: Headers, exc_info: object = None) -> None:
        nonlocal status, headers
        status = int(status_line[:3])
        headers = given

    with closing(application(environ, start_response)) as content:
        if isinstance(content, HttpResponse):
            protocol.response_bytes(status, headers, content.content)
            return None
        path = content.path() if isinstance(content, FileToSend) else None
        if path:
            protocol.response_file(status, headers, path)
            return None
        try:
            body = _collect(iter(content))
        except (OperationalError, InterfaceError) as error:
            # A stream reads the database after its view has returned. Nothing is sent yet, so it can still be refused.
            raise as_unavailable(error) or error from None
        if isinstance(body, bytes):
            protocol.response_bytes(status, headers, body)
            return None
        if not any(name.lower() == "content-length" for name, _ in headers):
            # So that any client notices a reply that is cut off.
            headers = [*headers, ("Content-Length", str(body.tell()))]
        return SpooledReply(status, headers, body)


def _collect(chunks: Iterator[bytes]) -> bytes | IO[bytes]:
    """Return the chunks as bytes if they are small, or else in a temporary file with a name."""
    start = bytearray()
    for chunk in chunks:
        start += chunk
        if len(start) > IN_MEMORY_BYTES:
            break
    else:
        return bytes(start)
    try:
        with ExitStack() as on_failure:
            file = on_failure.enter_context(tempfile.NamedTemporaryFile(prefix="engram-reply-", delete=False))
            on_failure.callback(Path(file.name).unlink)
            file.write(start)
            file.writelines(chunks)
            file.flush()
            on_failure.pop_all()
    except OSError as error:
        raise spool_failed(error) from error
    return file


async def send_spooled(reply: SpooledReply, protocol: HTTPProtocol, claim: Claim) -> None:
    """Send a spooled reply, and count it against its address's share until it has gone.

    Granian says neither when it has opened a file nor when it has sent it.
    """
    with reply.file as file:
        try:
            if not claim.try_to_grow_to(file.tell()):
                message = "This address has too many large transfers open (ENGRAM_MAX_SPOOLED_BYTES). Finish those."
                raise RateLimited(message, retry_after_secs=OPENED_WITHIN_SECS)
            protocol.response_file(reply.status, reply.headers, file.name)
            await asyncio.sleep(OPENED_WITHIN_SECS)
        finally:
            Path(file.name).unlink(missing_ok=True)
        while _is_open_elsewhere(file):
            await asyncio.sleep(0.5)


def _is_open_elsewhere(file: IO[bytes]) -> bool:
    """Return whether anything else has the file open.

    Linux grants a write lease only to a file's sole holder. Where there are no leases, the answer is no.
    """
    try:
        # A broken lease is signalled, and SIGIO, the default, would end the process.
        fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_WRLCK)
    except (AttributeError, OSError) as error:
        return isinstance(error, BlockingIOError)
    fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    return False

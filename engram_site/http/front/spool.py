"""Temporary room for large bodies and replies, and each address's share of it."""

import asyncio
import tempfile
from dataclasses import dataclass, field
from typing import IO, Self

from apps.protocol.errors import Unavailable

# A body this small is never counted, so an address's stalled uploads cannot hold up its searches.
SMALL_BYTES = 64 * 1024
IN_MEMORY_BYTES = 256 * 1024


def spool_file() -> IO[bytes]:
    return tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES)


def spool_failed(error: OSError) -> Unavailable:
    return Unavailable(f"A temporary file could not be written: {error.strerror}.", code="storage_unavailable")


@dataclass
class Usage:
    """How much of the spool one address holds."""

    size: int = 0
    # One body at a time may go over the share. Otherwise many half-received ones would wait for each other for ever.
    overdrawn_by: "Claim | None" = None
    freed: asyncio.Event = field(default_factory=asyncio.Event)


class Spool:
    """The room that each address holds in temporary files."""

    def __init__(self, bytes_per_address: int) -> None:
        self.bytes_per_address = bytes_per_address
        self.usage: dict[str, Usage] = {}

    def claim(self, address: str) -> "Claim":
        return Claim(self, address)


class Claim:
    """One request's part of its address's share, given back on leaving the `with`."""

    def __init__(self, spool: Spool, address: str) -> None:
        self.spool = spool
        self.address = address
        self.size = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if not self.size:
            return
        usage = self.spool.usage[self.address]
        usage.size -= self.size
        if usage.overdrawn_by is self:
            usage.overdrawn_by = None
        usage.freed.set()
        usage.freed.clear()
        if not usage.size:
            del self.spool.usage[self.address]

    def try_to_grow_to(self, size: int) -> bool:
        """Take room for `size` bytes in all, and return whether there was any."""
        usage = self.spool.usage.setdefault(self.address, Usage())
        total = usage.size + size - self.size
        if total > self.spool.bytes_per_address:
            if usage.overdrawn_by not in (None, self):
                return False
            usage.overdrawn_by = self
        usage.size = total
        self.size = size
        return True

    async def grow_to(self, size: int) -> None:
        """Wait until there is room for `size` bytes in all, and take it."""
        while not self.try_to_grow_to(size):
            await self.spool.usage[self.address].freed.wait()

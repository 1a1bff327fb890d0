"""Who gets the next free thread. Used on the event loop only, so it needs no lock."""

import asyncio
from collections import Counter, deque
from typing import Any, NamedTuple, TypeVar

from django.conf import settings

from apps.protocol.errors import RateLimited

# Credentials are not checked yet, so an address could make up a new one for each request.
QUEUES_PER_ADDRESS = 4

K = TypeVar("K")
V = TypeVar("V")
Turn = asyncio.Future[None]


class Caller(NamedTuple):
    """An address, and the bearer token that it sent, if any."""

    address: str
    credential: str


class Turns:
    """A fair queue for `threads` threads, of which one caller may hold `share`."""

    def __init__(self, threads: int, share: int) -> None:
        self.free = threads
        self.share = share
        self.running_by_address: Counter[str] = Counter()
        self.running_by_caller: Counter[Caller] = Counter()
        # Both levels are in order of who was served longest ago, which settles ties.
        self.waiting: dict[str, dict[Caller, deque[Turn]]] = {}

    def ask(self, caller: Caller) -> Turn | None:
        """Return None if the caller may start now, or else the turn to wait for. Either way, `finish` follows."""
        # While a thread is free, only callers that have their full share are waiting, so this passes nobody.
        if self.free and self.running_by_caller[caller] < self.share:
            self._start(caller)
            return None
        queues = self.waiting.setdefault(caller.address, {})
        limit = settings.ENGRAM_MAX_WAITING_REQUESTS
        waiting_of_caller = len(queues.get(caller, ()))
        waiting_of_address = sum(len(queue) for queue in queues.values())
        if waiting_of_caller >= limit or waiting_of_address >= QUEUES_PER_ADDRESS * limit:
            message = "This caller has too many requests waiting (ENGRAM_MAX_WAITING_REQUESTS). Send fewer at once."
            raise RateLimited(message, retry_after_secs=1)
        turn: Turn = asyncio.get_running_loop().create_future()
        queues.setdefault(caller, deque()).append(turn)
        return turn

    def withdraw(self, caller: Caller, turn: Turn) -> None:
        """Take a turn out of the queue."""
        queues = self.waiting[caller.address]
        queues[caller].remove(turn)
        if not queues[caller]:
            del queues[caller]
        if not queues:
            del self.waiting[caller.address]

    def finish(self, caller: Caller) -> None:
        """Free the caller's thread, and give it to whoever is next."""
        self.free += 1
        _count_down(self.running_by_address, caller.address)
        _count_down(self.running_by_caller, caller)
        chosen = self._next_caller()
        if chosen is None:
            return
        queues = _move_to_end(self.waiting, chosen.address)
        turn = _move_to_end(queues, chosen)[0]
        turn.set_result(None)
        self.withdraw(chosen, turn)
        self._start(chosen)

    def _next_caller(self) -> Caller | None:
        """Return the waiting caller with the fewest requests running, at the address with the fewest."""
        for address in sorted(self.waiting, key=lambda address: self.running_by_address[address]):
            caller = min(self.waiting[address], key=lambda caller: self.running_by_caller[caller])
            if self.running_by_caller[caller] < self.share:
                return caller
        return None

    def _start(self, caller: Caller) -> None:
        self.free -= 1
        self.running_by_address[caller.address] += 1
        self.running_by_caller[caller] += 1


def _move_to_end(ordered: dict[K, V], key: K) -> V:
    """Make `key` the last of the dictionary, and return its value."""
    ordered[key] = ordered.pop(key)
    return ordered[key]


def _count_down(counts: Counter[Any], key: object) -> None:
    counts[key] -= 1
    if not counts[key]:
        counts.pop(key)

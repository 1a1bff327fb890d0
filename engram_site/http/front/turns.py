"""Who gets the next free thread. Used on the event loop only, so it needs no lock."""

import asyncio
from collections import Counter, deque
from typing import Any, NamedTuple

from django.conf import settings

from apps.protocol.errors import RateLimited

# Credentials are not checked yet, so an address could make up a new one for each request.
QUEUES_PER_ADDRESS = 4

Turn = asyncio.Future[None]


class Caller(NamedTuple):
    address: str
    credential: str


class Turns:
    def __init__(self, threads: int, share: int) -> None:
        self.free = threads
        self.share = share
        self.running_by_address: Counter[str] = Counter()
        self.running_by_caller: Counter[Caller] = Counter()
        # Both levels are in order of who was served longest ago, which settles ties.
        self.waiting: dict[str, dict[Caller, deque[Turn]]] = {}

    def ask(self, caller: Caller) -> Turn | None:
        """None if the caller may start now, or else the turn to wait for. Either way, `finish` follows."""
        # While a thread is free, only callers that have their full share are waiting, so this passes nobody.
        if self.free and self.running_by_caller[caller] < self.share:
            self._start(caller)
            return None
        queues, longest = self.waiting.setdefault(caller.address, {}), settings.ENGRAM_MAX_WAITING_REQUESTS
        if len(queues.get(caller, ())) >= longest or sum(map(len, queues.values())) >= QUEUES_PER_ADDRESS * longest:
            message = "This caller has too many requests waiting (ENGRAM_MAX_WAITING_REQUESTS). Send fewer at once."
            raise RateLimited(message, retry_after_secs=1)
        turn: Turn = asyncio.get_running_loop().create_future()
        queues.setdefault(caller, deque()).append(turn)
        return turn

    def withdraw(self, caller: Caller, turn: Turn) -> None:
        queues = self.waiting[caller.address]
        queues[caller].remove(turn)
        if not queues[caller]:
            del queues[caller]
        if not queues:
            del self.waiting[caller.address]

    def finish(self, caller: Caller) -> None:
        self.free += 1
        _count_down(self.running_by_address, caller.address)
        _count_down(self.running_by_caller, caller)
        if self.waiting and (chosen := self._next()):
            queues = self.waiting[chosen.address] = self.waiting.pop(chosen.address)
            queue = queues[chosen] = queues.pop(chosen)
            queue[0].set_result(None)
            self.withdraw(chosen, queue[0])
            self._start(chosen)

    def _next(self) -> Caller | None:
        for address in sorted(self.waiting, key=self.running_by_address.__getitem__):
            caller = min(self.waiting[address], key=self.running_by_caller.__getitem__)
            if self.running_by_caller[caller] < self.share:
                return caller
        return None

    def _start(self, caller: Caller) -> None:
        self.free -= 1
        self.running_by_address[caller.address] += 1
        self.running_by_caller[caller] += 1


def _count_down(counts: Counter[Any], key: object) -> None:
    counts[key] -= 1
    if not counts[key]:
        counts.pop(key)

"""Long-lived threads, each of which keeps its database connection."""

import asyncio
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")
Inbox = SimpleQueue[tuple[Callable[[], Any], asyncio.Future[Any]]]


class Threads:
    """A pool with as many threads as are used at once.

    Unlike an executor, it takes the last one freed first, because that one's caches are warm.
    """

    def __init__(self) -> None:
        self.idle: list[Inbox] = []

    async def run(self, job: Callable[[], T]) -> T:
        inbox = self.idle.pop() if self.idle else _start_thread()
        outcome: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        inbox.put((job, outcome))
        try:
            return await outcome
        finally:
            self.idle.append(inbox)


def _start_thread() -> Inbox:
    inbox = Inbox()
    threading.Thread(target=_work, args=[inbox], name="request", daemon=True).start()
    return inbox


def _work(inbox: Inbox) -> None:
    while True:
        _run_job(*inbox.get())


def _run_job(job: Callable[[], T], outcome: asyncio.Future[T]) -> None:
    loop = outcome.get_loop()
    try:
        loop.call_soon_threadsafe(outcome.set_result, job())
    except BaseException as error:
        loop.call_soon_threadsafe(outcome.set_exception, error)

"""Which spaces this process holds, within its budget, and the thread that does the slow work."""

import logging
import threading
import time
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from queue import Empty, SimpleQueue

from django.db import connection

from apps.common.sql import execute
from apps.memory.search.cache.segments import BYTES_PER_ROW, FEW_ROWS
from apps.memory.search.cache.spaces import BYTES_PER_SEGMENT, CachedSpace, news_of

logger = logging.getLogger(__name__)

# A space that was searched more recently keeps its place, or two that do not both fit would be read by turns for ever.
IDLE_SECS = 60
MAX_WAITING_JOBS = 1000
KEEP_CONNECTION_SECS = 1
COUNT = "SELECT count(*) FROM (SELECT FROM memory_entry WHERE coalesce(namespace_id, 0) = %s LIMIT %s) entries"


class VectorCache:
    def __init__(self, budget_bytes: int) -> None:
        self.budget_bytes = budget_bytes
        self.used_bytes = 0
        self.spaces: dict[int, CachedSpace] = {}
        self.searched_at: dict[int, float] = {}
        self.refused_until: dict[int, float] = {}
        self._lock = threading.Lock()
        self._jobs: SimpleQueue[Hashable] = SimpleQueue()
        self._waiting: dict[Hashable, Callable[[], object]] = {}
        threading.Thread(target=self._work, name="search-cache", daemon=True).start()

    @property
    def is_busy(self) -> bool:
        return bool(self._waiting)

    def held(self, space_ids: Sequence[int]) -> list[CachedSpace] | None:
        """As they are, which may be behind the database. None if any has to be read first, which then begins."""
        now = time.monotonic()
        self.searched_at.update(dict.fromkeys(space_ids, now))
        found = {space: self.spaces.get(space) for space in space_ids}
        for space, cached in found.items():
            if cached is None and self.refused_until.get(space, 0) < now:
                self.later(space, partial(self._load, space))
        return list(filter(None, found.values())) if all(found.values()) else None

    def caught_up(self, spaces: Sequence[CachedSpace]) -> list[CachedSpace] | None:
        """None if any is too far behind for a request to wait. It then catches up in the background."""
        current = []
        for cached, news in zip(spaces, news_of(spaces, limit=FEW_ROWS + 1), strict=True):
            if cached.is_outdated_by(news) or not cached.is_quick_to_add(news):
                self.later(cached.space, partial(self._load, cached.space))
            else:
                current.append(cached.after(news))
                self._replace(cached, current[-1])
        return current if len(current) == len(spaces) else None

    def later(self, name: Hashable, job: Callable[[], object]) -> None:
        with self._lock:
            if name not in self._waiting and len(self._waiting) < MAX_WAITING_JOBS:
                self._waiting[name] = job
                self._jobs.put(name)

    def _work(self) -> None:
        while True:
            try:
                name = self._jobs.get(timeout=KEEP_CONNECTION_SECS if connection.connection else None)
            except Empty:
                connection.close()
                continue
            try:
                self._waiting[name]()
            except Exception:
                logger.warning("The search cache could not be filled, so PostgreSQL searches alone.", exc_info=True)
                connection.close()
            # A pooled one goes back at once, since requests wait for it.
            if connection.settings_dict["OPTIONS"].get("pool"):
                connection.close()
            with self._lock:
                del self._waiting[name]

    def _load(self, space: int) -> None:
        if cached := self.spaces.get(space):
            [news] = news_of([cached])
            if not cached.is_outdated_by(news) and self._make_room(space, len(news.entry_ids) * BYTES_PER_ROW):
                return self._keep(space, cached.after(news))
            # First, so that the old and the new are never held together.
            self._keep(space, cached := None)
        [(count,)] = execute(COUNT, [space, self.budget_bytes // BYTES_PER_ROW + 1], prepare=False)
        if self._make_room(space, count * BYTES_PER_ROW + 2 * BYTES_PER_SEGMENT):
            self._keep(space, CachedSpace.read(space))
        else:
            self.refused_until[space] = time.monotonic() + IDLE_SECS

    def _make_room(self, space: int, wanted_bytes: int) -> bool:
        """By dropping other spaces, the longest idle first, but only if that is enough."""
        lacking, idle_since = self.used_bytes + wanted_bytes - self.budget_bytes, time.monotonic() - IDLE_SECS
        dropped = []
        for other in (
            sorted(self.spaces.copy().values(), key=lambda c: self.searched_at[c.space]) if lacking > 0 else ()
        ):
            if lacking > 0 and other.space != space and self.searched_at[other.space] < idle_since:
                dropped.append(other.space)
                lacking -= other.size_bytes
        for gone in dropped if lacking <= 0 else ():
            self._keep(gone, None)
        return lacking <= 0

    def _replace(self, old: CachedSpace, new: CachedSpace) -> None:
        """Unless another thread was quicker."""
        with self._lock:
            if self.spaces.get(old.space) is old:
                self._set(old.space, new)

    def _keep(self, space: int, cached: CachedSpace | None) -> None:
        with self._lock:
            self._set(space, cached)

    def _set(self, space: int, cached: CachedSpace | None) -> None:
        """One that has outgrown the budget is dropped, and has to find room again."""
        if old := self.spaces.get(space):
            self.used_bytes -= old.size_bytes
        if cached and self.used_bytes + cached.size_bytes <= self.budget_bytes:
            self.spaces[space] = cached
            self.used_bytes += cached.size_bytes
        else:
            self.spaces.pop(space, None)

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
from apps.memory.search.cache.spaces import BYTES_PER_SEGMENT, CachedSpace, read_changes

logger = logging.getLogger(__name__)

# A space that was searched more recently keeps its place, or two that do not both fit would be read by turns for ever.
IDLE_SECS = 60
MAX_WAITING_JOBS = 1000
KEEP_CONNECTION_SECS = 1
COUNT_ENTRIES = "SELECT count(*) FROM (SELECT FROM memory_entry WHERE coalesce(namespace_id, 0) = %s LIMIT %s) entries"


class VectorCache:
    """The cached spaces of one process, by their ids."""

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

    def get(self, space_ids: Sequence[int]) -> list[CachedSpace] | None:
        """Return the spaces as they are cached, which may be behind the database.

        If any is missing, return None and start to read it in the background.
        """
        now = time.monotonic()
        self.searched_at.update(dict.fromkeys(space_ids, now))
        found = []
        is_complete = True
        for space in dict.fromkeys(space_ids):
            cached = self.spaces.get(space)
            if cached is not None:
                found.append(cached)
                continue
            is_complete = False
            if self.refused_until.get(space, 0) < now:
                self.run_later(space, partial(self._load, space))
        return found if is_complete else None

    def catch_up(self, spaces: Sequence[CachedSpace]) -> list[CachedSpace] | None:
        """Add what has been committed since to the spaces, and return them.

        Return None if any is too far behind for a request to wait. That one then catches up in the background.
        """
        current = []
        for cached, changes in zip(spaces, read_changes(spaces, limit=FEW_ROWS + 1), strict=True):
            if cached.is_outdated_by(changes) or not cached.is_quick_to_add(changes):
                self.run_later(cached.space, partial(self._load, cached.space))
            else:
                updated = cached.with_changes(changes)
                self._replace(cached, updated)
                current.append(updated)
        return current if len(current) == len(spaces) else None

    def run_later(self, name: Hashable, job: Callable[[], object]) -> None:
        """Queue a job for the background thread, unless one of that name is waiting, or too many are."""
        with self._lock:
            if name not in self._waiting and len(self._waiting) < MAX_WAITING_JOBS:
                self._waiting[name] = job
                self._jobs.put(name)

    def _work(self) -> None:
        """Run the queued jobs for ever, and close the thread's connection while there are none."""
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
            # A pooled connection goes back at once, since requests wait for it.
            if connection.settings_dict["OPTIONS"].get("pool"):
                connection.close()
            with self._lock:
                del self._waiting[name]

    def _load(self, space: int) -> None:
        """Bring a space up to date, or read it afresh. One that does not fit is left alone for a while."""
        if self._extend(space):
            return
        # The old copy goes first, so that the old and the new are never held together.
        self._store(space, None)
        [(count,)] = execute(COUNT_ENTRIES, [space, self.budget_bytes // BYTES_PER_ROW + 1], prepare=False)
        if self._make_room(space, count * BYTES_PER_ROW + 2 * BYTES_PER_SEGMENT):
            self._store(space, CachedSpace.read(space))
        else:
            self.refused_until[space] = time.monotonic() + IDLE_SECS

    def _extend(self, space: int) -> bool:
        """Add a cached space's new entries to it, and return whether that could be done."""
        cached = self.spaces.get(space)
        if cached is None:
            return False
        [changes] = read_changes([cached])
        if cached.is_outdated_by(changes) or not self._make_room(space, len(changes.entry_ids) * BYTES_PER_ROW):
            return False
        self._store(space, cached.with_changes(changes))
        return True

    def _make_room(self, space: int, wanted_bytes: int) -> bool:
        """Return whether there is room. Other spaces are dropped, the longest idle first, if that makes enough."""
        lacking = self.used_bytes + wanted_bytes - self.budget_bytes
        if lacking <= 0:
            return True
        idle_since = time.monotonic() - IDLE_SECS
        # The copy is there because a request's thread may change the dictionary meanwhile.
        longest_idle_first = sorted(self.spaces.copy().values(), key=lambda cached: self.searched_at[cached.space])
        to_drop = []
        for other in longest_idle_first:
            if lacking > 0 and other.space != space and self.searched_at[other.space] < idle_since:
                to_drop.append(other.space)
                lacking -= other.size_bytes
        if lacking > 0:
            return False
        for idle_space in to_drop:
            self._store(idle_space, None)
        return True

    def _replace(self, old: CachedSpace, new: CachedSpace) -> None:
        """Replace a cached space, unless another thread has already replaced it."""
        with self._lock:
            if self.spaces.get(old.space) is old:
                self._store_locked(old.space, new)

    def _store(self, space: int, cached: CachedSpace | None) -> None:
        """Store a cached space, or drop it if `cached` is None."""
        with self._lock:
            self._store_locked(space, cached)

    def _store_locked(self, space: int, cached: CachedSpace | None) -> None:
        """Do the work of `_store` under the lock. A space that has outgrown the budget is dropped."""
        old = self.spaces.get(space)
        if old:
            self.used_bytes -= old.size_bytes
        if cached and self.used_bytes + cached.size_bytes <= self.budget_bytes:
            self.spaces[space] = cached
            self.used_bytes += cached.size_bytes
        else:
            self.spaces.pop(space, None)

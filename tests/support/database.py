"""Undoing what a test has committed.

Django's own ways are a transaction around the test, which production lacks, and emptying every table, which is slow and
loses the rows that migrations made. Here only the tables that changed are put back, from a copy in memory.
"""

from contextlib import contextmanager
from functools import cache

from django.db import connection, transaction

from apps.common.sql import execute
from apps.memory.search.cache import searching
from tests.support.waiting import wait_for

# Deleting more would be slow, and would leave enough dead rows in the indexes to change the next test's searches.
MOST_ROWS_TO_DELETE = 500


def run(sql):
    """Run SQL on Django's connection, and return its rows if it has any."""
    with connection.cursor() as cursor:
        cursor.execute(sql)
        return cursor.fetchall() if cursor.description else None


@cache
def _fingerprint_query():
    tables = run("SELECT tablename FROM pg_tables WHERE schemaname = 'public'")
    return " UNION ALL ".join(f"SELECT '{table}', count(*), sum(xmin::text::int8) FROM {table}" for (table,) in tables)


def _fingerprints():
    """Return each table's count of rows and sum of the transactions that wrote them. Any write changes one of them."""
    return {table: (count, writers) for table, count, writers in run(_fingerprint_query())}


@cache
def _migrated_indexes():
    """Return the statement that makes each index, by its name, as they were before the first test."""
    return dict(run("SELECT indexname, indexdef FROM pg_indexes WHERE schemaname = 'public'"))


def _copy_out(table):
    with connection.cursor() as cursor, cursor.copy(f"COPY {table} TO STDOUT") as copy:
        return b"".join(copy)


def _copy_in(table, rows):
    with connection.cursor() as cursor, cursor.copy(f"COPY {table} FROM STDIN") as copy:
        copy.write(rows)


class SavedRows:
    """Every table's rows, as they were when this was made. Sequences go on counting, as they do after a rollback."""

    def __init__(self):
        self._fingerprints = _fingerprints()
        self._rows = {table: _copy_out(table) for table, (count, _) in self._fingerprints.items() if count}

    def _changes(self):
        """Return the tables that have changed, each with the number of rows that it has now."""
        return {table: now[0] for table, now in _fingerprints().items() if now != self._fingerprints[table]}

    def restore(self):
        """Put the rows back, and return the names of the tables that had changed."""
        wait_for_search_cache()
        changed = self._changes()
        if not changed:
            return set()
        with transaction.atomic():
            # This switches off foreign keys and triggers, among them those that keep records immutable.
            run("SET LOCAL session_replication_role = replica")
            large = [table for table, count in changed.items() if count > MOST_ROWS_TO_DELETE]
            to_refill = changed
            if large:
                run(f"TRUNCATE {', '.join(large)} CASCADE")
                to_refill = self._changes()
            run("".join(f"DELETE FROM {table};" for table in to_refill) or "SELECT")
            for table in to_refill.keys() & self._rows.keys():
                _copy_in(table, self._rows[table])
        self._fingerprints = _fingerprints()
        return set(changed)


@contextmanager
def undone():
    """Let the block commit, and then put the rows back."""
    saved = SavedRows()
    try:
        yield
    finally:
        saved.restore()


@contextmanager
def committing():
    """Run the block as a web worker does, with real commits and the search cache. Then put back rows and indexes."""
    # Each cache has a thread that never ends, so one that was never searched is used again.
    if searching.vector_cache is None or searching.vector_cache.searched_at:
        searching.start_cache()
    indexes = _migrated_indexes()
    with undone():
        yield
    # Commands drop and build indexes.
    left = {name for (name,) in run("SELECT indexname FROM pg_indexes WHERE schemaname = 'public'")}
    for name in left - indexes.keys():
        run(f"DROP INDEX {name}")
    for name in indexes.keys() - left:
        run(indexes[name])


@contextmanager
def rolled_back():
    """Run the block in a transaction that is rolled back. Its searches skip the cache, and `on_commit` never runs."""
    with transaction.atomic():
        yield
        transaction.set_rollback(True)


def wait_for_search_cache():
    """Wait until the cache has read the spaces that were searched."""
    wait_for(lambda: searching.vector_cache is None or not searching.vector_cache.is_busy, pause_secs=0.002)


def connect_apart_from_open_writes():
    """Reconnect until this connection shares its row of the tally with no open transaction, which it would wait for."""
    sharing = "SELECT FROM pg_stat_activity WHERE state = 'idle in transaction' AND mod(pid - pg_backend_pid(), 16) = 0"
    while execute(sharing):
        connection.close()

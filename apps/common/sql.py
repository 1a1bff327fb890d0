"""Hand-written SQL on Django's connection, for the few statements that run on every request."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import psycopg
from django.conf import settings
from django.db import (
    DEFAULT_DB_ALIAS,
    IntegrityError,
    InterfaceError,
    OperationalError,
    connection,
    connections,
    transaction,
)
from psycopg.adapt import Dumper
from psycopg.errors import DeadlockDetected, ForeignKeyViolation, QueryCanceled, UniqueViolation
from psycopg.pq import Format, TransactionStatus

from apps.common.prepared import Params, PreparedStatements
from apps.protocol.errors import Unavailable

logger = logging.getLogger(__name__)

T = TypeVar("T")
MAX_ATTEMPTS = 20

_alias: ContextVar[str] = ContextVar("alias", default=DEFAULT_DB_ALIAS)


@dataclass(frozen=True)
class Sql:
    text: str
    params: tuple[Any, ...] = ()


TRUE = Sql("TRUE")


def all_of(parts: Iterable[Sql]) -> Sql:
    return _joined(list(parts), " AND ", "TRUE")


def any_of(parts: Iterable[Sql]) -> Sql:
    return _joined(list(parts), " OR ", "FALSE")


def _joined(parts: list[Sql], word: str, when_empty: str) -> Sql:
    text = word.join(part.text for part in parts) or when_empty
    return Sql(f"({text})", tuple(param for part in parts for param in part.params))


@dataclass(frozen=True)
class Binary:
    """A value already in PostgreSQL's binary format. The statement's cast says which type it is."""

    data: bytes


class BinaryDumper(Dumper):
    format = Format.BINARY

    def dump(self, obj: Binary) -> bytes:
        return obj.data


psycopg.adapters.register_dumper(Binary, BinaryDumper)


def _usable_database() -> Any:
    database = connections[_alias.get()]
    database.validate_no_broken_transaction()
    database.ensure_connection()
    return database


@contextmanager
def binding_cursor() -> Iterator[psycopg.Cursor[Any]]:
    """A cursor that binds on the server, so that it can send binary values."""
    database = _usable_database()
    with database.wrap_database_errors, psycopg.Cursor(database.connection) as cursor:
        yield cursor


def copy_rows(table: str, types: list[str], rows: Sequence[Sequence[Any]]) -> None:
    """The quickest insert. As `bytea`, a column of any type takes its own binary format."""
    if rows:
        with binding_cursor() as cursor, cursor.copy(f"COPY {table} FROM STDIN (FORMAT binary)") as copy:
            copy.set_types(types)
            for row in rows:
                copy.write_row(row)


def execute(sql: str, params: Params = (), *, prepare: bool = True, binary: bool = False) -> list[Any]:
    """Pass `prepare=False` where the best plan depends on the values, or where it may wait long."""
    if not prepare:
        with binding_cursor() as cursor:
            cursor.execute(sql.encode(), params, binary=binary)
            return cursor.fetchall() if cursor.rownumber is not None else []
    database = _usable_database()
    with database.wrap_database_errors:
        return PreparedStatements.of(database.connection).run(sql, params, binary=binary)


def integers(values: Iterable[int]) -> str:
    """For a `%s::int8[]` parameter. psycopg takes many times as long to spell a list."""
    return "{" + ",".join(map(str, values)) + "}"


def array(values: Iterable[object]) -> str:
    """The same for an array of any type, which the statement's cast names."""
    return "{" + ",".join(map(_element, values)) + "}"


def _element(value: object) -> str:
    if value is None:
        return "NULL"
    if type(value) in (int, bool):
        return str(value)
    if isinstance(value, (bytes, memoryview)):
        return f'"\\\\x{value.hex()}"'
    return '"' + str(value).replace("\\", "\\\\").replace('"', '\\"') + '"'


@contextmanager
def advisory_lock(name: str, *, wait: bool = True) -> Iterator[bool]:
    """A lock across all nodes that a crash releases. Yields whether it was taken."""
    function = "pg_advisory_lock" if wait else "pg_try_advisory_lock"
    taken = execute(f"SELECT {function}(hashtextextended(%s, 0))", [name], prepare=not wait)[0][0] is not False
    try:
        yield taken
    finally:
        if taken and connection.connection is not None and connection.is_usable():
            execute("SELECT pg_advisory_unlock(hashtextextended(%s, 0))", [name])


def lock_until_commit(name: str) -> None:
    execute("SELECT pg_advisory_xact_lock(hashtextextended(%s, 0))", [name])


@contextmanager
def executing_on(alias: str) -> Iterator[None]:
    token = _alias.set(alias)
    try:
        yield
    except OperationalError as error:
        # Left as it is, it would read as this database being down, and the slow statement would be tried on another.
        if timeout := as_statement_timeout(error):
            raise timeout from error
        raise
    finally:
        _alias.reset(token)


def as_statement_timeout(error: BaseException | None) -> Unavailable | None:
    if not (isinstance(error, OperationalError) and isinstance(error.__cause__, QueryCanceled)):
        return None
    limit = f"{settings.ENGRAM_STATEMENT_TIMEOUT_SECS} s (ENGRAM_STATEMENT_TIMEOUT_SECS)"
    logger.warning("A statement was cancelled. The limit is %s.", limit)
    return Unavailable(
        f"The database took longer than {limit}. Ask for less at a time, or try again later.", code="statement_timeout"
    )


@contextmanager
def without_statement_timeout() -> Iterator[None]:
    """For the rare statement of a request that may rightly take long."""
    database = connections[_alias.get()]
    [(before,)] = execute("SELECT current_setting('statement_timeout')")
    # Inside a transaction the change is local to it, so a rollback undoes it too.
    session, is_local = database.connection, database.in_atomic_block
    change = "SELECT set_config('statement_timeout', %s, %s)"
    execute(change, ["0", is_local])
    try:
        yield
    finally:
        if session.info.transaction_status in (TransactionStatus.IDLE, TransactionStatus.INTRANS):
            with database.wrap_database_errors:
                session.execute(change, [before, is_local])


@contextmanager
def one_snapshot() -> Iterator[None]:
    """Every read inside sees the database as it was at one moment."""
    is_outermost = not connection.in_atomic_block
    with transaction.atomic():
        if is_outermost:
            execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY", prepare=False)
        yield


def retrying(transaction_body: Callable[[], T]) -> T:
    """For a transaction that a concurrent one can defeat, and whose next attempt sees what that one did."""
    for _ in range(MAX_ATTEMPTS - 1):
        try:
            with transaction.atomic():
                return transaction_body()
        except (IntegrityError, OperationalError) as error:
            if not isinstance(error.__cause__, UniqueViolation | ForeignKeyViolation | DeadlockDetected):
                raise
    with transaction.atomic():
        return transaction_body()


def on_replica(read: Callable[[], T]) -> T:
    """If there is one. It may lag, so the primary must have the last word on what is current and readable."""
    if "replica" in settings.DATABASES and not connection.in_atomic_block:
        try:
            with executing_on("replica"):
                return read()
        except (OperationalError, InterfaceError):
            logger.warning("The read replica failed, so a search ran on the primary.")
    return read()

"""Hand-written SQL on Django's connection, for the few statements that run on every request."""

import json
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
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
from django.db.models import JSONField, Model
from psycopg.adapt import Dumper
from psycopg.errors import DeadlockDetected, ForeignKeyViolation, QueryCanceled, UniqueViolation
from psycopg.pq import Format, TransactionStatus

from apps.protocol.errors import Unavailable

logger = logging.getLogger(__name__)

T = TypeVar("T")
M = TypeVar("M", bound=Model)
Params = Sequence[Any] | Mapping[str, Any]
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


@contextmanager
def binding_cursor() -> Iterator[psycopg.Cursor[Any]]:
    """Yield a cursor that binds on the server, so that it can prepare statements and send binary values."""
    database = connections[_alias.get()]
    database.validate_no_broken_transaction()
    database.ensure_connection()
    with database.wrap_database_errors, psycopg.Cursor(database.connection) as cursor:
        yield cursor


def copy_rows(table: str, types: list[str], rows: Sequence[Sequence[Any]]) -> None:
    """Insert rows by COPY, which is the quickest way. As `bytea`, a column of any type takes its own binary format."""
    if rows:
        with binding_cursor() as cursor, cursor.copy(f"COPY {table} FROM STDIN (FORMAT binary)") as copy:
            copy.set_types(types)
            for row in rows:
                copy.write_row(row)


def execute(sql: str, params: Params = (), *, prepare: bool = True, binary: bool = False) -> list[Any]:
    """Run a statement and return its rows. Pass `prepare=False` where the best plan depends on the values."""
    with binding_cursor() as cursor:
        cursor.execute(sql.encode(), params, prepare=prepare, binary=binary)
        return cursor.fetchall() if cursor.rownumber is not None else []


def select_models(model: type[M], source: Sql) -> list[M]:
    """Read instances by a prepared statement. `source` follows FROM, and has the model's table under its own name."""
    names = [field.attname for field in model._meta.concrete_fields]
    columns = ", ".join(f"{model._meta.db_table}.{name}" for name in names)
    rows = execute(f"SELECT {columns} FROM {source.text}", source.params)
    instances = [model.from_db(DEFAULT_DB_ALIAS, names, row) for row in rows]
    # The driver gives jsonb as text. Left so, a copy of the instance would be saved with a string in its place.
    for field in model._meta.concrete_fields:
        if isinstance(field, JSONField):
            for instance in instances:
                text = getattr(instance, field.attname)
                setattr(instance, field.attname, None if text is None else json.loads(text))
    return instances


def integers(values: Iterable[int]) -> str:
    """Serialise a `%s::int8[]` parameter. psycopg takes many times as long to do that for a list."""
    return "{" + ",".join(map(str, values)) + "}"


def array(values: Iterable[object]) -> str:
    """Serialise an array parameter of any type, which the statement's cast names."""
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
    """Hold a lock across all nodes, which a crash releases. Yields whether it was taken."""
    function = "pg_advisory_lock" if wait else "pg_try_advisory_lock"
    [(answer,)] = execute(f"SELECT {function}(hashtextextended(%s, 0))", [name])
    taken = wait or answer
    try:
        yield taken
    finally:
        if taken and connection.connection is not None and connection.is_usable():
            execute("SELECT pg_advisory_unlock(hashtextextended(%s, 0))", [name])


def lock_until_commit(name: str) -> None:
    execute("SELECT pg_advisory_xact_lock(hashtextextended(%s, 0))", [name])


@contextmanager
def executing_on(alias: str) -> Iterator[None]:
    """Send the statements inside to the database of that alias."""
    token = _alias.set(alias)
    try:
        yield
    except OperationalError as error:
        # Left as it is, it would read as this database being down, and the slow statement would be tried on another.
        timeout = as_statement_timeout(error)
        if timeout:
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


def as_unavailable(error: BaseException | None) -> Unavailable | None:
    """Translate a failure of the database into the error that callers get. Any other error gives None."""
    timeout = as_statement_timeout(error)
    if timeout or not isinstance(error, OperationalError | InterfaceError):
        return timeout
    logger.warning("The database failed a request: %s", str(error).partition("\n")[0])
    away = Unavailable("The database is not available. Try again shortly.", code="database_unavailable")
    away.headers["Retry-After"] = "2"
    return away


@contextmanager
def without_statement_timeout() -> Iterator[None]:
    """Lift the limit, for the rare statement of a request that may rightly take long."""
    database = connections[_alias.get()]
    [(before,)] = execute("SELECT current_setting('statement_timeout')")
    # Inside a transaction the change is local to it, so a rollback undoes it too.
    is_local = database.in_atomic_block
    session = database.connection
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
    """Let every read inside see the database as it was at one moment."""
    is_outermost = not connection.in_atomic_block
    with transaction.atomic():
        if is_outermost:
            execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY", prepare=False)
        yield


def retrying(transaction_body: Callable[[], T]) -> T:
    """Run a transaction, and again if a concurrent one defeats it. The next attempt sees what that one did."""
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
    """Read from the replica, if there is one. It may lag, so the primary must say what is current and readable."""
    if "replica" in settings.DATABASES and not connection.in_atomic_block:
        try:
            with executing_on("replica"):
                return read()
        except (OperationalError, InterfaceError):
            logger.warning("The read replica failed, so a search ran on the primary.")
    return read()

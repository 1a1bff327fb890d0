"""What a search and a write ask of the database. A change that adds a statement has to add it here too."""

import re
import sys
from collections import Counter

import pytest
from django.db import connection

from apps.keys.models import Namespace
from tests.support.callers import new_key
from tests.support.database import wait_for_search_cache
from tests.support.vectors import store, vector

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="psycopg traces connections only on Linux")


@pytest.fixture
def statements_of(db, tmp_path):
    """Return a function that counts by kind the statements that `send(n)` runs once the caches are warm.

    It reads the server's answers in libpq's trace, so it also sees BEGIN, COMMIT and what bypasses Django's cursors.
    """

    def count(send):
        for n in range(2):
            send(n)
            wait_for_search_cache()
        libpq = connection.connection.pgconn
        with (tmp_path / "trace").open("wb") as trace:
            libpq.trace(trace.fileno())
            try:
                send(2)
            finally:
                libpq.untrace()
        return Counter(re.findall(r'\tCommandComplete\t "(\w+)', (tmp_path / "trace").read_text(errors="replace")))

    return count


@pytest.fixture
def as_agent(db):
    """Return the fields of a request by a key that owns a namespace with some memories."""
    key, headers = new_key()
    namespace = Namespace.objects.create(name="team", owner=key.principal)
    store([{"text": f"Invoice {n} is paid.", "raw_embedding": vector(n)} for n in range(30)], namespace)
    return {"headers": headers, "namespace": "team"}


def test_statements_that_bypass_djangos_cursors_are_counted(statements_of):
    def send(n):
        with connection.connection.transaction():
            connection.connection.execute("SELECT 1")

    assert statements_of(send) == {"BEGIN": 1, "SELECT": 1, "COMMIT": 1}


def test_a_cached_vector_search(statements_of, query, as_agent):
    def send(n):
        assert len(query(query_vector=vector(n), **as_agent)) == 10

    assert statements_of(send) == {"SELECT": 2}


def test_a_search_by_meaning_and_keywords(statements_of, search, as_agent):
    def send(n):
        assert search(f"Is invoice {n} paid?", namespaces=["team"], headers=as_agent["headers"])

    assert statements_of(send) == {"SELECT": 12}


def test_a_write(statements_of, ingest, as_agent):
    def send(n):
        ingest(f"Order {n} has shipped.", **as_agent)

    assert statements_of(send) == {"BEGIN": 1, "SELECT": 9, "INSERT": 3, "COPY": 2, "COMMIT": 1}

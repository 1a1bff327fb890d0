import pytest
from django.db import DataError, NotSupportedError, OperationalError, ProgrammingError, connection, transaction

from apps.common.prepared import MOST_PREPARED
from apps.common.sql import execute
from apps.keys.models import Namespace

pytestmark = pytest.mark.django_db(transaction=True)


@pytest.mark.parametrize("binary", [False, True])
def test_values_stay_values_whatever_their_type(binary):
    for value in (1, 2**40, 1.5, b"\0%s", [1, 2], 1):
        assert execute("SELECT %s, '100%%'", [value], binary=binary) == [(value, "100%")]
    named = {"a": "%(b)s'; --", "b": 2, "unused": 3}
    assert execute("SELECT %(a)s::text, %(b)s, %(a)s::text", named, binary=binary) == [(named["a"], 2, named["a"])]
    with pytest.raises(ProgrammingError, match="takes 1 values, and got 2"):
        execute("SELECT %s", [1, 2])


def test_a_statement_that_opens_a_transaction_is_rolled_back_with_it():
    Namespace.objects.create(name="kept", owner="operator")

    def delete_and_fail():
        with transaction.atomic():
            assert execute("DELETE FROM keys_namespace RETURNING name") == [("kept",)]
            execute("SELECT 1 / %s", [0])

    for _ in range(2):
        with pytest.raises(DataError, match="division by zero"):
            delete_and_fail()
    assert Namespace.objects.count() == 1


def test_the_server_keeps_only_so_many():
    for number in range(MOST_PREPARED + 20):
        assert execute(f"SELECT {number}") == [(number,)]
    assert execute("SELECT 0") == [(0,)]
    assert 0 < execute("SELECT count(*) FROM pg_prepared_statements")[0][0] <= MOST_PREPARED


def test_one_that_a_change_of_the_schema_breaks_fails_only_once():
    execute("CREATE TEMPORARY TABLE changing AS SELECT 1 AS one", prepare=False)
    assert execute("SELECT * FROM changing") == [(1,)]
    execute("ALTER TABLE changing ADD two int DEFAULT 2", prepare=False)
    with pytest.raises(NotSupportedError):
        execute("SELECT * FROM changing")
    assert execute("SELECT * FROM changing") == [(1, 2)]
    connection.close()


def test_a_lost_connection_is_an_operational_error():
    for _ in range(2):
        with pytest.raises(OperationalError):
            execute("SELECT pg_terminate_backend(pg_backend_pid())")
    connection.close()
    assert execute("SELECT 1") == [(1,)]

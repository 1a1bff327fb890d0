import pytest
from django.db import DataError, OperationalError, ProgrammingError, connection, transaction

from apps.common.sql import execute
from apps.keys.models import Namespace

pytestmark = pytest.mark.django_db(transaction=True)


@pytest.mark.parametrize("binary", [False, True])
def test_values_stay_values_whatever_their_type(binary):
    for value in (1, 2**40, 1.5, b"\0%s", [1, 2], 1):
        assert execute("SELECT %s, '100%%'", [value], binary=binary) == [(value, "100%")]
    named = {"a": "%(b)s'; --", "b": 2, "unused": 3}
    assert execute("SELECT %(a)s::text, %(b)s, %(a)s::text", named, binary=binary) == [(named["a"], 2, named["a"])]
    with pytest.raises(ProgrammingError, match="1 placeholders but 2 parameters"):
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


def test_a_statement_is_prepared_unless_that_is_declined():
    execute("SELECT 'prepared', %s::int", [1])
    execute("SELECT 'planned anew', %s::int", [1], prepare=False)
    kept = " ".join(text for (text,) in execute("SELECT statement FROM pg_prepared_statements", prepare=False))
    assert ("'prepared'" in kept, "'planned anew'" in kept) == (True, False)


def test_a_lost_connection_is_an_operational_error():
    for _ in range(2):
        with pytest.raises(OperationalError):
            execute("SELECT pg_terminate_backend(pg_backend_pid())")
    connection.close()
    assert execute("SELECT 1") == [(1,)]

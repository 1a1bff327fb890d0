"""The front's rules for taking turns and sharing the spool, and the statement timeout's parts."""

import asyncio
import io
from contextlib import nullcontext, suppress
from pathlib import Path

import pytest
from django.db import DataError, OperationalError, connection, transaction

from apps.common.sql import execute, executing_on, without_statement_timeout
from apps.protocol.errors import RateLimited, Unavailable
from engram_site.http.front import replies
from engram_site.http.front.environ import caller_of
from engram_site.http.front.replies import FileToSend, reply_to, send_spooled
from engram_site.http.front.spool import IN_MEMORY_BYTES, Spool
from engram_site.http.front.turns import QUEUES_PER_ADDRESS, Caller, Turns
from engram_site.postgres.timeouts import limit_statements

GREEDY, NEIGHBOUR, STRANGER = Caller("here", "greedy"), Caller("here", "neighbour"), Caller("there", "")


def test_a_freed_thread_goes_to_the_address_and_then_the_credential_with_the_fewest():
    async def check():
        turns = Turns(threads=4, share=4)
        assert [turns.ask(GREEDY) for _ in range(4)] == [None] * 4
        asked = [turns.ask(caller) for caller in (GREEDY, NEIGHBOUR, STRANGER)]
        for expected in ([False, False, True], [False, True, True], [True, True, True]):
            turns.finish(GREEDY)
            assert [turn.done() for turn in asked] == expected
        for caller in (GREEDY, GREEDY, NEIGHBOUR, STRANGER):
            turns.finish(caller)
        assert vars(turns) == vars(Turns(threads=4, share=4))

    asyncio.run(check())


@pytest.mark.parametrize("other", [NEIGHBOUR, STRANGER])
def test_callers_alternate_on_one_thread(other):
    async def check():
        turns = Turns(threads=1, share=1)
        *_, first, second, others = [turns.ask(caller) for caller in (GREEDY, GREEDY, GREEDY, other)]
        turns.finish(GREEDY)
        turns.finish(GREEDY)
        assert [first.done(), second.done(), others.done()] == [True, False, True]

    asyncio.run(check())


@pytest.mark.parametrize(
    ("header", "credential"),
    [
        ("Bearer Key", "Key"),
        ("bearer Key", "Key"),
        ("BEARER   Key ", "Key"),
        ("Bearer\tKey", "Key"),
        ("Bearer key", "key"),
        ("Basic Key", ""),
        ("Bearer", ""),
    ],
)
def test_a_caller_is_known_by_its_token_however_the_header_is_written(header, credential):
    assert caller_of({"REMOTE_ADDR": "127.0.0.1", "HTTP_AUTHORIZATION": header}) == Caller("127.0.0.1", credential)


def test_made_up_credentials_do_not_make_an_endless_queue(settings):
    async def check():
        settings.ENGRAM_MAX_WAITING_REQUESTS = 1
        turns = Turns(threads=1, share=1)
        for number in range(1 + QUEUES_PER_ADDRESS):
            turns.ask(Caller("here", str(number)))
        with pytest.raises(RateLimited):
            turns.ask(NEIGHBOUR)
        assert turns.ask(STRANGER) is not None

    asyncio.run(check())


def test_only_one_body_goes_past_its_addresss_share():
    spool = Spool(100)
    with spool.claim("here") as first, spool.claim("there") as elsewhere:
        with spool.claim("here") as second:
            assert first.try_to_grow_to(60)
            assert second.try_to_grow_to(500)
            assert not first.try_to_grow_to(61)
            assert elsewhere.try_to_grow_to(60)
        assert first.try_to_grow_to(61)
    assert spool.usage == {}


def test_a_large_reply_with_no_file_of_its_own_is_sent_from_disk_and_counted_until_then(tmp_path, monkeypatch):
    monkeypatch.setattr(replies, "OPENED_WITHIN_SECS", 0)
    content, spool = b"s3" * IN_MEMORY_BYTES, Spool(1)
    (tmp_path / "namesake").write_text("another file")

    class Protocol:
        def response_file(self, status, headers, path):
            self.file = Path(path).open("rb")  # noqa: SIM115

    def application(environ, start_response):
        start_response("200 OK", [])
        downloaded = io.BytesIO(content)
        downloaded.name = str(tmp_path / "namesake")
        return FileToSend(downloaded)

    async def download(protocol):
        with spool.claim("here") as claim:
            await send_spooled(reply_to(application, {}, protocol), protocol, claim)

    async def check():
        sending = asyncio.create_task(download(protocol := Protocol()))
        await asyncio.sleep(0.05)
        with pytest.raises(RateLimited):
            await download(Protocol())
        with protocol.file as file:
            assert file.read() == content
        await asyncio.wait_for(sending, 30)
        assert not Path(file.name).exists()
        assert spool.usage == {}

    asyncio.run(check())


def test_a_stream_that_loses_the_database_is_refused_and_leaves_no_file(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))

    def application(environ, start_response):
        start_response("200 OK", [])
        yield b"line" * IN_MEMORY_BYTES
        raise OperationalError("the connection is lost")

    with pytest.raises(Unavailable, match="database is not available"):
        reply_to(application, {}, protocol=None)
    assert list(tmp_path.iterdir()) == []


@pytest.fixture
def impatient(transactional_db):
    execute("SET statement_timeout = '200ms'", prepare=False)
    yield
    connection.close()


def test_a_timeout_on_the_replica_does_not_read_as_the_replica_being_down(impatient):
    with pytest.raises(Unavailable) as raised, executing_on("default"):
        execute("SELECT pg_sleep(30)")
    assert raised.value.code == "statement_timeout"


@pytest.mark.parametrize("scope", [nullcontext, transaction.atomic])
def test_the_timeout_can_be_lifted_and_comes_back_even_after_a_failure(impatient, scope):
    with scope():
        with without_statement_timeout():
            execute("SELECT pg_sleep(0.3)")
        assert execute("SHOW statement_timeout") == [("200ms",)]
    with suppress(DataError), scope(), without_statement_timeout():
        execute("SELECT 1 / 0")
    with pytest.raises(OperationalError):
        execute("SELECT pg_sleep(30)")


def test_a_pooled_connection_is_limited_only_once(impatient, django_assert_num_queries):
    with django_assert_num_queries(1):
        limit_statements(connection)
        limit_statements(connection)
    assert execute("SHOW statement_timeout") == [("30s",)]

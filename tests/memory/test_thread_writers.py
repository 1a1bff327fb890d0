"""The rows that list conversations stay true while several requests change the same threads."""

import random
import threading
import zlib
from concurrent.futures import ThreadPoolExecutor

import pytest
from django.db import connection
from psycopg.errors import DeadlockDetected

from apps.memory.models import Entry, ThreadWriter
from tests.support.team import Team
from tests.support.vectors import vector

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("db")]
WORKERS = 4
ROUNDS = 8


def store(member, messages):
    """Store messages, each a key, a thread and a text, in one batch."""
    items = [
        {"key": key, "thread": thread, "text": text, "raw_embedding": vector(zlib.crc32(text.encode()))}
        for key, thread, text in messages
    ]
    member.post("/v1/memories", items=items)


def in_step(work):
    """Run `work(worker, turn)` on all workers at once, turn by turn. Check the rows after each, and count deadlocks."""
    deadlocks = []

    def watch(execute, *statement):
        try:
            return execute(*statement)
        except Exception as error:
            if isinstance(error.__cause__, DeadlockDetected):
                deadlocks.append(str(error))
            raise

    def run(worker, turn, start):
        try:
            with connection.execute_wrapper(watch):
                start.wait()
                work(worker, turn)
        finally:
            connection.close()

    with ThreadPoolExecutor(WORKERS) as pool:
        for turn in range(ROUNDS):
            start = threading.Barrier(WORKERS)
            for future in [pool.submit(run, worker, turn, start) for worker in range(WORKERS)]:
                future.result()
            current = Entry.objects.filter(superseded_at=None).exclude(thread="")
            assert set(ThreadWriter.objects.values_list("thread", "writer")) == set(
                current.values_list("thread", "writer")
            )
    return deadlocks


def test_one_busy_thread_keeps_every_message_and_the_time_of_the_last():
    team = Team()
    assert in_step(lambda worker, turn: store(team.ann, [(f"{worker}.{turn}", "busy", f"{worker} {turn}")])) == []
    assert Entry.objects.count() == WORKERS * ROUNDS
    assert ThreadWriter.objects.get().written_at == Entry.objects.latest("created_at").created_at


@pytest.mark.parametrize("trash_days", [0, 30])
def test_a_thread_whose_last_message_goes_while_another_arrives_stays_listed(trash_days):
    team = Team(trash_days=trash_days)
    store(
        team.ann,
        [(f"{turn}.{worker}", f"t{turn}", f"{turn} {worker}") for turn in range(ROUNDS) for worker in range(WORKERS)],
    )

    def work(worker, turn):
        # In every other turn all of them delete, and the thread must go.
        if worker == 0 and turn % 2:
            store(team.ann, [(f"new {turn}", f"t{turn}", f"new {turn}")])
        team.ann.delete(keys=[f"{turn}.{worker}"])

    assert in_step(work) == []
    assert ThreadWriter.objects.count() == ROUNDS // 2


def test_batches_that_correct_in_one_thread_and_add_to_the_others_do_not_deadlock():
    team = Team(trash_days=30)
    store(team.ann, [(f"own {worker}", f"t{worker}", f"first {worker}") for worker in range(WORKERS)])

    def work(worker, turn):
        messages = [(f"{worker}.{turn}.{other}", f"t{other}", f"{worker} {turn} {other}") for other in range(WORKERS)]
        messages.append((f"own {worker}", f"t{worker}", f"corrected {worker} {turn}"))
        random.Random(worker).shuffle(messages)
        store(team.ann, messages)

    assert in_step(work) == []
    assert Entry.objects.filter(superseded_at=None).count() == WORKERS * (WORKERS * ROUNDS + 1)

import json
import os
from contextlib import ExitStack

import bittensor
import pytest
from django.conf import settings
from django.core.files.uploadedfile import SimpleUploadedFile
from django.db import connection
from hypothesis import HealthCheck
from hypothesis import settings as hypothesis_settings

from apps.chain.backends import subtensor
from apps.console.services.ledger import set_entry
from apps.files.processing import process_waiting_uploads
from apps.keys.callers import OPERATOR
from apps.protocol.scores import Formula
from apps.scoring.simulation import serving
from engram_site.postgres.lifecycle import running_database
from engram_site.processes.local_node import LocalNode
from engram_site.processes.startup import loading_code
from tests.support import database, tools
from tests.support.callers import new_key
from tests.support.migrated import copy_migrated_database
from tests.support.nodes import warm
from tests.support.substrate import NETUID, FakeSubstrate

EXAMPLES = int(os.environ.get("HYPOTHESIS_EXAMPLES", 60))
hypothesis_settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=EXAMPLES,
    # A busy machine is no failure, and no test leaves in a fixture what its next example could trip on.
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
hypothesis_settings.load_profile("seeded")
# A file that imports one of these starts nodes of its own.
NODE_MAKERS = ["LocalNode", "Reader", "migrated_node", "warm_node"]


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out slow tests, and those that start other programs")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    with loading_code():
        return (yield)


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(config, items):
    """Choose the tests, and share them out. The long ones go first, so that the processes end together."""
    if config.getoption("quick"):
        config.hook.pytest_deselected(items=[item for item in items if _is_slow(item)])
        items[:] = [item for item in items if not _is_slow(item)]
    for item in items:
        item.add_marker(pytest.mark.xdist_group(_group_of(item)))
    yield
    items.sort(key=lambda item: not _starts_early(item))


def _is_slow(item):
    return "live_node" in item.fixturenames or any(mark.name in ("slow", "torch") for mark in item.iter_markers())


def _group_of(item):
    """Name the tests that stay in one process with this one, because they share something costly."""
    if "live_node" in item.fixturenames:
        return "live_node"
    if item.get_closest_marker("torch"):
        return "torch"
    return item.path.stem


def _starts_early(item):
    if "live_node" in item.fixturenames or item.get_closest_marker("torch"):
        return True
    return any(hasattr(item.module, name) for name in NODE_MAKERS)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_teardown(item):
    """Stop the shared node after its last user, since even an idle node works."""
    node = item.funcargs.get("live_node") if item.funcargs else None
    try:
        return (yield)
    finally:
        if node and item is [other for other in item.session.items if "live_node" in other.fixturenames][-1]:
            node.stop()


@pytest.fixture(scope="session", autouse=True)
def only_in_process_if_quick(pytestconfig):
    """Under --quick, skip any test at the point where it makes a node or looks for another program."""

    def skip(*arguments, **options):
        pytest.skip("--quick starts no node and no other program")

    with pytest.MonkeyPatch.context() as patch:
        if pytestconfig.getoption("quick"):
            patch.setattr(LocalNode, "__init__", skip)
            patch.setattr(tools, "which", skip)
        yield


@pytest.fixture(scope="session")
def django_db_modify_db_settings():
    """Start PostgreSQL. pytest-django sets this up before it creates the test database."""
    copy_migrated_database(settings.ENGRAM_DATA_DIR)
    with running_database():
        yield settings.DATABASES


@pytest.fixture
def isolation():
    """What keeps one test's writes from the next. A file that needs another way overrides this."""
    return database.committing


@pytest.fixture
def _django_db_helper(django_db_setup, django_db_blocker, isolation):
    """Replace what pytest-django does for `db`, `transactional_db` and the `django_db` mark."""
    with django_db_blocker.unblock(), isolation():
        yield


@pytest.fixture
def own_connection(db):
    """Close the database connection after the test, so that its settings and temporary tables go with it."""
    yield
    connection.close()


@pytest.fixture
def post(client, db):
    """POST JSON, as the real clients spell it."""

    def send(path, body=None, *, headers=None, **fields):
        data = body if isinstance(body, str | bytes) else json.dumps({**(body or {}), **fields})
        return client.post(path, data, content_type="application/json", headers=headers)

    return send


@pytest.fixture
def ingest(post):
    def send(text=None, **fields):
        reply = post("/IngestSynapse", text=text, **fields).json()
        assert reply.get("cid"), reply
        return reply["cid"]

    return send


@pytest.fixture
def query(post):
    def send(text=None, **fields):
        reply = post("/QuerySynapse", query_text=text, **fields).json()
        assert reply.get("error", "missing") is None, reply
        return reply["results"]

    return send


@pytest.fixture
def search(post):
    def send(text, **fields):
        reply = post("/v1/search", query=text, **fields).json()
        assert "results" in reply, reply
        return reply["results"]

    return send


@pytest.fixture(scope="session")
def live_node(tmp_path_factory):
    """A real `serve` on its first start, with two web workers, shared by the tests that need sockets."""
    options = {"ENGRAM_WEB_WORKERS": 2, "ENGRAM_RATE_LIMIT_MAX_REQUESTS": 100_000, "ENGRAM_INVITATIONS": 1}
    with LocalNode(tmp_path_factory.mktemp("live"), options) as node:
        yield warm(node)


@pytest.fixture
def admin_key(db):
    return new_key(admin=True)[1]


@pytest.fixture
def patch(client, db):
    return lambda path, headers=None, **fields: client.patch(path, fields, "application/json", headers=headers)


@pytest.fixture
def chain(db, settings, monkeypatch, tmp_path):
    """The node follows a chain: the real SDK over a fake substrate, which opens no socket."""
    monkeypatch.setenv("BTCLI_TOKEN_SYMBOLS_CACHE", str(tmp_path / "symbols.json"))
    settings.ENGRAM_SUBTENSOR_NETWORK, settings.ENGRAM_NETUID = "ws://127.0.0.1:1", NETUID
    substrate = FakeSubstrate()
    ledger = subtensor.SubtensorLedger(bittensor.Subtensor("ws://127.0.0.1:1", substrate=substrate), NETUID)
    ledger.substrate = substrate
    monkeypatch.setattr(subtensor, "connected_ledger", lambda *arguments: ledger)
    yield ledger
    ledger.client.close()


@pytest.fixture
def upload(client, db):
    """Upload a file, let the worker's code run, and return what the API then says of it."""

    def send(content, name="file.bin", headers=None, **fields):
        accepted = client.post("/v1/uploads", {"file": SimpleUploadedFile(name, content), **fields}, headers=headers)
        if accepted.status_code != 202:
            return {"http_status": accepted.status_code, **accepted.json()}
        process_waiting_uploads()
        return client.get(accepted["Location"], headers=headers).json()

    return send


@pytest.fixture
def subnet(db, settings):
    """Serve simulated miners on loopback and list them on this validator's ledger."""
    settings.ENGRAM_VALIDATOR = settings.ENGRAM_ALLOW_PRIVATE_PEERS = True
    # Far above what a busy test machine adds, so that no verdict depends on its speed.
    settings.ENGRAM_SCORE = Formula(latency_target_ms=2000, latency_baseline_ms=4000)
    with ExitStack() as stack:

        def add(*miners):
            stack.enter_context(serving(miners))
            for miner in miners:
                set_entry(OPERATOR, hotkey=miner.hotkey, axon=miner.axon)
            return miners

        yield add

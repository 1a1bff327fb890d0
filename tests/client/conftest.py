import uuid

import httpx
import pytest

from engram_client import Engram
from tests.support.agent_user import AgentUser


@pytest.fixture(scope="session")
def agent_key(live_node):
    return live_node.manage("create_key").stdout.strip()


@pytest.fixture
def connect(live_node, agent_key, tmp_path):
    """Each client has a new namespace."""
    with httpx.Client() as shared:

        def client(kind=Engram, **options):
            made = kind(
                **{
                    "url": live_node.url,
                    "api_key": agent_key,
                    "namespace": uuid.uuid4().hex,
                    "state_dir": tmp_path,
                    **options,
                }
            )
            if kind is Engram:
                made.http = shared
            return made

        yield client


@pytest.fixture
def owner(connect):
    """Manages the namespace that `user` has a key to."""
    client = connect()
    client.create_namespace()
    return client


@pytest.fixture
def user(live_node, owner, tmp_path):
    user = AgentUser(tmp_path)
    # The deadline is long, so that a busy machine fails no test.
    user.configure(url=live_node.url, api_key=owner.create_key("write").raw_key, deadline_ms=30_000)
    return user

import pytest

from tests.support.connectors import Connector
from tests.support.team import make_team, person


@pytest.fixture
def ann(db):
    """The browser of a person who may write in `team`."""
    make_team()
    return person("ann")


@pytest.fixture
def connector(db):
    return Connector()


@pytest.fixture
def tokens(ann, connector):
    return connector.connect(ann, namespace="team")

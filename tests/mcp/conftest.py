import pytest

from tests.support.team import agent, make_team


@pytest.fixture
def result_of(post):
    def send(who, tool, arguments, path="/mcp"):
        message = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": tool, "arguments": arguments}}
        return post(path, message, headers=who.headers).json()["result"]

    return send


@pytest.fixture
def call(result_of):
    """Call a tool, and return its fields, or the text of its refusal."""

    def send(who, tool, **arguments):
        result = result_of(who, tool, arguments)
        return result["content"][0]["text"] if result.get("isError") else result["structuredContent"]

    return send


@pytest.fixture
def read(result_of):
    """Call a tool, and return the text that a model reads."""

    def send(who, tool, **arguments):
        [block] = result_of(who, tool, arguments)["content"]
        return block["text"]

    return send


@pytest.fixture
def ann(db):
    make_team()
    return agent("Ann")

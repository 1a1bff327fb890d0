"""The real Codex, with a throwaway home and an empty environment, against a stub model on loopback."""

import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path
from shutil import which

import pytest

from engram_client import Engram
from tests.support import tools
from tests.support.agent_user import AgentUser
from tests.support.nodes import migrated_node
from tests.support.servers import stub_server

PACKAGES = Path(__file__).parents[1] / "codex/node_modules"
CONFIG = """\
model = "stub"
model_provider = "stub"
check_for_update_on_startup = false
cli_auth_credentials_store = "file"
mcp_oauth_credentials_store = "file"

[model_providers.stub]
name = "stub"
base_url = "{url}/v1"
wire_api = "responses"

[analytics]
enabled = false

[feedback]
enabled = false

[features]
plugins = false
apps = false
shell_snapshot = false

[otel]
exporter = "none"
trace_exporter = "none"
metrics_exporter = "none"
"""
REPLY = "Understood."
QUESTION = "Which port does the staging database use?"
# Runs a command in a network of its own, which has only loopback.
WITHOUT_NETWORK = ["unshare", "-n", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]


class StubModel:
    def __init__(self):
        self.requests = []

    def __call__(self, method, path, body, headers):
        if path != "/v1/responses":
            return 404, {}
        self.requests.append(json.loads(body))
        message = {"type": "message", "role": "assistant", "content": [{"type": "output_text", "text": REPLY}]}
        usage = {"input_tokens": 1, "output_tokens": 1, "total_tokens": 2}
        events = [
            {"type": "response.created", "response": {"id": "one"}},
            {"type": "response.output_item.done", "item": message},
            {"type": "response.completed", "response": {"id": "one", "usage": usage}},
        ]
        stream = "".join(f"event: {event['type']}\ndata: {json.dumps(event)}\n\n" for event in events)
        return 200, stream.encode(), {"Content-Type": "text/event-stream"}

    def last_input(self):
        parts = [part for item in self.requests[-1]["input"] for part in item.get("content") or []]
        return "\n".join(part.get("text", "") for part in parts)


def can_leave_the_network():
    has_network = any(name != "lo" for _, name in socket.if_nameindex())
    if not has_network or os.environ.get("HAS_LEFT_THE_NETWORK") or not which("unshare"):
        return False
    return subprocess.run([*WITHOUT_NETWORK, "true"], capture_output=True).returncode == 0


@pytest.mark.slow
def test_what_is_said_in_one_run_reaches_the_model_in_the_next_and_then_only_its_correction(tmp_path, request):
    if not (PACKAGES / ".installed").exists():
        tools.missing("Codex")
    node_js = tools.program("node")
    if can_leave_the_network():
        # The node and the stub have to be in that network too, so the whole test moves there.
        again = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", request.path]
        environment = {**os.environ, "HAS_LEFT_THE_NETWORK": "1"}
        done = subprocess.run([*WITHOUT_NETWORK, *again], env=environment, capture_output=True, text=True)
        assert "1 passed" in done.stdout, done.stdout + done.stderr
        return

    user, model = AgentUser(tmp_path), StubModel()

    def codex(*arguments):
        # A person trusts the hooks in /hooks, which `exec` does not have.
        options = ["--dangerously-bypass-hook-trust", "--skip-git-repo-check"]
        done = subprocess.run(
            [node_js, PACKAGES / "@openai/codex/bin/codex.js", "exec", *options, *arguments],
            cwd=user.project,
            env={**user.env, "PATH": os.defpath},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=120,
        )
        assert done.returncode == 0, done.stderr
        return model.last_input()

    (tmp_path / "node").mkdir()
    with migrated_node(tmp_path / "node", {}) as node, stub_server(model) as model_url:
        key = node.manage("create_key", "--namespace", "work", "--right", "write").stdout.strip()
        (user.home / ".codex").mkdir()
        (user.home / ".codex/config.toml").write_text(CONFIG.format(url=model_url))
        user.run("connect", "codex", "--yes", ENGRAM_URL=node.url, ENGRAM_API_KEY=key)
        user.configure(deadline_ms=14_000)
        user.run("remember", "--key", "profile/indent", "The user indents with tabs.")

        assert "> The user indents with tabs." in codex("Our staging database listens on port 6543.")

        told = codex(QUESTION)
        [memory_key] = re.findall(r'key "(\w+)"\n> Our staging database listens on port 6543\.', told)
        resumed = codex("resume", "--last", QUESTION)
        assert (resumed.count("port 6543"), resumed.count("indents with tabs")) == (1, 1)

        user.run("remember", "--key", memory_key, "Our staging database listens on port 7654.")
        told = codex(QUESTION)
        assert "port 7654" in told
        assert "port 6543" not in told

        with Engram(node.url, key) as client:
            replies, _ = client.browse({"$speaker": "assistant"})
            prompts, _ = client.browse({"$speaker": "user"})
        assert [reply.text for reply in replies] == [REPLY] * 4
        assert [prompt.text for prompt in prompts].count(QUESTION) == 3
        status = user.run("status")
        assert "Latest chats: codex at" in status
        assert "failed" not in status

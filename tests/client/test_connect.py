"""`engram connect`, `disconnect` and `mcp`, each as a process with a throwaway home and an empty environment."""

import asyncio
import json
import re
import shlex
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from uuid import uuid4

import pytest
from mcp import Client, StdioServerParameters

from engram_client import Engram
from engram_site.processes.local_node import free_port

CLIENT = Path(__file__).parents[2] / "client"
# The platform is faked once the libraries that ask for it have loaded.
AS_PLATFORM = """
import sys, engram_client.cli.connect, engram_client.cli.disconnect, httpx
httpx.Client().close()
sys.platform = sys.argv[1]
sys.exit(engram_client.cli.main(sys.argv[2:]))
"""
FILES = {
    "claude-code": [".claude.json", ".claude/settings.json"],
    "codex": [".codex/config.toml", ".codex/hooks.json"],
    "cursor": [".cursor/mcp.json", ".cursor/hooks.json"],
    "claude-desktop": [".config/Claude/claude_desktop_config.json"],
    "vscode": [".config/Code/User/mcp.json"],
    "gemini": [".gemini/settings.json"],
}


class Person:
    def __init__(self, home, url, key):
        self.home, self.key = home, key
        self.bare = {"HOME": str(home), "PYTHONPATH": str(CLIENT)}
        self.node = {"ENGRAM_URL": url, "ENGRAM_API_KEY": key}

    def run(self, line, *, typed="", status=0, platform=None, **variables):
        program = ["-c", AS_PLATFORM, platform] if platform else ["-m", "engram_client.cli"]
        environment = {**self.bare, **self.node, **variables}
        command = [sys.executable, *program, *line.split()]
        done = subprocess.run(command, env=environment, cwd=self.home, input=typed, capture_output=True, text=True)
        printed = done.stdout + done.stderr
        assert (done.returncode, "Traceback" in printed, self.key in printed) == (status, False, False), printed
        return printed

    def write(self, name, content):
        path = self.home / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        return path

    def files(self):
        """Return every file but the saved list of tools, with its bytes and its mode."""
        paths = [path for path in self.home.rglob("*") if path.is_file() and path.parent.name != "tools"]
        return {str(path.relative_to(self.home)): (path.read_bytes(), path.stat().st_mode & 0o777) for path in paths}

    def talk(self, server, conversation, **options):
        """Start a server's entry as a host would, with no PATH, and hand MCP's own client to `conversation`."""

        async def connected():
            env = {**self.bare, "PATH": "", **server.get("env", {})}
            started = StdioServerParameters(command=server["command"], args=server["args"], env=env, cwd=self.home)
            async with Client(started, **options) as client:
                return await conversation(client)

        with ThreadPoolExecutor(1) as pool:
            return pool.submit(asyncio.run, connected()).result()

    def server(self, name):
        return json.loads((self.home / name).read_bytes())["mcpServers"]["engram"]


@pytest.fixture(scope="module")
def owner(live_node):
    with Engram(live_node.url, live_node.manage("create_key").stdout.strip(), "connected") as engram:
        engram.create_namespace()
        yield engram


@pytest.fixture(scope="module")
def plain_key(live_node):
    return live_node.manage("create_key").stdout.strip()


def agent_key(owner, name="Agent", right="write"):
    return owner.create_key(right, description=name).raw_key


@pytest.fixture
def person(tmp_path, live_node, owner):
    (home := tmp_path / "my home").mkdir()
    return Person(home, live_node.url, agent_key(owner))


@pytest.mark.parametrize("host", FILES)
def test_a_host_is_connected_once_and_disconnected_without_a_trace(person, host):
    printed = person.run(f"connect {host} --yes")
    assert "will be stored" in printed
    assert ("/hooks, and trust" in printed) is (host == "codex")
    written = person.files()
    assert {name for name in written if "/engram/" not in name} == set(FILES[host])
    holding_the_key = {name: mode for name, (content, mode) in written.items() if person.key.encode() in content}
    assert holding_the_key == {".config/engram/settings.json": 0o600}

    assert "Nothing was changed" in person.run(f"connect {host}", ENGRAM_URL="", ENGRAM_API_KEY="")
    assert person.files() == written
    person.run(f"disconnect {host}", typed="y\n")
    assert person.files() == {}
    assert not (person.home / FILES[host][-1]).parent.exists()
    assert "not connected" in person.run(f"disconnect {host}")


def test_files_keep_their_bytes_modes_and_links_and_their_secrets_are_not_shown(person):
    toml = b'# mine\r\n[mcp_servers.engram]\r\nurl = "http://x/?hunter2"\r\n\r\n[tui]\r\ntoken = "hunter2"'
    person.write("dotfiles/codex.toml", toml).chmod(0o640)
    person.write(".codex/hooks.json", b'\xef\xbb\xbf{\r\n\t"description": "hunter2", // mine\r\n}').chmod(0o664)
    (link := person.home / ".codex/config.toml").symlink_to("../dotfiles/codex.toml")
    before = person.files()

    printed = person.run("connect codex --yes")
    assert "puts back" in printed
    assert tomllib.loads(link.read_text())["mcp_servers"]["engram"]["command"] == sys.executable
    assert [person.files()[name][1] for name in FILES["codex"]] == [0o640, 0o664]
    assert "hunter2" not in printed + person.run("disconnect codex --yes")
    assert (person.files(), link.is_symlink()) == (before, True)


def test_a_file_that_was_new_stays_once_the_host_has_added_to_it(person):
    person.run("connect claude-code --yes", CLAUDE_CONFIG_DIR=str(person.home / "work"))
    state = json.loads((person.home / "work/.claude.json").read_text())
    person.write("work/.claude.json", json.dumps({"numStartups": 3, **state}, indent=2).encode())
    person.run("disconnect claude-code --yes")
    assert person.files() == {"work/.claude.json": (b'{\n  "numStartups": 3\n}', 0o600)}


@pytest.mark.parametrize(
    ("content", "cause"), [(b'{\n"a": "hunter2" "b"}', "line 2"), ("{}".encode("utf-16"), "UTF-16"), (b"\xe9", "UTF-8")]
)
def test_one_file_that_cannot_be_read_leaves_all_alone(person, content, cause):
    person.write(".cursor/hooks.json", content)
    before = person.files()
    printed = person.run("connect cursor --yes", status=1)
    assert (cause in printed, "hooks.json" in printed, "hunter2" in printed) == (True, True, False)
    assert person.files() == before


def test_a_write_that_fails_takes_back_the_others(person):
    person.write(".claude.json", b"{}")
    person.write(".claude/settings.json", b"{}").chmod(0o400)
    before = person.files()
    assert "Cannot write" in person.run("connect claude-code --yes", status=1)
    assert person.files() == before


def test_it_asks_for_what_it_lacks_and_does_nothing_without_a_yes(person, live_node):
    unset = {"ENGRAM_URL": "", "ENGRAM_API_KEY": ""}
    assert "--yes" in person.run("connect gemini", status=1)
    assert "ENGRAM_API_KEY" in person.run("connect gemini --yes", status=1, ENGRAM_API_KEY="")
    person.run("connect gemini", typed=f"{live_node.url}\n{person.key}\n\n", status=1, **unset)
    assert person.files() == {}
    assert "is connected" in person.run("connect gemini", typed=f"{live_node.url}/mcp\n{person.key}\nY\n", **unset)


def test_the_node_and_the_key_are_checked_first(person, owner, plain_key):
    def refusal(options="", **variables):
        return person.run(f"connect cursor --yes {options}", status=1, **variables)

    assert "Is it running?" in refusal(ENGRAM_URL=f"http://127.0.0.1:{free_port()}")
    assert "invalid_url" in refusal(ENGRAM_URL="127.0.0.1")
    assert "invalid_api_key" in refusal(ENGRAM_API_KEY="egk_wrong")
    assert "does not know that API key" in refusal(ENGRAM_API_KEY="wrong")
    assert "public space" in refusal(ENGRAM_API_KEY=plain_key)
    assert "someone else's" in refusal("--namespace connected", ENGRAM_API_KEY=plain_key)
    assert "namespace_denied" in refusal("--namespace another")
    assert person.files() == {}
    assert "namespace unused" in person.run("connect cursor --yes --namespace unused", ENGRAM_API_KEY=plain_key)
    assert "only reads" in person.run("connect gemini --yes", ENGRAM_API_KEY=agent_key(owner, right="read"))


@pytest.mark.parametrize(("mode", "version"), [("legacy", "2025-11-25"), ("auto", "2026-07-28")])
def test_two_hosts_write_under_their_own_names_through_the_bridge(person, owner, mode, version):
    moved = {"XDG_CONFIG_HOME": str(person.home / "my config")}
    person.run("connect cursor --yes", ENGRAM_API_KEY=agent_key(owner, "Cursor"), **moved)
    person.run("connect gemini --yes", ENGRAM_API_KEY=agent_key(owner, "Gemini"), **moved)
    # A project's files must not be imported in place of Python's.
    person.write("json.py", b"raise SystemExit(3)")

    async def remember_and_verify(client):
        assert "verify" in {tool.name for tool in (await client.list_tools()).tools}
        assert (client.protocol_version, "memory" in client.instructions) == (version, True)
        stored = await client.call_tool("remember", {"text": f"The café opens at nine ({mode})."})
        assert (await client.call_tool("verify", {"idd": "x"})).is_error
        assert stored.structured_content is None
        [entry_id] = re.findall(r"^Stored as (ent_\d+)", stored.content[0].text)
        return (await client.call_tool("verify", {"id": entry_id})).structured_content

    for name, file in [("Cursor", ".cursor/mcp.json"), ("Gemini", ".gemini/settings.json")]:
        verdict = person.talk(person.server(file), remember_and_verify, mode=mode)
        assert (verdict["verified"], verdict["writer_name"], verdict["namespace"]) == (True, name, "connected")
    [hook] = json.loads((person.home / ".cursor/hooks.json").read_text())["hooks"]["sessionStart"]
    assert f"XDG_CONFIG_HOME={moved['XDG_CONFIG_HOME']}" in shlex.split(hook["command"])


def test_the_bridge_lists_the_saved_tools_while_its_key_is_refused(person, owner):
    key = owner.create_key("write")
    person.run("connect gemini --yes", ENGRAM_API_KEY=key.raw_key)
    owner.revoke_key(key.key_id)

    async def list_and_call(client):
        return (await client.list_tools()).tools, await client.call_tool("recall", {"query": "anything"})

    tools, refused = person.talk(person.server(".gemini/settings.json"), list_and_call)
    assert ("recall" in {tool.name for tool in tools}, refused.is_error) == (True, True)


def test_the_bridge_answers_bad_lines_and_does_not_start_without_a_key(person):
    lines = [
        "{",
        "[]",
        '{"method": "notifications/x"}',
        '{"id": 1, "method": "x"}',
        '{"id": 2, "method": "tools/call"}',
    ]
    replies = map(json.loads, person.run("mcp", typed="\n".join(lines)).splitlines())
    assert sorted(reply["error"]["code"] for reply in replies) == [-32700, -32602, -32601, -32600]
    assert "not_connected" in person.run("mcp", status=1, ENGRAM_API_KEY="")
    assert "engram connect codex" in person.run("mcp --host codex", status=1)


@pytest.mark.parametrize(
    ("platform", "host", "folder"),
    [
        ("darwin", "claude-desktop", "Library/Application Support/Claude"),
        ("darwin", "vscode", "Library/Application Support/Code/User"),
        ("win32", "vscode", "AppData/Roaming/Code/User"),
        ("win32", "claude-desktop", "AppData/Roaming/Claude"),
        ("win32", "claude-desktop", "AppData/Local/Packages/Claude_abc/LocalCache/Roaming/Claude"),
    ],
)
def test_the_files_of_macos_and_windows(person, platform, host, folder):
    (person.home / folder).mkdir(parents=True)
    person.run(f"connect {host} --yes", platform=platform)
    assert [path.name for path in (person.home / folder).iterdir()] == [Path(FILES[host][0]).name]
    person.run(f"disconnect {host} --yes", platform=platform)
    assert (person.files(), (person.home / folder).is_dir()) == ({}, True)


def test_a_namespace_that_connecting_makes_has_a_trash(live_node, tmp_path):
    key = live_node.manage("create_key", "--namespace", f"new-{uuid4().hex}", "--right", "write").stdout.strip()
    Person(tmp_path, live_node.url, key).run("connect gemini --yes")

    with Engram(live_node.url, key) as engram:
        assert engram.get_namespace().trash_days == 30

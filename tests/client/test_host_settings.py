"""The edits of `engram connect`, on texts. No file is read or written here."""

import json
import shlex
import sys
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from engram_client.cli.setup import entries, jsonc
from engram_client.cli.setup.hosts import CURSOR_HOOKS, GROUPED_HOOKS
from engram_client.cli.setup.json_settings import JsonServer
from engram_client.cli.setup.toml_settings import TomlServer
from engram_client.errors import EngramError

JSON_EDITORS = [JsonServer(), GROUPED_HOOKS, CURSOR_HOOKS]
JSON_TEXTS = [
    "", "\n", "// nothing yet", "{}", "{ }\n", "{\n}", "{ // none\n}", "{/* none */}", '{"a":1}', '{"a": 1,}',
    '{"a": "http://x", "mcpServers": {}, "hooks": {"Stop": [ ], "preCompact": []}}',
    '{"version": 1}', '{"version": 1, "hooks": {}}',
    '{\r\n\t"a": "é" // why\r\n}\r\n',
    '{\n  "a": "http://x"}',
    '{\n    "mcpServers": {\n        "b": {"command": "b"}, // mine\n        // "c": {}\n    },\n}',
    '{\n  "mcpServers": {\n    "engram": {"url": "x" /* old */},\n    "b": {}\n  }\n}',
    '{\n  "hooks": {\n    "Stop": [\n      {"hooks": [{"command": "say done"}]}\n    ]\n  }\n}\n',
    '{"mcpServers": {"a": {}}, "mcpServers": {"b": {}}}',
]  # fmt: skip
TOML_TEXTS = [
    "", "\n", "# only a comment", 'model = "x"', 'model = "x"\r\n\r\n', "ratio = nan\n", "[mcp_servers]\n",
    '[mcp_servers.b] # mine\nargs = [\n  ["x"],\n]\n\n# the end\n',
    'notes = """\n[mcp_servers.engram]\n"""\n',
    '[mcp_servers."engram"]\r\nurl = "x"\r\n[mcp_servers.engram.env]\r\nA = "b"\r\n\r\n# next\r\n[tui]\r\n',
]  # fmt: skip


def check_round_trip(editor, text):
    originals = {}
    added = editor.add(text, "codex", originals)
    assert entries.MODULE in added
    assert editor.add(added, "codex", originals) == added
    assert editor.remove(added, originals) == text
    return added


@pytest.mark.parametrize("editor", JSON_EDITORS)
@pytest.mark.parametrize("text", JSON_TEXTS)
def test_json_comes_back_byte_for_byte(editor, text):
    added = check_round_trip(editor, text)
    assert ("\n" in added.replace("\r\n", "")) is ("\r\n" not in text) or "\n" not in added


@pytest.mark.parametrize("text", TOML_TEXTS)
def test_toml_comes_back_byte_for_byte(text):
    added = check_round_trip(TomlServer(), text)
    assert tomllib.loads(added)["mcp_servers"]["engram"] == entries.server("codex")


GAPS = st.sampled_from(["", " ", "\n", "\r\n", "\n\t", "\n\n  ", " // a, }\n", "/* b\n */"])


@given(st.lists(GAPS, min_size=14, max_size=14), st.booleans(), st.sampled_from(JSON_EDITORS))
def test_json_comes_back_however_it_is_spaced(gaps, has_trailing_comma, editor):
    tokens = ['{', '"mcpServers"', ':{', '"b":{', '}', '}', ',', '"hooks":{', '"Stop":[', ']', '}']  # fmt: skip
    tokens += ["," if has_trailing_comma else "", "}", ""]
    check_round_trip(editor, "".join(gap + token for gap, token in zip(gaps, tokens, strict=True)))


def test_plain_json_stays_plain_and_keeps_its_indentation():
    added = JsonServer().add('{\n    "z": 1,\n    "a": []\n}\n', "cursor", {})
    assert added == json.dumps({"z": 1, "a": [], "mcpServers": {"engram": entries.server("cursor")}}, indent=4) + "\n"


def test_what_others_added_since_stays():
    originals = {}
    settings = json.loads(GROUPED_HOOKS.add("", "codex", originals))
    settings["hooks"]["Stop"][0]["hooks"].append({"command": "say done"})
    settings["theme"] = "dark"
    left = GROUPED_HOOKS.remove(json.dumps(settings), originals)
    assert json.loads(left) == {"hooks": {"Stop": [{"hooks": [{"command": "say done"}]}]}, "theme": "dark"}

    added = TomlServer().add('model = "x"\n', "codex", {})
    added += '\n# trusted\n[projects."/a"]\ntrust = true\n\n[mcp_servers.engram.tools.forget]\nask = true\n'
    assert TomlServer().remove(added, {}) == 'model = "x"\n\n# trusted\n[projects."/a"]\ntrust = true\n'


def test_a_new_installation_takes_the_place_of_the_old_and_keeps_what_a_person_added(monkeypatch):
    hooks = GROUPED_HOOKS.add("", "codex", {})
    toml = TomlServer().add("", "codex", {}) + "startup_timeout_sec = 2.5\n"
    monkeypatch.setattr(sys, "executable", "/My Tools/it's/python")
    [group] = json.loads(GROUPED_HOOKS.add(hooks, "codex", {}))["hooks"]["Stop"]
    assert "/My Tools/it's/python" in shlex.split(group["hooks"][0]["command"])
    server = tomllib.loads(TomlServer().add(toml, "codex", {}))["mcp_servers"]["engram"]
    assert (server["command"], server["startup_timeout_sec"]) == ("/My Tools/it's/python", 2.5)


def test_a_hook_that_was_written_by_hand_is_not_doubled():
    text = '{"hooks": {"Stop": [{"hooks": [{"command": "engram hook --host codex"}]}]}}'
    assert (
        jsonc.parse(check_round_trip(GROUPED_HOOKS, text)).value["hooks"]["Stop"] == json.loads(text)["hooks"]["Stop"]
    )


@pytest.mark.parametrize("text", ["{", "[]", '{"a": 1 "b": 2}', "{} {}", "{'a': 1}", '{"mcpServers": null}', "{} /*"])
def test_json_that_cannot_be_edited_is_refused(text):
    with pytest.raises(ValueError, match=r"line 1|must"):
        JsonServer().add(text, "cursor", {})


@pytest.mark.parametrize("text", ["a = ", "mcp_servers = 1", "mcp_servers = {}", '[mcp_servers]\nengram = {url = "x"}'])
def test_toml_that_cannot_be_edited_is_refused(text):
    with pytest.raises(ValueError, match=r"Invalid|table"):
        TomlServer().add(text, "codex", {})


def test_a_windows_path_starts_with_no_quote_and_has_no_backslash(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(sys, "executable", r"C:\Program Files (x86)\Python\python.exe")
    assert entries.hook_command("codex").startswith('C:/"Program Files (x86)"/Python/python.exe -P -m ')
    monkeypatch.setattr(sys, "executable", r"C:\$tools\python.exe")
    with pytest.raises(EngramError, match="another folder"):
        entries.hook_command("codex")

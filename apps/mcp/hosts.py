"""What to paste into each agent host, so that it reaches this node with a key."""

import json
import shlex
from typing import Any, NamedTuple


class Step(NamedTuple):
    instruction: str
    text: str


class Host(NamedTuple):
    name: str
    steps: list[Step]


def hosts_for(node_url: str, secret: str) -> list[Host]:
    """Return the steps for each host. They use a person's own settings, since a project's may get committed."""
    url = f"{node_url}/mcp"
    header = f"Authorization: Bearer {secret}"
    headers = {"Authorization": f"Bearer {secret}"}
    over_http = {"type": "http", "url": url, "headers": headers}
    claude_code = ["claude", "mcp", "add", "--scope", "user", "--transport", "http", "engram", url, "--header", header]
    codex = f'[mcp_servers.engram]\nurl = {json.dumps(url)}\nbearer_token_env_var = "ENGRAM_API_KEY"'
    cursor = _settings({"url": url, "headers": headers})
    vscode = _settings(over_http, "servers")
    gemini = _settings({"httpUrl": url, "headers": headers})
    variables = f"ENGRAM_URL={shlex.quote(node_url)} ENGRAM_API_KEY={secret}"

    def connect(host: str) -> Step:
        instruction = "Run this in a clone of Engram Node. On Windows, leave out the two variables, and it asks."
        return Step(instruction, f"pip install ./client\n{variables} engram connect {host}")

    return [
        Host(
            "Claude Code",
            [connect("claude-code"), Step("Or, for the tools without hooks, run this.", shlex.join(claude_code))],
        ),
        Host(
            "Codex",
            [
                connect("codex"),
                Step("Or, for the tools without hooks, add this to ~/.codex/config.toml.", codex),
                Step("With that, add this to your shell's profile.", f"export ENGRAM_API_KEY={secret}"),
            ],
        ),
        Host(
            "Cursor",
            [connect("cursor"), Step("Or, for the tools without hooks, add this to ~/.cursor/mcp.json.", cursor)],
        ),
        Host(
            "VS Code",
            [connect("vscode"), Step("Or run the command MCP: Open User Configuration, and add this.", vscode)],
        ),
        Host("Gemini CLI", [connect("gemini"), Step("Or add this to ~/.gemini/settings.json.", gemini)]),
        Host("Claude Desktop", [connect("claude-desktop")]),
        Host("Any other MCP host", [Step("Most hosts take settings of this form.", _settings(over_http))]),
        Host(
            "Python", [Step("Install the client with pip install ./client, from a clone.", _python(node_url, secret))]
        ),
        Host("curl", [Step("This stores a note, and finds it again.", _curl(node_url, secret))]),
    ]


def _settings(server: dict[str, Any], section: str = "mcpServers") -> str:
    return json.dumps({section: {"engram": server}}, indent=2)


def _python(node_url: str, secret: str) -> str:
    return f"""from engram_client import Engram

memory = Engram({json.dumps(node_url)}, api_key="{secret}")
memory.remember("The boiler is serviced every May.", key="boiler")
print(memory.recall("When is the heating checked?")[0].text)"""


def _curl(node_url: str, secret: str) -> str:
    return f"""NODE={shlex.quote(node_url)}
KEY={secret}
curl "$NODE/IngestSynapse" -H "Authorization: Bearer $KEY" -d '{{"text": "The ferry leaves at noon."}}'
curl "$NODE/v1/search" -H "Authorization: Bearer $KEY" -d '{{"query": "When is the boat?"}}'"""

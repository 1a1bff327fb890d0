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
    bridge = {"command": "engram-node", "args": ["mcp"], "env": {"ENGRAM_URL": node_url, "ENGRAM_API_KEY": secret}}
    return [
        Host("Claude Code", [Step("Run this in a terminal.", shlex.join(claude_code))]),
        Host(
            "Codex",
            [
                Step("Add this to ~/.codex/config.toml.", codex),
                Step("Add this to your shell's profile, and open a new terminal.", f"export ENGRAM_API_KEY={secret}"),
            ],
        ),
        Host("Cursor", [Step("Add this to ~/.cursor/mcp.json.", _settings({"url": url, "headers": headers}))]),
        Host(
            "VS Code",
            [Step("Run the command MCP: Open User Configuration, and add this.", _settings(over_http, "servers"))],
        ),
        Host(
            "Gemini CLI",
            [Step("Add this to ~/.gemini/settings.json.", _settings({"httpUrl": url, "headers": headers}))],
        ),
        Host(
            "Claude Desktop",
            [
                Step(
                    "Install Engram Node on that computer, for its command engram-node. "
                    "Then add this under Settings, Developer, Edit Config.",
                    _settings(bridge),
                )
            ],
        ),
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

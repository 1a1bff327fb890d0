"""`engram connect HOST`: give an agent host the node's tools, and hooks if it has them."""

import os
import re

import httpx

from engram_client.cli import config
from engram_client.cli.mcp import CachingBridge
from engram_client.cli.setup import questions
from engram_client.cli.setup.access import Access, check_access, claim_namespace
from engram_client.cli.setup.hosts import HOSTS
from engram_client.cli.setup.plans import plan_connecting
from engram_client.constants import PUBLIC_SPACE
from engram_client.errors import EngramError

LOOPBACK = ("127.0.0.1", "localhost", "::1")


def main(arguments: list[str]) -> int:
    description = "Set up an agent host. It takes the node from ENGRAM_URL and the key from ENGRAM_API_KEY, or asks."
    parser = questions.parser_for("connect", description)
    parser.add_argument("--namespace", help="where memories go; default: ENGRAM_NAMESPACE, or the key's own")
    options = parser.parse_args(arguments)
    host = HOSTS[options.host]

    profile = _profile(options.host, options.namespace, may_ask=not options.yes)
    access = check_access(**profile)
    # Saved by name, so that turns which wait for this namespace never go to a later key's.
    profile["namespace"] = access.namespace
    plan = plan_connecting(options.host, profile)
    if plan.lines:
        print("\n".join([*plan.lines, "", *_what_is_stored(options.host, profile["url"], access), ""]))
        if not options.yes:
            questions.confirm()
    if access.needs_making:
        claim_namespace(profile["url"], profile["api_key"], access.namespace)
    if not plan.lines:
        print(f"{host.title} is connected already, to {access.namespace} at {profile['url']}. Nothing was changed.")
        return 0
    # This checks /mcp, and saves the tools for a host that starts before the node.
    CachingBridge(**profile).fetch_catalog()
    # Planned again, since a host that is running may have written to its files meanwhile.
    plan_connecting(options.host, profile).carry_out()
    print(f"{host.title} is connected. To undo this, run `engram disconnect {options.host}`.")
    print(f"What is left to do: {host.last_step}")
    return 0


def _profile(host: str, namespace: str | None, *, may_ask: bool) -> dict[str, str]:
    """Return the node, key and namespace: from the variables, from this host's last connection, or by asking."""
    saved = config.read_saved().get("hosts", {}).get(host, {})
    api_key = os.environ.get("ENGRAM_API_KEY", "").strip()
    url = os.environ.get("ENGRAM_URL", "").strip() or saved.get("url", "")
    if not url and not api_key and may_ask:
        url = questions.ask(f"The node's address [{config.DEFAULT_URL}]: ", otherwise="Set ENGRAM_API_KEY.")
    url = _checked_url(url or config.DEFAULT_URL)
    # The saved key goes only to the saved address.
    if not api_key and url == saved.get("url"):
        api_key = saved["api_key"]
    if not api_key:
        api_key = questions.ask(f"An API key for {url}: ", otherwise="Set ENGRAM_API_KEY.", is_secret=True)
    if not re.fullmatch(r"[!-~]+", api_key):
        raise EngramError("That is no API key. One starts with egk_, and has no spaces.", code="invalid_api_key")
    if namespace is None:
        is_same_key = api_key == saved.get("api_key")
        namespace = os.environ.get("ENGRAM_NAMESPACE") or (saved["namespace"] if is_same_key else "")
    return {"url": url, "api_key": api_key, "namespace": namespace.strip()}


def _checked_url(url: str) -> str:
    """Return the node's address, also when it is given as that of /mcp."""
    try:
        parts = httpx.URL(url)
        is_plain = parts.scheme in ("http", "https") and parts.host and not (parts.userinfo or parts.query)
    except httpx.InvalidURL:
        is_plain = False
    if not is_plain:
        raise EngramError(f"The node's address must look like {config.DEFAULT_URL}.", code="invalid_url")
    return url.rstrip("/").removesuffix("/mcp")


def _what_is_stored(host: str, url: str, access: Access) -> list[str]:
    title = HOSTS[host].title
    place = "the public space" if access.namespace == PUBLIC_SPACE else f"the namespace {access.namespace}"
    if not access.can_write:
        lines = [f"This key only reads {place} at {url}, so nothing will be stored."]
    elif "hooks" in HOSTS[host].files and config.load().store and not access.is_public:
        lines = [
            f"Each of your prompts and {title}'s replies, in any project, will be stored in {place} at {url}.",
            "Tool output is left out, and so are the secrets that can be recognised. `engram storing off` stops it.",
        ]
    else:
        lines = [f"Only what {title} chooses to remember will be stored, in {place} at {url}."]
    if access.is_public:
        lines.append("It is public: anyone who reaches the node can read it.")
    if access.is_reviewed:
        lines.append("This key's writes wait for a manager's approval.")
    if url.startswith("http:") and httpx.URL(url).host not in LOOPBACK:
        lines.append("That address is not https, so the key and the chats will cross the network unencrypted.")
    return lines

"""A hook's requests to the node. The full client takes several times as long to import as a search takes to run."""

import http.client
import json
import ssl
import sys
from contextlib import closing
from urllib.parse import SplitResult, quote, urlsplit

from engram_client.cli import config
from engram_client.cli.hooks import state
from engram_client.constants import PUBLIC_SPACE
from engram_client.errors import EngramError, Unreachable, error_for


class NowherePrivate(EngramError):
    """There is no private namespace to use, so what was stored would be published."""


class Node:
    """The node of the settings. It follows no redirect and uses no proxy, so the key goes nowhere else."""

    def __init__(self, settings: config.Settings, timeout_secs: float) -> None:
        if not settings.api_key:
            raise EngramError(
                f"There is no API key for {settings.url}. Run `engram connect`, or set ENGRAM_API_KEY.", code="no_key"
            )
        if not (settings.api_key.isascii() and settings.api_key.isprintable()):
            raise EngramError("The API key has characters that no key has.", code="bad_settings")
        self.settings = settings
        self.timeout_secs = timeout_secs

    def call(self, path: str, body: dict | None = None) -> dict:
        """POST a body, or GET without one. Return the reply, or raise the error that it reports."""
        status, content = self._exchange(path, body)
        try:
            reply = {**json.loads(content)}
        except (ValueError, TypeError):
            message = f"{self.settings.url} did not answer as an Engram node (HTTP {status})."
            raise Unreachable(message, status=status) from None
        if status >= 300 or reply.get("error"):
            message = reply.get("error") or reply.get("detail") or f"HTTP {status}"
            raise error_for(str(message), reply.get("code"), status)
        return reply

    def _exchange(self, path: str, body: dict | None) -> tuple[int, bytes]:
        headers = {"Authorization": f"Bearer {self.settings.api_key}", "Content-Type": "application/json"}
        try:
            address = urlsplit(self.settings.url)
            with closing(_connection_to(address, self.timeout_secs)) as connection:
                if body is None:
                    connection.request("GET", address.path + path, headers=headers)
                else:
                    connection.request("POST", address.path + path, json.dumps(body).encode(), headers)
                response = connection.getresponse()
                return response.status, response.read()
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise Unreachable(f"The node at {self.settings.url} did not answer: {error}.") from error

    def namespace(self, *, may_be_cached: bool = False) -> str:
        """Return the configured namespace, or else the key's default. Never return the public space."""
        name = self.settings.namespace or self._default_namespace(may_be_cached)
        if not name or name == PUBLIC_SPACE:
            raise NowherePrivate(
                "The key has no default namespace and no private one is configured, so nothing is stored or recalled. "
                "Use a key that is made for one namespace, or give --namespace to `engram connect`.",
                code="namespace_required",
            )
        return name

    def _default_namespace(self, may_be_cached: bool) -> str | None:
        path = config.state_folder() / "keys" / f"{state.digest(self.settings.url, self.settings.api_key)}.json"
        cached = state.read(path).get("default_namespace")
        if cached and may_be_cached:
            return cached
        name = self.call("/me").get("default_namespace")
        if name != cached:
            state.write(path, {"default_namespace": name})
        return name

    def private_namespace(self) -> str:
        """Return the namespace to store in, having asked the node that it is not a published one."""
        name = self.namespace()
        try:
            visibility = self.call(f"/v1/namespaces/{quote(name, safe='')}")["visibility"]
        except EngramError as error:
            # The first write makes it, as a private one.
            if error.code == "unknown_namespace":
                return name
            raise
        if visibility != "private":
            raise NowherePrivate(f"Anyone can read {name}, so no chat is stored there.", code="namespace_published")
        return name


def _connection_to(address: SplitResult, timeout_secs: float) -> http.client.HTTPConnection:
    if address.scheme not in ("http", "https") or not address.hostname:
        raise ValueError("an address starts with http:// or https://")
    if address.scheme == "http":
        return http.client.HTTPConnection(address.netloc, timeout=timeout_secs)
    context = ssl.create_default_context()
    if sys.platform == "darwin":
        # The Python from python.org does not read the keychain, and by itself trusts no certificate.
        import certifi

        context.load_verify_locations(certifi.where())
    return http.client.HTTPSConnection(address.netloc, timeout=timeout_secs, context=context)

"""One call to the node: its request, its signature and when to try again. The clients do the sending and waiting."""

import hashlib
import json
import random
import time
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any, Protocol

import httpx

from engram_client.errors import EngramError, Unreachable, error_for

TRY_AGAIN = {408, 429, 502, 503, 504}
# After these, the node has certainly not acted on the request.
NOT_ADMITTED = {408, 429}
NOT_SENT = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout)
FIRST_PAUSE_SECS = 0.25
LONGEST_PAUSE_SECS = 65


class Hotkey(Protocol):
    """A Bittensor keypair."""

    @property
    def ss58_address(self) -> str: ...

    def sign(self, message: bytes, /) -> bytes: ...


def btauth_message(scheme: str, method: str, path: str, body: bytes, nonce_ns: str, sender: str, receiver: str) -> str:
    """Return the text that a hotkey signs for one request under btauth/1."""
    body_hash = hashlib.sha256(body).hexdigest()
    return "\n".join(["btauth/1", scheme, method.upper(), path, body_hash, nonce_ns, sender, receiver or "-"])


def _sign(request: httpx.Request, hotkey: Hotkey, receiver: str) -> None:
    """Add the headers of btauth/1 to a request."""
    scheme = "sr25519" if getattr(hotkey, "crypto_type", 1) else "ed25519"
    nonce = str(time.time_ns())
    path = request.url.raw_path.decode()
    message = btauth_message(scheme, request.method, path, request.read(), nonce, hotkey.ss58_address, receiver)
    request.headers["X-Bittensor-Version"] = "1"
    request.headers["X-Bittensor-Hotkey"] = hotkey.ss58_address
    request.headers["X-Bittensor-Nonce"] = nonce
    request.headers["X-Bittensor-Crypto"] = scheme
    request.headers["X-Bittensor-Signature"] = "0x" + bytes(hotkey.sign(message.encode())).hex()
    if receiver:
        request.headers["X-Bittensor-Receiver"] = receiver


def _serialize_datetime(value: object) -> str:
    if not isinstance(value, datetime):
        raise TypeError(f"{type(value).__name__} is not JSON")
    return value.astimezone(UTC).isoformat()


def as_query_time(moment: datetime | str | None) -> str | None:
    """Serialize a time for an address, as `as_json` does for a body."""
    return _serialize_datetime(moment) if isinstance(moment, datetime) else moment


def as_json(value: Any) -> str:
    """Serialize a value, with its datetimes in UTC. Raise EngramError if JSON cannot hold it."""
    try:
        return json.dumps(value, default=_serialize_datetime)
    except (TypeError, ValueError) as error:
        raise EngramError(f"It cannot be sent: {error}.", code="invalid_field") from error


def _retry_after_secs(response: httpx.Response) -> float | None:
    """Return the pause that Retry-After asks for, as seconds or as a date, or None if it asks for none."""
    header = response.headers.get("Retry-After", "")
    try:
        if header.isdigit():
            return float(header)
        return max(0, parsedate_to_datetime(header).timestamp() - time.time())
    except (ValueError, TypeError):
        return None


def _parse_reply(response: httpx.Response) -> dict[str, Any]:
    """Return a response's JSON object, or raise the error that it reports."""
    try:
        reply = {**response.json()} if response.content else {}
    except (ValueError, TypeError):
        raise Unreachable(f"{response.url} did not answer as an Engram node.", status=response.status_code) from None
    # The protocol's routes refuse with status 200. An upload's `error` comes with a `status`, and is no refusal.
    is_refusal = reply.get("error") and "status" not in reply
    if response.is_success and not is_refusal:
        return reply
    message = reply.get("error") or reply.get("detail") or f"HTTP {response.status_code}"
    if isinstance(message, dict):
        message = message.get("message", "")
    code = response.headers.get("X-Error-Code") or reply.get("code")
    raise error_for(str(message), code, response.status_code)


class Connection:
    """The node's address, with the credentials and limits that every call to it shares."""

    def __init__(
        self, url: str, api_key: str | None, hotkey: Hotkey | None, receiver: str, timeout: float, retries: int
    ) -> None:
        self.url = url.rstrip("/")
        self.hotkey = hotkey
        self.receiver = receiver
        self.retries = retries
        self.has_api_key = bool(api_key)
        self.headers = {"Authorization": f"Bearer {api_key.strip()}"} if api_key else {}
        self.extensions = {"timeout": httpx.Timeout(timeout, connect=min(timeout, 10)).as_dict()}


class Call:
    """The attempts at one request. One that is not `is_repeatable` is sent again only if the node cannot have acted."""

    def __init__(
        self,
        connection: Connection,
        method: str,
        path: str,
        retries: int | None,
        parts: dict[str, Any],
        *,
        is_repeatable: bool = True,
    ) -> None:
        """Prepare the request. `parts` are httpx's json, params, data and files. Fields that are None are left out."""
        self.connection = connection
        self.method = method
        self.url = connection.url + path
        self.retries = connection.retries if retries is None else retries
        self.is_repeatable = is_repeatable
        self.attempts = 0
        self.headers = dict(connection.headers)
        self.parts: dict[str, Any] = {}
        for name, fields in parts.items():
            self.parts[name] = {field: value for field, value in fields.items() if value is not None}
        if "json" in self.parts:
            self.parts["content"] = as_json(self.parts.pop("json"))
            self.headers["Content-Type"] = "application/json"

    def next_request(self) -> httpx.Request:
        """Build the request for one more attempt. Each is signed anew, because the node takes a nonce only once."""
        self.attempts += 1
        request = httpx.Request(
            self.method, self.url, headers=self.headers, extensions=self.connection.extensions, **self.parts
        )
        if self.connection.hotkey is not None:
            _sign(request, self.connection.hotkey, self.connection.receiver)
        return request

    def pause_after_failure(self, error: httpx.RequestError) -> float:
        """Return the seconds to wait after an attempt that got no answer. Raise Unreachable if it was the last."""
        may_resend = self.is_repeatable or isinstance(error, NOT_SENT)
        if self.attempts > self.retries or not may_resend:
            raise Unreachable(f"The node at {self.connection.url} did not answer ({error!r}).") from error
        return self._backoff_secs()

    def pause_after(self, response: httpx.Response) -> float | None:
        """Return the seconds to wait before the next attempt, or None if this response is the final one."""
        passing_refusals = TRY_AGAIN if self.is_repeatable else NOT_ADMITTED
        if response.status_code not in passing_refusals or self.attempts > self.retries:
            return None
        pause = _retry_after_secs(response) or self._backoff_secs()
        return pause if pause <= LONGEST_PAUSE_SECS else None

    def read(self, response: httpx.Response) -> dict[str, Any]:
        """Return the final response's JSON with `was_resent` added, or raise the error that it reports."""
        return {**_parse_reply(response), "was_resent": self.attempts > 1}

    def _backoff_secs(self) -> float:
        return FIRST_PAUSE_SECS * 2 ** (self.attempts - 1) * random.uniform(1, 1.5)

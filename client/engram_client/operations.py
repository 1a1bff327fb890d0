"""What a client can do. Do not edit: scripts/unasync.py makes this file from async_operations.py."""

import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from datetime import datetime
from pathlib import Path
from typing import Any
from urllib.parse import quote

import httpx

from engram_client.calls import Call, Connection, Hotkey, as_json
from engram_client.errors import Conflict, EngramError, NotProved, RateLimited, Unreachable, error_for
from engram_client.log_notes import VerifierKey, hash_from_base64, read_proof
from engram_client.receipts import Proved, check_receipt
from engram_client.results import Memory, Results, Stored, Upload
from engram_client.witness import Comparison, Witness

BATCH_ITEMS = 500
POLL_SECS = 0.3
PUBLIC_SPACE = "__public__"

Fields = Mapping[str, Any]


class Operations(ABC):
    """The operations of a client. A subclass says how to send a request and how to wait."""

    def __init__(
        self,
        url: str = "http://127.0.0.1:8091",
        api_key: str | None = None,
        namespace: str | None = None,
        *,
        hotkey: Hotkey | None = None,
        receiver: str = "",
        log_key: str | None = None,
        state_dir: Path | str | None = None,
        timeout: float = 60,
        retries: int = 3,
    ) -> None:
        """Set up a client. It sends nothing until it is used.

        Without `namespace`, the key's default applies, or else the public space. A `hotkey` signs each request, and
        `receiver` names the node's own hotkey in that signature. `log_key` is the log's `vkey`. Without it, the first
        one that is seen is remembered in `state_dir`. `timeout` is in seconds, and applies to each attempt.
        """
        self.namespace = namespace
        self._node = Connection(url, api_key, hotkey, receiver, timeout, retries)
        self._witness = Witness(self._node.url, log_key, state_dir)

    def remember(
        self,
        text: str,
        *,
        key: str | None = None,
        metadata: Fields | None = None,
        if_version: int | None = None,
        thread: str | None = None,
        speaker: str | None = None,
        occurred_at: datetime | str | None = None,
        expires_at: datetime | str | None = None,
        source: str | None = None,
    ) -> Stored:
        """Store a text. Under a `key` that holds another, it becomes the next version.

        With `if_version`, raise Conflict unless that is the key's current version, or 0 for a key that holds nothing.
        A `thread` and a `speaker` make the text a message of a conversation.
        """
        item = {
            "text": text,
            "key": key,
            "metadata": metadata,
            "if_version": if_version,
            "source": source,
            "thread": thread,
            "speaker": speaker,
            "occurred_at": occurred_at,
            "expires_at": expires_at,
        }
        [stored] = self.remember_many([item])
        return stored

    def remember_many(self, items: Iterable[Fields]) -> list[Stored]:
        """Store several texts. Each item has the arguments of `remember` as its fields.

        If one is refused, this raises, and the others may have been stored.
        """
        stored = []
        for batch in _batches([_with_message_key(item) for item in items]):
            reply = self._post("/v1/memories", items=batch)
            for item, outcome in zip(batch, reply["results"], strict=True):
                if outcome["code"] == "version_conflict" and reply["was_resent"]:
                    outcome = self._find_own_write(item) or outcome
                if outcome.get("error"):
                    raise error_for(outcome["error"], outcome["code"], 200)
                stored.append(Stored.of(outcome))
        return stored

    def recall(
        self,
        query: str,
        *,
        top_k: int = 10,
        filter: Fields | None = None,
        namespaces: Sequence[str | None] | None = None,
        min_relevance: float | None = None,
        min_trust_tier: str | None = None,
        context: int = 0,
        max_tokens: int | None = None,
        **other_fields: Any,
    ) -> Results:
        """Return the best memories for a query, with their receipts. It takes every field of POST /v1/search.

        `context` adds that many messages from before and after each result. With `max_tokens`, the results have a
        `prompt` of at most that length.
        """
        if namespaces is None and self.namespace is not None:
            namespaces = [self.namespace]
        body = {
            "query": query,
            "top_k": top_k,
            "filter": filter,
            "namespaces": namespaces,
            "min_relevance": min_relevance,
            "min_trust_tier": min_trust_tier,
            "context": context,
            "max_tokens": max_tokens,
            "receipts": True,
            **other_fields,
        }
        return Results(self._call("POST", "/v1/search", json=body))

    def get(self, key: str) -> Memory | None:
        """Return the current version of a key, or None. A memory that was stored without a key has its CID as one."""
        found = self.get_many([key])
        return found[0] if found else None

    def get_many(self, keys: Sequence[str]) -> list[Memory]:
        """Return the current version of each key, in the order asked. A key that holds nothing is left out."""
        found = []
        for batch in _batches(keys):
            reply = self._post("/v1/memories/get", keys=batch)
            found += reply["results"]
        return list(map(Memory.of, found))

    def history(self, key: str) -> list[Memory]:
        """Return every version of a key, newest first."""
        versions = []
        query = {"namespace": self.namespace, "key": key}
        while True:
            page = self._call("GET", "/v1/memories/history", params=query)
            versions += page["versions"]
            if page["cursor"] is None:
                return list(map(Memory.of, versions))
            query["cursor"] = page["cursor"]

    def browse(
        self, filter: Fields | None = None, *, limit: int = BATCH_ITEMS, after: str | None = None
    ) -> tuple[list[Memory], str | None]:
        """Return a page of current memories, oldest first, and the `after` of the next page, or None at the end."""
        page = self._post("/list", filter=filter, limit=limit, after=after)
        return list(map(Memory.of, page["records"])), page["next"]

    def values(self, name: str, filter: Fields | None = None) -> list[Any]:
        """Return the different values that a field of the metadata has."""
        found: list[Any] = []
        while True:
            page = self._post("/v1/memories/values", name=name, filter=filter, offset=len(found))
            found += page["values"]
            if not page["has_more"]:
                return found

    def forget(self, *keys: str, key: str | None = None, filter: Fields | None = None) -> int:
        """Erase keys with their history, or whatever matches a filter, and return how many were deleted."""
        if key:
            keys = (*keys, key)
        if not keys:
            reply = self._post("/v1/memories/delete", filter=filter)
            return reply["deleted"]
        count = 0
        for batch in _batches(keys):
            reply = self._post("/v1/memories/delete", keys=batch, filter=filter)
            count += reply["deleted"]
        return count

    def upload(
        self,
        path: Path | str,
        *,
        key: str | None = None,
        metadata: Fields | None = None,
        wait_secs: float = 600,
        **other_fields: str,
    ) -> Upload:
        """Store a file, and wait until it has been read. With `wait_secs=0`, return at once."""
        try:
            content = Path(path).read_bytes()
        except OSError as error:
            raise EngramError(f"Cannot read {path}: {error.strerror}.", code="unreadable_file") from error
        form = {"namespace": self.namespace, "key": key, "metadata": as_json(metadata or {}), **other_fields}
        state = self._call("POST", "/v1/uploads", data=form, files={"file": (Path(path).name, content)})
        deadline = time.monotonic() + wait_secs
        while wait_secs and state["status"] in ("queued", "processing"):
            if time.monotonic() > deadline:
                raise Unreachable(f"The upload {state['id']} is still being read.", code="still_reading")
            self._sleep(POLL_SECS)
            state = self._call("GET", f"/v1/uploads/{state['id']}")
        if state["status"] == "failed":
            raise EngramError(state["error"], code=state["code"])
        return Upload.of(state)

    def create_namespace(self, **settings: Any) -> None:
        """Make this client's namespace, unless it is there. A first write makes it too, but a read does not.

        `settings` are the fields of POST /v1/namespaces.
        """
        name = self._namespace_name()
        if name is not None:
            self._create_if_missing(name, settings)

    def grant(self, principal: str, right: str = "write") -> None:
        """Let another agent read, write or manage this client's namespace. `principal` is that agent's `whoami`."""
        name = self._namespace_name()
        if not name:
            raise EngramError(
                "There is no namespace to grant a right on. Give the client one, or use a key that has a default.",
                code="namespace_required",
            )
        if self.namespace is None:
            # A key's default is made on first use. A name that the program gave may be mistyped, so that is not.
            self._create_if_missing(name, {})
        path = f"/v1/namespaces/{quote(name, safe='')}/grants"
        self._call("POST", path, json={"principal": principal, "right": right})

    def whoami(self) -> str:
        """Return the name under which this client writes, and is granted rights."""
        me = self._call("GET", "/me")
        return me.get("principal") or f"hotkey:{me['hotkey']}"

    def verify(self, result: Memory) -> Proved:
        """Check that the node's signed log has this very text, writer and time, and raise NotProved if not.

        A result of `recall` brings its receipt, and so needs no node. LogRewritten means that the log does not extend
        the one that was seen before.
        """
        receipt = result.receipt
        if receipt is None:
            receipt = self._fetch_receipt(result)
        key = self._witness.key_for(receipt["vkey"])
        proved = check_receipt({**asdict(result), "receipt": receipt}, key)
        _, _, checkpoint = read_proof(receipt["proof"])
        return replace(proved, log_compared=self._compare_log(key, checkpoint))

    def _namespace_name(self) -> str | None:
        """Return the name of this client's namespace, which may be its key's default, or None if it has none."""
        if self.namespace is not None or not self._node.has_api_key:
            return self.namespace
        # Asked each time, because an admin can change it.
        me = self._call("GET", "/me")
        return me.get("default_namespace")

    def _create_if_missing(self, name: str, settings: Fields) -> None:
        with suppress(Conflict):
            self._call("POST", "/v1/namespaces", json={"name": name, **settings})

    def _find_own_write(self, item: Fields) -> dict[str, Any] | None:
        """Return the version that an earlier attempt stored. A conditional write that is resent conflicts with it."""
        if not item["key"]:
            return None
        for memory in self.history(item["key"]):
            if memory.version == item["if_version"] + 1 and memory.text == item["text"]:
                return memory.raw
        return None

    def _fetch_receipt(self, memory: Memory) -> dict[str, str]:
        query = {
            "namespace": memory.namespace or PUBLIC_SPACE,
            "key": memory.key,
            "writer": memory.writer,
            "version": memory.version,
        }
        try:
            return self._call("GET", f"/v1/receipts/{memory.cid}", params=query)
        except Conflict as error:
            raise NotProved(error.message) from error

    def _compare_log(self, key: VerifierKey, checkpoint: str) -> bool:
        """Check a checkpoint against the remembered one. Return False if that takes a node that is away or busy."""
        comparison = self._witness.begin_comparison(key, checkpoint)
        proof = []
        if comparison.needs_proof:
            try:
                proof = self._fetch_consistency_proof(comparison)
            except (Unreachable, RateLimited):
                return False
        self._witness.finish_comparison(comparison, proof)
        return True

    def _fetch_consistency_proof(self, comparison: Comparison) -> list[bytes]:
        """Return the node's proof, or an empty one, which proves nothing, if it answers that it has none."""
        sizes = {"old": comparison.old.size, "new": comparison.new.size}
        try:
            reply = self._call("GET", "/v1/log/consistency", retries=0, params=sizes)
        except EngramError as error:
            # Only this refusal is about the log: it is now shorter than a checkpoint that its key has signed.
            if error.code == "unknown_log_size":
                return []
            raise
        try:
            return list(map(hash_from_base64, reply["proof"]))
        except (NotProved, LookupError, TypeError):
            return []

    def _post(self, path: str, **body: Any) -> dict[str, Any]:
        """Post a JSON body that names this client's namespace."""
        return self._call("POST", path, json={"namespace": self.namespace, **body})

    def _call(self, method: str, path: str, *, retries: int | None = None, **parts: Any) -> dict[str, Any]:
        """Send a request, again while the node is busy or silent, and return its JSON. It must be safe to repeat."""
        call = Call(self._node, method, path, retries, parts)
        while True:
            try:
                response = self._send(call.next_request())
            except httpx.RequestError as error:
                self._sleep(call.pause_after_failure(error))
                continue
            pause = call.pause_after(response)
            if pause is None:
                return call.read(response)
            self._sleep(pause)

    @abstractmethod
    def _send(self, request: httpx.Request) -> httpx.Response: ...

    @abstractmethod
    def _sleep(self, secs: float) -> None: ...


def _batches(items: Sequence[Any]) -> list[list[Any]]:
    """Split items into lists that each fit one request."""
    return [list(items[start : start + BATCH_ITEMS]) for start in range(0, len(items), BATCH_ITEMS)]


def _with_message_key(item: Fields) -> dict[str, Any]:
    """Give a message a key if it has none. Without one, a message that is resent would be stored twice."""
    key = item.get("key") or None
    if key is None and item.get("thread"):
        key = uuid.uuid4().hex
    return {**item, "key": key}

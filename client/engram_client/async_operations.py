"""What a client can do. scripts/unasync.py makes operations.py from this file, so run it after each change."""

import copy
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from datetime import datetime
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import IO, Any, Self
from urllib.parse import quote

import httpx

from engram_client.calls import Call, Connection, Hotkey, as_json, as_query_time
from engram_client.constants import PUBLIC_SPACE
from engram_client.errors import Conflict, Denied, EngramError, NotFound, NotProved, RateLimited, Unreachable, error_for
from engram_client.exports import saving_export
from engram_client.log_notes import VerifierKey, hash_from_base64, read_proof
from engram_client.receipts import Proved, check_receipt
from engram_client.results import (
    ApiKey,
    Briefing,
    Change,
    Changes,
    Decision,
    Deletion,
    Memory,
    Namespace,
    Proposal,
    Results,
    Revert,
    Stored,
    Upload,
    Usage,
    Webhook,
)
from engram_client.witness import Comparison, Witness

BATCH_ITEMS = 500
POLL_SECS = 0.3
MOST_RESULTS = 100
UNREACHED_VERSION = 2**31 - 1
# A node of release 0.2.0 ignores these without a word.
NEWER_SETTINGS = ["secrets", "trash_days"]

Fields = Mapping[str, Any]


class AsyncOperations(ABC):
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
        self._owns_connections = True

    def in_namespace(self, name: str) -> Self:
        """Return a client for another namespace, with this one's credentials and connections. It sends nothing.

        It needs no closing, and ends when this one is closed.
        """
        # Else a name that is missing by mistake would mean the key's default, or the public space.
        if not isinstance(name, str) or not name:
            raise EngramError(
                f"A namespace's name is a text that is not empty, not {name!r}.", code="invalid_namespace"
            )
        other = copy.copy(self)
        other.namespace = name
        other._owns_connections = False
        other.http = self.http
        return other

    async def remember(
        self,
        text: str,
        *,
        key: str | None = None,
        metadata: Fields | None = None,
        if_version: int | None = None,
        if_id: str | None = None,
        thread: str | None = None,
        speaker: str | None = None,
        occurred_at: datetime | str | None = None,
        expires_at: datetime | str | None = None,
        source: str | None = None,
    ) -> Stored:
        """Store a text. Under a `key` that holds another, it becomes the next version.

        With `if_version`, raise Conflict unless that is the key's current version, or 0 for a key that holds nothing.
        `if_id` does the same with the current version's `id`, which no key that is deleted and made again can have.
        A `thread` and a `speaker` make the text a message of a conversation. Under review, the result is "pending".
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
        if if_id is not None:
            item["if_id"] = if_id
        [stored] = await self.remember_many([item])
        return stored

    async def remember_many(self, items: Iterable[Fields]) -> list[Stored]:
        """Store several texts. Each item has the arguments of `remember` as its fields.

        If one is refused, this raises, and the others may have been stored. `validate_many` tells beforehand.
        """
        stored = []
        for batch in _batches([_with_message_key(_with_offset(item)) for item in items]):
            reply = await self._post("/v1/memories", items=batch)
            for item, outcome in zip(batch, reply["results"], strict=True):
                if outcome["code"] == "version_conflict" and reply["was_resent"]:
                    outcome = await self._find_own_write(item) or outcome
                if outcome.get("error"):
                    raise error_for(outcome["error"], outcome["code"], 200)
                stored.append(Stored.of(outcome))
        return stored

    async def validate_many(self, items: Iterable[Fields]) -> list[EngramError | None]:
        """Return why each item would be refused for its fields, size or secrets, or None. Nothing is stored."""
        # A node of release 0.2.0 ignores `validate_only`. A condition that no key meets keeps it from storing.
        unstorable = [{**item, "if_version": UNREACHED_VERSION, "signature": None} for item in items]
        errors = []
        for batch in _batches(unstorable):
            reply = await self._post("/v1/memories", items=batch, validate_only=True)
            for outcome in reply["results"]:
                is_valid = outcome["code"] in (None, "version_conflict")
                errors.append(None if is_valid else error_for(outcome["error"], outcome["code"], 200))
        return errors

    async def recall(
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
        timezone: str | None = None,
        **other_fields: Any,
    ) -> Results:
        """Return the best memories for a query, with their receipts. It takes every field of POST /v1/search.

        `context` adds that many messages from before and after each result. With `max_tokens`, the results have a
        `prompt` of at most that length. `timezone`, such as "Europe/Lisbon", says where "yesterday" is. For the next
        page, repeat the call with the results' `next` as `after`.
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
        # An older node refuses the field, even as null.
        if timezone is not None:
            body["timezone"] = timezone
        return Results(await self._call("POST", "/v1/search", json=body))

    async def iter_recall(self, query: str, *, top_k: int = MOST_RESULTS, **options: Any) -> AsyncIterator[Memory]:
        """Yield a search's results, each once, until the node ends it. It takes what `recall` takes.

        `top_k` is the size of a page, on which the order can depend. A node of release 0.2.0 gives only one page.
        """
        while True:
            page = await self.recall(query, top_k=top_k, **options)
            for memory in page:
                yield memory
            if page.next is None:
                return
            options["after"] = page.next

    async def recall_by_vector(
        self,
        vector: Iterable[float],
        *,
        top_k: int = 10,
        filter: Fields | None = None,
        min_trust_tier: str | None = None,
    ) -> Results:
        """Return the memories nearest to a vector of the protocol's model, all-MiniLM-L6-v2. A score is the cosine."""
        conditions = {"filter": filter, "min_trust_tier": min_trust_tier}
        numbers = [float(number) for number in vector]
        return Results(await self._post("/QuerySynapse", query_vector=numbers, top_k=top_k, **conditions))

    async def get_vector(self, memory: Memory) -> list[float]:
        """Return a memory's vector, or raise NotFound if it has been deleted."""
        query = {"namespace": memory.namespace or PUBLIC_SPACE}
        reply = await self._call("GET", f"/retrieve/{memory.cid}", params=query)
        return reply["embedding"]

    async def briefing(
        self,
        *,
        namespaces: Sequence[str | None] | None = None,
        max_tokens: int | None = None,
        timezone: str | None = None,
    ) -> Briefing:
        """Return a prompt to start a chat with: the keys under `profile/`, the latest notes, and what else there is."""
        if namespaces is None and self.namespace is not None:
            namespaces = [self.namespace]
        body = {"namespaces": namespaces, "max_tokens": max_tokens, "timezone": timezone}
        return Briefing.of(await self._call("POST", "/v1/briefing", json=body))

    async def get(self, key: str) -> Memory | None:
        """Return the current version of a key, or None. A memory that was stored without a key has its CID as one."""
        found = await self.get_many([key])
        return found[0] if found else None

    async def get_many(self, keys: Sequence[str]) -> list[Memory]:
        """Return the current version of each key, in the order asked. A key that holds nothing is left out."""
        found = []
        for batch in _batches(keys):
            reply = await self._post("/v1/memories/get", keys=batch)
            found += reply["results"]
        return list(map(Memory.of, found))

    async def get_by_id(self, id: str) -> Memory | None:
        """Return the entry with this id, which may be a superseded version, or None."""
        found = await self.get_many_by_id([id])
        return found[0] if found else None

    async def get_many_by_id(self, ids: Sequence[str]) -> list[Memory]:
        """Return the entries with these ids, in the order asked. An id that no entry has is left out."""
        found = []
        for batch in _batches(_as_list(ids)):
            reply = await self._post("/v1/memories/get", ids=batch)
            found += reply["results"]
        return list(map(Memory.of, found))

    async def get_with_receipt(self, id: str) -> Memory:
        """Return the entry with this id and its `receipt`, which `verify` can check offline, or raise NotFound."""
        reply = await self._call("GET", f"/v1/receipts/{_segment(id)}", params={"namespace": self.namespace})
        if reply.get("id") != id:
            raise NotProved(f"The node answered with the receipt of another entry than {id}.")
        return replace(Memory.of(reply), receipt={name: reply[name] for name in ("entry", "proof", "vkey")})

    async def history(self, key: str) -> list[Memory]:
        """Return every version of a key, newest first."""
        versions = []
        query = {"namespace": self.namespace, "key": key}
        while True:
            page = await self._call("GET", "/v1/memories/history", params=query)
            versions += page["versions"]
            if page["cursor"] is None:
                return list(map(Memory.of, versions))
            query["cursor"] = page["cursor"]

    async def browse(
        self,
        filter: Fields | None = None,
        *,
        limit: int = BATCH_ITEMS,
        after: str | None = None,
        as_of: datetime | str | None = None,
    ) -> tuple[list[Memory], str | None]:
        """Return a page of current memories, oldest first, and the `after` of the next page, or None at the end.

        With `as_of`, return the versions that were current then, less what has been deleted since.
        """
        page = await self._post("/list", filter=filter, limit=limit, after=after, as_of=as_of)
        if as_of is not None and any("id" not in record for record in page["records"]):
            raise _too_old("as_of in a list")
        return list(map(Memory.of, page["records"])), page["next"]

    async def values(self, name: str, filter: Fields | None = None) -> list[Any]:
        """Return the different values that a field of the metadata has."""
        found: list[Any] = []
        while True:
            page = await self._post("/v1/memories/values", name=name, filter=filter, offset=len(found))
            found += page["values"]
            if not page["has_more"]:
                return found

    async def forget(
        self,
        *keys: str,
        key: str | None = None,
        filter: Fields | None = None,
        ids: Sequence[str] | None = None,
        erase: bool = False,
    ) -> int:
        """Delete keys with their history, or whatever matches a filter or `ids`, and return how many were deleted.

        It is the short form of `delete`. Under review it returns 0, because nothing is deleted yet.
        """
        if key:
            keys = (*keys, key)
        deletion = await self.delete(ids=ids, keys=keys or None, filter=filter, erase=erase)
        return deletion.deleted

    async def delete(
        self,
        *,
        ids: Sequence[str] | None = None,
        keys: Sequence[str] | None = None,
        filter: Fields | None = None,
        erase: bool = False,
        dry_run: bool = False,
    ) -> Deletion:
        """Delete what meets every condition that is given, and return each version that went.

        It goes to the trash if the namespace has one. A manager's `erase` erases at once, also what is in the trash.
        With `dry_run`, nothing changes.
        """
        options = _flags(erase=erase, dry_run=dry_run)
        replies = []
        for some_ids, some_keys in product(_condition_batches(ids), _condition_batches(keys)):
            reply = await self._post("/v1/memories/delete", ids=some_ids, keys=some_keys, filter=filter, **options)
            replies.append(reply)
        return Deletion.of_batches(replies)

    async def upload(
        self,
        path: Path | str,
        *,
        key: str | None = None,
        metadata: Fields | None = None,
        wait_secs: float = 600,
        **other_fields: str,
    ) -> Upload:
        """Store a file, and wait until it has been read. With `wait_secs=0`, return at once.

        Under review it returns at once too, as "pending", since the file is read only when a manager has approved it.
        """
        try:
            content = Path(path).read_bytes()
        except OSError as error:
            raise EngramError(f"Cannot read {path}: {error.strerror}.", code="unreadable_file") from error
        form = {"namespace": self.namespace, "key": key, "metadata": as_json(metadata or {}), **other_fields}
        state = await self._call("POST", "/v1/uploads", data=form, files={"file": (Path(path).name, content)})
        return await self._wait_until_read(state, wait_secs)

    async def get_upload(self, id: str, *, wait_secs: float = 600) -> Upload:
        """Return an upload, and wait as `upload` does if it is being read. One that was rejected raises NotFound."""
        state = await self._call("GET", f"/v1/uploads/{_segment(id)}")
        return await self._wait_until_read(state, wait_secs)

    async def delete_upload(self, id: str, *, erase: bool = False) -> str | None:
        """Delete a file with its passages. Under review, return the id of the proposal to do so, and otherwise None.

        It goes to the trash if the namespace has one. A manager's `erase` erases at once, also from the trash.
        """
        path = f"/v1/uploads/{_segment(id)}"
        reply = await self._call("DELETE", path, is_repeatable=False, params=_flags(erase=erase))
        return reply.get("proposal")

    async def changes(
        self,
        *,
        after: str | None = None,
        order: str = "oldest",
        actor: str | None = None,
        since: datetime | str | None = None,
        until: datetime | str | None = None,
        key: str | None = None,
        limit: int = 50,
    ) -> Changes:
        """Return a page of the namespace's changes, with the "oldest" or the "newest" first.

        A reader that keeps each page's `next`, and gives it as `after`, sees every change once.
        """
        query = {
            "namespace": self.namespace,
            "after": after,
            "order": order,
            "actor": actor,
            "since": as_query_time(since),
            "until": as_query_time(until),
            "key": key,
            "limit": limit,
        }
        return Changes(await self._call("GET", "/v1/changes", params=query))

    async def iter_changes(self, *, after: str | None = None, **conditions: Any) -> AsyncIterator[Change]:
        """Yield the changes of one page after another, until there are no more. It takes what `changes` takes."""
        conditions.setdefault("limit", BATCH_ITEMS)
        while True:
            page = await self.changes(after=after, **conditions)
            for change in page:
                yield change
            if not page.has_more:
                return
            after = page.next

    async def revert(
        self,
        ids: Sequence[str] | None = None,
        *,
        actor: str | None = None,
        since: datetime | str | None = None,
        until: datetime | str | None = None,
        dry_run: bool = False,
    ) -> Revert:
        """Give each key back what it held before some changes, chosen by their ids or by `actor`, `since` and `until`.

        A writer may revert its own changes, and a manager anyone's. With `dry_run`, nothing changes. If it raises
        Unreachable, some keys may be reverted already, and calling it again does the rest.
        """
        body = {
            "namespace": self.namespace,
            # They are not split into batches, because the changes to one key have to be reverted together.
            "ids": None if ids is None else _as_list(ids),
            "actor": actor,
            "since": since,
            "until": until,
            "dry_run": dry_run,
        }
        return Revert.of(await self._call("POST", "/v1/changes/revert", is_repeatable=dry_run, json=body))

    async def proposals(self) -> list[Proposal]:
        """Return the proposals that wait, oldest first. A writer sees its own, and a manager everyone's."""
        found = []
        query = {"namespace": self.namespace, "limit": BATCH_ITEMS}
        while True:
            page = await self._call("GET", "/v1/proposals", params=query)
            found += page["proposals"]
            if page["cursor"] is None:
                return list(map(Proposal.of, found))
            query["cursor"] = page["cursor"]

    async def approve(self, proposal: str) -> Decision:
        """Carry out the proposal with this id, as a manager. Raise Conflict if its key has changed meanwhile."""
        return await self._decide(proposal, "approve")

    async def reject(self, proposal: str) -> Decision:
        """Erase the proposal with this id, as a manager or as its own writer."""
        return await self._decide(proposal, "reject")

    async def create_namespace(self, **settings: Any) -> None:
        """Make this client's namespace, unless it is there. A first write makes it too, but a read does not.

        `settings` are the fields of POST /v1/namespaces, such as `trash_days` and `secrets`. A namespace that is there
        keeps its own, which `change_namespace` changes.
        """
        name = await self._namespace_name()
        if name is not None:
            await self._create_if_missing(name, settings)

    async def get_namespace(self) -> Namespace:
        """Return the settings of this client's namespace."""
        path = await self._namespace_path("read")
        return Namespace.of(await self._call("GET", path))

    async def change_namespace(self, **settings: Any) -> Namespace:
        """Change this client's namespace. `settings` are the fields of PATCH /v1/namespaces/{name}.

        `trash_days` is how long a delete can be reverted. `secrets` is "keep", "redact" or "refuse".
        """
        path = await self._namespace_path("change", makes_default=True)
        reply = await self._call("PATCH", path, json=settings)
        _require_applied(settings, reply)
        return Namespace.of(reply)

    async def delete_namespace(self, *, missing_ok: bool = False) -> int:
        """Erase this client's namespace with all that it holds, trash included, and return how many memories went.

        One that does not exist, or that the caller may not read, raises NotFound, or with `missing_ok` gives 0.
        """
        path = await self._namespace_path("delete")
        try:
            reply = await self._call("DELETE", path, is_repeatable=False)
        except NotFound as error:
            if missing_ok and error.code == "unknown_namespace":
                return 0
            raise
        return reply["deleted"]

    async def usage(self) -> Usage:
        """Return how much this client's namespace holds, and when it was last changed."""
        path = await self._namespace_path("measure")
        return Usage.of(await self._call("GET", f"{path}/usage"))

    async def export(self, path: Path | str, *, trash: bool = True) -> None:
        """Save this client's namespace as a file for `import_memories`, gzipped if its name ends in .gz.

        The file appears whole or not at all. A manager's has the grants, the proposals and, with `trash`, the trash.
        """
        route = await self._namespace_path("export")
        call = Call(self._node, "GET", f"{route}/export", None, {"params": {"trash": trash}})
        with saving_export(path) as file:
            response = await self._exchange(call, into=file)
            if not response.is_success:
                call.read(response)  # raises the error that it reports

    async def create_key(
        self,
        right: str = "read",
        *,
        namespaces: Sequence[str] | None = None,
        expires_in: int | None = None,
        expires_at: datetime | str | None = None,
        description: str = "",
        review: bool = False,
    ) -> ApiKey:
        """Make a key that can "read", "write" or "manage" this client's namespace, and do nothing else.

        `namespaces` gives other names, or prefixes that end in *. `expires_in` is in seconds. Keep the result's
        `raw_key`, which is shown only once.
        """
        if namespaces is None:
            namespaces = [await self._required_namespace("make a key for")]
        body = {
            "namespaces": _as_list(namespaces),
            "right": right,
            "review": review,
            "expires_in": expires_in,
            "expires_at": expires_at,
            "description": description,
        }
        key = ApiKey.of(await self._call("POST", "/v1/auth/keys", is_repeatable=False, json=body))
        if key.right is None:
            # An older node ignores the limits, and makes a key that has none.
            await self.revoke_key(key.key_id)
            raise _too_old("confined keys")
        return key

    async def list_keys(self) -> list[ApiKey]:
        """Return the keys that this client's key has made, or to an admin all, without their secrets.

        If the client was given a namespace, return only the keys for that one.
        """
        found = []
        query = {"namespace": self.namespace, "limit": BATCH_ITEMS}
        while True:
            try:
                page = await self._call("GET", "/v1/auth/keys", params=query)
            except Denied as error:
                # This is how the node answers a caller who has made no key.
                if error.code == "admin_required":
                    return []
                raise
            if self.namespace is not None and "next" not in page:
                raise _too_old("confined keys")
            found += page["keys"]
            if page.get("next") is None:
                return list(map(ApiKey.of, found))
            query["after"] = page["next"]

    async def revoke_key(self, key_id: str) -> None:
        """End the key with this id at once, and every key that was made with it."""
        await self._call("DELETE", f"/v1/auth/keys/{_segment(key_id)}", is_repeatable=False)

    async def grant(self, principal: str, right: str = "write", *, review: bool = False) -> None:
        """Let another agent read, write or manage this client's namespace. `principal` is that agent's `whoami`.

        With `review`, its writes and deletes wait as proposals until a manager approves them.
        """
        path = await self._namespace_path("grant a right on", makes_default=True)
        if review:
            # Asked first, because an older node would grant the right and ignore the review.
            namespace = await self._call("GET", path)
            if "trash_days" not in namespace:
                raise _too_old("review")
        await self._call(
            "POST", f"{path}/grants", json={"principal": principal, "right": right, **_flags(review=review)}
        )

    async def add_webhook(self, url: str) -> Webhook:
        """Have the node tell `url` of the namespace's changes. Keep the result's `secret`, which is shown only once."""
        path = await self._namespace_path("add a webhook to", makes_default=True)
        return Webhook.of(await self._call("POST", f"{path}/webhooks", is_repeatable=False, json={"url": url}))

    async def webhooks(self) -> list[Webhook]:
        """Return the namespace's webhooks, without their secrets."""
        path = await self._namespace_path("list the webhooks of")
        reply = await self._call("GET", f"{path}/webhooks")
        return list(map(Webhook.of, reply["webhooks"]))

    async def delete_webhook(self, id: int) -> None:
        """Stop telling the webhook with this id of changes."""
        path = await self._namespace_path("delete a webhook from")
        await self._call("DELETE", f"{path}/webhooks/{_segment(id)}", is_repeatable=False)

    async def whoami(self) -> str:
        """Return the name under which this client writes, and is granted rights."""
        me = await self._call("GET", "/me")
        return me.get("principal") or f"hotkey:{me['hotkey']}"

    async def verify(self, result: Memory) -> Proved:
        """Check that the node's signed log has this very entry, text, writer and time, and raise NotProved if not.

        A result of `recall` brings its receipt, and so needs no node. LogRewritten means that the log does not extend
        the one that was seen before.
        """
        receipt = result.receipt
        if receipt is None:
            receipt = await self._fetch_receipt(result)
        key = self._witness.key_for(receipt["vkey"])
        proved = check_receipt({**asdict(result), "receipt": receipt}, key)
        _, _, checkpoint = read_proof(receipt["proof"])
        return replace(proved, log_compared=await self._compare_log(key, checkpoint))

    async def _namespace_name(self) -> str | None:
        """Return the name of this client's namespace, which may be its key's default, or None if it has none."""
        if self.namespace is not None or not self._node.has_api_key:
            return self.namespace
        # Asked each time, because an admin can change it.
        me = await self._call("GET", "/me")
        return me.get("default_namespace")

    async def _required_namespace(self, purpose: str) -> str:
        """Return the name of this client's namespace. If it has none, raise an error that names the `purpose`."""
        name = await self._namespace_name()
        if not name:
            raise EngramError(
                f"There is no namespace to {purpose}. Give the client one, or use a key that has a default.",
                code="namespace_required",
            )
        return name

    async def _namespace_path(self, purpose: str, *, makes_default: bool = False) -> str:
        """Return the route of this client's namespace, which it must have."""
        name = await self._required_namespace(purpose)
        if makes_default and self.namespace is None:
            # A key's default is made on first use. A name that the program gave may be mistyped, so that is not.
            await self._create_if_missing(name, {})
        return f"/v1/namespaces/{_segment(name)}"

    async def _create_if_missing(self, name: str, settings: Fields) -> None:
        with suppress(Conflict):
            reply = await self._call("POST", "/v1/namespaces", json={"name": name, **settings})
            _require_applied(settings, reply)

    async def _wait_until_read(self, state: dict[str, Any], wait_secs: float) -> Upload:
        deadline = time.monotonic() + wait_secs
        while wait_secs and state["status"] in ("queued", "processing"):
            if time.monotonic() > deadline:
                raise Unreachable(f"The upload {state['id']} is still being read.", code="still_reading")
            await self._sleep(POLL_SECS)
            state = await self._call("GET", f"/v1/uploads/{state['id']}")
        if state["status"] == "failed":
            raise EngramError(state["error"], code=state["code"])
        return Upload.of(state)

    async def _decide(self, proposal: str, verdict: str) -> Decision:
        path = f"/v1/proposals/{_segment(proposal)}/{verdict}"
        return Decision.of(await self._call("POST", path, is_repeatable=False, json={"namespace": self.namespace}))

    async def _find_own_write(self, item: Fields) -> dict[str, Any] | None:
        """Return the version that an earlier attempt stored. A conditional write that is resent conflicts with it."""
        if not item["key"]:
            return None
        replaced_version = item.get("if_version")
        if item.get("if_id") is not None:
            replaced = await self.get_by_id(item["if_id"])
            if replaced is None or replaced.key != item["key"] or replaced_version not in (None, replaced.version):
                return None
            replaced_version = replaced.version
        if replaced_version is None:
            return None
        for memory in await self.history(item["key"]):
            if memory.version == replaced_version + 1 and memory.text == item["text"]:
                return memory.raw
        return None

    async def _fetch_receipt(self, memory: Memory) -> dict[str, str]:
        query = {
            "namespace": memory.namespace or PUBLIC_SPACE,
            "key": memory.key,
            "writer": memory.writer,
            "version": memory.version,
            "id": memory.id,
        }
        try:
            return await self._call("GET", f"/v1/receipts/{memory.cid}", params=query)
        except Conflict as error:
            raise NotProved(error.message) from error

    async def _compare_log(self, key: VerifierKey, checkpoint: str) -> bool:
        """Check a checkpoint against the remembered one. Return False if that takes a node that is away or busy."""
        comparison = self._witness.begin_comparison(key, checkpoint)
        proof = []
        if comparison.needs_proof:
            try:
                proof = await self._fetch_consistency_proof(comparison)
            except (Unreachable, RateLimited):
                return False
        self._witness.finish_comparison(comparison, proof)
        return True

    async def _fetch_consistency_proof(self, comparison: Comparison) -> list[bytes]:
        """Return the node's proof, or an empty one, which proves nothing, if it answers that it has none."""
        sizes = {"old": comparison.old.size, "new": comparison.new.size}
        try:
            reply = await self._call("GET", "/v1/log/consistency", retries=0, params=sizes)
        except EngramError as error:
            # Only this refusal is about the log: it is now shorter than a checkpoint that its key has signed.
            if error.code == "unknown_log_size":
                return []
            raise
        try:
            return list(map(hash_from_base64, reply["proof"]))
        except (NotProved, LookupError, TypeError):
            return []

    async def _post(self, path: str, **body: Any) -> dict[str, Any]:
        """Post a JSON body that names this client's namespace."""
        return await self._call("POST", path, json={"namespace": self.namespace, **body})

    async def _call(
        self, method: str, path: str, *, retries: int | None = None, is_repeatable: bool = True, **parts: Any
    ) -> dict[str, Any]:
        """Send a request, again while the node is busy or silent, and return its JSON.

        Give `is_repeatable=False` if a second arrival would act twice, or be answered as if the first had failed.
        """
        call = Call(self._node, method, path, retries, parts, is_repeatable=is_repeatable)
        return call.read(await self._exchange(call))

    async def _exchange(self, call: Call, *, into: IO[bytes] | None = None) -> httpx.Response:
        """Make a call's attempts, and return the final response. With `into`, the body of a success goes there."""
        while True:
            try:
                if into is None:
                    response = await self._send(call.next_request())
                else:
                    into.seek(0)
                    into.truncate()
                    response = await self._download(call.next_request(), into)
            except httpx.RequestError as error:
                await self._sleep(call.pause_after_failure(error))
                continue
            pause = call.pause_after(response)
            if pause is None:
                return response
            await self._sleep(pause)

    @cached_property
    @abstractmethod
    def http(self) -> httpx.AsyncClient: ...

    @abstractmethod
    async def _send(self, request: httpx.Request) -> httpx.Response: ...

    @abstractmethod
    async def _download(self, request: httpx.Request, file: IO[bytes]) -> httpx.Response: ...

    @abstractmethod
    async def _sleep(self, secs: float) -> None: ...


def _batches(items: Sequence[Any]) -> list[list[Any]]:
    """Split items into lists that each fit one request."""
    return [list(items[start : start + BATCH_ITEMS]) for start in range(0, len(items), BATCH_ITEMS)]


def _as_list(names: Sequence[str]) -> list[str]:
    """Return ids or keys as a list. A lone one would otherwise be taken for a sequence of letters."""
    return [names] if isinstance(names, str) else list(names)


def _condition_batches(names: Sequence[str] | None) -> Sequence[list[str] | None]:
    """Split one condition of a delete. None is no condition, whereas an empty list is one that nothing meets."""
    if names is None:
        return [None]
    return _batches(_as_list(names)) or [[]]


def _flags(**flags: bool) -> dict[str, bool]:
    """Return the flags that are set. An older node would refuse a request that names the others."""
    return {name: True for name, is_set in flags.items() if is_set}


def _segment(name: object) -> str:
    """Return a name as one segment of a path. Dots are escaped too, or ".." would lead to the route above."""
    if name == "":
        raise EngramError("An id cannot be empty.", code="invalid_field")
    return quote(str(name), safe="").replace(".", "%2E")


def _too_old(feature: str) -> EngramError:
    return EngramError(f"This node does not have {feature}. Upgrade it.", code="node_too_old")


def _require_applied(settings: Fields, namespace: Fields) -> None:
    """Raise if the node has ignored a setting that was asked for."""
    for name in NEWER_SETTINGS:
        if settings.get(name) is not None and name not in namespace:
            raise _too_old(f"the setting {name}")


def _with_offset(item: Fields) -> Fields:
    """Keep the offset of `occurred_at`, which says what day it was for the writer. Other datetimes are sent in UTC."""
    moment = item.get("occurred_at")
    offset = moment.utcoffset() if isinstance(moment, datetime) else None
    # ISO 8601 cannot write the offsets with seconds that zones had long ago.
    if not offset or offset.total_seconds() % 60:
        return item
    return {**item, "occurred_at": item["occurred_at"].isoformat()}


def _with_message_key(item: Fields) -> dict[str, Any]:
    """Give a message a key if it has none. Without one, a message that is resent would be stored twice."""
    key = item.get("key") or None
    if key is None and item.get("thread"):
        key = uuid.uuid4().hex
    return {**item, "key": key}

"""A LangGraph store. It takes the extra `langgraph`."""

import asyncio
import logging
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

from langgraph.store.base import (
    BaseStore,
    GetOp,
    Item,
    ListNamespacesOp,
    Op,
    PutOp,
    Result,
    SearchItem,
    SearchOp,
    TTLConfig,
)
from langgraph.store.memory import InMemoryStore

from engram_client import Conflict, Denied, Engram, InvalidArgument, Memory
from engram_client import langgraph_layout as layout
from engram_client.adapting import open_namespace, own_metadata, require_count, store_all_or_none
from engram_client.langgraph_values import matches
from engram_client.operations import BATCH_ITEMS

logger = logging.getLogger(__name__)

# The order of a search depends on the size of its pages, so every offset and limit uses the same.
MOST_RANKED = 100
LOADED_TOGETHER = 20


class _Loaded(NamedTuple):
    """An item's memories, and the value that they hold."""

    head: Memory
    parts: list[Memory]
    value: Any

    def as_item(self, kind: type[Item] = Item, **extra: Any) -> Any:
        *namespace, key = layout.split_path(self.head.key)
        times = {"created_at": self.head.created_at, "updated_at": self.head.created_at}
        return kind(namespace=tuple(namespace), key=key, value=self.value, **times, **extra)


class EngramStore(BaseStore):
    """A store that keeps all of LangGraph's namespaces in the client's one.

    A value is stored as JSON text, and is found by that text. Under review, a put or a delete shows only once a
    manager has approved it.
    """

    supports_ttl = True

    def __init__(self, client: Engram, *, ttl: TTLConfig | None = None, max_text_chars: int = 8192) -> None:
        """Set up a store. Give `max_text_chars` if the node's ENGRAM_MAX_TEXT_CHARS is not the default."""
        self.client = open_namespace(client)
        self.ttl_config = ttl
        self.max_text_chars = max_text_chars
        self._is_reviewed = False

    def batch(self, ops: Iterable[Op]) -> list[Result]:
        """Run the operations. As in InMemoryStore, the reads of a batch see none of its writes.

        If a put is refused, the error names it, and no put or delete of the batch is made.
        """
        ops = list(ops)
        results = [self._read(op) for op in ops]
        self._write({layout.join_path(*op.namespace, op.key): op for op in ops if isinstance(op, PutOp)})
        return results

    async def abatch(self, ops: Iterable[Op]) -> list[Result]:
        return await asyncio.to_thread(self.batch, ops)

    def _write(self, puts: dict[str, PutOp]) -> None:
        replaced = {head.key: head for head in self.client.get_many(list(puts))}
        groups = {}
        for path, op in puts.items():
            if op.value is None:
                continue
            name = f"The item {op.key!r} in {op.namespace!r}"
            try:
                groups[name] = layout.writes_for(op, replaced.get(path), self.max_text_chars)
            except (TypeError, ValueError, RecursionError) as error:
                raise InvalidArgument(f"{name} was refused, so nothing was stored: {error}.") from error
        store_all_or_none(self.client, groups)
        deleted = (path for path, op in puts.items() if op.value is None)
        for paths in _chunks(deleted, BATCH_ITEMS):
            self.client.forget(*paths)
            self.client.forget(filter={"langgraph_part": {"$in": list(map(layout.parts_name, paths))}})

    def _read(self, op: Op) -> Result:
        """Return the result of a read, or None for a write."""
        if isinstance(op, GetOp):
            return self._get(op)
        if isinstance(op, SearchOp):
            return self._search(op)
        if isinstance(op, ListNamespacesOp):
            # LangGraph's own store applies the conditions, to one empty item in each namespace.
            outline = InMemoryStore()
            outline.batch([PutOp(layout.split_path(path), "", {}) for path in self.client.values("langgraph")])
            return outline.batch([op])[0]
        return None

    def _get(self, op: GetOp) -> Item | None:
        found = list(self._load(self.client.get_many([layout.join_path(*op.namespace, op.key)])))
        if op.refresh_ttl:
            self._refresh(found)
        return found[0].as_item() if found else None

    def _search(self, op: SearchOp) -> list[SearchItem]:
        require_count("limit", op.limit)
        require_count("offset", op.offset)
        matching = (each for each in self._load(self._heads(op)) if not op.filter or matches(each.value, op.filter))
        found = list(islice(matching, op.offset, op.offset + op.limit))
        if op.refresh_ttl:
            self._refresh(found)
        return [each.as_item(SearchItem, score=each.head.score) for each in found]

    def _heads(self, op: SearchOp) -> Iterator[Memory]:
        """Yield every head under the prefix: first those that the query ranks, then the rest, oldest first."""
        # Every path begins with a quotation mark.
        within = {"langgraph": {"$prefix": layout.join_path(*op.namespace_prefix) or '"'}}
        seen = set()
        if op.query and op.query.strip():
            indexed = {**within, "unindexed": {"$exists": False}}
            options: dict[str, Any] = {"filter": indexed, "rerank": not op.filter, "receipts": False}
            for head in self.client.iter_recall(op.query, top_k=MOST_RANKED, **options):
                if head.key not in seen:
                    seen.add(head.key)
                    yield head
        after = None
        while True:
            page, after = self.client.browse(within, after=after)
            for head in page:
                # A key is listed once for each writer who has stored its value.
                if head.key not in seen:
                    seen.add(head.key)
                    yield head
            if after is None:
                return

    def _load(self, heads: Iterable[Memory]) -> Iterator[_Loaded]:
        for some_heads in _chunks(heads, LOADED_TOGETHER):
            keys = [key for head in some_heads for key in layout.part_keys(head)]
            fetched = {part.key: part for part in self.client.get_many(keys)}
            for head in some_heads:
                parts = [fetched[key] for key in layout.part_keys(head) if key in fetched]
                if layout.are_parts_of(head, parts):
                    yield _Loaded(head, parts, layout.value_of(head, parts))
                else:
                    yield from self._load_again(head)

    def _load_again(self, head: Memory) -> Iterator[_Loaded]:
        """Load an item whose parts do not fit its head, which a put or a delete between the two reads explains."""
        current = self.client.get(head.key)
        if current is None:
            return
        if current.metadata == head.metadata:
            logger.warning("The item %s is left out: some of its parts are deleted or not yet approved.", head.key)
            return
        yield from self._load([current])

    @cached_property
    def _principal(self) -> str | None:
        try:
            return self.client.whoami()
        except Denied:
            return None

    def _refresh(self, items: list[_Loaded]) -> None:
        """Start the TTL of items anew. Repeating a write with a later expiry does that, and makes no new version."""
        if self._is_reviewed:
            return
        writes = []
        for item in items:
            # Repeating another's write would make this client a second holder, whose copy outlives a delete.
            if "ttl_minutes" not in item.head.metadata or item.head.writer != self._principal:
                continue
            expires_at = layout.expiry_after(item.head.metadata["ttl_minutes"])
            for memory in [*item.parts, item.head]:
                content = {"key": memory.key, "text": memory.text, "metadata": own_metadata(memory)}
                writes.append({**content, "expires_at": expires_at, "if_version": memory.version, "if_id": memory.id})
        try:
            stored = self.client.remember_many(writes)
        except (Conflict, Denied):
            # The item has been put again since it was read, or this client may no longer write.
            return
        # Under review, each read would give the manager one more proposal.
        self._is_reviewed = any(each.status == "pending" for each in stored)


def _chunks(items: Iterable[Any], size: int) -> Iterator[list[Any]]:
    remaining = iter(items)
    while chunk := list(islice(remaining, size)):
        yield chunk

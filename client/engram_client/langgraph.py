"""A LangGraph store. It takes the extra `langgraph`."""

import asyncio
import json
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from langgraph.store.base import BaseStore, GetOp, Item, ListNamespacesOp, Op, PutOp, Result, SearchItem, SearchOp
from langgraph.store.memory import InMemoryStore

from engram_client import Engram, Memory

MOST_RANKED = 100


def _join_path(*parts: str) -> str:
    """Join labels into one text. Each is closed, so that ("a",) is a prefix of ("a", "b") but not of ("ab",)."""
    return "".join(f"{json.dumps(part, ensure_ascii=False)}," for part in parts)


def _split_path(path: str) -> tuple[str, ...]:
    return tuple(json.loads(f"[{path[:-1]}]"))


def _to_item(memory: Memory, kind: type[Item] = Item, **extra: Any) -> Any:
    *namespace, key = _split_path(memory.key)
    return kind(
        namespace=tuple(namespace),
        key=key,
        value=json.loads(memory.text or ""),
        created_at=memory.created_at,
        updated_at=memory.created_at,
        **extra,
    )


def _to_memory_fields(key: str, op: PutOp) -> dict[str, Any]:
    text = json.dumps(op.value, ensure_ascii=False)
    return {"key": key, "text": text, "metadata": {"langgraph": _join_path(*op.namespace)}}


def _matches(value: dict[str, Any], conditions: dict[str, Any] | None) -> bool:
    """Tell whether a value passes a filter by LangGraph's own rules, which are stricter than the node's."""
    store = InMemoryStore()
    store.put(("alone",), "", value)
    return bool(store.search((), filter=conditions))


class EngramStore(BaseStore):
    """A store that keeps all of LangGraph's namespaces in the client's one.

    A value is stored as JSON text, and is found by that text. Under review, a put or a delete shows only once a
    manager has approved it.
    """

    def __init__(self, client: Engram) -> None:
        self.client = client
        client.create_namespace()

    def batch(self, ops: Iterable[Op]) -> list[Result]:
        """Run the operations. As in InMemoryStore, the reads of a batch see none of its writes."""
        ops = list(ops)
        results = [self._read(op) for op in ops]
        puts = {_join_path(*op.namespace, op.key): op for op in ops if isinstance(op, PutOp)}
        self.client.remember_many(_to_memory_fields(key, op) for key, op in puts.items() if op.value is not None)
        deleted_keys = [key for key, op in puts.items() if op.value is None]
        if deleted_keys:
            self.client.forget(*deleted_keys)
        return results

    async def abatch(self, ops: Iterable[Op]) -> list[Result]:
        return await asyncio.to_thread(self.batch, ops)

    def _read(self, op: Op) -> Result:
        """Return the result of a read, or None for a write."""
        if isinstance(op, GetOp):
            memory = self.client.get(_join_path(*op.namespace, op.key))
            return _to_item(memory) if memory else None
        if isinstance(op, SearchOp):
            items = (_to_item(memory, SearchItem, score=memory.score) for memory in self._candidates(op))
            matching = (item for item in items if _matches(item.value, op.filter))
            return list(islice(matching, op.offset, op.offset + op.limit))
        if isinstance(op, ListNamespacesOp):
            # LangGraph's own store applies the conditions, to one empty item in each namespace.
            outline = InMemoryStore()
            outline.batch([PutOp(_split_path(path), "", {}) for path in self.client.values("langgraph")])
            return outline.batch([op])[0]
        return None

    def _candidates(self, op: SearchOp) -> Iterator[Memory]:
        """Yield every memory under the prefix: first those that the query ranks, then the rest, oldest first."""
        # Every path begins with a quotation mark.
        prefix = _join_path(*op.namespace_prefix) or '"'
        within = {"langgraph": {"$prefix": prefix}}
        ranked: list[Memory] = []
        if op.query:
            top_k = MOST_RANKED if op.filter else min(max(op.offset + op.limit, 1), MOST_RANKED)
            ranked = self.client.recall(op.query, top_k=top_k, filter=within, rerank=not op.filter, receipts=False)
            yield from ranked
        seen = {memory.key for memory in ranked}
        after = None
        while True:
            page, after = self.client.browse(within, after=after)
            yield from (memory for memory in page if memory.key not in seen)
            if after is None:
                return

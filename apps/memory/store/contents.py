"""Finding each draft its memory, among the stored ones and the batch's own."""

from collections.abc import Sequence
from itertools import islice

from apps.common.sql import Sql, array, select_models
from apps.keys.models import Namespace
from apps.memory.attributes import attributes_of
from apps.memory.content import Content
from apps.memory.index_settings import TEXTLESS
from apps.memory.models import Memory
from apps.memory.selection import in_space, space_id
from apps.memory.store.drafts import Draft
from apps.memory.store.scheme import cid_schemes
from apps.memory.store.vectors import embedding_id
from apps.protocol.cids import CidScheme
from apps.protocol.jsontext import compact_json

# One by one, or a plan that was made while the space was small would go on reading all of it.
BY_CID = """
unnest((SELECT %s::text[])) wanted,
LATERAL (SELECT * FROM memory_memory WHERE cid = wanted AND {space} LIMIT 1) memory_memory
"""


class ContentFinder:
    def __init__(self, namespace: Namespace | None, drafts: Sequence[Draft]) -> None:
        self.namespace = namespace
        self.schemes = cid_schemes(writing={draft.scheme for draft in drafts if draft.scheme})
        self.memories: dict[str, Memory | None] = {}
        # For each draft, the CIDs that nearly always settle it.
        self.likely_cids = [self._first_cids(draft) for draft in drafts]

    def _first_cids(self, draft: Draft) -> list[str]:
        first_variants = islice(draft.content.variants(), 2)
        return [variant.cid(scheme) for variant in first_variants for scheme in self._schemes_for(draft)]

    def _schemes_for(self, draft: Draft) -> list[CidScheme]:
        return [draft.scheme] if draft.scheme else self.schemes

    def look_up(self, cids: list[str]) -> None:
        self.memories.update(dict.fromkeys(cids))
        space = in_space(space_id(self.namespace))
        source = Sql(BY_CID.format(space=space.text), (array(cids), *space.params))
        self.memories.update((memory.cid, memory) for memory in select_models(Memory, source))

    def memory_for(self, draft: Draft, likely_cids: list[str]) -> Memory:
        """Return the stored memory that has the draft's content, or else a new one that is not saved yet."""
        free: tuple[str, Content] | None = None
        schemes = self._schemes_for(draft)
        computed_cids = iter(likely_cids)
        for attempt, content in enumerate(draft.content.variants()):
            cids = [next(computed_cids, None) or content.cid(scheme) for scheme in schemes]
            unknown = [cid for cid in cids if cid not in self.memories]
            if unknown:
                self.look_up(unknown)
            for cid in cids:
                stored = self.memories[cid]
                if stored is not None and content.is_held_by(content_of(stored, content.embedding)):
                    return stored
            if free is None and self.memories[cids[0]] is None:
                free = cids[0], content
            # The second variant is checked even when the first is free: its rival may have been deleted since.
            if free and attempt >= 1:
                break
        assert free is not None
        cid, content = free
        memory = self.memories[cid] = Memory(
            cid=cid,
            namespace=self.namespace,
            embedding_id=embedding_id(content.embedding),
            text_sha256=content.text_sha256,
            metadata_json=compact_json(content.metadata),
            attributes=attributes_of(content.metadata),
            model_version=content.model_version,
            indexed_as=TEXTLESS,
        )
        return memory


def content_of(memory: Memory, embedding: bytes) -> Content:
    text_sha256 = bytes(memory.text_sha256) if memory.text_sha256 else None
    return Content(embedding, memory.metadata, memory.model_version, text_sha256)

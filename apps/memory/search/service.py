"""Search. The caller has already been authorised for the space."""

from dataclasses import dataclass
from typing import Any

from django.conf import settings

from apps.keys.models import Namespace
from apps.memory.embedding.encoder import encoder
from apps.memory.inputs import SearchInput
from apps.memory.results import describe
from apps.memory.search.nearest import nearest
from apps.protocol.constants import MODEL_MAX_TOKENS

TRUNCATED = f"The query is longer than the model's {MODEL_MAX_TOKENS} tokens, so only its start was embedded."


@dataclass(frozen=True)
class Found:
    results: list[dict[str, Any]]
    warnings: list[str]


def search(query: SearchInput, *, namespace: Namespace | None) -> Found:
    selection = query.selection(namespace)
    embedding, warnings = query.query_vector, []
    if embedding is None:
        # The protocol sets no limit on a query, and the model would not read this far anyway.
        [embedded] = encoder().embed([(query.query_text or "")[: settings.ENGRAM_MAX_TEXT_CHARS]])
        embedding, warnings = embedded.embedding, [TRUNCATED] if embedded.truncated else []
    scored = nearest(embedding, selection, query.top_k)
    records = describe([row for _, row in scored])
    results = [
        {"cid": record["cid"], "score": round(min(max(score, 0.0), 1.0), 6), **record}
        for (score, _), record in zip(scored, records, strict=True)
    ]
    return Found(results, warnings)

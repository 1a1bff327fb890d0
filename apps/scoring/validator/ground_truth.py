"""The vectors that the subnet's deployed validators challenge and query. Miners are expected to have them already."""

from collections.abc import Sequence
from statistics import fmean

from django.conf import settings

from apps.common.inputs import parse_input
from apps.files.records.lines import Record
from apps.keys.callers import OPERATOR
from apps.memory.content import Content
from apps.memory.models import Entry, Memory, VectorMaker
from apps.memory.search.nearest import nearest
from apps.memory.selection import EVERYTHING_OPEN
from apps.memory.store.drafts import Draft
from apps.protocol.constants import CANONICAL_MODEL_VERSION
from apps.protocol.errors import InvalidInput
from apps.protocol.scores import recall_at
from apps.scoring.schemas import GroundTruthLine

SOURCE = "ground-truth"


def read_line(record: Record) -> tuple[GroundTruthLine, Draft]:
    """Validate one line of a ground truth file, and return it with the draft that stores its vector.

    The text is left out, as the subnet's miners leave it: a bare vector gets its CID whatever text another writer sent.
    """
    if record.error is not None:
        raise record.error
    line = parse_input(GroundTruthLine, record.fields)
    content = Content(line.embedding, {}, CANONICAL_MODEL_VERSION, None)
    scheme = content.scheme_of(line.cid)
    if scheme is None:
        raise InvalidInput(f"Its embedding does not hash to {line.cid[:68]}.")
    return line, Draft(content, None, OPERATOR.principal, SOURCE, vector=VectorMaker.SUPPLIED, scheme=scheme)


def is_loaded() -> bool:
    return Entry.objects.filter(namespace=None, writer=OPERATOR.principal, source=SOURCE).exists()


def own_recall(lines: Sequence[GroundTruthLine]) -> float:
    """Return the recall that a validator would measure on this node with these queries."""
    k = settings.ENGRAM_RECALL_K
    recalls = []
    for line in lines:
        ids = [pk for _, pk in nearest(line.embedding, EVERYTHING_OPEN, k)]
        cids = list(Memory.objects.filter(pk__in=ids).values_list("cid", flat=True))
        expected = line.top_k_cids[:k] or [line.cid]
        recalls.append(recall_at(k, cids, expected))
    return fmean(recalls)

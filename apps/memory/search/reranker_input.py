"""What the cross-encoder reads of a candidate: its labels, its context, and the part of it that matters."""

import re
from itertools import pairwise

from apps.common.search_models import DEFAULT
from apps.embedding.catalogue import search_model
from apps.embedding.windows import Span, windows_of
from apps.memory.labels import labels_of
from apps.memory.search.candidates import Candidate, Query
from apps.memory.terms import document_terms

# A text of more tokens than the first is read in a window of the second.
MAX_WHOLE_TOKENS = 256
WINDOW_TOKENS = 220
# Being the closest stretch in meaning is worth this share of the query's words.
MEANING_WORTH = 0.4
# A shorter message may mean little without the one before it.
SELF_CONTAINED_CHARACTERS = 120
MAX_CONTEXT_CHARACTERS = 160
MAX_LABEL_CHARACTERS = 120
# A table in Markdown: its header, the line under that, and its rows.
TABLE = re.compile(r"^(\|.*\|)\n\|[-:| ]+\|((?:\n\|.*\|)+)$", re.MULTILINE)
CELL_BORDER = re.compile(r"(?<!\\)\|")


def text_to_read(query: Query, candidate: Candidate) -> str:
    """Return the text for the cross-encoder. A message comes with its speaker, and a short one with context."""
    row = candidate.row
    text = TABLE.sub(lambda table: _best_rows(query, table), _best_window(query, candidate))
    if row.speaker:
        text = f"{row.speaker}: {text}"
    before = candidate.neighbours.get(-1)
    if before is not None and before.row.text and not row.is_passage and len(text) < SELF_CONTAINED_CHARACTERS:
        text = f"{before.row.text[-MAX_CONTEXT_CHARACTERS:]} {text}"
    labels = labels_of(row)[:MAX_LABEL_CHARACTERS]
    return f"{labels}: {text}" if labels else text


def _best_rows(query: Query, table: re.Match[str]) -> str:
    """Return the rows that have most of the query, each as its columns' names and values. The model reads no grid."""
    names = _cells(table[1])
    rows = [
        "; ".join(f"{name}: {cell}" if name else cell for name, cell in zip(names, _cells(line), strict=False) if cell)
        for line in table[2].strip().splitlines()
    ]
    shares = [_share_of_query(query, row) for row in rows]
    best = max(shares)
    return "\n".join(f"{row}." for row, share in zip(rows, shares, strict=True) if share == best)


def _cells(line: str) -> list[str]:
    return [cell.strip() for cell in CELL_BORDER.split(line)[1:-1]]


def _share_of_query(query: Query, text: str) -> float:
    if query.keywords is None:
        return 0.0
    return query.keywords.share_of(term for language in query.languages for term in document_terms(text, language))


def _best_window(query: Query, candidate: Candidate) -> str:
    """Return a short text whole. Of a long one, return the stretch that is best by rare words and by meaning."""
    text = candidate.row.text or ""
    if len(text) <= WINDOW_TOKENS:
        return text
    tokens = search_model(DEFAULT).token_spans(text)
    if len(tokens) <= MAX_WHOLE_TOKENS:
        return text
    closest = candidate.span or (0, tokens[MAX_WHOLE_TOKENS][1])

    def worth(span: Span) -> float:
        start, stop = span
        return _share_of_query(query, text[start:stop]) + MEANING_WORTH * _overlap(span, closest)

    halves = windows_of(text, tokens, WINDOW_TOKENS // 2)
    windows = [(first[0], second[1]) for first, second in pairwise(halves)]
    start, stop = max(windows, key=worth)
    return text[start:stop]


def _overlap(one: Span, other: Span) -> float:
    """Return the share of the shorter span that lies in the other."""
    shared = max(0, min(one[1], other[1]) - max(one[0], other[0]))
    return shared / min(one[1] - one[0], other[1] - other[0])

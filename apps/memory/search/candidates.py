"""Candidate retrieval: which results might answer a query, and all that is known about each."""

import hashlib
from dataclasses import dataclass, field, replace
from datetime import UTC, tzinfo
from functools import partial

import numpy as np
from django.conf import settings
from django.utils import timezone

from apps.common.sql import TRUE, Sql, all_of, on_replica
from apps.common.zones import at_offset
from apps.embedding.windows import Span
from apps.memory.index_settings import index_settings_in_use
from apps.memory.results import Row, results_of, select_rows
from apps.memory.search.keywords import KeywordQuery, best_matches, keyword_query, term_scores
from apps.memory.search.late_interaction import word_matches
from apps.memory.search.meaning import MeaningQuery
from apps.memory.search.periods import Period, nearness, read_times, within
from apps.memory.search.threads import neighbours
from apps.memory.search.trust import trusted_parts
from apps.memory.selection import Selection

MIN_CANDIDATES = 30
CANDIDATES_PER_RESULT = 2
# How many neighbours on each side of a message are candidates too.
NEIGHBOUR_REACH = 2
MAX_ROUNDS = 6


@dataclass(eq=False)
class Candidate:
    """A result that might answer a query. Each stage of the search adds what it finds out."""

    row: Row
    cosine: float = 0.0
    span: Span | None = None
    term_scores: dict[int, float] = field(default_factory=dict)
    # For a message, how well it matches each of the query's `matched_words`.
    word_matches: np.ndarray | None = None
    # Its neighbours by their distance in its thread: -1 is the one before it.
    neighbours: dict[int, "Candidate"] = field(default_factory=dict, repr=False)
    trust_bonus: float = 0.0
    score: float = 0.0
    # The cross-encoder's, if it has read this candidate.
    logit: float | None = None
    relevance: float | None = None


@dataclass
class Query:
    """A query's text, and what each signal has made of it."""

    text: str
    selection: Selection
    meaning: MeaningQuery
    keywords: KeywordQuery | None
    periods: list[Period]
    languages: set[str]
    # The text without the words that name the periods. It is empty if the text asks for nothing but a time.
    topic: str = ""
    prefers_trusted: bool = False
    matched_words: list[str] = field(default_factory=list)
    # The sum of the weights of the signals that ranked its candidates.
    total_weight: float = 1.0
    # Whether a candidate had gone by the time that it was read.
    saw_change: bool = False
    # How many statements have read its rows. Each sees the database at another moment.
    row_reads: int = 0

    @classmethod
    def prepare(cls, text: str, selection: Selection, embedding: bytes | None = None, zone: tzinfo = UTC) -> "Query":
        """Analyse a text for each model and language that the selected memories are indexed with."""
        in_use = [indexed_as for _, indexed_as in index_settings_in_use(selection)]
        meaning = MeaningQuery(text, {indexed_as.model for indexed_as in in_use}, embedding)
        languages = {indexed_as.language for indexed_as in in_use} - {""}
        periods, topic = read_times(text, at_offset(selection.as_of or timezone.now(), None, zone))
        keywords = keyword_query(text, selection, languages)
        return cls(text, selection, meaning, keywords, periods, languages, topic)

    @property
    def asks_only_for_time(self) -> bool:
        return bool(self.periods) and not self.topic

    def nearness(self, row: Row) -> float:
        """Return 1 for a row that occurred at a time that the query names, and from 0 to 0.5 for any other."""
        return nearness(row, self.periods)


def copy_group(row: Row) -> tuple[object, ...]:
    """Return what a row has in common with its copies.

    The same text by the same speaker is one result, unless its threads or the keys that its writer chose differ.
    """
    return row.text or row.id, row.speaker, row.thread, row.chosen_key


def gather(query: Query, wanted: int, *, distinct: bool) -> list[Candidate]:
    """Return the candidates for `wanted` results, with their neighbours and what each signal needs.

    With `distinct`, at least `wanted` of them are not copies of each other, whenever that many exist.
    """
    rows = _retrieve_rows(query, wanted, distinct=distinct)
    candidates = _with_neighbours(rows, query.selection)
    if not query.selection.includes_superseded and _has_two_versions_of_a_key(candidates):
        query.saw_change = True
    if query.row_reads > 1 and _has_lost_a_file(rows, query.selection):
        query.saw_change = True
    measure(query, candidates)
    return candidates


def _retrieve_rows(query: Query, wanted: int, *, distinct: bool) -> list[Row]:
    """Retrieve the best rows. With `distinct`, go on past the texts seen so far while copies crowd out the rest."""
    count = max(MIN_CANDIDATES, CANDIDATES_PER_RESULT * wanted)
    rows: dict[int, Row] = {}
    seen_texts: set[bytes] = set()
    for _ in range(MAX_ROUNDS):
        selection = query.selection
        if seen_texts:
            other_texts = Sql("(text_sha256 IS NULL OR text_sha256 <> ALL(%s))", (list(seen_texts),))
            selection = replace(selection, also=other_texts)
        found = _best_rows(query, selection, count, each=wanted)
        rows |= {row.id: row for row in found}
        if not distinct or len(found) < count:
            break
        groups = {copy_group(row) for row in rows.values()}
        if len(groups) >= max(wanted, count // 2):
            break
        seen_texts |= {hashlib.sha256(row.text.encode()).digest() for row in found if row.text}
    return list(rows.values())


def _has_two_versions_of_a_key(candidates: list[Candidate]) -> bool:
    versions = {(each.row.namespace_id or each.row.writer, each.row.key, each.row.version) for each in candidates}
    keys = {(owner, key) for owner, key, _ in versions}
    return len(keys) < len(versions)


def _has_lost_a_file(rows: list[Row], selection: Selection) -> bool:
    """Return whether one of the rows' files has gone since, so that another of them may be its replacement."""
    memory_by_file = {row.upload_id: row.memory_id for row in rows if row.upload_id}
    memory_ids = list(set(memory_by_file.values()))
    return len(memory_ids) > 1 and len(results_of(memory_ids, selection, each=1)) < len(memory_ids)


def measure(query: Query, candidates: list[Candidate]) -> None:
    """Note on each candidate how it matches the query: in meaning, by keywords, and word by word."""
    memory_ids = list({candidate.row.memory_id for candidate in candidates})
    closeness = query.meaning.closeness(memory_ids)
    terms = term_scores(query.keywords, memory_ids) if query.keywords else {}
    message_ids = [each.row.memory_id for each in candidates if each.row.thread and each.row.text]
    query.matched_words, matches = word_matches(query.meaning, message_ids)
    for candidate in candidates:
        memory_id = candidate.row.memory_id
        candidate.word_matches = matches.get(memory_id)
        candidate.cosine, candidate.span = closeness.get(memory_id, (0.0, None))
        candidate.term_scores = terms.get(memory_id, {})


def _best_rows(query: Query, selection: Selection, count: int, *, each: int) -> list[Row]:
    """Return the best rows by meaning and by keywords, with up to `each` for one memory.

    It looks again among what happened at a time that the query names, and among the more trusted if they are preferred.
    """
    searches = [(selection, count)]
    if query.periods and not query.asks_only_for_time:
        at_named_time = all_of([within(query.periods), selection.also or TRUE])
        searches.append((replace(selection, also=at_named_time), count // 2))
    if query.prefers_trusted:
        searches += [(part, count // 3) for part in trusted_parts(selection)]
    rows = _latest_rows(query, selection, count) if query.asks_only_for_time else []
    for part, limit in searches:
        memory_ids = on_replica(partial(_best_memories, query, part, limit))
        results = results_of(memory_ids, part, each=each)
        query.row_reads += 1
        if len(results) < len(memory_ids):
            query.saw_change = True
        rows += [row for rows_of_memory in results.values() for row in rows_of_memory]
    return rows


def _latest_rows(query: Query, selection: Selection, count: int) -> list[Row]:
    """Return the last rows that occurred at the time that the query names."""
    query.row_reads += 1
    order = f"ORDER BY memory_entry.occurred_at DESC, memory_entry.id DESC LIMIT {count}"
    return select_rows(selection.results_by_index(within(query.periods)), order)


def _best_memories(query: Query, selection: Selection, count: int) -> list[int]:
    matches = best_matches(query.keywords, selection, count) if query.keywords else []
    by_keywords = [match.memory_id for match in matches]
    by_meaning = query.meaning.nearest_memories(selection, count)
    return list(dict.fromkeys(by_meaning + by_keywords))


def _with_neighbours(rows: list[Row], selection: Selection) -> list[Candidate]:
    """Make candidates of the rows and of their neighbours, and link those that are near each other in a thread."""
    candidates = {row.id: Candidate(row) for row in rows}
    around = neighbours(rows, selection, NEIGHBOUR_REACH if is_on("neighbours") else 0)
    for row in rows:
        before, after = around[row.id]
        for each in before + after:
            if each.id not in candidates:
                candidates[each.id] = Candidate(each)
        run = [candidates[each.id] for each in (*before, row, *after)]
        for distance in range(1, NEIGHBOUR_REACH + 1):
            for earlier, later in zip(run, run[distance:], strict=False):
                earlier.neighbours[distance] = later
                later.neighbours[-distance] = earlier
    return list(candidates.values())


def is_on(signal: str) -> bool:
    """Return whether a signal is in use. A benchmark leaves signals out, to show what each is worth."""
    return signal not in settings.ENGRAM_SIGNALS_OFF

"""Which entries a read may see. Search, list, retrieve and delete all go through this one condition."""

from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, Self

from django.utils.functional import cached_property

from apps.attestation.tiers import trusted_at_least
from apps.common.sql import TRUE, Sql, all_of, any_of, execute
from apps.keys.models import Namespace
from apps.memory.filters import CompiledFilter, compile_filter
from apps.protocol.trust import TrustTier

PUBLIC = 0
NO_FILTER = compile_filter({})
UNEXPIRED = Sql("(memory_entry.expires_at IS NULL OR memory_entry.expires_at > statement_timestamp())")
LIVE = Sql(f"{UNEXPIRED.text} AND memory_entry.trashed_at IS NULL AND NOT memory_entry.is_staged")
CURRENT = Sql("memory_entry.superseded_at IS NULL")
CURRENT_THEN = (
    "(memory_entry.created_at <= %s AND (memory_entry.superseded_at IS NULL OR memory_entry.superseded_at > %s))"
)
COMPUTED = Sql("(memory_entry.vector = 'computed' OR (memory_entry.vector = 'unknown' AND vector_fits_text))")
PUBLISHED_IDS = "SELECT id FROM keys_namespace WHERE visibility = 'published'"
ENTRIES = "memory_entry JOIN memory_memory ON memory_memory.id = memory_entry.memory_id"
# Memories that only expired or trashed entries hold.
LAPSED_MEMORIES = f"""
SELECT DISTINCT memory_id, coalesce(namespace_id, 0) AS space FROM memory_entry lapsed
WHERE (expires_at <= statement_timestamp() OR trashed_at IS NOT NULL)
AND NOT EXISTS (SELECT FROM memory_entry WHERE memory_id = lapsed.memory_id AND {LIVE.text})
"""
# Entries of one key and one content are one result. The earliest stands for it, or the earliest that keeps the text.
RESULTS = """
{entries}, LATERAL (SELECT memory_entry.*) shown WHERE {condition} AND NOT EXISTS (
    SELECT FROM memory_entry WHERE memory_id = shown.memory_id AND key = shown.key
    AND (NOT keeps_text, id) < (NOT shown.keeps_text, shown.id)
    AND (namespace_id IS NOT NULL OR writer = shown.writer OR key = memory_memory.cid) AND {of_same_memory} {fence}
)
"""
# Without MATERIALIZED the planner expects an early match, and reads every memory in place of the index.
ANY_MEMORY = "EXISTS (WITH found AS MATERIALIZED (SELECT FROM memory_memory WHERE {condition}) SELECT FROM found)"
UNCLEAR_NUMBER = (
    "filter: some values of {key!r} were not compared, because they have a unit or can be read in two ways, as 1,250 "
    "can. Store them as plain numbers, such as 1250."
)


def space_id(namespace: Namespace | None) -> int:
    """Return a namespace's id, or PUBLIC for the public space."""
    return namespace.pk if namespace else PUBLIC


def in_space(space: int, column: str = "namespace_id") -> Sql:
    """Return the condition that a row is in a space."""
    return Sql(f"{column} = %s::int8", (space,)) if space else Sql(f"{column} IS NULL")


@dataclass(frozen=True)
class Selection:
    """The spaces that a read spans, and the conditions that an entry in them must meet."""

    # Namespaces' ids, and PUBLIC. None stands for the public space and every published namespace.
    spaces: tuple[int, ...] | None = None
    filter: dict[str, Any] | None = None
    min_trust_tier: TrustTier = TrustTier.ANONYMOUS
    attested: bool | None = None
    as_of: datetime | None = None
    computed_only: bool = False
    includes_superseded: bool = False
    # Only erasing may set it.
    includes_trashed: bool = False
    # A further condition, which a search adds for one of its steps.
    also: Sql | None = None
    # Whether `spaces=None` spans private namespaces too. Only the admin and background work may set it.
    includes_private: bool = False

    @classmethod
    def for_reading(cls, namespace: Namespace | None, **conditions: Any) -> Self:
        """Select from one namespace, or from the open spaces if a read names none."""
        return cls((namespace.pk,) if namespace else None, **conditions)

    @cached_property
    def compiled_filter(self) -> CompiledFilter:
        return compile_filter(self.filter) if self.filter else NO_FILTER

    def filter_warnings(self) -> list[str]:
        """Return the doubts about the filter, with the keys under which it passes over what look like numbers."""
        compiled = self.compiled_filter
        if not compiled.unclear_numbers:
            return list(compiled.warnings)
        readable = replace(self, filter=None).of_memories
        conditions = [all_of([unclear, readable]) for unclear in compiled.unclear_numbers.values()]
        tests = ", ".join(ANY_MEMORY.format(condition=condition.text) for condition in conditions)
        [found] = execute(f"SELECT {tests}", all_of(conditions).params, prepare=False)
        keys = [key for key, is_found in zip(compiled.unclear_numbers, found, strict=True) if is_found]
        return [*compiled.warnings, *(UNCLEAR_NUMBER.format(key=key[:40]) for key in keys)]

    @cached_property
    def of_entries(self) -> Sql:
        """Return the condition on ENTRIES that an entry is selected."""
        return all_of([self._in_spaces("memory_entry"), self._in_any_space])

    @cached_property
    def _in_any_space(self) -> Sql:
        """Return the conditions other than the space, for entries that are reached from their memory.

        Given the space again, the planner may take a new namespace for empty, and read all of it for each memory.
        """
        parts = [UNEXPIRED if self.includes_trashed else LIVE]
        if self.as_of is not None:
            parts.append(Sql(CURRENT_THEN, (self.as_of, self.as_of)))
        elif not self.includes_superseded:
            parts.append(CURRENT)
        if self.filter:
            parts.append(self.compiled_filter.sql)
        if self.min_trust_tier is not TrustTier.ANONYMOUS:
            parts.append(trusted_at_least(self.min_trust_tier, "memory_entry"))
        if self.attested is not None:
            parts.append(Sql("memory_entry.attested = %s", (self.attested,)))
        if self.computed_only:
            parts.append(COMPUTED)
        if self.also:
            parts.append(self.also)
        return all_of(parts)

    @cached_property
    def of_memories(self) -> Sql:
        """Return the condition on memory_memory that a selected entry holds it."""
        held = f"EXISTS (SELECT FROM memory_entry WHERE memory_id = memory_memory.id AND {self._in_any_space.text})"
        return all_of([self._in_spaces("memory_memory"), Sql(held, self._in_any_space.params)])

    def results(self, also: Sql = TRUE, *, by_memory: bool = False) -> Sql:
        """Return what follows FROM in a query with a row for each result. Pass `by_memory` if it names the memories."""
        where = self._in_spaces("memory_memory" if by_memory else "memory_entry")
        return self._results(ENTRIES, where, also, by_memory=by_memory)

    def results_by_index(self, also: Sql) -> Sql:
        """Return the same as `results`, for a condition that an index serves.

        The look-up of each row's other holders gets it in a form that no index fits. In a namespace that it has no
        statistics for yet, the planner would read that whole index again for every row.
        """
        results = self.results(Sql(f"coalesce({also.text}, false)", also.params))
        return Sql(f"{results.text} AND {also.text}", results.params + also.params)

    def results_of_memory(self) -> Sql:
        """Return the same as `results` for a lateral subquery, whose outer query has a row of memory_memory."""
        is_its_own = Sql("memory_entry.memory_id = memory_memory.id")
        return self._results(
            "memory_entry", all_of([is_its_own, self._in_spaces("memory_memory")]), TRUE, by_memory=True
        )

    def _results(self, entries: str, where: Sql, also: Sql, *, by_memory: bool) -> Sql:
        rest = all_of([self._in_any_space, also])
        condition = all_of([where, rest])
        # The planner expects one entry for a memory, and would join them each with each. OFFSET makes it look up a key.
        fence = "OFFSET 0" if by_memory else ""
        sql = RESULTS.format(entries=entries, condition=condition.text, of_same_memory=rest.text, fence=fence)
        return Sql(sql, condition.params + rest.params)

    def of_space_column(self) -> Sql:
        """Return the condition on the spaces, for tables whose `space` column is the namespace's id or PUBLIC."""
        if self.spaces is None:
            return TRUE if self.includes_private else Sql(f"(space = 0 OR space IN ({PUBLISHED_IDS}))")
        return any_of(Sql("space = %s::int8", (space,)) for space in self.spaces)

    def _in_spaces(self, table: str) -> Sql:
        column = f"{table}.namespace_id"
        if self.spaces is None:
            return TRUE if self.includes_private else Sql(f"({column} IS NULL OR {column} IN ({PUBLISHED_IDS}))")
        return any_of(in_space(space, column) for space in self.spaces)

    @property
    def is_narrowed(self) -> bool:
        """Return whether it selects anything other than the current entries of all open spaces."""
        return self != EVERYTHING_OPEN


EVERYTHING_OPEN = Selection()

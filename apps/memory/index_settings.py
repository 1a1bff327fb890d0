"""How a memory is indexed for search. Searches follow what memories have, and a worker brings that up to date."""

from typing import NamedTuple

from django.conf import settings

from apps.common.sql import execute
from apps.keys.models import Namespace
from apps.memory.selection import Selection
from apps.memory.terms import TERMS_VERSION

# What a memory without a text is indexed as. Only its own vector finds it.
TEXTLESS = ""
# Each recipe that a space's memories have, found by skipping through the index.
IN_USE = """
WITH RECURSIVE seen (space, recipe) AS (
    SELECT space, (SELECT min(indexed_as) FROM memory_memory WHERE coalesce(namespace_id, 0) = space)
    FROM (SELECT 0::int8 AS space UNION ALL SELECT id FROM keys_namespace) spaces WHERE {spaces}
    UNION ALL
    SELECT space, (
        SELECT min(indexed_as) FROM memory_memory WHERE coalesce(namespace_id, 0) = space AND indexed_as > recipe
    )
    FROM seen WHERE recipe IS NOT NULL
) SELECT space, recipe FROM seen WHERE recipe IS NOT NULL
"""


class IndexSettings(NamedTuple):
    terms_version: str
    language: str
    # The model that made its windows. Empty if they have yet to be made.
    model: str

    @classmethod
    def wanted_for(cls, namespace: Namespace | None) -> "IndexSettings":
        language, model = (namespace.language, namespace.search_model) if namespace else ("", "")
        return cls(str(TERMS_VERSION), language or settings.ENGRAM_LANGUAGE, model or settings.ENGRAM_SEARCH_MODEL)

    @classmethod
    def parse(cls, indexed_as: str) -> "IndexSettings":
        return cls(*indexed_as.split("/", 2)) if indexed_as else cls("", "", "")

    def __str__(self) -> str:
        return "/".join(self) if self.language else TEXTLESS


def index_settings_in_use(selection: Selection) -> list[tuple[int, IndexSettings]]:
    """With the space that uses each."""
    spaces = selection.of_space_column()
    return [
        (space, IndexSettings.parse(text)) for space, text in execute(IN_USE.format(spaces=spaces.text), spaces.params)
    ]

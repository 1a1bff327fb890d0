"""How a memory is indexed for search. Searches follow what memories have, and a worker brings that up to date."""

from typing import NamedTuple

from django.conf import settings

from apps.common.sql import execute
from apps.keys.models import Namespace
from apps.memory.selection import Selection
from apps.memory.terms import TERMS_VERSION

# What a memory without a text is indexed as. Only its own vector finds it.
TEXTLESS = ""
# Each value of indexed_as that a space's memories have, found by skipping through the index.
IN_USE = """
WITH RECURSIVE seen (space, in_use) AS (
    SELECT space, (SELECT min(indexed_as) FROM memory_memory WHERE coalesce(namespace_id, 0) = space)
    FROM (SELECT 0::int8 AS space UNION ALL SELECT id FROM keys_namespace) spaces WHERE {spaces}
    UNION ALL
    SELECT space, (
        SELECT min(indexed_as) FROM memory_memory WHERE coalesce(namespace_id, 0) = space AND indexed_as > in_use
    )
    FROM seen WHERE in_use IS NOT NULL
) SELECT space, in_use FROM seen WHERE in_use IS NOT NULL
"""


class IndexSettings(NamedTuple):
    """What a memory's terms and windows were made with. As a string it is the memory's `indexed_as`."""

    terms_version: str
    language: str
    # The model that made its windows. Empty if they have yet to be made.
    model: str

    @classmethod
    def wanted_for(cls, namespace: Namespace | None) -> "IndexSettings":
        """Return the settings that a space's memories should have: the namespace's own, or else the node's."""
        language = settings.ENGRAM_LANGUAGE
        model = settings.ENGRAM_SEARCH_MODEL
        if namespace:
            language = namespace.language or language
            model = namespace.search_model or model
        return cls(str(TERMS_VERSION), language, model)

    @classmethod
    def parse(cls, indexed_as: str) -> "IndexSettings":
        return cls(*indexed_as.split("/", 2)) if indexed_as else cls("", "", "")

    def __str__(self) -> str:
        return "/".join(self) if self.language else TEXTLESS


def index_settings_in_use(selection: Selection) -> list[tuple[int, IndexSettings]]:
    """Return each of the settings that memories in the selected spaces have, with its space."""
    spaces = selection.of_space_column()
    rows = execute(IN_USE.format(spaces=spaces.text), spaces.params)
    return [(space, IndexSettings.parse(indexed_as)) for space, indexed_as in rows]

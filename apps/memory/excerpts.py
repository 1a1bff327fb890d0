"""The first words of what is about to be deleted, for the question that comes before."""

from django.db.models import QuerySet
from django.utils.text import Truncator

from apps.keys import actions
from apps.keys.gate import Space
from apps.memory.models import Entry

EXCERPT_CHARS = 200


def excerpts_of(space: Space, entries: QuerySet[Entry], *, limit: int) -> dict[str, str]:
    """Return the start of the first entries' texts, by public id. One who may not read the space gets none."""
    if not space.allows(actions.READ):
        return {}
    with_text = entries.filter(namespace=space.namespace, keeps_text=True).select_related("memory")
    return {
        entry.public_id: f"“{Truncator(entry.memory.text or '').chars(EXCERPT_CHARS)}”"
        for entry in with_text.only("memory__text")[:limit]
    }

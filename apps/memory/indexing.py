"""The re-index, which gives memories the index settings of their space, a few at a time, while all else goes on."""

import math
import time
from collections.abc import Callable, Iterator

from django.conf import settings
from django.db.models import BigIntegerField, QuerySet, Sum
from django.db.models.functions import Coalesce

from apps.common.sql import retrying
from apps.embedding.catalogue import ModelNotReady, search_model
from apps.embedding.encoder import encoder
from apps.keys.models import Namespace
from apps.memory.attributes import attributes_of
from apps.memory.index_settings import TEXTLESS, IndexSettings, index_settings_in_use
from apps.memory.models import Entry, Memory, SpaceCounts, VectorMaker, Window
from apps.memory.selection import Selection
from apps.memory.signals import search_models_tried
from apps.memory.store.postings import replace_postings
from apps.memory.store.windows import add_token_signs, add_windows, index_windows, make_windows
from apps.memory.verifying import check_text_embeds

STEP_MEMORIES = 50
INDEXING_LOCK = "indexing"
EVERY_SPACE = Selection(includes_private=True)


def outdated() -> Iterator[tuple[QuerySet[Memory], IndexSettings, IndexSettings]]:
    """Yield the groups of outdated memories, each with the index settings that it has and those that it should have."""
    namespaces = Namespace.objects.only("language", "search_model").in_bulk()
    memories = Memory.objects.alias(space=Coalesce("namespace", 0, output_field=BigIntegerField()))
    for space, current in index_settings_in_use(EVERY_SPACE):
        wanted = IndexSettings.wanted_for(namespaces.get(space))
        if current.language and current != wanted:
            yield memories.filter(space=space, indexed_as=str(current)), current, wanted


def count_outdated() -> int:
    return sum(memories.count() for memories, _, _ in outdated())


def count_in_outdated_spaces() -> int:
    """Count the memories of the spaces that have outdated ones, which is what a re-index has to get through."""
    spaces = [space or 0 for memories, _, _ in outdated() for space in memories.values_list("namespace", flat=True)[:1]]
    return SpaceCounts.objects.filter(space__in=spaces).aggregate(total=Sum("memories", default=0))["total"]


def update_outdated(
    on_progress: Callable[[int], None] = lambda count: None, *, for_secs: float = math.inf
) -> list[str]:
    """Index outdated memories again, with the spaces taking turns, and return what stood in the way.

    A memory whose model cannot be had keeps the vectors that it has.
    """
    deadline = time.monotonic() + for_secs
    models = {settings.ENGRAM_SEARCH_MODEL, *Namespace.objects.values_list("search_model", flat=True).distinct()} - {""}
    problems = _load_models(models)
    search_models_tried.send(Memory, problems=problems)
    ready_models = models - problems.keys()
    is_unfinished = True
    while is_unfinished and time.monotonic() < deadline:
        is_unfinished = False
        for memories, current, wanted in outdated():
            possible = wanted if wanted.model in ready_models else wanted._replace(model=current.model)
            if possible != current and time.monotonic() < deadline:
                batch = list(memories.select_related("embedding")[:STEP_MEMORIES])
                on_progress(_update(batch, current, possible))
                is_unfinished = True
    for name in models:
        index_windows(name)
    return list(problems.values())


def _load_models(names: set[str]) -> dict[str, str]:
    """Load these search models, and return the reason for each that cannot be had."""
    problems = {}
    for name in names:
        try:
            search_model(name)
        except ModelNotReady as error:
            problems[name] = error.message
    return problems


def _update(memories: list[Memory], current: IndexSettings, wanted: IndexSettings) -> int:
    """Index a batch again, and return how many memories that changed. The models run before the transaction."""
    texts = {memory.pk: memory.text for memory in memories if memory.text}
    renews_terms = wanted.terms_version != current.terms_version or wanted.language != current.language
    renews_windows = wanted.model != current.model
    windows = {}
    token_signs = {}
    fits = {}
    # New terms alone run no model. What was imported, or stored by 0.1.0, has no windows yet, and so comes this way.
    if renews_windows:
        windows = dict(zip(texts, make_windows(list(texts.values()), wanted.model), strict=True))
        token_signs = _make_missing_token_signs(texts)
        fits = _check_unknown_vectors([each for each in memories if each.text and each.vector_fits_text is None])

    def save() -> int:
        unchanged = Memory.objects.filter(pk__in=[memory.pk for memory in memories], indexed_as=str(current))
        locked = list(unchanged.order_by("pk").select_for_update(no_key=True).only("namespace", "vector_fits_text"))
        for memory in locked:
            memory.indexed_as = str(wanted) if memory.pk in texts else TEXTLESS
            memory.vector_fits_text = fits.get(memory.pk, memory.vector_fits_text)
        Memory.objects.bulk_update(locked, ["indexed_as", "vector_fits_text"])
        if renews_terms:
            replace_postings([memory.pk for memory in locked])
            _renew_attributes(memories)
        if renews_windows:
            Window.objects.filter(memory__in=locked).delete()
            add_windows((memory, windows[memory.pk]) for memory in locked if memory.pk in windows)
        add_token_signs({memory.pk: token_signs.get(memory.pk, b"") for memory in locked})
        return len(locked)

    return retrying(save)


def _renew_attributes(memories: list[Memory]) -> None:
    """Save the attributes that are now read differently from their metadata."""
    for memory in memories:
        attributes = attributes_of(memory.metadata)
        if attributes != memory.attributes:
            Memory.objects.filter(pk=memory.pk).update(attributes=attributes)


def _make_missing_token_signs(texts: dict[int, str]) -> dict[int, bytes]:
    """Make the token signs of messages that have none because they came with their vectors, as imported ones do."""
    messages = Entry.objects.filter(memory__in=list(texts), memory__tokensigns=None, upload_id=None).exclude(thread="")
    ids = list(set(messages.values_list("memory", flat=True)))
    embedded = encoder().embed([texts[pk] for pk in ids])
    return {pk: each.token_signs for pk, each in zip(ids, embedded, strict=True)}


def _check_unknown_vectors(memories: list[Memory]) -> dict[int, bool]:
    """Return whether the vector fits the text, for each memory whose vector's maker is unknown.

    Those were imported, or stored before the node noted who made a vector.
    """
    unknown = set(
        Entry.objects.filter(memory__in=memories, vector=VectorMaker.UNKNOWN).values_list("memory", flat=True)
    )
    return {memory.pk: check_text_embeds(memory).passed for memory in memories if memory.pk in unknown}

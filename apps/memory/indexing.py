"""Bringing memories up to the recipe that their space wants, a few at a time, while searches and writes go on."""

import math
import time
from collections.abc import Callable, Iterator

from django.conf import settings
from django.db.models import BigIntegerField, QuerySet
from django.db.models.functions import Coalesce

from apps.common.sql import retrying
from apps.embedding.catalogue import ModelNotReady, search_model
from apps.embedding.encoder import encoder
from apps.keys.models import Namespace
from apps.memory.index_settings import TEXTLESS, IndexSettings, index_settings_in_use
from apps.memory.models import Entry, Memory, VectorMaker, Window
from apps.memory.selection import Selection
from apps.memory.store.postings import replace_postings
from apps.memory.store.windows import add_windows, add_wordings, index_windows, make_windows
from apps.memory.verifying import check_text_embeds

STEP_MEMORIES = 50
INDEXING_LOCK = "indexing"
EVERY_SPACE = Selection(includes_private=True)


def outdated() -> Iterator[tuple[QuerySet[Memory], IndexSettings, IndexSettings]]:
    """Groups of memories, each with the recipe that it has and the one that it should have."""
    namespaces = Namespace.objects.only("language", "search_model").in_bulk()
    for space, has in index_settings_in_use(EVERY_SPACE):
        if has.language and has != (wanted := IndexSettings.wanted_for(namespaces.get(space))):
            in_space = Memory.objects.alias(space=Coalesce("namespace", 0, output_field=BigIntegerField()))
            yield in_space.filter(space=space, indexed_as=str(has)), has, wanted


def count_outdated() -> int:
    return sum(memories.count() for memories, _, _ in outdated())


def update_outdated(
    on_progress: Callable[[int], None] = lambda count: None, *, for_secs: float = math.inf
) -> list[str]:
    """Spaces take turns. Returns what stood in the way: a memory whose model cannot be had keeps the vectors it has."""
    deadline, problems = time.monotonic() + for_secs, {}
    chosen = {settings.ENGRAM_SEARCH_MODEL, *Namespace.objects.values_list("search_model", flat=True).distinct()} - {""}
    for name in chosen:
        try:
            search_model(name)
        except ModelNotReady as error:
            problems[name] = error.message
    is_unfinished = True
    while is_unfinished and time.monotonic() < deadline:
        is_unfinished = False
        for memories, has, wanted in outdated():
            possible = wanted if wanted.model in chosen - problems.keys() else wanted._replace(model=has.model)
            if possible != has and time.monotonic() < deadline:
                on_progress(_update(list(memories.select_related("embedding")[:STEP_MEMORIES]), has, possible))
                is_unfinished = True
    for name in chosen:
        index_windows(name)
    return list(problems.values())


def _update(memories: list[Memory], has: IndexSettings, wanted: IndexSettings) -> int:
    """The model runs first, outside the transaction."""
    texts = {memory.pk: memory.text for memory in memories if memory.text}
    renews_windows = wanted.model != has.model
    windows = dict(zip(texts, make_windows(list(texts.values()), wanted.model), strict=True)) if renews_windows else {}
    wordings = _missing_wordings(texts)
    fits = _vectors_fit([memory for memory in memories if memory.text and memory.vector_fits_text is None])

    def save() -> int:
        unchanged = Memory.objects.filter(pk__in=[memory.pk for memory in memories], indexed_as=str(has))
        locked = list(unchanged.order_by("pk").select_for_update(no_key=True).only("namespace", "vector_fits_text"))
        for memory in locked:
            memory.indexed_as = str(wanted) if memory.pk in texts else TEXTLESS
            memory.vector_fits_text = fits.get(memory.pk, memory.vector_fits_text)
        Memory.objects.bulk_update(locked, ["indexed_as", "vector_fits_text"])
        if has[:2] != wanted[:2]:
            replace_postings([memory.pk for memory in locked])
        if renews_windows:
            Window.objects.filter(memory__in=locked).delete()
            add_windows((memory, windows[memory.pk]) for memory in locked if memory.pk in windows)
        add_wordings({memory.pk: wordings.get(memory.pk, b"") for memory in locked})
        return len(locked)

    return retrying(save)


def _missing_wordings(texts: dict[int, str]) -> dict[int, bytes]:
    """For messages that came with their vectors, as imported ones do."""
    messages = Entry.objects.filter(memory__in=list(texts), memory__tokensigns=None, upload_id=None).exclude(thread="")
    ids = list(set(messages.values_list("memory", flat=True)))
    return {pk: made.token_signs for pk, made in zip(ids, encoder().embed([texts[pk] for pk in ids]), strict=True)}


def _vectors_fit(memories: list[Memory]) -> dict[int, bool]:
    """For those stored before the node noted who made a vector, or imported."""
    unknown = set(
        Entry.objects.filter(memory__in=memories, vector=VectorMaker.UNKNOWN).values_list("memory", flat=True)
    )
    return {memory.pk: check_text_embeds(memory).passed for memory in memories if memory.pk in unknown}

"""The vectors by which facts are found."""

import re

from django.conf import settings
from pgvector import HalfVector

from apps.embedding.encoder import encoder
from apps.facts.models import Fact
from apps.protocol.vectors import unit_vector


def text_vector(text: str) -> HalfVector:
    [embedded] = encoder().embed([text[: settings.ENGRAM_MAX_TEXT_CHARS]])
    return HalfVector(unit_vector(embedded.embedding))


def fact_vector(fact: Fact) -> HalfVector:
    """Embed a fact as a phrase. The source is left out, so that it cannot change what a fact is similar to."""
    subject = re.sub(r"^\w+://[^/]*/", "", fact.entity)
    return text_vector(re.sub(r"[/:_-]+", " ", f"{subject} {fact.relation}") + f": {fact.value}")

import json
import re
from typing import Any

from django import template
from django.utils.html import format_html, format_html_join

register = template.Library()

MAX_MARKED_WORDS = 20
COMMON_WORDS = {
    "and",
    "are",
    "does",
    "for",
    "how",
    "that",
    "the",
    "this",
    "was",
    "what",
    "when",
    "where",
    "who",
    "with",
}


@register.filter
def marked(text: str, query: str) -> str:
    """`text`, escaped, with the query's words highlighted."""
    words = [word for word in re.findall(r"\w{3,}|[^\W\x00-\x7f]{2}", query) if word.lower() not in COMMON_WORDS]
    if not words:
        return text
    # Latin words match from their start only. Scripts without spaces match anywhere.
    starts = [rf"\b{word}[a-z]*" if word.isascii() else word for word in words[:MAX_MARKED_WORDS]]
    parts = re.split(f"({'|'.join(starts)})", text, flags=re.IGNORECASE)
    return format_html_join(
        "", "{}", ([format_html("<mark>{}</mark>", p) if i % 2 else p] for i, p in enumerate(parts))
    )


@register.filter
def as_json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


@register.filter
def pairs(mapping: dict[str, Any]) -> list[tuple[str, Any]]:
    """In a template, `mapping.items` would find a user's key of that name first."""
    return list(mapping.items())

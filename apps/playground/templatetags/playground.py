import json
from typing import Any

from django import template

from apps.files.models import Upload
from apps.files.passages import HEADING_JOINER
from apps.playground.addresses import entry_url
from apps.playground.rendering import rendered

register = template.Library()


@register.filter
def passage(record: dict[str, Any], query: str) -> str:
    """Render a record's text, without the headings that the page shows apart."""
    text = record["text"] or ""
    path = headings(record)
    if path and record["row"].is_passage:
        text = text.removeprefix(f"{path}\n\n")
    row = record["row"]
    return rendered(text, query, filename=row.filename if row.is_passage else None)


@register.filter
def headings(record: dict[str, Any]) -> str:
    found = record["metadata"].get("headings")
    return HEADING_JOINER.join(map(str, found)) if isinstance(found, list) else ""


@register.filter
def place(record: dict[str, Any], upload: Upload | None) -> str:
    """Say where in its file a passage is. Every passage has a `page`, but not every file has pages."""
    if not upload:
        return ""
    metadata = record["metadata"]
    is_paged = upload.has_pages and "slide" not in metadata
    forms = {"attachment": "{}", "conversation": "{}", "sheet": "sheet {}", "slide": "slide {}", "start_time": "at {}"}
    if is_paged or ("attachment" in metadata and metadata.get("page") != 1):
        forms["page"] = "page {}"
    return "".join(f" · {form.format(metadata[name])}" for name, form in forms.items() if name in metadata)


@register.filter
def as_json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


@register.filter
def pairs(mapping: dict[str, Any]) -> list[tuple[str, Any]]:
    """Return a mapping's items. In a template, `mapping.items` would find a user's key of that name first."""
    return list(mapping.items())


@register.simple_tag(takes_context=True)
def memory_url(context: Any, route: str, record: dict[str, Any]) -> str:
    """Return an address of this very entry. It keeps the search that led there, for the way back."""
    search = {name: context.request.GET.get(name) for name in ("q", "min_trust_tier", "file")}
    return entry_url(route, record, **search)

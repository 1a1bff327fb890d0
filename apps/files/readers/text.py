"""Files that are text: which kind each is, by its name and its content."""

import re
from collections.abc import Iterator
from pathlib import Path

from apps.files.readers import subtitles
from apps.files.readers.base import Block, Job, Part, warning
from apps.files.readers.decoding import decode_text
from apps.files.readers.json_files import json_values, read_json
from apps.files.readers.kinds import refuse_binary
from apps.files.readers.markdown import paragraphs, read_markdown
from apps.files.readers.markup import read_markup
from apps.files.readers.tables import read_delimited

MARKUP_START = re.compile(r"(?:\s|<\?xml[^>]*>|<!--(?:[^-]|-(?!->))*-->)*<(?:!doctype|html|head|body|meta|svg)\b", re.I)
FRAGMENT_START = re.compile(r"\s*<(?:div|p|h[1-6]|table|article|section|script|style|ul|title)\b", re.IGNORECASE)
MARKDOWN_SIGNS = re.compile(r"\A#{1,6} \S|^#{2,6} \S|^```|^\|? *:?-{3,}:? *\|", re.MULTILINE)
MARKDOWN_SUFFIXES = {".md", ".markdown", ".mdx"}
JSON_SUFFIXES = {".json", ".jsonl", ".ndjson", ".ipynb"}
CODE_SUFFIXES = re.compile(
    r"\.(py|rb|pl|php|r|lua|sh|bash|zsh|ps1|[cm]?[jt]sx?|svelte|vue|astro|s?css|c|h|cc|cpp|hpp|cs|go|rs|java|kt|swift"
    r"|sql|ya?ml|toml|ini|cfg|conf|tf|erb|jinja|j2|hbs|jsp)"
)


def _is_markup(text: str, suffix: str) -> bool:
    start = text[:4096]
    if suffix in (".md", ".markdown"):
        return bool(re.match(r"\s*<(?:!doctype|html)\b", start, re.IGNORECASE))
    is_fragment = FRAGMENT_START.match(start) and "</" in text
    return suffix in (".html", ".htm", ".xhtml", ".svg") or bool(is_fragment or MARKUP_START.match(start))


def read_text(data: bytes, job: Job) -> Iterator[Block]:
    """Decode a text file, and yield the blocks that the reader for its format gives."""
    text, guess = decode_text(data, job.encoding)
    refuse_binary(text)
    if guess:
        yield warning(guess)
    suffix = Path(job.name).suffix.lower()
    if suffix in JSON_SUFFIXES or re.match(r'\s*\[?\s*\{\s*"', text[:4096]):
        try:
            yield from read_json(json_values(text))
            return
        except (ValueError, RecursionError) as error:
            if suffix in JSON_SUFFIXES:
                yield warning(f"It is not valid JSON ({error}), and was read as text.")
    if CODE_SUFFIXES.fullmatch(suffix):
        yield from paragraphs(text, Part.CODE)
    elif suffix in (".csv", ".tsv"):
        yield from read_delimited(text)
    elif subtitles.START.match(text) and subtitles.CUE.search(text):
        yield from subtitles.read_subtitles(text)
    elif _is_markup(text, suffix):
        yield from read_markup(text)
    elif suffix in MARKDOWN_SUFFIXES or MARKDOWN_SIGNS.search(text):
        yield from read_markdown(text)
    else:
        yield from paragraphs(text)

"""JSON and JSON Lines: notebooks, conversations, and any other data as values beside their keys."""

import json
from collections.abc import Iterator
from typing import Any

from apps.files.readers.base import Block, Part, paragraph, warning
from apps.files.readers.conversations import is_conversation, read_conversations
from apps.files.readers.markdown import paragraphs, read_markdown


def json_values(text: str) -> list[Any]:
    """Parse the one value of JSON, or all those of JSON Lines, or raise ValueError. Numbers keep their written form."""
    decoder = json.JSONDecoder(parse_float=_FloatWithText, strict=False)
    values = []
    position = 0
    while position < len(text):
        if text[position].isspace() or text[position] in "\ufeff\x1a":
            position += 1
        else:
            value, position = decoder.raw_decode(text, position)
            values.append(value)
    return values


class _FloatWithText(float):
    """A number that remembers how it was written, so that 1.10 does not become 1.1."""

    def __init__(self, text: str) -> None:
        self.text = text


def read_json(values: list[Any]) -> list[Block]:
    """Return the blocks of a notebook, of conversations or of other data.

    What only looks like a known kind is read as any other data.
    """
    items = values[0] if len(values) == 1 and isinstance(values[0], list) else values
    try:
        if len(items) == 1 and "nbformat" in items[0]:
            return list(_read_notebook(items[0]))
        if items and all(map(is_conversation, items)):
            return list(read_conversations(items))
    except (LookupError, TypeError, AttributeError):
        pass
    return [paragraph("\n".join(lines)) for item in items for lines in _line_groups(item, "")]


def _line_groups(value: Any, path: str) -> Iterator[list[str]]:
    """Yield the lines of each paragraph. An object's plain values stay together, each after the keys leading to it."""
    if isinstance(value, dict):
        named = {f"{path}.{key}" if path else key: each for key, each in value.items()}
        yield [f"{name}: {_serialize(each)}" for name, each in named.items() if _is_plain(each)]
        nested = {name: each for name, each in named.items() if not _is_plain(each)}
        yield from (lines for name, each in nested.items() for lines in _line_groups(each, name))
    elif _is_plain(value):
        text = _serialize(value)
        yield [f"{path}: {text}" if path else text]
    else:
        yield from (lines for each in value for lines in _line_groups(each, path))


def _is_plain(value: Any) -> bool:
    """Tell whether the value is a scalar, or a list of scalars."""
    if isinstance(value, list):
        return not any(isinstance(each, dict | list) for each in value)
    return not isinstance(value, dict)


def _serialize(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_serialize, value))
    if isinstance(value, str):
        return value
    if isinstance(value, _FloatWithText):
        return value.text
    return json.dumps(value)


def _read_notebook(notebook: dict[str, Any]) -> Iterator[Block]:
    for cell in notebook["cells"]:
        source = "".join(cell.get("source", ""))
        if cell["cell_type"] == "markdown":
            yield from read_markdown(source)
        else:
            yield from paragraphs(source, Part.CODE)
        for output in cell.get("outputs", []):
            data = output.get("data", {})
            if any(kind.startswith("image/") for kind in data):
                yield warning("The pictures that its cells made were not read.")
            else:
                yield Block(Part.CODE, "".join(output.get("text") or data.get("text/plain") or ""))

"""Adding our server to Codex's config.toml, and taking it out again, with no change to any other byte."""

import json
import re
import tomllib
from typing import Any, NamedTuple

from engram_client.cli.setup import entries
from engram_client.cli.setup.json_settings import Originals
from engram_client.cli.setup.jsonc import newline_of

SECTION = "mcp_servers"
TABLE = f"{SECTION}.{entries.SERVER_NAME}"
NOT_A_TABLE = f"{SECTION} or {TABLE} is written inline, or in pieces. Give each server one [{SECTION}.NAME] table"


class Span(NamedTuple):
    start: int
    stop: int


class _Float(NamedTuple):
    """A number as it is written. As a float, NaN would not equal itself."""

    source: str


class TomlServer:
    """Our MCP server, as a table at the end of the file."""

    def describe(self, host: str) -> str:
        return f"{TABLE} = {_serialize(entries.server(host))}"

    def add(self, text: str, host: str, originals: Originals) -> str:
        present, others = _split(text)
        wanted = entries.server(host)
        if entries.is_our_server(present):
            wanted = {**present, **entries.updated_server(present, wanted)}
        if present == wanted:
            return text
        newline = newline_of(text)
        table = newline.join([f"[{TABLE}]", *_assignments(wanted)])
        if present is None:
            body = text.removesuffix("\n").removesuffix("\r")
            edited = body + newline * 2 + table + text[len(body) :] if text else table + newline
        else:
            start, stop = _whole_span(text)
            if not entries.is_our_server(present):
                originals[entries.SERVER_NAME] = text[start:stop]
            edited = text[:start] + table + text[stop:]
        return _checked(edited, wanted, others)

    def remove(self, text: str, originals: Originals) -> str:
        present, others = _split(text)
        if not entries.is_our_server(present):
            return text
        replaced = originals.get(entries.SERVER_NAME)
        spans = _our_spans(text)
        for start, stop in reversed(spans):
            if replaced is not None and start == spans[0].start:
                text = text[:start] + replaced + text[stop:]
            elif start:
                text = re.sub(r"(\r?\n){1,2}\Z", "", text[:start]) + text[stop:]
            else:
                text = re.sub(r"\A\r?\n", "", text[stop:])
        return _checked(text, _split(replaced or "")[0], others)


def _split(text: str) -> tuple[Any, dict[str, Any]]:
    """Return the server of our name, or None, and all the other settings."""
    settings = tomllib.loads(text, parse_float=_Float)
    servers = settings.setdefault(SECTION, {})
    if not isinstance(servers, dict):
        raise ValueError(f"{SECTION} must be a table")
    return servers.pop(entries.SERVER_NAME, None), settings


def _checked(edited: str, server: Any, others: dict[str, Any]) -> str:
    """Return the edited text if it has that server, and means all else as before."""
    try:
        if _split(edited) == (server, others):
            return edited
    except tomllib.TOMLDecodeError:
        pass
    raise ValueError(NOT_A_TABLE)


def _our_spans(text: str) -> list[Span]:
    """Return where our table and its subtables are, each without the comments and the line break that follow it."""
    starts = [0]
    for bracket in re.finditer(r"^[ \t]*\[", text, re.MULTILINE):
        # A bracket inside a string or an array leaves the text before it unfinished.
        if bracket.start() and _parses(text[starts[-1] : bracket.start()]):
            starts.append(bracket.start())
    spans = []
    for start, stop in zip(starts, [*starts[1:], len(text)], strict=True):
        lines = text[start:stop].split("\n")
        if lines[0].lstrip().startswith("[") and _split(lines[0] + "\n")[0] is not None:
            while lines[-1].lstrip()[:1] in ("", "#"):
                lines.pop()
            spans.append(Span(start, start + len("\n".join(lines).removesuffix("\r"))))
    return spans


def _whole_span(text: str) -> Span:
    spans = _our_spans(text)
    if not spans:
        raise ValueError(NOT_A_TABLE)
    return Span(spans[0].start, spans[-1].stop)


def _parses(text: str) -> bool:
    try:
        tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return False
    return True


def _assignments(table: dict[str, Any]) -> list[str]:
    names = [name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _serialize(name) for name in table]
    return [f"{name} = {_serialize(value)}" for name, value in zip(names, table.values(), strict=True)]


def _serialize(value: Any) -> str:
    match value:
        case _Float():
            return value.source
        case dict():
            return "{ " + ", ".join(_assignments(value)) + " }"
        case list():
            return "[" + ", ".join(map(_serialize, value)) + "]"
        case str() | int():
            return json.dumps(value, ensure_ascii=False)
    return value.isoformat()

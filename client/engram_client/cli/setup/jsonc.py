"""Edits to JSON with comments that touch no other byte. `remove` undoes `append` exactly."""

import json
import re
from dataclasses import dataclass, field
from typing import Any

_COMMENT = r"//[^\r\n]*|/\*.*?\*/"
_GAP = re.compile(rf"(?:[ \t\r\n]+|{_COMMENT})*+", re.DOTALL)
_COMMENTS_ON_THE_LINE = re.compile(rf"(?:[ \t]*(?:{_COMMENT}))*+", re.DOTALL)
_INDENT = re.compile(r"[ \t]*")
_DECODER = json.JSONDecoder()


@dataclass(eq=False)
class Node:
    """A value and its place in the text. For a member of an object, `lead` is where its name starts."""

    value: Any
    start: int
    stop: int
    lead: int
    name: str | None = None
    comma: int | None = None
    children: list["Node"] = field(default_factory=list)

    def member(self, name: str) -> "Node | None":
        """Return the member of that name. Of two, hosts go by the last."""
        return next((child for child in reversed(self.children) if child.name == name), None)


def is_blank(text: str) -> bool:
    return _skip_gap(text, 0) == len(text)


def parse(text: str) -> Node:
    """Return the text's one value, or raise JSONDecodeError. Comments and trailing commas are allowed."""
    root = _parse_value(text, _skip_gap(text, 0))
    end = _skip_gap(text, root.stop)
    if end != len(text):
        raise json.JSONDecodeError("Extra data", text, end)
    return root


def _skip_gap(text: str, position: int) -> int:
    gap = _GAP.match(text, position)
    return gap.end() if gap else position


def _parse_value(text: str, start: int) -> Node:
    closer = {"{": "}", "[": "]"}.get(text[start : start + 1])
    if closer is None:
        value, stop = _DECODER.raw_decode(text, start)
        return Node(value, start, stop, lead=start)
    children = []
    position = _skip_gap(text, start + 1)
    while not text.startswith(closer, position):
        child = _parse_member(text, position) if closer == "}" else _parse_value(text, position)
        children.append(child)
        position = _skip_gap(text, child.stop)
        if text.startswith(",", position):
            child.comma = position
            position = _skip_gap(text, position + 1)
        elif not text.startswith(closer, position):
            raise json.JSONDecodeError(f"Expecting a comma or {closer}", text, position)
    value = {child.name: child.value for child in children} if closer == "}" else [child.value for child in children]
    return Node(value, start, position + 1, lead=start, children=children)


def _parse_member(text: str, start: int) -> Node:
    if not text.startswith('"', start):
        raise json.JSONDecodeError("Expecting a name in double quotes", text, start)
    name, stop = _DECODER.raw_decode(text, start)
    colon = _skip_gap(text, stop)
    if not text.startswith(":", colon):
        raise json.JSONDecodeError("Expecting a colon", text, colon)
    member = _parse_value(text, _skip_gap(text, colon + 1))
    member.name = name
    member.lead = start
    return member


def newline_of(text: str) -> str:
    return "\r\n" if "\r\n" in text else "\n"


def _indent_at(text: str, position: int) -> str:
    """Return the indentation of the line that a position is in."""
    indent = _INDENT.match(text, text.rfind("\n", 0, position) + 1)
    return indent[0] if indent else ""


def _indent_step(text: str) -> str:
    first = re.search(r'\n([ \t]+)"', text)
    return first[1] if first else "  "


def _serialize(text: str, value: Any, indent: str) -> str:
    """Return a value in the text's own style, for a line with that indentation."""
    lines = json.dumps(value, indent=_indent_step(text), ensure_ascii=False).split("\n")
    return (newline_of(text) + indent).join(lines)


def append(text: str, container: Node, name: str | None, value: Any) -> str:
    """Add a last member to an object, or, without a name, a last element to an array."""
    label = "" if name is None else f"{json.dumps(name)}: "
    newline = newline_of(text)
    outer = _indent_at(text, container.start)
    if not container.children:
        indent = outer + _indent_step(text)
        item = newline + indent + label + _serialize(text, value, indent)
        position = container.start + 1
        if "\n" not in text[position : container.stop]:
            item += newline + outer
        return text[:position] + item + text[position:]

    last = container.children[-1]
    separator, trailing_comma = (",", "") if last.comma is None else ("", ",")
    end = last.stop if last.comma is None else last.comma + 1
    if "\n" not in text[container.start : last.lead]:
        return text[:end] + separator + label + json.dumps(value, ensure_ascii=False) + trailing_comma + text[end:]
    indent = _indent_at(text, last.lead)
    item = newline + indent + label + _serialize(text, value, indent)
    # A comment stays on the line that it speaks of.
    comments = _COMMENTS_ON_THE_LINE.match(text, end)
    position = comments.end() if comments else end
    return text[:end] + separator + text[end:position] + item + trailing_comma + text[position:]


def remove(text: str, container: Node, child: Node) -> str:
    """Take out a member or an element, with one comma and the line break before it."""
    before = text[: child.lead]
    after = text[child.stop :]
    if child.comma is not None:
        after = text[child.stop : child.comma] + text[child.comma + 1 :]
    unindented = before.rstrip(" \t")
    index = container.children.index(child)
    gap_start = container.children[index - 1].stop if index else container.start
    # The break has to stay if it may end a comment which would otherwise swallow what follows.
    ends_comment = "//" in text[gap_start : child.lead] and not re.match(r"[ \t]*[\r\n]", after)
    if unindented.endswith("\n") and not ends_comment:
        before = unindented.removesuffix("\n").removesuffix("\r")
    if child.comma is None and len(container.children) > 1:
        comma = container.children[-2].comma or 0
        before = before[:comma] + before[comma + 1 :]
    return before + after


def replace(text: str, node: Node, value: Any) -> str:
    return replace_source(text, node, _serialize(text, value, _indent_at(text, node.lead)))


def replace_source(text: str, node: Node, source: str) -> str:
    return text[: node.start] + source + text[node.stop :]

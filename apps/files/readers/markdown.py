"""Markdown. Its own marks stay in the text, and its headings, tables and code become blocks."""

import re
from collections.abc import Iterator

from markdown_it import MarkdownIt

from apps.files.readers.base import Block, Part, heading, paragraph
from apps.files.readers.tables import table_blocks

FRONT_MATTER = re.compile(r"---\n(\w[^\n]*:.*?)\n---\n", re.DOTALL)
PARAGRAPH_BREAK = re.compile(r"\n[^\S\n]*\n")


def paragraphs(text: str, part: Part = Part.PARAGRAPH) -> Iterator[Block]:
    """Split text at its empty lines, into blocks of the given part."""
    return (Block(part, each.strip("\n")) for each in PARAGRAPH_BREAK.split(text) if each.strip())


def read_markdown(text: str) -> Iterator[Block]:
    front_matter = FRONT_MATTER.match(text)
    if front_matter:
        yield paragraph(front_matter[1])
        text = text[front_matter.end() :]
    lines = text.split("\n")
    lines_done = 0
    tokens = MarkdownIt("commonmark").enable("table").disable(["inline", "html_block"]).parse(text)
    for index, token in enumerate(tokens):
        if token.level or not token.map or token.type not in ("heading_open", "table_open", "fence"):
            continue
        start, end = token.map
        yield from paragraphs("\n".join(lines[lines_done:start]))
        lines_done = end
        if token.type == "heading_open":
            yield heading(tokens[index + 1].content, int(token.tag[1]))
        elif token.type == "fence":
            yield Block(Part.CODE, token.content)
        else:
            header, _rule, *rows = lines[start:end]
            yield from table_blocks(_cells(line) for line in [header, *rows])
    yield from paragraphs("\n".join(lines[lines_done:]))


def _cells(line: str) -> list[str]:
    """Split a table's line at the bars that are not escaped."""
    cells = re.split(r"(?<!\\)\|", line.strip().removeprefix("|"))
    return [cell.replace("\\|", "|") for cell in cells]

"""A stored text as HTML. Only a Markdown file is drawn as Markdown, and never with raw HTML, a link or a picture."""

import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import PurePath
from typing import Any

from django.utils.html import escape
from django.utils.safestring import SafeString, mark_safe
from markdown_it import MarkdownIt
from markdown_it.rules_core import StateCore
from markdown_it.token import Token

from apps.files.readers.text import CODE_SUFFIXES, MARKDOWN_SUFFIXES
from apps.memory.terms import UNSPACED, WORD, document_terms, query_terms

WORD_OR_CHARACTER = re.compile(f"([{UNSPACED}]|{WORD})")
# A longer line that ends without a stop was wrapped. A shorter one was ended on purpose.
WRAPPED_CHARACTERS = 45
# A table as the splitter writes it, from whichever kind of file: a header, a rule and rows.
TABLE = re.compile(r"^(\| .* \|\n\|(?:-\|)+(?:\n\| .* \|$)+)", re.MULTILINE)
INDENTED_LINE = re.compile(r"^(?: {2}|\t)", re.MULTILINE)


def rendered(text: str, query: str, *, filename: str | None = None) -> SafeString:
    """Return a text as HTML with the query's words marked. `filename` is that of the file it was read from."""
    if filename is None:
        return mark_safe(_plain(text, query))
    suffix = PurePath(filename).suffix.lower()
    if CODE_SUFFIXES.fullmatch(suffix):
        return mark_safe(f"<pre>{highlighted(text, query)}</pre>")
    pieces = []
    # The split gives the tables at odd positions, and what lies between them at even ones.
    for position, part in enumerate(TABLE.split(text)):
        if position % 2 == 1:
            pieces.append(_table(part, query, is_markdown=suffix in MARKDOWN_SUFFIXES))
        elif suffix in MARKDOWN_SUFFIXES:
            pieces.append(_markdown.render(part, {"query": query}))
        elif part.strip():
            pieces.append(_plain(part.strip("\n"), query))
    return mark_safe("".join(pieces))


def highlighted(text: str, query: str) -> str:
    """Return the text as escaped HTML, with the words that keyword search would match marked."""
    wanted = document_terms(query).keys()
    pieces = []
    for position, part in enumerate(WORD_OR_CHARACTER.split(text)):
        # The split gives the words at odd positions, and what lies between them at even ones.
        is_word = position % 2 == 1
        if is_word and wanted and not wanted.isdisjoint(query_terms(part)):
            pieces.append(f"<mark>{escape(part)}</mark>")
        else:
            pieces.append(escape(part))
    return "".join(pieces)


def _plain(text: str, query: str) -> str:
    return f'<p class="plain">{highlighted(text, query)}</p>'


def _table(text: str, query: str, *, is_markdown: bool) -> str:
    def row(line: str, tag: str) -> str:
        cells = []
        for escaped in line[2:-2].split(" | "):
            cell = escaped.replace("\\|", "|")
            shown = _markdown.renderInline(cell, {"query": query}) if is_markdown else highlighted(cell, query)
            # A column without a name has no header to announce.
            cells.append(f"<{tag}>{shown}</{tag}>" if cell else "<td></td>")
        return f"<tr>{''.join(cells)}</tr>"

    header, _, *lines = text.split("\n")
    body = "".join(row(line, "td") for line in lines)
    # A wide table scrolls, and the keyboard can only scroll what it can reach.
    return f'<table tabindex="0"><thead>{row(header, "th")}</thead><tbody>{body}</tbody></table>'


def _render_text(renderer: Any, tokens: Sequence[Any], at: int, options: Any, env: Any) -> str:
    token = tokens[at]
    shown = highlighted(token.content, env["query"])
    if token.type == "text":
        return shown
    if token.type == "code_inline":
        return f"<code>{shown}</code>"
    return f"<pre>{shown}</pre>"


def _render_line_end(renderer: Any, tokens: Sequence[Any], at: int, options: Any, env: Any) -> str:
    """Render a line break as a space if the line was only wrapped, and otherwise keep it."""
    line_tokens = takewhile(lambda token: token.type != "softbreak", reversed(tokens[:at]))
    line_length = sum(len(token.content) for token in line_tokens)
    is_field_next = at + 1 < len(tokens) and re.match(r"[\w. ]{1,30}: ", tokens[at + 1].content)
    if line_length >= WRAPPED_CHARACTERS and not is_field_next:
        return " "
    return "<br>"


def _render_emphasis(renderer: Any, tokens: Sequence[Any], at: int, options: Any, env: Any) -> str:
    """Render emphasis, but keep the marks of `__init__` and `2*3*4`: a passage has lost the fence around its code."""
    token = tokens[at]
    endings = env.setdefault("emphasis_endings", [])
    if token.nesting < 0:
        return endings.pop()
    last_character = tokens[at - 1].content[-1:] if at else ""
    is_code = token.markup == "__" or (last_character.isascii() and last_character.isalnum())
    endings.append(token.markup if is_code else f"</{token.tag}>")
    return token.markup if is_code else f"<{token.tag}>"


def _render_item(renderer: Any, tokens: Sequence[Any], at: int, options: Any, env: Any) -> str:
    """Open a list's item with the number that its author gave it, which other texts may cite."""
    number = tokens[at].info
    return f'<li value="{int(number)}">' if number else "<li>"


def _find_code(state: StateCore) -> None:
    """Make code of each paragraph that has an indented line, since a passage has lost the fence around its code."""
    lines = state.src.split("\n")
    tokens: list[Token] = []
    for token in state.tokens:
        tokens.append(token)
        if token.type != "paragraph_close" or token.level > 0:
            continue
        start, end = tokens[-2].map or (0, 0)
        source = "\n".join(lines[start:end])
        if INDENTED_LINE.search(source):
            del tokens[-3:]
            if tokens and tokens[-1].type == "fence":
                source = f"{tokens.pop().content}\n\n{source}"
            tokens.append(Token("fence", "code", 0, content=source))
    state.tokens = tokens


RULES = {
    _render_text: ["text", "code_inline", "fence"],
    _render_line_end: ["softbreak"],
    _render_emphasis: ["em_open", "em_close", "strong_open", "strong_close"],
    _render_item: ["list_item_open"],
}
# The reader has taken the headings out, so a line that still begins with # is a comment in code.
_markdown = MarkdownIt("zero").enable(
    ["list", "fence", "blockquote", "newline", "backticks", "emphasis", "strikethrough", "escape"]
)
_markdown.core.ruler.after("block", "find_code", _find_code)
for rule, names in RULES.items():
    for name in names:
        _markdown.add_render_rule(name, rule)

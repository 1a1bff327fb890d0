"""A stored text as HTML. Only Markdown's structure is drawn: no raw HTML, no link and no picture."""

import re
from collections.abc import Sequence
from itertools import takewhile
from typing import Any

from django.utils.html import escape
from django.utils.safestring import SafeString, mark_safe
from markdown_it import MarkdownIt

from apps.memory.terms import UNSPACED, WORD, document_terms, query_terms

WORD_OR_CHARACTER = re.compile(f"([{UNSPACED}]|{WORD})")
# A longer line that ends without a stop was wrapped. A shorter one was ended on purpose.
WRAPPED_CHARACTERS = 45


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


def _render_heading(renderer: Any, tokens: Sequence[Any], at: int, options: Any, env: Any) -> str:
    """Render a heading as a paragraph, since a text's headings must not pass for the page's own."""
    return '<p class="name">' if tokens[at].nesting > 0 else "</p>"


def _render_cell(renderer: Any, tokens: Sequence[Any], at: int, options: Any, env: Any) -> str:
    """Open a table cell without its alignment, which comes as a style that the page's policy forbids."""
    return f"<{tokens[at].tag}>"


RULES = {
    _render_text: ["text", "code_inline", "fence"],
    _render_line_end: ["softbreak"],
    _render_heading: ["heading_open", "heading_close"],
    _render_cell: ["th_open", "td_open"],
}
_markdown = MarkdownIt("zero").enable(
    ["table", "list", "fence", "heading", "blockquote", "newline", "backticks", "emphasis", "strikethrough", "escape"]
)
for rule, names in RULES.items():
    for name in names:
        _markdown.add_render_rule(name, rule)


def rendered(text: str, query: str, *, is_code: bool) -> SafeString:
    """Return a text as HTML with the query's words marked: code as it is, and anything else as Markdown."""
    if is_code:
        return mark_safe(f"<pre>{highlighted(text, query)}</pre>")
    return mark_safe(_markdown.render(text, {"query": query}))

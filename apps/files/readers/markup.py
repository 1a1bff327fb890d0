"""What a reader sees of a web page's main content."""

import re
from collections.abc import Iterator, Mapping

from selectolax.lexbor import LexborHTMLParser, LexborNode

from apps.files.readers.base import Block, Part, heading, mark_struck, mark_superscript, paragraph
from apps.files.readers.tables import table_blocks

UNSEEN = (
    "script, style, template, noscript, iframe, nav, select, rp, rt, annotation, dialog:not([open]), [hidden], "
    "[role=navigation], [role=banner], [role=contentinfo]"
)
INVISIBLE_STYLE = re.compile(r"display\s*:\s*none|visibility\s*:\s*hidden", re.IGNORECASE)
BLOCK_TAGS = {
    "address", "article", "aside", "blockquote", "caption", "dd", "desc", "details", "div", "dl", "dt", "figcaption",
    "footer", "form", "header", "hr", "li", "main", "ol", "p", "section", "summary", "table", "td", "text", "th", "tr",
    "ul", "title", "h1", "h2", "h3", "h4", "h5", "h6", "pre",
}  # fmt: skip
MARKS = {"del": mark_struck, "s": mark_struck, "strike": mark_struck, "sup": mark_superscript}
# Word processors export these as styles, and shops cross out their prices so.
STYLED_MARKS = {
    "s": re.compile(r"text-decoration(?:-line)?\s*:[^;:]*line-through", re.IGNORECASE),
    "sup": re.compile(r"vertical-align\s*:\s*super|position: relative;\s*top: -0\.[2-5]", re.IGNORECASE),
}
MARK_ATTRIBUTE = "data-read-as"
MAX_SPAN = 99


def _mark_of(declarations: str) -> str | None:
    """Return the tag that these CSS declarations stand for, if they strike text out or raise it."""
    return next((tag for tag, pattern in STYLED_MARKS.items() if pattern.search(declarations)), None)


def marks_by_class(css: str) -> dict[str, str]:
    """Return the tag that each CSS class stands for.

    Only rules for a lone class count, since they hold wherever it is used.
    """
    marks = {}
    for rule in css.split("}"):
        selectors, _, declarations = rule.partition("{")
        tag = _mark_of(declarations)
        if not tag:
            continue
        for selector in selectors.rpartition("*/")[2].split(","):
            lone_class = re.fullmatch(r"(?:span)?\.([\w-]+)", selector.strip())
            if lone_class:
                marks[lone_class[1]] = tag
    return marks


def _label_styled_spans(page: LexborHTMLParser, linked: Mapping[str, str]) -> None:
    """Set MARK_ATTRIBUTE on each span that its style or its class strikes out or raises."""
    own_css = "".join(style.text() for style in page.css("style"))
    marks = {**linked, **marks_by_class(own_css)}
    for span in page.css("span[style], span[class]" if marks else "span[style]"):
        classes = (span.attrs.get("class") or "").split()
        tag_by_class = next((marks[name] for name in classes if name in marks), None)
        tag = _mark_of(span.attrs.get("style") or "") or tag_by_class
        if tag:
            span.attrs[MARK_ATTRIBUTE] = tag


def read_markup(text: str, linked_marks: Mapping[str, str] | None = None) -> Iterator[Block]:
    """Yield the blocks of a page. `linked_marks` is what `marks_by_class` found in stylesheets outside it."""
    page = LexborHTMLParser(_escape_unclosed(text))
    _label_styled_spans(page, linked_marks or {})
    _remove_unseen(page)
    main = [node for node in page.css("main, [role=main]") if node.text().strip()]
    title = page.css_first("head > title")
    if title:
        yield heading(title.text(), 0)
    root = main[0] if len(main) == 1 else page.body
    if root:
        yield from _blocks(root)


def _remove_unseen(page: LexborHTMLParser) -> None:
    """Remove what is hidden, and the navigation and footer around the content."""
    invisible = [node for node in page.css("[style]") if INVISIBLE_STYLE.search(node.attrs["style"] or "")]
    footers = page.css("body > footer, body > div > footer")
    unseen = [node for node in page.css(UNSEEN) + invisible + footers if node.tag not in ("html", "body")]
    for node in _outermost(unseen):
        node.decompose()


def _outermost(nodes: list[LexborNode]) -> list[LexborNode]:
    """Return the nodes that are inside none of the others, each once.

    A node that has been destroyed, by itself or with its parent, must not be touched again.
    """
    chosen = {node.mem_id: node for node in nodes}

    def is_inside_another(node: LexborNode) -> bool:
        ancestor = node.parent
        while ancestor:
            if ancestor.mem_id in chosen:
                return True
            ancestor = ancestor.parent
        return False

    return [node for node in chosen.values() if not is_inside_another(node)]


def _escape_unclosed(text: str) -> str:
    """Turn a comment, a quote or a tag that never ends into text. A browser would drop all that follows it."""
    comments_end = max(text.rfind("-->"), text.rfind("--!>")) + 1
    text = text[:comments_end] + text[comments_end:].replace("<!--", "&lt;!--")
    last_quote = text.rfind('"')
    if last_quote > 0 and text[last_quote - 1] == "=":
        tag_start = text.rfind("<", 0, last_quote)
        if tag_start > text.rfind(">", 0, last_quote):
            text = f"{text[:tag_start]}&lt;{text[tag_start + 1 :]}"
    tags_end = text.rfind(">") + 1
    return text[:tags_end] + text[tags_end:].replace("<", "&lt;")


def _children_last_first(node: LexborNode) -> list[LexborNode]:
    return list(node.iter(include_text=True))[::-1]


def _blocks(root: LexborNode) -> Iterator[Block]:
    """Yield the blocks below a node.

    It uses a stack and no recursion, since pages nest to any depth. None on the stack ends a paragraph.
    """
    stack: list[LexborNode | None] = [None, *_children_last_first(root)]
    words: list[str] = []
    while stack:
        node = stack.pop()
        if node is None or node.tag in BLOCK_TAGS:
            text = "".join(words)
            is_only_list_label = re.fullmatch(r"(-|[0-9]+\.) ", text)
            if not is_only_list_label:
                if text.strip():
                    yield paragraph(_collapse_spaces(text))
                words = []
        if node is None:
            continue
        tag = node.tag or ""
        if re.fullmatch("h[1-6]", tag):
            yield heading(node.text().rstrip("¶# \n"), int(tag[1]))
        elif tag == "pre":
            yield Block(Part.CODE, node.text())
        elif tag == "table" and not _is_layout_table(node):
            yield from (paragraph(caption.text()) for caption in node.css("caption"))
            yield from table_blocks(_rows(node))
        else:
            inline = _inline_text(node)
            if inline is not None:
                words.append(inline)
                continue
            if tag == "li" and not words:
                words.append(_list_label(node))
            if tag in BLOCK_TAGS:
                stack.append(None)
            stack += _children_last_first(node)


def _collapse_spaces(text: str) -> str:
    text = re.sub(" +", " ", text)
    return re.sub(r" *\n *", "\n", text).strip()


def _is_layout_table(table: LexborNode) -> bool:
    """Tell whether a table arranges the page instead of holding data."""
    return bool(table.css_first("td table, td h1, td h2, td h3, td pre, td p + p + p"))


def _inline_text(node: LexborNode) -> str | None:
    """Return the text that a node adds to its line, or None if its children have to be read instead."""
    tag = node.attrs.get(MARK_ATTRIBUTE) if node.tag == "span" else node.tag
    if tag == "-text":
        return re.sub(r"\s+", " ", node.text())
    if tag and tag in MARKS:
        return MARKS[tag](re.sub(r"\s+", " ", node.text()))
    if node.tag == "img":
        return f" {node.attrs.get('alt') or ''} "
    if node.tag == "input" and node.attrs.get("type") in (None, "text", "number", "email", "date"):
        return f" {node.attrs.get('value') or ''} "
    return "\n" if node.tag == "br" else None


def _list_label(item: LexborNode) -> str:
    """Return a list item's bullet or number. A numbered item notes on its parent which number comes next."""
    parent = item.parent
    if parent is None or parent.tag != "ol":
        return "- "
    number = _number_attribute(parent, "start", most=10**6)
    parent.attrs["start"] = str(number + 1)
    return f"{number}. "


def _number_attribute(node: LexborNode, attribute: str, most: int = MAX_SPAN) -> int:
    """Return an attribute as a number from 1 to `most`. One that is missing or malformed counts as 1."""
    value = node.attrs.get(attribute) or ""
    if not re.fullmatch("[1-9][0-9]{0,8}", value):
        return 1
    return min(int(value), most)


def _rows(table: LexborNode) -> list[list[str]]:
    """Return the text of a table's cells. A cell that spans rows is repeated, so that each row stands alone."""
    rows = table.css("tr")
    grid: list[dict[int, str]] = [{} for _ in rows]
    for index, row in enumerate(rows):
        column = 0
        for cell in row.iter():
            if cell.tag not in ("td", "th"):
                continue
            while column in grid[index]:
                column += 1
            text = " ".join(block.text for block in _blocks(cell))
            width = _number_attribute(cell, "colspan")
            height = _number_attribute(cell, "rowspan")
            for covered in grid[index : index + height]:
                covered.update(dict.fromkeys(range(column, column + width), ""))
                covered[column] = text
    return [[cells.get(column, "") for column in range(max(cells, default=-1) + 1)] for cells in grid]

"""What a reader sees of a paragraph or a table in Word or PowerPoint, whose XML uses the same names for them."""

import re
from collections.abc import Iterator, Mapping
from itertools import groupby
from xml.etree.ElementTree import Element

from apps.files.readers.base import mark_struck, mark_superscript

# A text box is stored twice, the second time as a Fallback. Deleted and moved text stays behind.
SKIPPED = {"Fallback", "moveFrom", "del", "pPr", "rPr", "rt"}
SYMBOLS = {"tab": "\t", "br": "\n", "cr": "\n", "noBreakHyphen": "-"}
OFF = {"0", "false", "off"}
MAX_SPAN = 99
# How each piece of a formula is written on one line.
FORMULAS = {"f": "{}/{}", "sSup": "{}^{}", "sSub": "{}_{}", "sSubSup": "{}_{}^{}", "rad": "{}√{}"}

Styles = Mapping[str, Element]


def value_at(element: Element | None, path: str, attribute: str = "val") -> str | None:
    """Return an attribute of the element at `path`.

    It is None without such an element, and empty without the attribute.
    """
    if element is None:
        return None
    found = element.find(path)
    return None if found is None else found.get(attribute, "")


def find_visible(element: Element, *tags: str) -> Iterator[Element]:
    """Yield the outermost elements below this one that have one of the tags, and skip those that are not shown."""
    for child in element:
        if child.tag in tags:
            yield child
        elif child.tag not in SKIPPED:
            yield from find_visible(child, *tags)


def _run_format(run: Element, styles: Styles) -> str:
    """Return "hidden", "struck" or "raised" for a run of text that is so, and otherwise an empty string."""
    properties = run.find("rPr")
    if properties is None:
        return ""
    style = styles.get(value_at(properties, "rStyle") or "")

    def setting(name: str) -> str | None:
        found = value_at(properties, name)
        if found is None:
            found = value_at(style, f"rPr/{name}")
        return None if found in OFF else found

    if setting("vanish") is not None:
        return "hidden"
    # Word has child elements for these, and PowerPoint has attributes.
    if setting("strike") is not None or setting("dstrike") is not None:
        return "struck"
    if properties.get("strike", "noStrike") != "noStrike":
        return "struck"
    if setting("vertAlign") == "superscript" or properties.get("baseline", "0")[:1] not in "0-":
        return "raised"
    return ""


def _formula_text(formula: Element, styles: Styles) -> str:
    operands = [text_of(part, styles) for part in formula if not part.tag.endswith("Pr")]
    bracketed = [re.sub(r"^(.+[-+ /].+)$", r"(\1)", operand) for operand in operands]
    # The empty strings stand in for operands that are missing.
    return FORMULAS[formula.tag].format(*bracketed, "", "", "")


def _delimited_text(delimiter: Element, styles: Styles) -> str:
    """Return the part of a formula that stands in brackets, with its brackets."""
    opening = value_at(delimiter, "dPr/begChr") or "("
    closing = value_at(delimiter, "dPr/endChr") or ")"
    return opening + ", ".join(text_of(part, styles) for part in delimiter.findall("e")) + closing


def _pieces(element: Element, styles: Styles, run_format: str = "") -> Iterator[tuple[str, str]]:
    """Yield the format and the text of each piece of text below the element."""
    for child in element:
        if child.tag == "t":
            yield run_format, child.text or ""
        elif child.tag in SYMBOLS:
            yield run_format, SYMBOLS[child.tag]
        elif child.tag in ("footnoteReference", "endnoteReference"):
            yield "", f" [{child.get('id')}]"
        elif child.tag in FORMULAS:
            yield "", _formula_text(child, styles)
        elif child.tag == "d":
            yield "", _delimited_text(child, styles)
        elif child.tag not in SKIPPED:
            if child.tag == "txbxContent":
                yield "", "\n"
            child_format = _run_format(child, styles) if child.tag == "r" else run_format
            yield from _pieces(child, styles, child_format)
            if child.tag == "p":
                yield "", "\n"


def text_of(element: Element, styles: Styles) -> str:
    """Return an element's text, without what is hidden, and with what is struck out or raised marked as such."""
    texts = []
    for run_format, pieces in groupby(_pieces(element, styles), key=lambda piece: piece[0]):
        text = "".join(piece_text for _, piece_text in pieces)
        if run_format == "struck":
            texts.append(mark_struck(text))
        elif run_format == "raised":
            texts.append(mark_superscript(text))
        elif run_format != "hidden":
            texts.append(text)
    return re.sub(" {2,}", " ", "".join(texts)).strip()


def rows_of(table: Element, styles: Styles) -> list[list[str]]:
    """Return the text of a table's cells. A cell that is merged downward is repeated, so each row stands alone."""
    rows: list[list[str]] = []
    for row in find_visible(table, "tr"):
        skipped_columns = min(int(value_at(row, "trPr/gridBefore") or 0), MAX_SPAN)
        cells = [""] * skipped_columns
        for cell in find_visible(row, "tc"):
            column = len(cells)
            is_merged_up = value_at(cell, "tcPr/vMerge") in ("", "continue") or cell.get("vMerge") in ("1", "true")
            if is_merged_up and rows and column < len(rows[-1]):
                cells.append(rows[-1][column])
            else:
                cells.append(text_of(cell, styles))
            width = min(int(value_at(cell, "tcPr/gridSpan") or 1), MAX_SPAN)
            cells += [""] * (width - 1)
        rows.append(cells)
    return rows

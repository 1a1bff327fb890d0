"""Word documents. No library that was tried both drops hidden text and keeps comments, powers and pages."""

import re
from collections import defaultdict
from collections.abc import Iterator
from xml.etree.ElementTree import Element
from zipfile import ZipFile

from apps.files.readers.archives import linked_parts, read_optional_xml, read_xml
from apps.files.readers.base import (
    Block,
    Job,
    Part,
    check_page_count,
    heading,
    paragraph,
    progress,
    warning,
    with_place,
)
from apps.files.readers.embedded import read_embedded
from apps.files.readers.office_text import find_visible, rows_of, text_of, value_at
from apps.files.readers.tables import table_blocks

MAIN_PART = re.compile(r"word/document\d*\.xml")
MARGIN_PARTS = re.compile(r"word/(header|footer)\d*\.xml")
NOTES = {"comment": "Comment by {author}: ", "footnote": "[{id}] ", "endnote": "[{id}] "}
ROMAN = [(100, "c"), (90, "xc"), (50, "l"), (40, "xl"), (10, "x"), (9, "ix"), (5, "v"), (4, "iv"), (1, "i")]
STYLE_GENERATIONS = 5
# The outline level of a paragraph that is no heading.
BODY_LEVEL = 10


def _numeral(number: int, style: str) -> str:
    """Write a list item's number in one of Word's formats, such as lowerLetter or upperRoman."""
    if style.endswith("Letter"):
        text = chr(ord("a") + (number - 1) % 26)
    elif style.endswith("Roman") and number < 400:
        text = ""
        for worth, letters in ROMAN:
            times, number = divmod(number, worth)
            text += letters * times
    else:
        text = str(number)
    return text.upper() if style.startswith("upper") else text


class _Numbering:
    """The counters of a document's lists.

    A list's numbers are not in its text, so they are counted here as Word does.
    """

    def __init__(self, root: Element) -> None:
        definitions = {each.get("abstractNumId"): each for each in root.findall("abstractNum")}
        self.lists = {num.get("numId"): definitions.get(value_at(num, "abstractNumId")) for num in root.findall("num")}
        self.counts: dict[str, dict[int, int]] = defaultdict(dict)

    def next_label(self, list_id: str, depth: int) -> str:
        """Count one more item at this depth of a list, and return its bullet or number."""
        definition = self.lists.get(list_id)
        if definition is None:
            return ""
        levels = {int(level.get("ilvl", 0)): level for level in definition.findall("lvl")}
        if depth not in levels:
            return ""
        if value_at(levels[depth], "numFmt") == "bullet":
            return "- "
        counts = self.counts[list_id]

        def first_number(level: int) -> int:
            return int(value_at(levels.get(level), "start") or 1)

        def numeral(placeholder: re.Match[str]) -> str:
            level = int(placeholder[1]) - 1
            number = counts.get(level, first_number(level))
            return _numeral(number, value_at(levels.get(level), "numFmt") or "")

        counts[depth] = counts.get(depth, first_number(depth) - 1) + 1
        for deeper in [level for level in counts if level > depth]:
            del counts[deeper]
        template = value_at(levels[depth], "lvlText") or ""
        return re.sub("%([1-9])", numeral, template) + " "


class _Document:
    def __init__(self, archive: ZipFile, name: str, job: Job) -> None:
        self.archive = archive
        self.job = job
        self.links = linked_parts(archive, name)
        self.styles = {style.get("styleId", ""): style for style in read_optional_xml(archive, "word/styles.xml")}
        self.numbering = _Numbering(read_optional_xml(archive, "word/numbering.xml"))
        self.notes = {
            (kind, note.get("id")): note for kind in NOTES for note in read_optional_xml(archive, f"word/{kind}s.xml")
        }

    def setting(self, element: Element, path: str) -> str | None:
        """Return a paragraph's own setting, or else the one that it inherits from its style."""
        source = element
        style_name = value_at(element, "pPr/pStyle")
        for _ in range(STYLE_GENERATIONS):
            found = value_at(source, path)
            if found is not None or style_name not in self.styles:
                return found
            source = self.styles[style_name]
            style_name = value_at(source, "basedOn")
        return None

    def blocks(self, element: Element) -> Iterator[Block]:
        """Yield a paragraph or a table, and then the notes and pictures that it refers to."""
        if element.tag == "altChunk":
            yield warning("A part that another program inserted was not read. Open it in Word and save it again.")
        elif element.tag == "tbl":
            yield from table_blocks(rows_of(element, self.styles))
        else:
            text = text_of(element, self.styles)
            if text:
                text = self._list_label(element) + text
                level = self._outline_level(element)
                yield heading(text, level) if level < BODY_LEVEL else paragraph(text)
        yield from self._take_notes(element)
        yield from read_embedded(element, self.links, self.archive, self.job)

    def _list_label(self, element: Element) -> str:
        list_id = self.setting(element, "pPr/numPr/numId")
        if not list_id:
            return ""
        depth = int(self.setting(element, "pPr/numPr/ilvl") or 0)
        return self.numbering.next_label(list_id, depth)

    def _outline_level(self, element: Element) -> int:
        """Return a heading's level, from 1, or BODY_LEVEL for any other paragraph."""
        level_from_zero = self.setting(element, "pPr/outlineLvl")
        if level_from_zero:
            return int(level_from_zero) + 1
        named = re.match(r"(?i)heading ?([1-9])", self.setting(element, "name") or "")
        return int(named[1]) if named else BODY_LEVEL

    def _take_notes(self, element: Element) -> Iterator[Block]:
        """Yield the comments, footnotes and endnotes that the element refers to, and take them out of `notes`."""
        for reference in find_visible(element, *(f"{kind}Reference" for kind in NOTES)):
            kind = reference.tag.removesuffix("Reference")
            note = self.notes.pop((kind, reference.get("id")), None)
            if note is not None:
                label = NOTES[kind].format(id=note.get("id"), author=note.get("author") or "someone")
                yield Block(Part.NOTE, label + text_of(note, self.styles))


def _page_numbers(elements: list[Element]) -> tuple[list[int], int]:
    """Return the page on which each element starts, and the number of pages.

    Word notes a break that it was told to make a second time, so two with no text between them count as one.
    """
    starts = []
    page = 1
    has_text = False
    for element in elements:
        first_page = None
        for mark in find_visible(element, "t", "br", "lastRenderedPageBreak"):
            if mark.tag == "t":
                first_page = first_page or page
                has_text = True
            elif has_text and (mark.tag != "br" or mark.get("type") == "page"):
                page += 1
                has_text = False
        starts.append(first_page or page)
    return starts, page


def read_word(archive: ZipFile, name: str, job: Job) -> Iterator[Block]:
    elements = list(find_visible(read_xml(archive, name), "p", "tbl", "altChunk"))
    pages, count = _page_numbers(elements)
    check_page_count(count, job)
    document = _Document(archive, name, job)
    for element, page in zip(elements, pages, strict=True):
        yield from with_place(document.blocks(element), page=page)
    margins = [
        text_of(read_xml(archive, part), document.styles)
        for part in sorted(archive.namelist())
        if MARGIN_PARTS.fullmatch(part)
    ]
    # The notes that are left are those that nothing in the text refers to.
    margins += [text_of(note, document.styles) for note in document.notes.values()]
    for text in dict.fromkeys(margins):
        if text and not text.isdigit():
            yield Block(Part.NOTE, text, place={"page": count})
    yield progress(count, count)

"""PowerPoint, slide by slide, with the speaker's notes."""

from collections.abc import Iterator
from xml.etree.ElementTree import Element
from zipfile import ZipFile

from apps.files.readers.archives import linked_parts, read_xml
from apps.files.readers.base import Block, Job, Part, check_page_count, heading, paragraph, progress, with_place
from apps.files.readers.embedded import read_embedded
from apps.files.readers.office_text import find_visible, rows_of, text_of, value_at
from apps.files.readers.tables import table_blocks

PRESENTATION = "ppt/presentation.xml"
# The roles of placeholder shapes.
TITLES = {"title", "ctrTitle"}
MARGINS = {"sldNum", "dt", "ftr", "hdr", "sldImg"}


def read_slides(archive: ZipFile, job: Job) -> Iterator[Block]:
    links = linked_parts(archive, PRESENTATION)
    names = [links[slide.get("r:id", "")] for slide in read_xml(archive, PRESENTATION).findall("sldIdLst/sldId")]
    check_page_count(len(names), job)
    for number, name in enumerate(names, start=1):
        yield from with_place(_read_slide(archive, name, job), page=number, slide=number)
        yield progress(number, len(names))


def _read_slide(archive: ZipFile, name: str, job: Job) -> Iterator[Block]:
    slide = read_xml(archive, name)
    links = linked_parts(archive, name)
    shapes = [(_role_of(shape), shape) for shape in find_visible(slide, "sp", "tbl")]
    # An empty heading still ends the previous slide's.
    yield heading(" ".join(text_of(shape, {}) for role, shape in shapes if role in TITLES), 1)
    for role, shape in shapes:
        if shape.tag == "tbl":
            yield from table_blocks(rows_of(shape, {}))
        elif role not in TITLES | MARGINS:
            yield paragraph(text_of(shape, {}))
    yield from read_embedded(slide, links, archive, job)
    for part in links.values():
        if "/notesSlides/" in part:
            yield from _read_notes(read_xml(archive, part))


def _read_notes(notes: Element) -> Iterator[Block]:
    for shape in find_visible(notes, "sp"):
        text = text_of(shape, {})
        if text and _role_of(shape) not in MARGINS:
            yield Block(Part.NOTE, f"Notes: {text}")


def _role_of(shape: Element) -> str | None:
    return value_at(shape, ".//ph", "type")

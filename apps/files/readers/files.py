"""The entry to the readers: it picks the one for a file, and cleans the blocks that come back."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from zipfile import ZipFile

from apps.files.readers import mail, office, opendocument, slides, word
from apps.files.readers.archives import opened_archive, read_optional_xml, read_xml, resolve_link
from apps.files.readers.base import Block, Job, Part, Unreadable, clean, heading, warning
from apps.files.readers.decoding import decode_text
from apps.files.readers.kinds import HEAD_BYTES, Kind, kind_of
from apps.files.readers.markup import marks_by_class, read_markup
from apps.files.readers.text import read_text

DATA_ADDRESS = re.compile(r"data:[\w/+.-]{1,80}(?:;[\w=-]{1,40})*;base64,[A-Za-z0-9+/=]+")
# Lines or a long run of base64. Real words never have both cases and digits for so long.
ENCODED_RUN = re.compile(r"(?<![A-Za-z0-9+/])(?:(?:[A-Za-z0-9+/]{60,80}\n){4,}[A-Za-z0-9+/=]*|[A-Za-z0-9+/]{300,}=*)")
EPUB_INDEX = "META-INF/container.xml"
CHAT_EXPORT = re.compile(r"(.*/)?conversations(-\d+)?\.json")


def read_blocks(job: Job) -> Iterator[Block]:
    """Yield the blocks of any file, with their text cleaned and without the base64 data that was in it."""
    characters = 0
    for block in _read_by_kind(job):
        characters += len(block.text)
        if characters > job.max_characters:
            raise Unreadable(
                f"It holds more than {job.max_characters:,} characters of text (ENGRAM_MAX_UPLOAD_BYTES). Split it.",
                code="too_much_text",
            )
        if block.part != Part.PICTURE:
            text = clean(block.text)
            plain = ENCODED_RUN.sub(_drop_if_base64, DATA_ADDRESS.sub("", text))
            if plain != text:
                yield warning("Pictures or other data that are encoded in its text were left out.")
            place = {name: clean(value) if isinstance(value, str) else value for name, value in block.place.items()}
            block = replace(block, text=plain, place=place, speaker=clean(block.speaker))
        yield block


def _drop_if_base64(run: re.Match[str]) -> str:
    is_base64 = all(re.search(kind, run[0]) for kind in ("[a-z]", "[A-Z]", "[0-9]"))
    return "" if is_base64 else run[0]


def _read_by_kind(job: Job) -> Iterator[Block]:
    """Yield the blocks that the reader for this kind of file gives.

    Some readers are imported on demand: their libraries take longer to load than a small file takes to read.
    """
    path = Path(job.path)
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES)
    kind = kind_of(head)
    if kind is Kind.PDF:
        from apps.files.readers.pdf import read_pdf, show_page

        if job.shown_page:
            yield from show_page(job)
        else:
            yield from read_pdf(job)
    elif kind is Kind.ZIP:
        with opened_archive(job) as archive:
            yield from _read_archive(archive, job)
    elif kind is Kind.TEXT:
        if mail.is_mail(head, job.name):
            yield from mail.read_mail(path.read_bytes(), job, _read_by_kind)
        else:
            yield from read_text(path.read_bytes(), job)
    elif kind is Kind.RTF:
        yield from office.read_rtf(path.read_bytes(), job)
    elif kind is Kind.OLD_OFFICE:
        yield from office.read_office(path.read_bytes(), job)
    else:
        from apps.files.readers.pictures import read_pictures

        yield from read_pictures(job)


def _read_archive(archive: ZipFile, job: Job) -> Iterator[Block]:
    names = sorted(archive.namelist())
    word_parts = [name for name in names if word.MAIN_PART.fullmatch(name)]
    chat_exports = [name for name in names if CHAT_EXPORT.fullmatch(name)]
    if word_parts:
        yield from word.read_word(archive, word_parts[0], job)
    elif slides.PRESENTATION in names:
        yield from slides.read_slides(archive, job)
    elif EPUB_INDEX in names:
        yield from _read_epub(archive)
    elif chat_exports:
        # Each is a JSON array. Without their brackets they join into one.
        items = b",".join(archive.read(name).strip()[1:-1] for name in chat_exports)
        yield from read_text(b"[%b]" % items, replace(job, name="a.json"))
    elif "content.xml" in names:
        yield from opendocument.read_opendocument(archive, job)
    else:
        yield from office.read_office(Path(job.path).read_bytes(), job)
        if "xl/workbook.xml" in names:
            yield from office.workbook_warnings(archive)


def _read_epub(archive: ZipFile) -> Iterator[Block]:
    index = next(read_xml(archive, EPUB_INDEX).iter("rootfile"), None)
    name = "" if index is None else index.attrib["full-path"]
    package = read_xml(archive, name)
    parts = {item.get("id"): resolve_link(name, item.attrib["href"]) for item in package.iter("item")}
    locked = read_optional_xml(archive, "META-INF/encryption.xml").iter("CipherReference")
    chapters = [parts[chapter.get("idref")] for chapter in package.iter("itemref")]
    if {each.get("URI") for each in locked} & set(chapters):
        raise Unreadable("The book is locked by its seller.", code="encrypted")
    # The book's title takes the place of the chapters' own, which are often their files' names.
    yield heading(package.findtext(".//title", ""), 0)
    stylesheets = [archive.read(part).decode(errors="replace") for part in archive.namelist() if part.endswith(".css")]
    marks = marks_by_class("".join(stylesheets))
    for chapter in chapters:
        text, _ = decode_text(archive.read(chapter))
        # XHTML closes empty elements in a way that HTML does not know.
        text = re.sub(r"<(title|script|style|a|span)\b[^<>]*/>", "", text)
        for block in read_markup(text, marks):
            is_chapter_title = block.part == Part.HEADING and block.level == 0
            if not is_chapter_title:
                yield block

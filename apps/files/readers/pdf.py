"""PDF: each page's text in reading order, without running headers, and OCR for what is only a picture."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import pypdfium2 as pdfium

from apps.files.readers.base import Block, Job, Part, Unreadable, check_page_count, progress, warning, with_place
from apps.files.readers.layout import Layout, bands_of
from apps.files.readers.lines import Box
from apps.files.readers.pdf_text import TextLayer

# A scan often carries some real text: a stamped page number, or a court's or a library's header.
STAMP_CHARACTERS = 40
# A picture of this share of the page may be a scan, unless so many characters of real text lie over it.
SCAN_SHARE = 0.04
OVERLAID_CHARACTERS = 400
# PDFium keeps what it has parsed until the document is closed.
PAGES_PER_OPENING = 100
MARGIN_SHARE = 0.2
MARGIN_LINES = 3
SHOWN_SIDE = 1024


@dataclass
class _Page:
    number: int
    boxes: list[Box] = field(default_factory=list)
    # What follows its own text: scans, notes and warnings.
    rest: list[Block] = field(default_factory=list)
    # The lines that stand apart at its top or bottom.
    margins: list[list[Box]] = field(default_factory=list)


def read_pdf(job: Job) -> Iterator[Block]:
    with closing(_open(job)) as document:
        count = len(document)
    check_page_count(count, job)
    repeats: Counter[str] = Counter()
    kept: set[str] = set()
    for start in range(0, count, PAGES_PER_OPENING):
        pages = []
        with closing(_open(job)) as document:
            document.init_forms()
            for index in range(start, min(start + PAGES_PER_OPENING, count)):
                try:
                    with closing(document[index]) as pdf_page:
                        pages.append(_read_page(pdf_page, index + 1, document.formenv, job))
                except pdfium.PdfiumError:
                    pages.append(_Page(index + 1, rest=[warning("It is damaged and was skipped.")]))
                yield progress(index + 1, count)
        for page in pages:
            repeats.update({pattern for line in page.margins for pattern in _line_patterns(line, page.number)})
        layout = Layout(_body_height(pages), job.vocabulary_path)
        for page in pages:
            yield from _page_blocks(page, layout, repeats, kept)


def _page_blocks(page: _Page, layout: Layout, repeats: Counter[str], kept: set[str]) -> Iterator[Block]:
    """Yield a page's blocks, with its running headers and footers taken out of its text.

    `repeats` counts the pages whose margins have each pattern. `kept` has the patterns that were already yielded.
    """
    running = [
        line for line in page.margins if any(repeats[pattern] > 1 for pattern in _line_patterns(line, page.number))
    ]
    dropped = {id(box) for line in running for box in line}
    body = layout.blocks([box for box in page.boxes if id(box) not in dropped])
    blocks = [*body, *_new_running_headers(running, page.number, kept), *page.rest]
    for block in with_place(blocks, page=page.number):
        if block.part == Part.WARNING:
            yield replace(block, text=f"Page {page.number}: {block.text}")
        else:
            yield block


def _body_height(pages: list[_Page]) -> float | None:
    """Return the size that most of the text has."""
    characters_by_height: Counter[float] = Counter()
    for page in pages:
        for box in page.boxes:
            characters_by_height[round(box.height, 1)] += len(box.text)
    return max(characters_by_height, key=lambda height: characters_by_height[height], default=None)


def _line_patterns(line: list[Box], page: int) -> list[str]:
    """Return the patterns by which a line is recognised on other pages.

    The first is its text. Each other has one number replaced by its distance from the page's number, which for a
    printed page number is the same on every page.
    """
    text = " ".join(box.text for box in line)
    patterns = [text]
    for number in re.finditer("[0-9]{1,5}", text):
        distance = int(number[0]) - page
        patterns.append(f"{text[: number.start()]}\0{distance}\0{text[number.end() :]}")
    return patterns


def _new_running_headers(running: list[list[Box]], page: int, kept: set[str]) -> Iterator[Block]:
    """Yield each running header as a note the first time that it appears. A mere page number is left out."""
    for line in running:
        patterns = _line_patterns(line, page)
        text = patterns[0]
        letters = re.findall(r"[^\W\d]", text)
        if kept.isdisjoint(patterns) and len(letters) > len("page of"):
            yield Block(Part.NOTE, text)
        kept.update(patterns)


def _open(job: Job) -> Any:
    # A file with only an owner password opens without one, and refuses a wrong one.
    passwords = [None, job.password] if job.password else [None]
    for password in passwords:
        try:
            return pdfium.PdfDocument(job.path, password=password)
        except pdfium.PdfiumError as error:
            if error.err_code != pdfium.raw.FPDF_ERR_PASSWORD:
                raise Unreadable("The PDF is damaged or cut short, or uses an unknown kind of encryption.") from error
    if job.password:
        raise Unreadable("The password does not open this PDF.", code="wrong_password")
    raise Unreadable("The PDF needs a password. Send it again with the password.", code="password_required")


def _read_page(page: Any, number: int, form: Any, job: Job) -> _Page:
    """Read a page's own text, and use OCR where that is missing, is gibberish or leaves out a scan."""
    with closing(page.get_textpage()) as text_page:
        layer = TextLayer(text_page)
        is_gibberish = layer.is_gibberish
        boxes = [] if is_gibberish else layer.boxes()
        values, notes = layer.read_annotations(page, form)
        length = sum(len(box.text) for box in boxes)
        if is_gibberish or (length < STAMP_CHARACTERS and _may_show_more(page, has_text=bool(boxes))):
            seen = _read_by_ocr(page, job)
            if is_gibberish and not seen:
                seen = [warning("Its fonts do not say which letters they draw, and OCR found none.")]
            seen_length = sum(len(block.text) for block in seen if block.part != Part.WARNING)
            if is_gibberish or seen_length > length:
                return _Page(number, rest=seen + notes)
            notes += [block for block in seen if block.part == Part.WARNING]
        elif length >= STAMP_CHARACTERS:
            notes = _read_scans(page, layer, boxes, job) + notes
        page_box = layer.upright("", *page.get_bbox())
        return _Page(number, boxes + values, notes, _margins(boxes, page_box))


def _margins(boxes: list[Box], page: Box) -> list[list[Box]]:
    """Return the lines that stand apart at the top or the bottom of a page."""
    bands = bands_of(boxes)
    found = []
    for lines, edge in ((bands, page.top), (bands[::-1], page.bottom)):
        for index, (line, following) in enumerate(pairwise(lines[: MARGIN_LINES + 1])):
            if abs(line[0].top - edge) > MARGIN_SHARE * page.height:
                break
            if abs(following[0].top - line[0].top) > 1.8 * line[0].height:
                # Several cells at the top are a table's header, which belongs on every page.
                found += [each for each in lines[: index + 1] if len(each) <= 3]
                break
    return found


def _render(page: Any, longest_side: int, **options: Any) -> Any:
    """Draw the page as an RGB picture, at no more than 300 dots an inch."""
    scale = min(longest_side / max(*page.get_size(), 1), 300 / 72)
    return page.render(scale=scale, **options).to_pil().convert("RGB")


def _read_by_ocr(page: Any, job: Job, **options: Any) -> list[Block]:
    from apps.files.readers.ocr import MAX_SIDE, read_picture

    return read_picture(_render(page, MAX_SIDE, **options), job)


def _may_show_more(page: Any, *, has_text: bool) -> bool:
    """Tell whether OCR could find more than the page's own text.

    A picture may hold text. So may drawn outlines, on a page with no text at all.
    """
    return any(not has_text or item.type == pdfium.raw.FPDF_PAGEOBJ_IMAGE for item in page.get_objects())


def _has_scan(page: Any, layer: TextLayer, boxes: list[Box]) -> bool:
    """Tell whether the page has a large picture with little real text over it."""
    width, height = page.get_size()
    for picture in page.get_objects(filter=[pdfium.raw.FPDF_PAGEOBJ_IMAGE]):
        area = layer.upright("", *picture.get_bounds())
        overlaid = [box for box in boxes if area.left <= box.left <= area.right and area.top <= box.top <= area.bottom]
        is_large = (area.right - area.left) * area.height >= SCAN_SHARE * width * height
        if is_large and sum(len(box.text) for box in overlaid) < OVERLAID_CHARACTERS:
            return True
    return False


def _read_scans(page: Any, layer: TextLayer, boxes: list[Box], job: Job) -> list[Block]:
    """Return what OCR finds in the page's large pictures, less the paragraphs that its own text has too."""
    if not _has_scan(page, layer, boxes):
        return []
    for typed in list(page.get_objects(filter=[pdfium.raw.FPDF_PAGEOBJ_TEXT])):
        pdfium.raw.FPDFPageObj_SetIsActive(typed, False)
    known = set(re.findall(r"\w+", layer.text.lower()))
    seen = _read_by_ocr(page, job, draw_annots=False, may_draw_forms=False)
    return [
        block
        for block in seen
        if block.part == Part.WARNING or not known.issuperset(re.findall(r"\w+", block.text.lower()))
    ]


def show_page(job: Job) -> Iterator[Block]:
    """Yield a picture of the page that the job names, or nothing if the PDF has no such page."""
    from apps.files.readers.pictures import as_jpeg

    with closing(_open(job)) as document:
        document.init_forms()
        if job.shown_page <= len(document):
            yield as_jpeg(_render(document[job.shown_page - 1], SHOWN_SIDE))

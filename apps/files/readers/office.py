"""Workbooks, RTF and the old Office formats, which anydoc reads."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from itertools import groupby

import anydoc

from apps.files.readers.base import Block, Job, Part, Unreadable, heading, mark_struck, paragraph, warning, with_place
from apps.files.readers.embedded import text_in_picture
from apps.files.readers.kinds import HEAD_BYTES, READABLE, Kind, kind_of
from apps.files.readers.tables import table_blocks

# anydoc shows hidden text and joins a raised number to the one before it, so these are marked in its input.
RTF_RAISED = re.compile(
    rb"\\super(?![a-z0-9])((?:\s?\\(?!nosupersub|chftn|plain)[a-z]+-?[0-9]*)*+)(?: |\r?\n)?(?=[-+0-9])"
)
RTF_HIDDEN = re.compile(rb"\{(?:\\[a-z]+-?[0-9]*\s?){0,30}?\\(?:v|deleted)(?![a-z0-9])[^{}]*\}")
# What anydoc gets wrong in the old formats, where it cannot be marked.
CAVEATS = {
    "doc": "In a DOC, tracked deletions and hidden text are read like other text, 10^6 is read as 106, and comments "
    "and text boxes are left out. If it has any of these, save it as DOCX.",
    "ppt": "In a PPT, tables are read cell by cell, and 10^6 is read as 106. If it has either, save it as PPTX.",
}
HIDDEN_SHEETS = "Its hidden sheets were not read."
HIDDEN_CELLS = "Its hidden or filtered rows and columns were not read."
# An XLS's records of a sheet, a row and a column, each with its flag for hidden.
XLS_WARNINGS = {
    HIDDEN_SHEETS: re.compile(rb"\x85\x00[\x09-\x46]\x00.{4}[\x01\x02]\x00[\x01-\x1f][\x00\x01]", re.DOTALL),
    HIDDEN_CELLS: re.compile(
        rb"\x08\x02\x10\x00.{12}[\x20-\x3f\x60-\x7f\xa0-\xbf\xe0-\xff]\x01|\x7d\x00\x0c\x00.{8}[\x01\x03\x05\x07]",
        re.DOTALL,
    ),
}
SIMPLE_FRACTION = re.compile(r"\\frac\{(\w+)\}\{(\w+)\}")


def read_rtf(data: bytes, job: Job) -> Iterator[Block]:
    visible = RTF_HIDDEN.sub(b"", data[data.find(b"{") :])
    marked = RTF_RAISED.sub(rb"\\super\1 ^", visible)
    yield from read_office(marked, job)
    if rb"{\*\annotation" in data:
        yield warning("Its comments were not read.")


def workbook_warnings(archive: zipfile.ZipFile) -> Iterator[Block]:
    """Yield a warning for each thing in an XLSX that is not read."""
    if re.search(rb'<(?:\w+:)?sheet [^>]*state="(?:hidden|veryHidden)"', archive.read("xl/workbook.xml")):
        yield warning(HIDDEN_SHEETS)
    for name in archive.namelist():
        if not name.startswith("xl/worksheets/sheet"):
            continue
        sheet = archive.read(name)
        if re.search(rb'<c (?![^>]*t="str")[^>]*><f[^<]*</f>(?:<v ?/>|<v></v>)?</c>', sheet):
            yield warning(
                "Some formulas have no saved result, and read as empty. Open it in a spreadsheet and save it."
            )
        if re.search(rb'<(?:\w+:)?(?:row|col) [^>]*hidden="(?:1|true)"', sheet):
            yield warning(HIDDEN_CELLS)
    if any(name.startswith("xl/comments") for name in archive.namelist()):
        yield warning("Its comments on cells were not read.")


def read_office(data: bytes, job: Job) -> Iterator[Block]:
    try:
        kind = anydoc.format_from_bytes(data)
        document = anydoc.to_document(data, kind)
    except anydoc.EncryptedError as error:
        raise Unreadable("It is protected by a password. Save it without one.", code="encrypted") from error
    except anydoc.UnsupportedError as error:
        message = f"It is an archive or an Office file of a kind that this node cannot read. Save it as {READABLE}."
        raise Unreadable(message, code="unsupported_type") from error
    except anydoc.ResourceLimitError as error:
        raise Unreadable(f"It is too large to read ({error.limit}). Split it.", code="too_large_unpacked") from error
    except anydoc.ConvertError as error:
        raise Unreadable(f"The file is damaged or cut short ({error}).") from error
    if kind in CAVEATS:
        yield warning(CAVEATS[kind])
    elif kind_of(data[:HEAD_BYTES]) is Kind.OLD_OFFICE:
        for message, record in XLS_WARNINGS.items():
            if record.search(data):
                yield warning(message)
    sheet: dict[str, str] = {}
    for block in _blocks(document.blocks):
        if kind in ("xlsx", "ods") and block.part == Part.HEADING:
            sheet = {"sheet": block.text}
        yield from with_place([block], **sheet)
    yield from (Block(Part.NOTE, _text(note.blocks)) for note in document.notes)
    for asset in document.assets:
        yield from text_in_picture(asset.data, job)


def _blocks(blocks: Sequence[anydoc.Block]) -> Iterator[Block]:
    for block in blocks:
        if block.table:
            yield from table_blocks(_rows(block.table))
        elif block.list:
            for number, item in enumerate(block.list.items, start=block.list.start):
                usual_label = "-" if block.list.marker == "bullet" else f"{number}."
                label = item.marker_label or usual_label
                yield paragraph(f"{label} {_text(item.blocks)}")
        elif block.blocks:
            yield from _blocks(block.blocks)
        elif block.kind == "heading":
            yield heading(_line_text(block.content or []), block.level or 1)
        else:
            part = Part.CODE if block.kind == "code_block" else Part.PARAGRAPH
            yield Block(part, block.text or _line_text(block.content or []))


def _rows(table: anydoc.Table) -> list[list[str]]:
    """Return the text of a table's cells. A cell that is merged downward is repeated, so each row stands alone."""
    rows: list[list[str]] = []
    for slots in table.grid:
        row: list[str] = []
        rows.append(row)
        for column, slot in enumerate(slots):
            if slot.cell:
                row.append(_text(slot.cell.blocks))
            elif slot.origin_col == column:
                row.append(rows[slot.origin_row or 0][column])
            else:
                row.append("")
    return rows


def _text(blocks: Sequence[anydoc.Block]) -> str:
    return "\n".join(block.text for block in _blocks(blocks))


def _line_text(inlines: Sequence[anydoc.Inline]) -> str:
    pieces = []
    for is_struck, run in groupby(inlines, key=lambda inline: bool(inline.style and inline.style.strike)):
        text = "".join(map(_inline_text, run))
        pieces.append(mark_struck(text) if is_struck else text)
    return "".join(pieces).strip()


def _inline_text(inline: anydoc.Inline) -> str:
    if inline.kind == "math":
        return SIMPLE_FRACTION.sub(r"\1/\2", inline.text or "")
    text = inline.text or inline.alt
    if text:
        return text
    if inline.kind == "line_break":
        return "\n"
    if inline.kind == "checkbox":
        return "[x] " if inline.checked else "[ ] "
    return _line_text(inline.content or [])

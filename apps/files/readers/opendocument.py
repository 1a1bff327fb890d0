"""OpenDocument files. anydoc reads them, once what it would misread has been marked or taken out."""

import html
import io
import re
import zipfile
from collections.abc import Iterator

from apps.files.readers.base import Block, Job, Part, warning
from apps.files.readers.office import HIDDEN_SHEETS, read_office

TEXT_STYLE = re.compile(rb'<style:style [^>]*?style:name="([^"]+)"[^>]*>\s*<style:text-properties([^>]*)>')
SPAN = re.compile(rb'(<text:span text:style-name="([^"]+)">)([^<]*)')
HIDING_STYLE = re.compile(rb'<style:style [^>]*?style:name="([^"]+)"[^>]*>\s*<[^>]* table:display="false"')
SHEET = re.compile(rb'<table:table [^>]*?table:style-name="([^"]+)".*?</table:table>', re.DOTALL)
# Left in place, a comment would run into its sentence, with its author and its date.
COMMENT = re.compile(rb"<office:annotation[ >].*?</office:annotation>", re.DOTALL)
AUTHOR = re.compile(r"<dc:creator>([^<]+)")
UNFILLED_FIELD = re.compile(rb"(<text:page-number[^<>]*>)&lt;[^<]*")


def read_opendocument(archive: zipfile.ZipFile, job: Job) -> Iterator[Block]:
    content = archive.read("content.xml")
    hiding_styles = set(HIDING_STYLE.findall(content))
    if hiding_styles:
        visible = SHEET.sub(lambda sheet: b"" if sheet[1] in hiding_styles else sheet[0], content)
        if visible != content:
            yield warning(HIDDEN_SHEETS)
        content = visible
    without_comments = COMMENT.sub(b"", content)
    marked = _with_spans_marked(UNFILLED_FIELD.sub(rb"\1", without_comments))
    output = io.BytesIO()
    with zipfile.ZipFile(output, "w") as copy:
        for name in archive.namelist():
            copy.writestr(name, marked if name == "content.xml" else archive.read(name))
    yield from read_office(output.getvalue(), job)
    for comment in COMMENT.findall(content):
        note = _comment_as_note(comment)
        if note:
            yield note
    if b"<draw:object" in content:
        yield warning("Its embedded formulas and charts were not read.")


def _with_spans_marked(content: bytes) -> bytes:
    """Return the content without its hidden text, and with ^ before each raised number."""
    properties_by_style = dict(TEXT_STYLE.findall(content))

    def mark(span: re.Match[bytes]) -> bytes:
        opening_tag, style, text = span.groups()
        properties = properties_by_style.get(style, b"")
        if b'text:display="none"' in properties:
            return opening_tag
        if re.search(rb'text-position="(super|[1-9])', properties) and re.match(rb"[-+0-9]", text):
            return opening_tag + b"^" + text
        return opening_tag + text

    return SPAN.sub(mark, content)


def _comment_as_note(comment: bytes) -> Block | None:
    head, opening, body = comment.decode(errors="replace").partition("<text:p")
    spaced = re.sub(r"</text:p>|<text:(?:s|tab|line-break)\b[^<>]*>", " ", opening + body)
    words = re.sub(r"<[^<>]*>", "", spaced).strip()
    if not words:
        return None
    author = AUTHOR.search(head)
    label = f"Comment by {author[1]}" if author else "Comment"
    return Block(Part.NOTE, html.unescape(f"{label}: {words}"))

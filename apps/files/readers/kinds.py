"""What a file is, by its content."""

import re
from enum import StrEnum

from apps.files.readers.base import Unreadable
from apps.files.readers.decoding import marked_encoding

HEAD_BYTES = 4096
READABLE = "PDF, an Office or OpenDocument file, a picture, HTML or text"


class Kind(StrEnum):
    """A kind of file, whose value is the media type that the original is served as.

    Markup is served as plain text, so that it never runs.
    """

    PDF = "application/pdf"
    PNG = "image/png"
    JPEG = "image/jpeg"
    WEBP = "image/webp"
    TIFF = "image/tiff"
    GIF = "image/gif"
    BMP = "image/bmp"
    HEIC = "image/heic"
    ZIP = "application/zip"
    OLD_OFFICE = "application/x-ole-storage"
    RTF = "application/rtf"
    TEXT = "text/plain"


SIGNATURES = {
    # Some writers put a few bytes of their own before a PDF's header.
    rb"\s*%PDF-[12]\.\d\s*[\r\n%]": Kind.PDF,
    rb"(?:[^\n]{0,1000}?|.{0,1000}?\r\n\r\n)%PDF-[12]\.\d\s*[\r\n%].*\d obj": Kind.PDF,
    rb"\x89PNG\r\n": Kind.PNG,
    rb"\xff\xd8\xff": Kind.JPEG,
    rb"RIFF....WEBP": Kind.WEBP,
    rb"II[*+]\x00|MM\x00[*+]": Kind.TIFF,
    rb"GIF8[79]a": Kind.GIF,
    rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\x00\x00\x00": Kind.BMP,
    rb"....ftyp(?:hei|hev|mif|msf|avi)": Kind.HEIC,
    rb"PK\x03\x04": Kind.ZIP,
    rb"\xd0\xcf\x11\xe0": Kind.OLD_OFFICE,
    rb"(?:\xef\xbb\xbf)?\s*\{\\rtf": Kind.RTF,
}
# The types of ZIP files, by the folder that their content is in.
OFFICE_TYPE = "application/vnd.openxmlformats-officedocument"
ZIPPED_TYPES = {
    "word": f"{OFFICE_TYPE}.wordprocessingml.document",
    "xl": f"{OFFICE_TYPE}.spreadsheetml.sheet",
    "ppt": f"{OFFICE_TYPE}.presentationml.presentation",
}
CONTROLS = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")


def kind_of(head: bytes) -> Kind:
    """Return the kind of a file by its first bytes, or refuse a file that no reader takes."""
    if not head:
        raise Unreadable("The file is empty.", code="empty_file")
    for signature, kind in SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return kind
    if head.startswith(b"\x1f\x8b"):
        raise Unreadable("It is a gzip archive. Unpack it first.", code="unsupported_type")
    if not marked_encoding(head):
        refuse_binary(head.decode("latin-1"))
    return Kind.TEXT


def refuse_binary(text: str) -> None:
    """Raise Unreadable if the text has too many control characters to be text."""
    _, control_count = CONTROLS.subn("", text)
    if control_count > max(2, len(text) // 25):
        message = f"It is binary data of a kind that this node cannot read. Save it as {READABLE}."
        raise Unreadable(message, code="unsupported_type")

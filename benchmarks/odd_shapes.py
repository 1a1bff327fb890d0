"""Input within the limits, in the shapes that take a careless parser quadratic time."""

import io
import tempfile
import timeit
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from apps.common.terminal import render_table
from apps.files.extraction import job_for
from apps.files.readers.files import read_blocks
from apps.files.records.files import read_records

SMALL = 300_000
LARGE = 3_000_000


def read_document(content: bytes) -> None:
    with tempfile.NamedTemporaryFile() as file:
        Path(file.name).write_bytes(content)
        list(read_blocks(job_for(Path(file.name), "file", "", None)))


def read_table(content: bytes) -> None:
    list(read_records(io.BytesIO(content), "csv", encoding=None, text_column="text").records)


def one_long_tag(size: int) -> bytes:
    output = io.BytesIO()
    with zipfile.ZipFile(output, "w") as archive:
        archive.writestr("word/document.xml", f'<document a="{"x" * size}"/>')
    return output.getvalue()


SHAPES: dict[str, tuple[Callable[[int], bytes], Callable[[bytes], None]]] = {
    "HTML tags that never close": (lambda size: b"<html>" + b"<a " * (size // 3), read_document),
    "One run of combining marks": (lambda size: ("x" + "\u0301\u0323" * (size // 4)).encode(), read_document),
    "One long tag in a DOCX": (one_long_tag, read_document),
    "A very wide CSV header": (lambda size: b"text" + b"".join(b",%07d" % n for n in range(size // 8)), read_table),
}


def growth_table() -> str:
    """Time each shape at two sizes, and return the table."""
    rows = []
    for name, (make, read) in SHAPES.items():
        small, large = (min(timeit.repeat(partial(read, make(size)), number=1, repeat=3)) for size in (SMALL, LARGE))
        rows.append([name, f"{small:.3f}", f"{large:.3f}", f"{large / small:.1f}"])
    return render_table(["Shape", f"Seconds, {SMALL:,} bytes", "Ten times that", "Ratio (quadratic: 100)"], rows)

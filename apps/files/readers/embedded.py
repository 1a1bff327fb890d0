"""Pictures, charts and diagrams inside a document."""

import io
from collections.abc import Iterator, Mapping
from functools import lru_cache
from xml.etree.ElementTree import Element
from zipfile import ZipFile

from apps.files.readers.archives import read_xml
from apps.files.readers.base import Block, Job, Part, Unreadable, paragraph, warning
from apps.files.readers.office_text import find_visible, text_of
from apps.files.readers.tables import table_blocks

# Smaller pictures are icons and rules.
MIN_WIDTH = 150
MIN_HEIGHT = 30


@lru_cache(maxsize=32)
def text_in_picture(data: bytes, job: Job) -> tuple[Block, ...]:
    """Return the blocks that OCR finds in a picture. They are cached, since a logo may be on every slide."""
    from apps.files.readers.pictures import opened_picture, read_frame

    try:
        with opened_picture(io.BytesIO(data)) as picture:
            if picture.width < MIN_WIDTH or picture.height < MIN_HEIGHT:
                return ()
            return tuple(block for block in read_frame(picture, job) if block.part != Part.PICTURE)
    except Unreadable:
        return (warning("A picture or drawing in it could not be read."),)


def read_embedded(element: Element, links: Mapping[str, str], archive: ZipFile, job: Job) -> Iterator[Block]:
    """Yield the text of the pictures, charts and diagrams below an element, and a warning for any other object."""
    for reference in find_visible(element, "blip", "imagedata", "chart", "relIds", "OLEObject", "oleObj"):
        link_id = reference.get("embed") or reference.get("dm") or reference.get("r:id") or ""
        part = links.get(link_id)
        if part is None:
            continue
        if reference.tag in ("blip", "imagedata"):
            yield from text_in_picture(archive.read(part), job)
        elif reference.tag == "chart":
            yield from _read_chart(read_xml(archive, part))
        elif reference.tag == "relIds":
            diagram = read_xml(archive, part)
            yield paragraph("\n".join(text_of(line, {}) for line in diagram.iter("p")))
        else:
            yield warning(f"The embedded object {part.rpartition('/')[2]} was not read.")


def _read_chart(chart: Element) -> Iterator[Block]:
    """Yield a chart's title, and a table of the numbers that it draws."""

    def points(series: Element, name: str) -> dict[str, str]:
        return {point.get("idx", ""): point.findtext("v", "") for point in series.iterfind(f"{name}//pt")}

    yield paragraph(" ".join(text_of(title, {}) for title in chart.iter("title")))
    all_series = list(chart.iter("ser"))
    if not all_series:
        return
    columns = [points(series, "val") or points(series, "yVal") for series in all_series]
    labels = points(all_series[0], "cat") or points(all_series[0], "xVal")
    rows = [["Chart", *(series.findtext("tx//v", "Value") for series in all_series)]]
    for index in columns[0]:
        values = [column.get(index, "") for column in columns]
        rows.append([labels.get(index, index), *values])
    yield from table_blocks(rows)

"""What was read from a file, in its order and a page at a time."""

from typing import NamedTuple
from uuid import UUID

from apps.common import ids
from apps.common.sql import Sql, all_of
from apps.files.lookup import admitted_upload
from apps.files.models import Upload
from apps.keys import actions
from apps.keys.callers import Caller
from apps.keys.gate import Space
from apps.memory.records import records_of
from apps.memory.results import Row, select_rows
from apps.memory.schemas.replies import Record
from apps.memory.selection import CURRENT, ENTRIES, LIVE

PASSAGES_A_PAGE = 40
PASSAGES_BEFORE_FOUND = 8
PLACE = "coalesce(memory_entry.position, memory_entry.id)"


class PassagePage(NamedTuple):
    upload: Upload
    space: Space
    passages: list[Record]
    has_earlier: bool
    has_later: bool
    # The place of the passage that was asked for. A correction has the place of what it corrects.
    found: int | None


def read_passages(
    caller: Caller, upload_id: UUID, *, after: int = 0, before: int | None = None, at: str = ""
) -> PassagePage:
    """Return the passages that come after a place, or before one, or around the entry whose id is `at`."""
    upload, space = admitted_upload(caller, actions.DOWNLOAD_FILE, upload_id)
    entry = upload.passages.filter(pk=ids.primary_key(ids.ENTRY, at)).first() if at else None
    if entry is not None:
        start, wanted_earlier = entry.place, PASSAGES_BEFORE_FOUND
    elif before is not None:
        start, wanted_earlier = before, PASSAGES_A_PAGE
    else:
        start, wanted_earlier = after + 1, 0
    earlier = _rows(upload, Sql(f"{PLACE} < %s", (start,)), "DESC", wanted_earlier + 1)
    shown = earlier[:wanted_earlier][::-1]
    wanted_later = PASSAGES_A_PAGE - len(shown)
    later = _rows(upload, Sql(f"{PLACE} >= %s", (start,)), "ASC", wanted_later + 1)
    return PassagePage(
        upload,
        space,
        records_of(shown + later[:wanted_later]),
        has_earlier=len(earlier) > wanted_earlier,
        has_later=len(later) > wanted_later,
        found=entry.place if entry else None,
    )


def _rows(upload: Upload, side: Sql, direction: str, limit: int) -> list[Row]:
    condition = all_of([Sql("memory_entry.upload_id = %s", (upload.pk,)), side, LIVE, CURRENT])
    source = Sql(f"{ENTRIES} WHERE {condition.text}", condition.params)
    return select_rows(source, f"ORDER BY {PLACE} {direction} LIMIT {limit}")

"""An export as a file that is downloaded, from the API or from a page."""

from collections.abc import Iterator

from django.http import StreamingHttpResponse
from django.utils.http import content_disposition_header

from apps.common.http import NO_STORE

JSON_LINES = "application/x-ndjson"


def export_reply(name: str, lines: Iterator[str]) -> StreamingHttpResponse:
    headers = {**NO_STORE, "Content-Disposition": content_disposition_header(True, f"{name}.jsonl")}
    return StreamingHttpResponse(lines, content_type=JSON_LINES, headers=headers)

"""Reading the multipart form that an upload comes in."""

from typing import Any

from django.core.exceptions import SuspiciousOperation
from django.http import HttpRequest, UnreadablePostError
from django.http.multipartparser import MultiPartParserError

from apps.protocol.errors import Unavailable, Unparsable


def upload_form(request: HttpRequest) -> tuple[list[Any], dict[str, str]]:
    """Return the request's files, and the fields that were filled in."""
    try:
        files = request.FILES.getlist("file")
        fields = {name: value for name, value in request.POST.dict().items() if value}
        return files, fields
    except (MultiPartParserError, SuspiciousOperation, UnreadablePostError) as error:
        raise Unparsable(f"The multipart body cannot be read: {error}", code="invalid_multipart") from error
    except OSError as error:
        raise Unavailable(f"The file could not be received: {error.strerror}.", code="storage_unavailable") from error

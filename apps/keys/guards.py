from django.http import HttpRequest

from apps.common.http import json_body
from apps.keys.callers import Caller
from apps.protocol.errors import NotAuthenticated


def identify(request: HttpRequest) -> Caller:
    if "Authorization" in request.headers or "signature" in json_body(request):
        raise NotAuthenticated("This node has no credentials to check yours against.")
    return Caller(cross_site=request.headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin"))

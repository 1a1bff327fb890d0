"""The front page: adding files and searching."""

from typing import Any
from uuid import UUID

from django.conf import settings
from django.contrib import messages
from django.core.files.base import ContentFile
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_POST, require_safe
from pydantic import BaseModel

from apps.common.inputs import parse_input
from apps.files.forms import upload_form
from apps.files.models import Upload
from apps.files.pinning.orders import is_pinning_on
from apps.files.schemas import UploadOptions
from apps.files.services.reading import get_upload, get_uploads, list_uploads
from apps.files.services.uploads import accept_upload
from apps.keys import actions, gate
from apps.keys.api.identity import browser_caller
from apps.keys.callers import Caller
from apps.keys.gate import Space
from apps.keys.schemas import NamespaceClaim
from apps.keys.services.namespaces import list_namespaces
from apps.memory.fates import fate_in
from apps.memory.records import for_templates
from apps.memory.schemas.requests import SearchRequest
from apps.memory.search.reranking import LIKELY_ANSWER
from apps.memory.services.searching import search
from apps.playground.addresses import claim_in_address, home_url
from apps.playground.frame import render_in_space
from apps.protocol.errors import EngramError, InvalidInput
from apps.protocol.trust import TrustTier

RECENT_UPLOADS = 12
LISTED_NAMESPACES = 200
# The price of a pin moves a little between the page and the signing.
PRICE_MARGIN_PERCENT = 10


class Within(BaseModel):
    file: UUID | None = None


@require_safe
@never_cache
def home(request: HttpRequest, name: str = "") -> HttpResponse:
    caller = browser_caller(request)
    if caller.is_anonymous and not gate.space_of(caller, None).allows(actions.READ):
        return redirect("sign-in")
    claim = NamespaceClaim(namespace=name) if name else claim_in_address(request)
    space = gate.admit(caller, actions.READ, claim)
    recent = _own_recent_uploads(space, claim)
    context = {
        **space_context(space),
        "can_write": space.allows(actions.UPLOAD),
        "pinning_is_on": is_pinning_on(),
        "uploads": recent,
        "is_busy": any(map(_is_busy, recent)),
        "max_upload_bytes": settings.ENGRAM_MAX_UPLOAD_BYTES,
        "price_margin_percent": PRICE_MARGIN_PERCENT,
        "tiers": list(TrustTier)[1:],
        "within": _file_in_address(request, caller),
        "q": request.GET.get("q", "").strip(),
        "min_trust_tier": request.GET.get("min_trust_tier", ""),
    }
    context.update(_results(caller, claim, context))
    return render_in_space(request, space, "playground/home.html", context, tab="memories")


def space_context(space: Space) -> dict[str, Any]:
    """Return what every page of a space shows: its name, the others to choose from, and what its buttons do."""
    caller = space.caller
    namespaces = [space.namespace] if space.namespace else []
    if gate.allows(caller, actions.LIST_NAMESPACES):
        namespaces = list(list_namespaces(caller).order_by("name")[:LISTED_NAMESPACES])
    may_pin = gate.allows(caller, actions.SPEND_ON_PINS) and not space.is_reviewed
    return {
        "caller": caller,
        "namespace": space.namespace,
        "namespaces": namespaces,
        "can_pin": is_pinning_on() and space.is_open and may_pin,
        "can_reread": space.allows(actions.REREAD_FILE),
        "is_reviewed": space.is_reviewed,
        "fate": fate_in(space),
    }


def _file_in_address(request: HttpRequest, caller: Caller) -> Upload | None:
    chosen = parse_input(Within, {"file": request.GET.get("file") or None}).file
    return get_upload(caller, chosen) if chosen else None


def _own_recent_uploads(space: Space, claim: NamespaceClaim) -> list[Upload]:
    # A guard may keep this caller from files, but not from searching.
    if not space.allows(actions.READ_FILES):
        return []
    uploads, _ = list_uploads(space.caller, claim)
    return list(uploads.filter(writer=space.caller.principal)[:RECENT_UPLOADS])


def _is_busy(upload: Upload) -> bool:
    pin = upload.pin_or_none
    return upload.is_unfinished or (pin is not None and pin.is_under_way)


def _results(caller: Caller, claim: NamespaceClaim, form: dict[str, Any]) -> dict[str, Any]:
    if not form["q"]:
        return {}
    fields = {"query": form["q"], "min_trust_tier": form["min_trust_tier"] or None, "context": 2}
    if claim.names_a_namespace:
        fields["namespaces"] = [claim.namespace]
    if form["within"]:
        fields["filter"] = {"$thread": {"$prefix": form["within"].thread}, "$writer": form["within"].writer}
    try:
        found = search(caller, parse_input(SearchRequest, fields)).results
    except InvalidInput as error:
        return {"search_error": error.message}
    uploads: dict[Any, Upload] = {}
    if gate.allows(caller, actions.READ_FILES):
        uploads = get_uploads(caller, {hit.row.upload_id for hit in found if hit.row.upload_id})
    results = [
        {
            **shown,
            "upload": uploads.get(hit.row.upload_id),
            "before": list(map(dict, hit.before or [])),
            "after": list(map(dict, hit.after or [])),
        }
        for hit, shown in zip(found, for_templates(found), strict=True)
    ]
    is_doubtful = all(hit.relevance is not None and hit.relevance < LIKELY_ANSWER for hit in found)
    return {"results": results, "is_doubtful": is_doubtful}


@require_POST
def add(request: HttpRequest) -> HttpResponse:
    """Take files and text from a browser without scripts. With them, each file goes to /v1/uploads."""
    caller = browser_caller(request)
    files, fields = upload_form(request)
    text = fields.get("text", "")
    if text.strip():
        files.append(ContentFile(text.replace("\r\n", "\n").encode(), "Pasted text.txt"))
    if not files:
        messages.error(request, "Choose a file or paste some text first.")
    for file in files:
        try:
            accept_upload(caller, file, parse_input(UploadOptions, {**fields, "pin": False}))
        except EngramError as error:
            messages.error(request, f"{file.name}: {error.message}")
    return redirect(home_url(fields.get("namespace")))

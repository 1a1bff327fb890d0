"""The front page, and the page of one memory."""

from typing import Any
from urllib.parse import urlencode

from django.conf import settings
from django.contrib import messages
from django.core.files.base import ContentFile
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_POST, require_safe

from apps.common.inputs import parse_input
from apps.keys import access
from apps.keys.callers import Caller
from apps.keys.guards import pass_guard, visitor
from apps.keys.identity import browser_caller
from apps.keys.models import Namespace, Right, Visibility
from apps.memory import reading, verifying
from apps.memory.arweave.pinning import pin_info
from apps.memory.deleting import deletable
from apps.memory.inputs import SearchInput
from apps.memory.models import Memory
from apps.memory.scheme import cid_scheme
from apps.memory.search.service import search
from apps.memory.uploads.forms import upload_form
from apps.memory.uploads.models import Passage, Upload
from apps.memory.uploads.services import UploadOptions, accept_upload, find_upload
from apps.protocol.errors import EngramError, Forbidden, InvalidInput, NotFound
from apps.protocol.trust import TrustTier

RECENT_UPLOADS = 12
LISTED_NAMESPACES = 200
# The price of a pin moves a little between the page and the signing.
PRICE_MARGIN_PERCENT = 10


def home_url(namespace: Namespace | str | None) -> str:
    return f"/?{urlencode({'namespace': str(namespace)})}" if namespace else "/"


def readable_space(request: HttpRequest, caller: Caller) -> access.Space:
    claim = parse_input(access.NamespaceClaim, {"namespace": request.GET.get("namespace") or None})
    return access.open_space(caller, claim, Right.READ)


@require_safe
@never_cache
def home(request: HttpRequest) -> HttpResponse:
    caller = browser_caller(request)
    if caller.is_anonymous and (settings.ENGRAM_ANONYMOUS == "none" or settings.ENGRAM_GUARDS["query"] != "any"):
        return redirect("sign-in")
    space = readable_space(request, pass_guard(caller, "query"))
    uploads = Upload.objects.filter(namespace=space.namespace, writer=caller.principal).select_related("pin")
    recent = list(uploads.order_by("-created_at")[:RECENT_UPLOADS])
    is_public = space.namespace is None or space.namespace.visibility == Visibility.PUBLISHED
    context = {
        "caller": caller,
        "namespace": space.namespace,
        "namespaces": access.readable_namespaces(caller).order_by("name")[:LISTED_NAMESPACES],
        # Arriving by a link from another site does not make this page's own requests cross-site.
        "can_write": space.right >= Right.WRITE or (not space.namespace and settings.ENGRAM_ANONYMOUS == "write"),
        "pinning_is_on": settings.ENGRAM_ARWEAVE_WALLET is not None,
        "can_pin": settings.ENGRAM_ARWEAVE_WALLET is not None and caller.can_pin and is_public,
        "uploads": recent,
        "is_busy": any(upload.is_unfinished or _is_pinning(upload) for upload in recent),
        "max_upload_bytes": settings.ENGRAM_MAX_UPLOAD_BYTES,
        "price_margin_percent": PRICE_MARGIN_PERCENT,
        "tiers": list(TrustTier)[1:],
        "q": request.GET.get("q", "").strip(),
        "min_trust_tier": request.GET.get("min_trust_tier", ""),
    }
    return render(request, "playground/home.html", {**context, **_results(context, space.namespace)})


def _is_pinning(upload: Upload) -> bool:
    return (pin := pin_info(upload)) is not None and pin["state"] not in ("pinned", "failed")


def _results(form: dict[str, Any], namespace: Namespace | None) -> dict[str, Any]:
    if not form["q"]:
        return {}
    try:
        query = parse_input(
            SearchInput, {"query_text": form["q"], "mode": "hybrid", "min_trust_tier": form["min_trust_tier"] or None}
        )
        return {"results": search(query, namespace=namespace).results}
    except InvalidInput as error:
        return {"search_error": error.message}


@require_POST
def add(request: HttpRequest) -> HttpResponse:
    """For a browser without scripts. With them, each file goes to /v1/uploads."""
    caller = visitor(request, "ingest")
    files, fields = upload_form(request)
    if (text := fields.get("text", "")).strip():
        files.append(ContentFile(text.replace("\r\n", "\n").encode(), "Pasted text.txt"))
    if not files:
        messages.error(request, "Choose a file or paste some text first.")
    for file in files:
        try:
            accept_upload(caller, file, parse_input(UploadOptions, {**fields, "pin": False}))
        except EngramError as error:
            messages.error(request, f"{file.name}: {error.message}")
    return redirect(home_url(fields.get("namespace")))


@require_safe
@never_cache
def memory_page(request: HttpRequest, cid: str) -> HttpResponse:
    caller = visitor(request, "query")
    space = readable_space(request, caller)
    memory = reading.find_memory(cid, space.namespace)
    # Through the passage, not the metadata: anyone can write any content CID or Arweave id into that.
    passage = Passage.objects.filter(memory=memory).select_related("upload__pin").order_by("upload__pin", "pk").first()
    upload = passage.upload if passage else None
    context = {
        "caller": caller,
        "record": reading.whole_record(memory),
        "upload": upload,
        "pin": upload and pin_info(upload),
        # Kept through Verify, for the link back to the results.
        "search": {name: request.GET[name] for name in ("namespace", "q", "min_trust_tier") if name in request.GET},
        "can_delete": deletable(Memory.objects.filter(pk=memory.pk), caller, space).exists(),
        "can_delete_file": upload and _may_change(caller, upload),
        "pinning_is_on": settings.ENGRAM_ARWEAVE_WALLET is not None,
    }
    if "verify" in request.GET:
        checks = _checks(memory, upload)
        context.update(checks=checks, is_verified=all(check.passed for check in checks))
    return render(request, "playground/memory.html", context)


def _may_change(caller: Caller, upload: Upload) -> bool:
    try:
        find_upload(caller, upload.pk, to_change=True)
    except (Forbidden, NotFound):
        return False
    return True


def _checks(memory: Memory, upload: Upload | None) -> list[verifying.Check]:
    checks = [verifying.check_cid(memory, cid_scheme())]
    if memory.text is not None:
        checks += [verifying.check_text(memory), verifying.check_text_embeds(memory)]
    return checks + ([verifying.check_original(upload)] if upload else [])

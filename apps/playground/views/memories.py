"""The page of one memory, and what its buttons do."""

from contextlib import suppress
from typing import Any

from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_POST, require_safe
from pydantic import BaseModel, Field

from apps.common.http import json_reply, reply_fields
from apps.common.inputs import Input, Text, parse_input
from apps.files.models import Upload
from apps.files.pinning.orders import is_pinning_on
from apps.files.schemas import PinInfo
from apps.files.services.reading import get_uploads
from apps.files.verifying import check_original
from apps.keys import actions, gate
from apps.keys.api.identity import browser_caller
from apps.keys.callers import Caller
from apps.keys.models import Namespace
from apps.keys.schemas import NamespaceClaim
from apps.memory import verifying
from apps.memory.fates import fate_in, fate_without_review
from apps.memory.lookup import memory_of
from apps.memory.models import Memory
from apps.memory.records import for_templates, record_with_receipt, whole_record
from apps.memory.results import Row
from apps.memory.schemas.requests import Id, KeyName
from apps.memory.services import history, reading
from apps.memory.services.deleting import delete_by_cid, delete_by_id
from apps.memory.store.scheme import cid_schemes
from apps.memory.store.versions import VersionConflict
from apps.playground.addresses import claim_in_address, entry_url, home_url
from apps.protocol.constants import PUBLIC_SPACE
from apps.protocol.errors import EngramError, NotFound, Refusal


class EntryAddress(Input):
    """Which of a CID's entries a link means. Links of version 0.2.0 have a key and a writer in place of the id."""

    id: Id | None = None
    key: KeyName | None = None
    writer: Text | None = None


class Change(BaseModel):
    if_version: int = Field(ge=0, lt=2**31)
    if_id: Id | None = None
    text: str = ""


def _entry(request: HttpRequest, caller: Caller, cid: str) -> Row:
    address = parse_input(EntryAddress, {name: request.GET.get(name) or None for name in EntryAddress.model_fields})
    claim = claim_in_address(request)
    row = reading.get_by_cid(caller, claim, cid, id=address.id, key=address.key, writer=address.writer)
    names_holder = address.id is not None or address.writer is not None
    if row.namespace_id is None and not names_holder and row.writer != caller.principal:
        # Where several hold it in the public space, the caller's own entry is the one that it can change.
        with suppress(NotFound):
            return reading.get_by_cid(caller, claim, cid, key=address.key, writer=caller.principal)
    return row


def _own_copy_url(caller: Caller, row: Row) -> str | None:
    """Return the address of the caller's own entry for the same version. A search shows only the first holder's."""
    if row.writer == caller.principal:
        return None
    claim = NamespaceClaim(namespace=row.namespace or PUBLIC_SPACE)
    try:
        own = reading.get_by_cid(caller, claim, row.cid, key=row.key, version=row.version, writer=caller.principal)
    except NotFound:
        return None
    return _page_url(own)


def _page_url(row: Row) -> str:
    return entry_url("memory", {"cid": row.cid, "id": row.public_id, "namespace": row.namespace})


@require_safe
@never_cache
def memory_page(request: HttpRequest, cid: str) -> HttpResponse:
    caller = browser_caller(request)
    row = _entry(request, caller, cid)
    space = gate.space_of(caller, Namespace.named(row.namespace) if row.namespace else None)
    upload = None
    if row.upload_id and space.allows(actions.READ_FILES):
        upload = get_uploads(caller, [row.upload_id]).get(row.upload_id)
    [record] = for_templates([whole_record(row)])
    context: dict[str, Any] = {
        "caller": caller,
        "record": record,
        "own_copy_url": _own_copy_url(caller, row) if space.allows(actions.DELETE) else None,
        "upload": upload,
        "pin": PinInfo.model_validate(upload.pin) if upload and upload.pin_or_none else None,
        "history": history.get_history_panel(caller, row),
        # Kept through Verify, for the link back to the results.
        "search": {name: value for name, value in request.GET.items() if name != "verify"},
        "can_delete": space.allows(actions.DELETE, writer=row.writer),
        "can_delete_file": upload is not None and space.allows(actions.DELETE_FILE, writer=upload.writer),
        "fate": fate_in(space),
        "pinning_is_on": is_pinning_on(),
    }
    if "verify" in request.GET:
        checks = _checks(memory_of(row), upload)
        try:
            context["receipt"] = reply_fields(record_with_receipt(row))
            checks.append(verifying.check_against_log(row.id))
        except EngramError as error:
            checks.append(verifying.Check("Log", False, error.message))
        context.update(checks=checks, is_verified=all(check.passed for check in checks))
    return render(request, "playground/memory.html", context)


@require_safe
@never_cache
def download_receipt(request: HttpRequest, cid: str) -> HttpResponse:
    row = _entry(request, browser_caller(request), cid)
    disposition = f'attachment; filename="receipt-{row.cid.removeprefix("v1::")[:16]}.json"'
    return json_reply(record_with_receipt(row), headers={"Content-Disposition": disposition})


def _checks(memory: Memory, upload: Upload | None) -> list[verifying.Check]:
    checks = [verifying.check_cid(memory, cid_schemes())]
    if memory.text is not None:
        checks += [verifying.check_text(memory), verifying.check_text_embeds(memory)]
    if upload is not None:
        checks.append(check_original(upload))
    return checks


@require_POST
def delete_memory(request: HttpRequest, cid: str) -> HttpResponse:
    caller = browser_caller(request)
    claim = claim_in_address(request)
    if request.GET.get("id") or request.GET.get("key"):
        reply = delete_by_id(caller, claim, _entry(request, caller, cid).public_id)
    else:
        reply = delete_by_cid(caller, claim, cid, of_one_key=True)
    if reply.status == "pending":
        outcome = "Proposed to delete the memory."
    else:
        name = gate.with_default_namespace(caller, claim).namespace
        outcome = f"Deleted the memory. It {fate_without_review(Namespace.named(name) if name else None)}."
    messages.success(request, " ".join([outcome, *reply.warnings]))
    return redirect(home_url(claim.namespace))


@require_POST
def change_memory(request: HttpRequest, cid: str, *, brings_back: bool) -> HttpResponse:
    caller = browser_caller(request)
    change = parse_input(Change, request.POST.dict())
    row = _entry(request, caller, cid)
    try:
        if brings_back:
            stored = history.bring_back(caller, row, if_version=change.if_version, if_id=change.if_id)
        else:
            text = change.text.replace("\r\n", "\n")
            stored = history.correct(caller, row, text=text, if_version=change.if_version, if_id=change.if_id)
    except Refusal as error:
        why = "Someone changed it meanwhile." if isinstance(error, VersionConflict) else error.message
        page = {"heading": "Not saved", "error": EngramError(why, code=error.code), "unsaved": change.text}
        return render(request, "error.html", page, status=error.status)
    if stored.proposal is not None:
        messages.success(request, " ".join(["Proposed the change.", *stored.warnings]))
        return redirect(_page_url(row))
    outcome = f"Saved as version {stored.entry.version}." if stored.created else "Nothing has changed."
    messages.success(request, " ".join([outcome, *stored.warnings]))
    return redirect(entry_url("memory", {**stored.summary(), "namespace": row.namespace}))

"""The page of one memory, and what its buttons do."""

from contextlib import suppress
from typing import Any
from urllib.parse import urlencode

from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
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
from apps.keys.gate import Space
from apps.keys.models import Namespace
from apps.keys.schemas import NamespaceClaim
from apps.memory import verifying
from apps.memory.lookup import memory_of
from apps.memory.models import VectorMaker
from apps.memory.records import for_templates, record_with_receipt, whole_record
from apps.memory.results import Row
from apps.memory.schemas.requests import Id, KeyName, Lookup
from apps.memory.services import history, reading
from apps.memory.services.deleting import delete_by_cid, delete_by_id
from apps.memory.store.scheme import cid_schemes
from apps.memory.store.versions import VersionConflict
from apps.playground.addresses import claim_in_address, entry_url, space_url
from apps.playground.frame import render_in_space
from apps.playground.items import conversation_item, conversation_url, note_url, readable_key
from apps.playground.notes import WAITS, with_warnings
from apps.playground.templatetags.people import named
from apps.playground.views.deleting import report_deleted
from apps.protocol.constants import PUBLIC_SPACE
from apps.protocol.errors import EngramError, NotFound

SEARCH_FIELDS = ["q", "min_trust_tier", "file"]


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
    return note_url(own)


@require_safe
@never_cache
def memory_page(request: HttpRequest, cid: str) -> HttpResponse:
    caller = browser_caller(request)
    return _page(request, caller, _entry(request, caller, cid))


def _space_of(caller: Caller, row: Row) -> Space:
    return gate.space_of(caller, Namespace.named(row.namespace) if row.namespace else None)


def _page(request: HttpRequest, caller: Caller, row: Row, *, status: int = 200, **also: Any) -> HttpResponse:
    space = _space_of(caller, row)
    upload = None
    if row.upload_id and space.allows(actions.READ_FILES):
        upload = get_uploads(caller, [row.upload_id]).get(row.upload_id)
    [record] = for_templates([whole_record(row)])
    is_message = bool(row.thread) and not row.is_passage
    noun = "passage" if row.is_passage else "message" if is_message else "note"
    panel = history.get_history_panel(caller, row)
    context: dict[str, Any] = {
        **also,
        "record": record,
        "noun": noun,
        "heading": row.filename or readable_key(row) or noun.capitalize(),
        "conversation": conversation_item(row) if is_message else None,
        "conversation_url": conversation_url(row, at_message=True) if is_message else None,
        "own_copy_url": _own_copy_url(caller, row) if space.allows(actions.DELETE) else None,
        "upload": upload,
        "pin": PinInfo.model_validate(upload.pin) if upload and upload.pin_or_none else None,
        "history": panel,
        "can_edit": panel.can_correct and not row.superseded,
        "can_delete": space.allows(actions.DELETE, writer=row.writer),
        "search_url": _search_url(request, row),
        "pinning_is_on": is_pinning_on(),
    }
    if "verify" in request.GET:
        context |= _verification(row, upload)
    return render_in_space(request, space, "playground/memory.html", context, tab="memories", status=status)


def _search_url(request: HttpRequest, row: Row) -> str | None:
    """Return the address of the search that led here, if one did."""
    search = {name: request.GET[name] for name in SEARCH_FIELDS if request.GET.get(name)}
    return f"{space_url(row.namespace)}?{urlencode(search)}" if "q" in search else None


@require_safe
@never_cache
def download_receipt(request: HttpRequest, cid: str) -> HttpResponse:
    row = _entry(request, browser_caller(request), cid)
    disposition = f'attachment; filename="receipt-{row.cid.removeprefix("v1::")[:16]}.json"'
    return json_reply(record_with_receipt(row), headers={"Content-Disposition": disposition})


def _verification(row: Row, upload: Upload | None) -> dict[str, Any]:
    memory = memory_of(row)
    checks = [verifying.check_cid(memory, cid_schemes())]
    found: dict[str, Any] = {}
    if memory.text is not None:
        checks.append(verifying.check_text(memory))
        embeds = verifying.check_text_embeds(memory)
        # A writer may bring any vector. The text's hash and the log still show whether the text has been touched.
        if embeds.passed or row.vector == VectorMaker.COMPUTED:
            checks.append(embeds)
        else:
            found["remark"] = embeds
    if upload is not None:
        checks.append(check_original(upload))
    try:
        found["receipt"] = reply_fields(record_with_receipt(row))
        checks.append(verifying.check_against_log(row.id))
    except EngramError as error:
        checks.append(verifying.Check("Log", False, error.message))
    return {**found, "checks": checks, "is_verified": all(check.passed for check in checks)}


@require_POST
def delete_memory(request: HttpRequest, cid: str) -> HttpResponse:
    """Delete one version. If that is the current one, its writer's earlier versions go with it."""
    caller = browser_caller(request)
    claim = gate.with_default_namespace(caller, claim_in_address(request))
    if request.GET.get("id") or request.GET.get("key"):
        reply = delete_by_id(caller, claim, _entry(request, caller, cid).public_id)
    else:
        reply = delete_by_cid(caller, claim, cid, of_one_key=True)
    space = gate.space_of(caller, Namespace.named(claim.namespace) if claim.namespace else None)
    ended = reply.entries[-1]
    left = (
        [] if space.is_reviewed else reading.get_memories(caller, claim, Lookup(keys=[ended.key], writer=ended.writer))
    )
    if not left:
        report_deleted(request, space, "the memory")
        return redirect(space_url(space.namespace))
    row = left[0].row
    report_deleted(request, space, f"version {ended.version}")
    messages.warning(
        request, f"Version {row.version}, by {named(row.writer, row.writer_name)}, stays and can be found."
    )
    return redirect(note_url(row))


@require_POST
def change_memory(request: HttpRequest, cid: str, *, brings_back: bool) -> HttpResponse:
    caller = browser_caller(request)
    change = parse_input(Change, request.POST.dict())
    text = change.text.replace("\r\n", "\n")
    row = _entry(request, caller, cid)
    try:
        if brings_back:
            stored = history.bring_back(caller, row, if_version=change.if_version, if_id=change.if_id)
        else:
            stored = history.correct(caller, row, text=text, if_version=change.if_version, if_id=change.if_id)
    except VersionConflict as conflict:
        current = history.get_history_panel(caller, row).current
        latest = current["row"] if current else row
        if current and (latest.cid == row.cid if brings_back else latest.text == text):
            # The same form was sent twice, and the first has done it.
            messages.success(request, f"Saved as version {latest.version}.")
            return redirect(note_url(latest))
        problem = "It has changed since you opened it. Look at what it says now, and then try again."
        return _page(request, caller, latest, status=conflict.status, draft=text, problem=problem)
    except EngramError as error:
        problem = error.message if brings_back or text.strip() else "The text is empty."
        return _page(request, caller, row, status=error.status, draft=text, problem=problem)
    if stored.proposal is not None:
        messages.success(request, f"Proposed the change. {WAITS}")
        return redirect(note_url(row))
    outcome = f"Saved as version {stored.entry.version}." if stored.created else "Nothing has changed."
    messages.success(request, with_warnings(outcome, stored))
    return redirect(entry_url("memory", {**stored.summary(), "namespace": row.namespace}))

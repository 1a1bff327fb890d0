"""The Memories tab: searching, the list of everything, and writing a note."""

from datetime import datetime, timedelta
from typing import Any, Literal
from uuid import UUID

from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.utils import timezone
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_POST, require_safe
from pydantic import BaseModel

from apps.common.inputs import Text, parse_input
from apps.files.forms import upload_form
from apps.files.services.reading import get_upload
from apps.keys import actions, gate
from apps.keys.api.identity import browser_caller
from apps.keys.callers import Caller
from apps.keys.schemas import NAME, NamespaceClaim
from apps.playground.addresses import claim_in_address, space_url
from apps.playground.frame import render_in_space
from apps.playground.homes import home_address
from apps.playground.items import Kind
from apps.playground.notes import save_note
from apps.playground.searching import search_results, tiers_to_choose
from apps.playground.services.listing import Narrowing, list_items, list_writers
from apps.playground.templatetags.people import named
from apps.playground.views.uploads import add_each, add_files_context
from apps.protocol.errors import EngramError, InvalidInput

PERIODS = {
    "today": "Today",
    "week": "Past 7 days",
    "month": "Past 30 days",
    "year": "Past year",
    "older": "Over a year ago",
}
DAYS_BACK = {"today": 0, "week": 7, "month": 30, "year": 365, "older": 365}


class Asked(BaseModel):
    """What the tab's address says."""

    q: str = ""
    kind: Kind | None = None
    writer: Text | None = None
    time: Literal["today", "week", "month", "year", "older"] | None = None
    min_trust_tier: str = ""
    file: UUID | None = None
    after: str | None = None

    @property
    def narrowing(self) -> Narrowing:
        start = _start_of_day(DAYS_BACK[self.time]) if self.time else None
        if self.time == "older":
            return Narrowing(self.kind, self.writer, before=start)
        return Narrowing(self.kind, self.writer, since=start)


def _start_of_day(days_back: int) -> datetime:
    return timezone.localtime().replace(hour=0, minute=0, second=0, microsecond=0) - timedelta(days=days_back)


@require_safe
@never_cache
def home(request: HttpRequest, name: str = "") -> HttpResponse:
    caller = browser_caller(request)
    if caller.is_anonymous and not gate.space_of(caller, None).allows(actions.READ):
        return redirect("sign-in")
    if not (name or request.GET or caller.is_anonymous):
        return redirect(home_address(caller))
    return _memories_tab(request, caller, NamespaceClaim(namespace=name) if name else claim_in_address(request))


def _memories_tab(
    request: HttpRequest, caller: Caller, claim: NamespaceClaim, *, status: int = 200, **also: Any
) -> HttpResponse:
    writers, space = list_writers(caller, claim)
    given = request.GET.dict()
    asked = parse_input(Asked, {field: value.strip() for field, value in given.items() if value.strip()})
    within = get_upload(caller, asked.file) if asked.file else None
    if asked.writer:
        writers.setdefault(asked.writer, None)
    context = {
        **add_files_context(space),
        **also,
        "asked": asked,
        "q": asked.q,
        "within": within,
        "is_narrowed": asked.narrowing != Narrowing() or bool(asked.q and asked.min_trust_tier),
        "kinds": list(Kind),
        "periods": PERIODS,
        "writers": sorted(((named(*each), each[0]) for each in writers.items()), key=lambda each: each[0].casefold()),
        "tiers": tiers_to_choose(space),
        "can_write": space.allows(actions.STORE),
        "can_delete": space.allows(actions.DELETE),
        "can_delete_any": space.allows_for_others(actions.DELETE),
    }
    if asked.q:
        conditions = asked.narrowing.as_filter()
        if within:
            conditions = {"$and": [{"$thread": {"$prefix": within.thread}, "$writer": within.writer}], **conditions}
        try:
            context |= search_results(space, asked.q, conditions, min_trust_tier=asked.min_trust_tier)
        except InvalidInput as error:
            context["search_error"] = error.message
    elif not within:
        context["listing"] = list_items(caller, claim, asked.narrowing, after=asked.after)
    return render_in_space(request, space, "playground/home.html", context, tab="memories", status=status)


@require_POST
def write_note(request: HttpRequest, name: str) -> HttpResponse:
    caller, claim = browser_caller(request), NamespaceClaim(namespace=name)
    text = request.POST.get("text", "")
    # A write would create a namespace of this name, such as one that was deleted while the page was open.
    gate.admit(caller, actions.READ, claim)
    try:
        messages.success(request, save_note(caller, claim, text))
    except EngramError as error:
        problem = error.message if text.strip() else "The note is empty."
        return _memories_tab(request, caller, claim, status=error.status, draft=text, draft_problem=problem)
    return redirect(space_url(name))


@require_POST
def add(request: HttpRequest) -> HttpResponse:
    """Take the form of version 0.2.0, which has files and a text, and names its namespace in a field."""
    caller = browser_caller(request)
    files, fields = upload_form(request)
    text = fields.get("text", "")
    claim = parse_input(NamespaceClaim, {name: fields.get(name) or None for name in ("namespace", "namespace_key")})
    if text.strip():
        try:
            messages.success(request, save_note(caller, claim, text))
        except EngramError as error:
            messages.error(request, f"The note was not saved. {error.message}")
    elif not files:
        messages.error(request, "Choose a file or paste some text first.")
    add_each(request, caller, files, fields)
    return redirect(space_url(claim.namespace) if NAME.fullmatch(claim.namespace or "") else space_url(None))

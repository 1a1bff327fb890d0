"""Undoing one change, or all that a writer did since a time, after a preview."""

from collections import Counter
from datetime import datetime, timedelta
from typing import Any
from urllib.parse import urlencode

from django import forms
from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.utils import timezone
from django.utils.html import format_html
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_http_methods

from apps.changes.counting import start_of
from apps.changes.feed import has_acted
from apps.changes.reverting.steps import Outcomes
from apps.changes.schemas import Choice, Reverted, Skipped, SkipReason
from apps.changes.services.changes import PREVIEWED_CHANGES, Preview, preview_revert, revert_previewed
from apps.common.inputs import parse_input
from apps.keys import actions, gate
from apps.keys.api.identity import browser_caller
from apps.keys.callers import Caller
from apps.keys.gate import Space
from apps.keys.names import names_of
from apps.keys.schemas import NamespaceClaim
from apps.memory.selection import space_id
from apps.playground.activity.rows import reverted_rows, skipped_rows
from apps.playground.activity.wording import WHY_SKIPPED, counted
from apps.playground.addresses import space_url
from apps.playground.frame import render_in_space
from apps.protocol.errors import InvalidInput

PERIODS = {"hour": "Last hour", "today": "Today", "day": "Last 24 hours", "week": "Last 7 days", "all": "Everything"}
SPANS = {"hour": timedelta(hours=1), "day": timedelta(days=1), "week": timedelta(days=7)}
DEFAULT_PERIOD = "day"


class Since(forms.Form):
    """A writer, and a quick choice of a period or a time in the person's zone."""

    actor = forms.CharField(max_length=200)
    period = forms.ChoiceField(choices=list(PERIODS.items()), required=False)
    since = forms.DateTimeField(required=False)
    until = forms.DateTimeField(required=False)

    @property
    def chosen_period(self) -> str | None:
        return self.cleaned_data.get("period") or (None if self.data.get("since") else DEFAULT_PERIOD)

    def start(self) -> datetime | None:
        period = self.chosen_period
        if period is None:
            return self.cleaned_data.get("since")
        if period == "all":
            return None
        if period == "today":
            return start_of(timezone.localdate())
        return (timezone.now() - SPANS[period]).replace(second=0, microsecond=0)


@require_http_methods(["GET", "HEAD", "POST"])
@never_cache
def undo(request: HttpRequest, name: str) -> HttpResponse:
    caller, claim = browser_caller(request), NamespaceClaim(namespace=name)
    if request.method == "POST":
        return _confirm(request, caller, claim)
    status = 200
    context: dict[str, Any] = {}
    if "change" in request.GET:
        preview = preview_revert(caller, claim, request.GET["change"])
    else:
        preview, context = _preview_of_writer(request, caller, claim)
        status = 400 if context["form"].errors else 200
    reverted = [outcome for outcome in preview.outcomes if isinstance(outcome, Reverted)]
    skipped = [outcome for outcome in preview.outcomes if isinstance(outcome, Skipped)]
    blocked = [outcome for outcome in skipped if outcome.reason != SkipReason.UNCHANGED]
    change_ids = [change for outcome in reverted for change in outcome.changes]
    context |= {
        "reverted": reverted_rows(preview.space, reverted),
        "skipped": skipped_rows(blocked),
        "unchanged": len(skipped) - len(blocked),
        "change_ids": " ".join(change_ids),
        "changes": counted(len(change_ids), "change"),
        "preview": preview,
        "previewed_changes": f"{PREVIEWED_CHANGES:,}",
    }
    template = "playground/activity/undo.html"
    return render_in_space(request, preview.space, template, context, tab="activity", status=status)


def _preview_of_writer(request: HttpRequest, caller: Caller, claim: NamespaceClaim) -> tuple[Preview, dict[str, Any]]:
    form = Since(request.GET)
    if "actor" in form.errors:
        raise InvalidInput("Choose a change or a writer on the Activity page first.")
    actor, since = form.cleaned_data["actor"], form.start()
    context = {"form": form, "actor": actor, "periods": PERIODS}
    if form.errors:
        space = gate.admit(caller, actions.REVERT, claim)
        return Preview(space, [], None, []), context | {"actor_name": _name_in(space, actor)}
    choice = parse_input(Choice, {"actor": actor, "since": since, "until": form.cleaned_data["until"]})
    preview = preview_revert(caller, claim, choice, after=request.GET.get("after") or None)
    context["actor_name"] = _name_in(preview.space, actor)
    earlier = undo_query(actor, choice.since, choice.until, after=preview.next) if preview.next else ""
    return preview, context | {"since": since, "until": choice.until, "earlier": earlier}


def _name_in(space: Space, actor: str) -> str | None:
    return names_of([actor]).get(actor) if has_acted(space_id(space.namespace), actor) else None


def undo_query(actor: str, since: datetime | None, until: datetime | None, **also: str) -> str:
    period = {"since": since.isoformat()} if since else {"period": "all"}
    if until:
        period["until"] = until.isoformat()
    return urlencode({"actor": actor, **period, **also})


def _confirm(request: HttpRequest, caller: Caller, claim: NamespaceClaim) -> HttpResponse:
    began = timezone.now()
    outcomes = revert_previewed(caller, claim, request.POST.get("changes", "").split())
    reverted = [outcome for outcome in outcomes if isinstance(outcome, Reverted)]
    address = space_url(claim.namespace, "undo")
    if reverted:
        if len(reverted) == 1:
            query = urlencode({"change": reverted[0].change})
        else:
            query = undo_query(caller.principal, began, timezone.now())
        count = counted(sum(len(outcome.changes) for outcome in reverted), "change")
        messages.success(request, format_html('Undid {}. <a href="{}?{}">Take that back</a>', count, address, query))
    report_skipped(request, outcomes, "not undone")
    if request.POST.get("earlier"):
        return redirect(f"{address}?{request.POST['earlier']}")
    return redirect(space_url(claim.namespace, "activity"))


def report_skipped(request: HttpRequest, outcomes: Outcomes, fate: str) -> None:
    """Say how many were left alone for each reason."""
    for reason, count in Counter(each.reason for each in outcomes if isinstance(each, Skipped)).items():
        subject = f"{counted(count, 'item')} {'was' if count == 1 else 'were'}"
        if reason == SkipReason.UNCHANGED:
            messages.warning(request, f"{subject} already put back.")
        else:
            messages.error(request, f"{subject} {fate}. {'' if count == 1 else 'For each: '}{WHY_SKIPPED[reason]}")

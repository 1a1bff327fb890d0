"""Deleting what was selected, after a preview."""

from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.utils import timezone
from django.utils.html import format_html
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_http_methods
from pydantic import BaseModel

from apps.common.inputs import Moment, parse_input
from apps.keys.api.identity import browser_caller
from apps.keys.gate import Space
from apps.keys.schemas import NamespaceClaim
from apps.memory.fates import fate_in
from apps.playground.addresses import space_url
from apps.playground.frame import render_in_space
from apps.playground.services.discarding import Outcome, discard_items


class Confirmation(BaseModel):
    until: Moment


@require_http_methods(["GET", "HEAD", "POST"])
@never_cache
def delete_items(request: HttpRequest, name: str) -> HttpResponse:
    caller, claim = browser_caller(request), NamespaceClaim(namespace=name)
    if request.method == "POST":
        until = parse_input(Confirmation, request.POST.dict()).until
        space, outcomes = discard_items(caller, claim, request.POST.getlist("item"), until=until, dry_run=False)
        _report(request, space, outcomes)
        return redirect(space_url(name))
    now = timezone.now()
    space, outcomes = discard_items(caller, claim, request.GET.getlist("item"), until=now, dry_run=True)
    going = [outcome for outcome in outcomes if outcome.goes]
    context = {
        "going": going,
        "staying": [outcome for outcome in outcomes if not outcome.goes],
        "subject": _subject(going),
        "until": now.isoformat(),
    }
    return render_in_space(request, space, "playground/delete_items.html", context, tab="memories")


def _subject(outcomes: list[Outcome]) -> str:
    return f"“{outcomes[0].item.name}”" if len(outcomes) == 1 else f"{len(outcomes)} items"


def _report(request: HttpRequest, space: Space, outcomes: list[Outcome]) -> None:
    if not outcomes:
        messages.success(request, "That has been deleted already.")
    went = [outcome for outcome in outcomes if outcome.goes]
    if went:
        is_partial = any(outcome.remainder for outcome in went)
        report_deleted(request, space, f"part of {_subject(went)}" if is_partial else _subject(went), count=len(went))
    # Messages travel in a cookie, so those that say the same are joined.
    for reason in dict.fromkeys(outcome.remainder for outcome in went if outcome.remainder):
        some = [outcome for outcome in went if outcome.remainder == reason]
        messages.warning(request, f"{_subject(some)}: {reason}")
    for reason in dict.fromkeys(outcome.remark for outcome in outcomes if not outcome.goes):
        some = [outcome for outcome in outcomes if not outcome.goes and outcome.remark == reason]
        messages.error(request, f"Kept {_subject(some)}. {reason}")


def report_deleted(request: HttpRequest, space: Space, subject: str, *, count: int = 1) -> None:
    """Say what became of something that was deleted, with the way to the trash if it is there."""
    verb = "Proposed to delete" if space.is_reviewed else "Deleted"
    said = f"{verb} {subject}. {'It' if count == 1 else 'Each'} {fate_in(space)}."
    if space.has_trash and not space.is_reviewed:
        said = format_html('{} <a href="{}">Restore from the trash</a>', said, space_url(space.namespace, "trash"))
    messages.success(request, said)

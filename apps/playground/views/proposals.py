"""The proposals that wait in a namespace, and deciding on them."""

from collections import Counter
from typing import Any

from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_http_methods

from apps.changes.access import waiting_for
from apps.changes.services.proposals import approve_proposal, list_proposals, reject_proposal
from apps.common.inputs import parse_input
from apps.common.paging import PageQuery
from apps.keys import actions, gate
from apps.keys.api.identity import browser_caller
from apps.keys.gate import Space
from apps.keys.schemas import NamespaceClaim
from apps.playground.activity.rows import proposal_rows
from apps.playground.activity.wording import counted
from apps.playground.addresses import space_url
from apps.playground.frame import render_in_space
from apps.protocol.errors import Conflict, NotFound, RateLimited, Refusal, Unavailable

SHOWN_FIRST = 5
PROPOSALS_A_PAGE = 40
CONFLICT = "The memory or file has changed since it was proposed."


@require_http_methods(["GET", "HEAD", "POST"])
@never_cache
def proposals_page(request: HttpRequest, name: str) -> HttpResponse:
    claim = NamespaceClaim(namespace=name)
    space = gate.admit(browser_caller(request), actions.LIST_PROPOSALS, claim)
    if request.method == "POST":
        _decide(request, space, claim)
        stays = request.POST.get("from") == "proposals" and waiting_for(space).exists()
        return redirect(space_url(name, "proposals" if stays else "activity"))
    query = parse_input(PageQuery, {"limit": PROPOSALS_A_PAGE, "cursor": request.GET.get("after") or None})
    context = {"section": "proposals", **_listing(space, claim, query)}
    return render_in_space(request, space, "playground/activity/proposals.html", context, tab="activity")


def first_proposals(space: Space, claim: NamespaceClaim) -> dict[str, Any]:
    """Return the context for the few proposals that are shown above the changes."""
    if space.namespace is None or not space.allows(actions.LIST_PROPOSALS):
        return {}
    return _listing(space, claim, PageQuery(limit=SHOWN_FIRST, cursor=None))


def _listing(space: Space, claim: NamespaceClaim, query: PageQuery) -> dict[str, Any]:
    page = list_proposals(space.caller, claim, query)
    return {
        "proposals": proposal_rows(space, page.proposals),
        "more_proposals": page.cursor,
        "can_approve": space.allows(actions.APPROVE_PROPOSAL),
    }


def _decide(request: HttpRequest, space: Space, claim: NamespaceClaim) -> None:
    """Decide on the proposal that the button names, or on each ticked one alone, and say what became of them."""
    approves = "approve" in request.POST
    button = request.POST.get("approve" if approves else "reject")
    ticked = request.POST.getlist("proposal") if button == "selected" else [button]
    chosen = list(dict.fromkeys(filter(None, ticked)))
    if not chosen:
        messages.error(request, "Select at least one proposal first.")
    decide = approve_proposal if approves else reject_proposal
    decided = gone = 0
    problems: Counter[str] = Counter()
    for index, proposal_id in enumerate(chosen):
        try:
            decide(space.caller, claim, proposal_id)
            decided += 1
        except NotFound:
            gone += 1
        except (Conflict, Refusal) as error:
            problems[CONFLICT if error.code == "proposal_conflict" else error.message] += 1
        except (RateLimited, Unavailable) as error:
            problems[error.message] += len(chosen) - index
            break

    rejected = "Rejected" if space.allows(actions.APPROVE_PROPOSAL) else "Withdrew"
    if decided:
        messages.success(request, f"{'Approved' if approves else rejected} {counted(decided, 'proposal')}.")
    if gone:
        messages.warning(request, f"{counted(gone, 'proposal')} had already been decided.")
    for problem, count in problems.items():
        messages.error(request, f"{counted(count, 'proposal')} still {'waits' if count == 1 else 'wait'}. {problem}")

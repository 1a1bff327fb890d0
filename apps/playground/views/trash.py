"""The trash of a namespace: restoring from it, and erasing."""

from collections import Counter
from datetime import timedelta
from uuid import UUID

from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_POST, require_safe
from pydantic import BaseModel

from apps.changes.access import revertible_actors
from apps.changes.schemas import Reverted
from apps.changes.services.changes import revert_previewed
from apps.changes.services.trash import erase_file, erase_memory, list_trash
from apps.changes.trash import TrashItem
from apps.common.inputs import parse_input
from apps.keys import actions
from apps.keys.api.identity import browser_caller
from apps.keys.names import names_of
from apps.keys.schemas import NamespaceClaim
from apps.playground.activity.differences import difference
from apps.playground.activity.wording import name_in
from apps.playground.addresses import space_url
from apps.playground.frame import render_in_space
from apps.playground.views.undoing import report_skipped, undo_query
from apps.protocol.errors import Conflict, NotFound

ITEMS_A_PAGE = 40


class Item(BaseModel):
    file: UUID | None = None
    memory: str = ""


@require_safe
@never_cache
def trash_page(request: HttpRequest, name: str) -> HttpResponse:
    after = request.GET.get("after") or None
    claim = NamespaceClaim(namespace=name)
    space, items, cursor = list_trash(browser_caller(request), claim, after=after, limit=ITEMS_A_PAGE)
    actors = {item.actor for item in items}
    names, restorable = names_of(actors), revertible_actors(space, actors)
    days = space.named.effective_trash_days if space.has_trash else 0
    messages_by_delete = Counter((item.thread, item.time) for item in items if item.thread)
    rows = [
        {
            "item": item,
            "name": name_in(item.name),
            "actor_name": names.get(item.actor),
            "difference": difference(None, item.text),
            "erased_at": item.time + timedelta(days=days),
            "can_restore": item.change and item.actor in restorable,
            "whole_delete": _undo_of_delete(item) if messages_by_delete[item.thread, item.time] > 1 else None,
            "can_erase": space.allows(actions.ERASE_FILE if item.is_file else actions.ERASE),
        }
        for item in items
    ]
    context = {
        "section": "trash",
        "rows": rows,
        "days": days,
        "after": after,
        "next": cursor,
        "sees_trash": space.allows(actions.DELETE),
        "can_change_settings": space.allows(actions.CHANGE_NAMESPACE),
    }
    return render_in_space(request, space, "playground/activity/trash.html", context, tab="activity")


def _undo_of_delete(item: TrashItem) -> str:
    """Return the query that previews undoing the delete that took an item, whose changes all have one time."""
    return undo_query(item.actor, item.time, item.time + timedelta(microseconds=1))


@require_POST
def restore(request: HttpRequest, name: str) -> HttpResponse:
    claim = NamespaceClaim(namespace=name)
    outcomes = revert_previewed(browser_caller(request), claim, [request.POST.get("change", "")])
    for outcome in outcomes:
        if isinstance(outcome, Reverted):
            messages.success(request, f"Restored {name_in(outcome.key) or 'the memory'}.")
    report_skipped(request, outcomes, "not restored")
    return redirect(space_url(name, "trash"))


@require_POST
def erase(request: HttpRequest, name: str) -> HttpResponse:
    caller, claim = browser_caller(request), NamespaceClaim(namespace=name)
    item = parse_input(Item, request.POST.dict())
    try:
        if item.file:
            erase_file(caller, claim, item.file)
        else:
            erase_memory(caller, claim, item.memory)
        messages.success(request, "Erased for good.")
    except (NotFound, Conflict) as error:
        messages.error(request, error.message)
    return redirect(space_url(name, "trash"))

"""The page of what has changed in a space."""

from datetime import timedelta
from typing import Any

from django import forms
from django.http import HttpRequest, HttpResponse
from django.utils import timezone
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_safe

from apps.changes.access import changes_in, revertible_actors
from apps.changes.counting import COUNTED_CHANGES, start_of
from apps.changes.feed import has_acted
from apps.changes.schemas import FeedQuery
from apps.common.inputs import parse_input
from apps.keys import actions, gate
from apps.keys.api.identity import browser_caller
from apps.keys.names import names_of
from apps.keys.schemas import NamespaceClaim
from apps.memory.models import MAX_KEY_CHARS
from apps.memory.selection import space_id
from apps.playground.activity.chart import chart_of
from apps.playground.activity.rows import change_rows
from apps.playground.activity.wording import name_in
from apps.playground.frame import render_in_space
from apps.playground.views.proposals import first_proposals

CHANGES_A_PAGE = 40


class Filters(forms.Form):
    actor = forms.CharField(label="Writer", required=False, max_length=200)
    key = forms.CharField(label="Name", required=False, max_length=MAX_KEY_CHARS, strip=False)
    since = forms.DateField(label="From", required=False)
    until = forms.DateField(label="To", required=False)

    def clean(self) -> None:
        since, until = self.cleaned_data.get("since"), self.cleaned_data.get("until")
        if since and until and since > until:
            raise forms.ValidationError("The first day is later than the last.")

    def conditions(self) -> dict[str, Any]:
        """Return them as the feed takes them. Both days are included whole, in the person's zone."""
        given = {name: value for name, value in self.cleaned_data.items() if value}
        if "since" in given:
            given["since"] = start_of(given["since"])
        if "until" in given:
            given["until"] = start_of(given["until"]).replace(
                hour=23, minute=59, second=59, microsecond=999_999, fold=1
            )
        return given


@require_safe
@never_cache
def activity_page(request: HttpRequest, name: str) -> HttpResponse:
    claim = NamespaceClaim(namespace=name)
    space = gate.admit(browser_caller(request), actions.READ_CHANGES, claim)
    filters = Filters(request.GET)
    after = request.GET.get("after") or None
    page = None
    if filters.is_valid():
        paging = {"order": "newest", "after": after, "limit": CHANGES_A_PAGE}
        page = changes_in(space, parse_input(FeedQuery, filters.conditions() | paging))
    changes = page.changes if page else []
    actor, key = filters.cleaned_data.get("actor") or None, filters.cleaned_data.get("key")
    chart = None if after or key else chart_of(space_id(space.namespace), actor)

    actors = {change.actor for change in changes} | {line.actor for line in (chart.lines if chart else [])}
    if actor and actor not in actors and has_acted(space_id(space.namespace), actor):
        actors.add(actor)
    names = names_of(actors | {change.approved_by for change in changes if change.approved_by})
    if actor:
        actors.add(actor)
    undoable = revertible_actors(space, actors)
    context = {
        "section": "changes",
        "filters": filters,
        "is_filtered": filters.has_changed(),
        "actor": actor,
        "actor_name": names.get(actor or ""),
        "key": key,
        "key_is_unnamed": key and not name_in(key),
        "writers": sorted(((each, names.get(each)) for each in actors), key=lambda pair: (pair[1] or pair[0]).lower()),
        "undoable": undoable,
        "chart": chart,
        "lines": [(line, names.get(line.actor)) for line in chart.lines] if chart else [],
        "counted_changes": f"{COUNTED_CHANGES:,}",
        "rows": change_rows(space, changes, names, undoable),
        "today": timezone.localdate(),
        "yesterday": timezone.localdate() - timedelta(days=1),
        "after": after,
        "next": page.next if page and page.has_more else None,
    }
    if not (after or filters.has_changed()):
        context |= first_proposals(space, claim)
    template = "playground/activity/changes.html"
    return render_in_space(request, space, template, context, tab="activity", status=200 if page else 400)

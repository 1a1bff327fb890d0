from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any

from django.conf import settings
from django.db.models import Sum
from django.db.models.functions import TruncMinute
from django.http import HttpRequest
from django.utils import timezone

from apps.common.charts import Chart, line_chart
from apps.console import health
from apps.console.menu import navigation
from apps.console.models import SizeSample, TrafficSample
from apps.keys import actions, gate
from apps.keys.callers import Caller
from apps.scoring.validator.standings import latest_round, leaderboard

CHARTED_MINUTES = 60
CHARTED_DAYS = 30
LISTED_MINERS = 5


def _growth_chart(now: datetime, memories: int) -> Chart:
    samples = SizeSample.objects.filter(hour__gt=now - timedelta(days=CHARTED_DAYS)).order_by("hour")
    series = [(f"{timezone.localtime(sample.hour):%d %b %H:%M}", sample.memories) for sample in samples]
    series.append(("now", memories))
    return line_chart("Memories", series)


def _traffic_charts(now: datetime) -> list[Chart]:
    this_minute = now.replace(second=0, microsecond=0)
    minutes = [this_minute - timedelta(minutes=ago) for ago in reversed(range(CHARTED_MINUTES))]
    samples = TrafficSample.objects.filter(at__gte=minutes[0]).values(minute=TruncMinute("at", tzinfo=UTC))
    sums = samples.annotate(count=Sum("requests"), failed=Sum("errors"), took=Sum("seconds"))
    totals = {row["minute"]: row for row in sums}
    requests = []
    latencies = []
    errors = []
    for minute in minutes:
        label = f"{timezone.localtime(minute):%H:%M}"
        row = totals.get(minute, {"count": 0, "failed": 0, "took": 0})
        requests.append((label, row["count"]))
        errors.append((label, row["failed"]))
        if row["count"]:
            latencies.append((label, 1000 * row["took"] / row["count"]))
    return [
        line_chart("Requests a minute", requests),
        line_chart("Mean latency, ms", latencies),
        line_chart("Server errors a minute", errors),
    ]


def _findings_for(request: HttpRequest, caller: Caller) -> list[health.Finding]:
    """Return the findings without the names that this user may not know, or the links that they cannot open."""
    knows_names = gate.allows(caller, actions.READ_EVERY_SPACE)
    lists = tuple(item["link"] for group in navigation(request) if "title" in group for item in group["items"])
    shown = []
    for finding in health.findings():
        detail = finding.detail if knows_names else finding.public_detail or finding.detail
        shown.append(replace(finding, detail=detail, link=finding.link if finding.link.startswith(lists) else ""))
    return shown


def dashboard(request: HttpRequest, context: dict[str, Any]) -> dict[str, Any]:
    """Return the context of the admin's front page, with the findings, the charts and the best miners added."""
    caller = Caller.in_admin(request.user)
    context = {**context, "title": "Dashboard"}
    if not (caller.is_admin or caller.permissions):
        return {**context, "has_no_permission": True}
    now = timezone.now()
    findings = _findings_for(request, caller)
    miners = leaderboard(latest_round())
    return {
        **context,
        "attention": [finding for finding in findings if finding.level != "ok"],
        "well": [finding for finding in findings if finding.level == "ok"],
        "charts": [_growth_chart(now, health.total_memories()), *_traffic_charts(now)],
        "miners": miners[:LISTED_MINERS],
        "miner_count": len(miners),
        "version": settings.ENGRAM_VERSION,
    }

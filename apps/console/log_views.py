"""The console's page for what the last check against the log found."""

import re

from django.contrib import admin, messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.template.response import TemplateResponse
from django.urls import reverse

from apps.console import health, log_checks
from apps.console.services.log_checks import check_again, get_last_check
from apps.facts.models import Fact
from apps.files.models import Upload
from apps.keys import actions, gate
from apps.keys.callers import Caller
from apps.memory.models import Memory

# How the checks name a row, at the start of a problem.
MEMORY = re.compile(r"memory (?P<cid>\S+) in (?:the public space|(?P<namespace>\S+?))(?:: | \()")
FACT_OR_UPLOAD = re.compile(r"(?P<kind>fact|upload) (?P<id>[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12})")


def log_check(request: HttpRequest) -> HttpResponse:
    caller = Caller.in_admin(request.user)
    if request.method == "POST":
        is_done = check_again(caller)
        messages.info(
            request, "Checked." if is_done else "A check has been asked for. Its outcome will be on this page."
        )
        return redirect("log-check")
    check, problems = get_last_check(caller)
    context = {
        **admin.site.each_context(request),
        "title": "Check against the log",
        "check": check,
        "problems": [{"text": problem, "link": _link_to_row(request, problem)} for problem in problems],
        "may_be_more": len(problems) >= log_checks.KEPT_PROBLEMS,
        "may_check": gate.allows(caller, actions.CHECK_LOG),
        "is_running": health.is_locked(log_checks.WHOLE_CHECK_LOCK),
    }
    return TemplateResponse(request, "admin/log_check.html", context)


def _link_to_row(request: HttpRequest, problem: str) -> str | None:
    """Return the admin's page for the row that a problem names, if it is still there and the user may open it."""
    row: Memory | Fact | Upload | None = None
    if named := MEMORY.match(problem):
        row = Memory.objects.held().filter(cid=named["cid"], namespace__name=named["namespace"]).first()
    elif named := FACT_OR_UPLOAD.match(problem):
        rows = Fact.objects if named["kind"] == "fact" else Upload.objects
        row = rows.filter(id=named["id"]).first()
    if row is None:
        return None
    page = admin.site.get_model_admin(type(row))
    if not page.has_view_permission(request):
        return None
    return reverse(f"admin:{page.opts.app_label}_{page.opts.model_name}_change", args=[row.pk])

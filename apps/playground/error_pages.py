"""The page that a person sees in place of an error's JSON."""

import re
from contextlib import suppress
from typing import Any

from django.core.exceptions import SuspiciousOperation
from django.db import Error as DatabaseError
from django.http import HttpRequest, HttpResponse, UnreadablePostError
from django.http.multipartparser import MultiPartParserError
from django.shortcuts import redirect, render
from django.template.loader import render_to_string

from apps.keys import actions, gate
from apps.keys.api.identity import browser_caller
from apps.keys.callers import Caller
from apps.keys.errors import HotkeyError
from apps.keys.gate import Space
from apps.keys.models import Namespace
from apps.playground.addresses import sign_in_url, space_in, space_meant
from apps.playground.frame import frame_of
from apps.playground.held_forms import HeldForm, is_from_own_page
from apps.protocol.constants import PUBLIC_SPACE
from apps.protocol.errors import EngramError

HEADINGS = {
    401: "Sign in first",
    403: "You cannot do that here",
    404: "Not found",
    413: "That is too large",
    429: "Too much at once",
    500: "Something went wrong",
    503: "Not available just now",
}
NOT_SHARED = "This namespace does not exist, or it has not been shared with you."
BY_CODE = {
    "namespace_denied": "Your access to this namespace does not cover that. Someone who manages it can change that.",
    "unknown_route": "There is no page at this address.",
    "method_not_allowed": "This address cannot be opened in that way. Go back to the page and use its buttons.",
    "admin_required": "Only an admin of this node can do that.",
    "cannot_pin": "Pinning spends this node's money, and your account may not do that.",
    "database_unavailable": "The node cannot reach its database. Try again in a moment.",
    "internal_error": "The node failed. Try again, and if it fails again, tell whoever runs it.",
    "invalid_session": "Your session has ended.",
    "not_authenticated": "You need to be signed in for that.",
}
# The API's messages name the cause, and then often give advice that only a program can follow.
FOR_PROGRAMS = re.compile(r"namespace_key|API key|credential|`|/v1\b|/docs\b")


def error_page(request: HttpRequest, error: EngramError) -> HttpResponse:
    """Return the page for an error, or a redirect to sign in if that may be all that is missing."""
    context = {**_words(error), "way_back": space_meant(request, reads_form=False)}
    # Without a user, the request was refused before its session or its body had been read.
    if hasattr(request, "user"):
        context["unsaved"] = _typed_text(request)
        # Waiting for a database that is away would only double the time that the error takes.
        if error.code != "database_unavailable":
            with suppress(DatabaseError, EngramError):
                return _page_for_caller(request, error, context)
    # The template gets no request, so it looks nothing up.
    return HttpResponse(render_to_string("error.html", {**context, "is_bare": True}), status=error.status)


def _page_for_caller(request: HttpRequest, error: EngramError, context: dict[str, Any]) -> HttpResponse:
    caller = browser_caller(request)
    name = space_meant(request)
    space = _readable_space(caller, name)
    is_shut_out = space is None and space_in(request.get_full_path()) is not None and error.status in (403, 404)
    may_be_private = is_shut_out or error.status in (401, 403) or error.code == "unknown_namespace"
    if caller.is_anonymous and request.method == "GET" and may_be_private and not isinstance(error, HotkeyError):
        return redirect(sign_in_url(request.get_full_path()))
    context = {**context, "caller": caller, "way_back": name if space else None}
    context["offers_sign_in"] = caller.is_anonymous and error.status in (401, 403, 404)
    if space is None and error.code in ("namespace_denied", "unknown_namespace") and name:
        context.update(heading="You cannot open this namespace", explanation=NOT_SHARED)
    if space is not None:
        # Listing the other namespaces counts against a rate limit, which may be the very error.
        with suppress(EngramError):
            context.update(frame_of(space), frame="playground/space.html")
    return render(request, "error.html", context, status=error.status)


def _readable_space(caller: Caller, name: str | None) -> Space | None:
    namespace = Namespace.named(name) if name and name != PUBLIC_SPACE else None
    if namespace is None and name != PUBLIC_SPACE:
        return None
    space = gate.space_of(caller, namespace)
    return space if space.allows(actions.READ) else None


def _words(error: EngramError) -> dict[str, str]:
    sentences = re.split(r"(?<=\.) ", error.message)
    cause = " ".join(sentence for sentence in sentences if not FOR_PROGRAMS.search(sentence))
    return {
        "heading": HEADINGS.get(error.status, "That did not work"),
        "explanation": BY_CODE.get(error.code) or cause or "The node could not do what was asked.",
    }


def _typed_text(request: HttpRequest) -> str:
    if request.method == "POST" and is_from_own_page(request):
        # A body that cannot be read may be the very error.
        with suppress(SuspiciousOperation, MultiPartParserError, UnreadablePostError, OSError):
            return "\n\n".join(HeldForm.of(request).typed)
    return ""

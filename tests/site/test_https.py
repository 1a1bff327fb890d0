"""Behind a proxy that ends TLS, pages are redirected to HTTPS, and what programs call is not."""

import re

from django.middleware.security import SecurityMiddleware
from django.urls import URLResolver, get_resolver

from apps.common.paths import FOR_PROGRAMS, is_page

PAGE_MODULES = ("apps.playground", "apps.console.views", "apps.oauth.views.consent")
EXAMPLES = {"space": "n/notes", "int": "1"}


def views(patterns, prefix=""):
    for pattern in patterns:
        route = prefix + str(pattern.pattern).removeprefix("^")
        if isinstance(pattern, URLResolver):
            yield from views(pattern.url_patterns, route)
        else:
            yield route, pattern.callback


def test_every_page_is_redirected_and_nothing_else_is(rf, settings):
    settings.SECURE_SSL_REDIRECT, settings.SECURE_REDIRECT_EXEMPT = True, FOR_PROGRAMS
    middleware = SecurityMiddleware(lambda request: None)
    pages, redirected = set(), set()
    for route, view in views(get_resolver().url_patterns):
        path = "/" + re.sub(r"<(?:(\w+):)?\w+>", lambda found: EXAMPLES.get(found[1], "x"), route)
        if route.startswith("admin/") or view.__module__.startswith(PAGE_MODULES):
            pages.add(path)
        if middleware.process_request(rf.get(path)):
            redirected.add(path)
        assert is_page(path) == (path in redirected)
    assert {"/", "/n/notes/", "/account", "/admin/", "/oauth/authorize"} <= pages
    assert redirected == pages

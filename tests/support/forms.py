"""People who fill in the pages' forms through Django's test client."""

import re

from django.contrib.auth.models import User
from django.test import Client
from selectolax.lexbor import LexborHTMLParser

from tests.support.callers import bearer


def signed_in(username, **fields):
    browser = Client()
    browser.user = User.objects.create(username=username, **fields)
    browser.principal = f"user:{browser.user.pk}"
    browser.force_login(browser.user)
    return browser


def form_on(browser, path, selector="main form.card", **typed):
    """Return what a page's form would send, with its CSRF token. Posting it twice is a double click."""
    form = LexborHTMLParser(browser.get(path).text).css_first(selector)
    fields = form.css("input[name]:not([type=radio]):not([type=checkbox]), input[checked]")
    values = {field.attributes["name"]: field.attributes.get("value") or "" for field in fields}
    for select in form.css("select"):
        chosen = select.css_first("option[selected]") or select.css_first("option")
        values[select.attributes["name"]] = chosen.attributes["value"]
    return {**values, **typed}


def words_on(response, selector="main"):
    return " ".join(" ".join(node.text() for node in LexborHTMLParser(response.text).css(selector)).split())


def secret_on(response):
    [secret] = set(re.findall(r"egk_\w+", response.text))
    return secret


def works(secret):
    return Client(headers=bearer(secret)).get("/me").status_code == 200

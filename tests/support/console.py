"""Reading the console's pages."""

from django.contrib.auth.models import Permission, User
from django.test import Client
from selectolax.lexbor import LexborHTMLParser


def words_of(page, part="#content"):
    return " ".join(LexborHTMLParser(page.text).css_first(part).text(separator=" ").split())


def rows_in(page):
    rows = LexborHTMLParser(page.text).css("#result_list tbody tr")
    return [" ".join(row.text(separator=" ").split()) for row in rows]


def links_in(page, part="#content"):
    return {link.text().strip(): link.attributes["href"] for link in LexborHTMLParser(page.text).css(f"{part} a[href]")}


def staff(*permissions):
    """Return the browser of a member of staff who has only these permissions."""
    user = User.objects.create(username=f"clerk{User.objects.count()}", is_staff=True)
    user.user_permissions.set(Permission.objects.filter(codename__in=permissions))
    browser = Client()
    browser.force_login(user)
    browser.user = user
    return browser

"""Signing in, the account, error pages, and forms whose session has ended, as a browser without scripts meets them."""

import re
from html import unescape

import pytest
from django.contrib.auth.models import User
from django.contrib.sessions.models import Session
from django.core.files.uploadedfile import SimpleUploadedFile
from django.db import OperationalError, connection
from django.test import Client
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from apps.files.models import Upload
from apps.keys.callers import OPERATOR, Caller
from apps.keys.models import ApiKey, AuditEvent, HotkeySession, Namespace
from apps.keys.schemas import NewKey, NewNamespace
from apps.keys.services.api_keys import create_key
from apps.keys.services.namespaces import create_namespace
from apps.playground.models import Profile
from tests.support.callers import register, sign
from tests.support.keypairs import ALICE

PASSWORD = "a good long one"
TYPED = "Ann <b>the</b> second"


class Browser(Client):
    def __init__(self, **options):
        super().__init__(enforce_csrf_checks=True, headers={"Accept": "text/html"}, **options)

    def token(self):
        """Return the token that a page which is opened now has in its forms."""
        return hidden_fields(self.get("/sign-in"))["csrfmiddlewaretoken"]

    def send(self, path, token=None, origin="http://testserver", **fields):
        fields.setdefault("csrfmiddlewaretoken", token or self.token())
        return self.post(path, fields, headers={"Origin": origin})

    def send_form_of(self, page, **typed):
        action = re.search(r'<main.*?<form method="post" action="([^"]*)"', page.text, re.DOTALL)[1]
        return self.post(unescape(action), {**hidden_fields(page), **typed}, headers={"Origin": "http://testserver"})

    def sign_in(self, username="ann", password=PASSWORD, **fields):
        return self.send("/sign-in", username=username, password=password, **fields)

    def sign_in_with_wallet(self, **fields):
        asked = self.post("/auth/challenge", {"hotkey": ALICE.ss58_address}, "application/json").json()["challenge"]
        signed = {"hotkey": ALICE.ss58_address, "challenge": asked, "signature": sign(ALICE, asked)}
        return self.send("/sign-in/wallet", **signed, **fields)

    @property
    def is_signed_in(self):
        return self.get("/account").status_code == 200


def hidden_fields(page):
    found = re.findall(r'<input type="hidden" name="([^"]*)" value="([^"]*)"', page.text)
    return {name: unescape(value) for name, value in found}


def audited():
    return list(AuditEvent.objects.filter(action__startswith="user.").order_by("pk").values_list("action", flat=True))


@pytest.fixture
def ann(db, settings):
    settings.PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
    settings.ENGRAM_ANONYMOUS = "write"
    return User.objects.create_user("ann", password=PASSWORD)


@pytest.fixture
def browser(ann):
    browser = Browser()
    assert browser.sign_in().url == "/n/ann/"
    return browser


# Signing in


@pytest.mark.parametrize(
    ("then", "expected"),
    [("/n/x/?q=a+b", "/n/x/?q=a+b"), ("//elsewhere.example/", "/n/ann/"), ("word", "/n/ann/"), ("/a\nb", "/n/ann/")],
)
def test_signing_in_goes_on_only_to_this_node(ann, then, expected):
    assert Browser().sign_in(next=then).url == expected


def test_a_wallet_goes_home_or_on(ann):
    register(ALICE)
    assert Browser().sign_in_with_wallet().url == f"/n/wallet-{ALICE.ss58_address[:8]}/"
    assert Browser().sign_in_with_wallet(next="/network").url == "/network"


def test_the_links_of_the_bar_keep_the_namespace(ann):
    create_namespace(OPERATOR, NewNamespace(name="shelf", visibility="published"))
    page = Browser().get("/n/shelf/").text
    assert 'href="/sign-in?next=%2Fn%2Fshelf%2F">Sign in' in page
    assert 'class="brand" href="/n/shelf/"' in page
    assert 'href="/sign-in">Sign in' in Browser().get("/public/").text


def test_sending_the_sign_in_form_twice_signs_in(ann):
    browser = Browser()
    page = browser.get("/sign-in")
    assert [browser.send_form_of(page, username="ann", password=PASSWORD).url for _ in range(2)] == ["/n/ann/"] * 2
    assert browser.send_form_of(page, username="bo", password=PASSWORD).status_code == 403


def test_wrong_passwords_lock_the_account_but_not_its_neighbours_or_its_own_browser(browser, settings):
    settings.ENGRAM_FAILED_LOGINS, settings.ENGRAM_FAILED_LOGINS_PER_ADDRESS = 2, 5
    User.objects.create_user("bo", password=PASSWORD)
    browser.send("/sign-out")
    for username in ("ann", "nobody"):
        assert [Browser().sign_in(username, "wrong").status_code for _ in range(5)] == [200, 200, 429, 429, 429]
    locked = Browser(REMOTE_ADDR="192.0.2.7").sign_in()
    assert re.search(r"<form.*Too many wrong passwords for this account.*</form>", locked.text, re.DOTALL)
    assert Browser().sign_in("bo").status_code == 302

    assert Browser().sign_in("another", "wrong").status_code == 200
    assert "from your network" in Browser().sign_in("bo").text
    assert browser.sign_in().status_code == 302
    assert [browser.sign_in("ann", "wrong").status_code for _ in range(3)] == [200, 200, 429]


# Forms whose session has ended


def expire(browser):
    Session.objects.update(expire_date=timezone.now())


def lose_the_cookie(browser):
    del browser.cookies["sessionid"]


def expire_and_open_another_tab(browser):
    expire(browser)
    browser.get("/network")


def sign_out(browser):
    browser.send("/sign-out")


ENDINGS = [expire, lose_the_cookie, expire_and_open_another_tab, sign_out]


def send_with(browser, token, path, origin="http://testserver", **fields):
    return browser.post(path, {"csrfmiddlewaretoken": token, **fields}, headers={"Origin": origin})


@pytest.mark.parametrize("end", ENDINGS)
def test_a_form_is_kept_through_signing_in_and_can_be_sent_again(ann, browser, end):
    token = browser.token()
    end(browser)
    for _ in range(2):
        page = send_with(browser, token, "/account/name", name=TYPED)
        assert (page.status_code, "Your session has ended" in page.text) == (403, True)
    page = browser.send_form_of(page, username="ann", password="wrong")
    assert TYPED in unescape(page.text)
    assert TYPED not in page.text
    again = browser.send_form_of(page, username="ann", password=PASSWORD)
    assert audited() == []
    # A reload sends the sign-in form once more.
    assert hidden_fields(browser.send_form_of(page, username="ann", password=PASSWORD))["name"] == TYPED
    assert browser.send_form_of(again).status_code == 302
    assert User.objects.get().first_name == TYPED


@pytest.mark.parametrize("end", ENDINGS)
def test_nothing_is_stored_anonymously_on_an_open_node(browser, end):
    def by_script(token):
        headers = {"Origin": "http://testserver", "X-CSRFToken": token}
        return browser.post("/v1/uploads", {"file": SimpleUploadedFile("a.txt", b"Private.")}, headers=headers)

    token = browser.token()
    end(browser)
    assert by_script(token).json()["code"] == "session_ended"
    assert send_with(browser, token, "/add", file=SimpleUploadedFile("a.txt", b"Private.")).status_code == 403
    assert by_script(token).json()["code"] == "session_ended"
    assert not Upload.objects.exists()
    # A page that was opened signed out may write, as ever.
    assert by_script(browser.token()).json()["id"] == str(Upload.objects.get().pk)


def test_a_wallets_form_is_kept_too(ann):
    register(ALICE)
    browser = Browser()
    browser.sign_in_with_wallet()
    token = browser.token()
    HotkeySession.objects.update(expires_at=timezone.now())
    page = send_with(browser, token, "/account/time-zone", time_zone="Asia/Tokyo")
    browser.send_form_of(browser.sign_in_with_wallet(held=hidden_fields(page)["held"]))
    assert Profile.objects.get().time_zone == "Asia/Tokyo"


def test_after_signing_in_again_a_form_asks_for_its_secrets_and_files_afresh(browser):
    token = browser.token()
    browser.sign_in()
    fields = {"old_password": "hush one", "new_namespace_key": "hush two", "secrets": "redact"}
    page = send_with(browser, token, "/account/password", file=SimpleUploadedFile("a.txt", b"hush"), **fields)
    assert "hush" not in page.text
    assert hidden_fields(page).keys() == {"csrfmiddlewaretoken", "secrets"}
    asked = re.findall(r'type="(password|file)" name="(\w+)"', page.text)
    assert asked == [("password", "old_password"), ("password", "new_namespace_key"), ("file", "file")]


def test_another_sites_form_is_neither_shown_nor_offered_again(browser):
    page = send_with(browser, "", "/account/name", origin="http://127.0.0.1:1", name="planted words")
    assert (page.status_code, "another site" in page.text) == (403, True)
    assert not re.search("planted|CSRF|Send again", page.text)


def test_the_consoles_forms_are_kept_and_signing_out_needs_no_second_try(ann, browser):
    User.objects.update(is_staff=True, is_superuser=True)
    token = browser.token()
    browser.sign_in()
    assert "Sends only noise" in send_with(browser, token, "/admin/keys/ban/add/", reason="Sends only noise").text
    assert send_with(browser, token, "/sign-out").status_code == 302
    assert not browser.is_signed_in


# Errors


def test_a_signed_out_visit_leads_to_sign_in_whether_or_not_the_namespace_exists(browser):
    for path in ["/n/{}/", "/n/{}/nowhere", "/cid/x?namespace={}", "/n/{}/files/00000000-0000-0000-0000-000000000000"]:
        there, absent = (Browser().get(path.format(name)) for name in ("ann", "bob"))
        assert there.url.startswith("/sign-in?next=")
        assert there.url.replace("ann", "bob") == absent.url
    visitor = Browser()
    page = visitor.get("/n/ann/?q=", follow=True)
    assert visitor.send_form_of(page, username="ann", password=PASSWORD).url == "/n/ann/?q="


def test_an_error_is_for_the_person_who_is_signed_in(browser):
    create_namespace(OPERATOR, NewNamespace(name="theirs"))
    paths = ["/n/theirs/", "/n/absent/", "/n/ann/nowhere", "/cid/x?namespace=ann", "/sign-out", "/nowhere"]
    pages = [browser.get(path) for path in paths]
    assert [page.status_code for page in pages] == [403, 403, 404, 404, 405, 404]
    for page in pages:
        assert "Signed in as ann" in page.text
        assert not re.search("namespace_key|credential|route|API key", page.text)
    assert all("has not been shared with you" in page.text for page in pages[:2])
    assert all("Back to ann" in page.text and "Private: only you" in page.text for page in pages[2:4])


def test_a_refused_form_shows_its_text(browser):
    page = browser.send("/account/time-zone", time_zone="Middle of nowhere")
    assert (page.status_code, "\nMiddle of nowhere</textarea>" in page.text) == (400, True)


@pytest.mark.parametrize("working_statements", [0, 3])
def test_the_error_page_needs_no_database(browser, working_statements):
    statements = []

    def fail(execute, sql, *arguments):
        statements.append(sql)
        if len(statements) > working_statements:
            raise OperationalError("the connection is lost")
        return execute(sql, *arguments)

    token = browser.token()
    with connection.execute_wrapper(fail):
        page = send_with(browser, token, "/account/name?namespace=ann", name="Kept all the same")
    assert page.status_code == 503
    assert all(words in page.text for words in ("cannot reach its database", "Back to ann", "Kept all the same"))
    assert "Sign in" not in page.text
    assert browser.is_signed_in


# The account


def test_a_name_is_saved_once_and_one_too_long_is_kept_in_the_form(browser):
    for _ in range(2):
        browser.send("/account/name", name=" Ann  de la Mare ")
    assert (User.objects.get().get_full_name(), audited()) == ("Ann de la Mare", ["user.renamed"])
    page = browser.send("/account/name", name="n" * 151)
    assert (page.status_code, "n" * 151 in page.text) == (400, True)


def test_a_password_is_validated_and_ends_the_other_sessions(browser, settings):
    def change(old, new):
        return browser.send("/account/password", old_password=old, new_password1=new, new_password2=new)

    other = Browser()
    other.sign_in()
    assert "too common" in change(PASSWORD, "password").text
    assert change(PASSWORD, "another long one").status_code == 302
    assert (browser.is_signed_in, other.is_signed_in, audited()) == (True, False, ["user.password_changed"])
    assert other.sign_in(password="another long one").status_code == 302

    settings.ENGRAM_FAILED_LOGINS = 1
    assert "not your current password" in change("guess", "a third long one").text
    assert "Too many wrong passwords" in change("another long one", "a third long one").text


def test_a_time_zone_applies_to_its_persons_pages_and_console_only(ann, browser):
    User.objects.update(is_staff=True, is_superuser=True)
    key, _ = create_key(Caller(f"user:{ann.pk}"), NewKey(namespaces=["ann"], right="read"))
    ApiKey.objects.update(last_used_at="2020-01-01T03:17Z")
    assert "zone-offer" in browser.get("/network").text
    assert browser.send("/account/time-zone", time_zone="../etc").status_code == 400
    assert browser.send("/account/time-zone", time_zone="Asia/Tokyo", next="/network").url == "/network"
    assert "zone-offer" not in browser.get("/network").text
    assert "12:17" in browser.get("/account").text
    assert "12:17" in browser.get("/admin/keys/apikey/").text
    assert browser.get(f"/v1/auth/keys/{key.pk}").json()["last_used_at"] == "2020-01-01T03:17:00Z"
    assert (timezone.get_current_timezone_name(), audited()) == ("UTC", ["user.time_zone_set"])


@pytest.mark.parametrize("way_in", [Browser.sign_in, Browser.sign_in_with_wallet])
def test_signing_out_everywhere_ends_only_ones_other_sessions(ann, way_in):
    register(ALICE)
    User.objects.create_user("bo", password=PASSWORD)
    here, there, bo = Browser(), Browser(), Browser()
    way_in(here)
    way_in(there)
    bo.sign_in("bo")
    here.send("/account/sign-out-elsewhere")
    assert "Signed out of 1 other session." in here.get("/account").text
    assert (there.is_signed_in, bo.is_signed_in, audited()) == (False, True, ["user.signed_out_everywhere"])


def test_ones_keys_are_listed_in_pages_and_revoked(ann, browser):
    def add(number):
        values = NewKey(namespaces=["ann"], right="write", description=f"Agent {number}.")
        return create_key(Caller(f"user:{ann.pk}"), values)[0]

    def queries():
        with CaptureQueriesContext(connection) as captured:
            browser.get("/account")
        return len(captured)

    create_key(OPERATOR, NewKey(namespaces=[Namespace.objects.get().name], right="read", description="Not hers"))
    first = add(0)
    with_one = queries()
    for number in range(1, 52):
        add(number)
    assert queries() == with_one
    assert [browser.send(f"/account/keys/{first.pk}/revoke").status_code for _ in range(2)] == [302, 302]
    browser.get("/account")
    page = browser.get("/account").text
    assert set(re.findall(r"Agent (\d+)\.|Not hers", page)) == set(map(str, range(1, 51)))
    assert "Agent 51." in browser.get(re.search(r'href="([^"]*)">More keys', page)[1]).text

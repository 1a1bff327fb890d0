"""Every route, crossed with every kind of caller. Each request commits, and the node is put back after it."""

import json
import re
import shutil
from dataclasses import dataclass
from urllib.parse import urlencode, urlsplit

import pytest
from django.conf import settings
from django.contrib.messages import get_messages
from django.test import Client, override_settings
from django.urls import URLResolver, get_resolver, resolve
from jsonschema import Draft202012Validator

from apps.files.models import Upload
from engram_site.http.protocol_api import api
from tests.site.access_confined import CONFINED_OUTSIDERS, SUCCESSES
from tests.site.access_scene import CONFINED_CALLERS, SECRET, Scene
from tests.site.access_table import API_ROWS, BROWSER_ROWS, CONSOLE, REFUSED, SIGN_IN, TOOLS
from tests.support.arweave import wallet_file
from tests.support.database import SavedRows, committing, undone
from tests.support.servers import stub_server

pytestmark = pytest.mark.django_db

ROWS = [*API_ROWS, *BROWSER_ROWS]
OUTSIDERS = ["anonymous", "stranger", "revoked", "banned", "staff", "inactive"]
# What even a refused request may write to. A submission is kept with the reason that it was rejected for.
BOOKKEEPING = {
    "django_session", "keys_rateevent", "keys_usedsignature", "keys_loginchallenge", "scoring_submission",
}  # fmt: skip
UNDOCUMENTED = {
    "docs", "openapi.json", "v1/docs", "v1/openapi.json", "mcp", "metrics", "checkpoints/<uuidstr:checkpoint_id>",
}  # fmt: skip


@pytest.fixture(scope="module")
def isolation():
    """The search cache stays as the scene filled it."""
    return undone


@pytest.fixture(scope="module")
def scene(django_db_setup, django_db_blocker, tmp_path_factory):
    with (
        django_db_blocker.unblock(),
        committing(),
        stub_server(lambda *request: (200, b"1000")) as gateway_that_quotes_a_price,
        override_settings(
            ENGRAM_VALIDATOR=True,
            ENGRAM_ALLOW_PRIVATE_WEBHOOKS=True,
            ENGRAM_INVITATIONS=True,
            ENGRAM_ANONYMOUS="read",
            ENGRAM_ARWEAVE_WALLET=wallet_file(tmp_path_factory.mktemp("wallet")),
            ENGRAM_ARWEAVE_GATEWAY=gateway_that_quotes_a_price,
        ),
    ):
        scene = Scene()
        scene.saved_files = shutil.copytree(files_folder(), tmp_path_factory.mktemp("saved") / "files")
        yield scene


def files_folder():
    return settings.STORAGES["default"]["OPTIONS"]["location"]


@dataclass(frozen=True)
class Result:
    outcome: int | str
    # All that the caller gets to see.
    text: str
    changed_tables: set[str]


def is_success(outcome):
    return isinstance(outcome, int) and outcome < 400


def fill_in(value, scene):
    if isinstance(value, dict):
        return {name: fill_in(part, scene) for name, part in value.items()}
    if isinstance(value, list):
        return [fill_in(part, scene) for part in value]
    if isinstance(value, str):
        return value.format(**vars(scene))
    return value


def send(scene, row, caller):
    method, path = fill_in(row.request, scene).split()
    body = row.body(scene) if callable(row.body) else fill_in(row.body, scene)
    client = scene.client_of(caller, in_browser=row in BROWSER_ROWS)
    # So that a crash is one wrong outcome, shown beside the others.
    client.raise_request_exception = False
    if method == "FORM":
        return client.post(path, body)
    if method == "URLENCODED":
        return client.post(path, urlencode(body), "application/x-www-form-urlencoded")
    return client.generic(method, path, json.dumps(body) if body else "", "application/json")


def outcome_of(response, text):
    if response.get("Location", "").startswith(("/admin/login/", "/sign-in?next=/oauth/")):
        return SIGN_IN
    has_error_message = any(message.level_tag == "error" for message in get_messages(response.wsgi_request))
    has_form_errors = bool(response.context and response.context.get("errors"))
    has_error_field = re.search(r'"error":["{]|"isError":true', text)
    if response.status_code < 400 and (has_error_message or has_form_errors or has_error_field):
        return REFUSED
    return response.status_code


def try_row(scene, row, callers):
    """Return each caller's result. They all meet the same node."""
    saved, results = SavedRows(), {}
    for caller in callers:
        response = send(scene, row, caller)
        text = response.getvalue().decode(errors="replace")
        outcome = outcome_of(response, text)
        changed_tables = saved.restore()
        if Upload._meta.db_table in changed_tables:
            shutil.copytree(scene.saved_files, files_folder(), dirs_exist_ok=True)
        results[caller] = Result(outcome, text, changed_tables - BOOKKEEPING)
    return results


def route_of(row):
    """Return the row's method and URL pattern, without needing a scene."""
    method, address = row.request.replace("FORM", "POST").replace("URLENCODED", "POST").split()
    path = urlsplit(address).path.replace("{cid}", "v1::00").replace("{grant}", "1").replace("{webhook}", "1")
    path = path.replace("{invitation}", "1")
    return method, resolve(re.sub(r"{\w+}", "00000000-0000-0000-0000-000000000000", path)).route


@pytest.fixture(scope="module")
def openapi_documents():
    return {prefix: Client().get(f"/{prefix}openapi.json").json() for prefix in ("", "v1/")}


def check_against_openapi(documents, row, result):
    """Generated requests rarely get past a signature or a CID, so the successes of such routes are checked here."""
    method, route = route_of(row)
    if route in UNDOCUMENTED:
        return
    document = documents["v1/" if route.startswith("v1/") else ""]
    operation = document["paths"]["/" + re.sub(r"<(?:\w+:)?(\w+)>", r"{\1}", route)][method.lower()]
    content = operation["responses"][str(result.outcome)].get("content", {})
    if "application/json" in content:
        schema = {**content["application/json"]["schema"], "components": document["components"]}
        Draft202012Validator(schema).validate(json.loads(result.text))


def check_that_nothing_private_shows(scene, row, caller, text):
    for private in (SECRET, scene.cid, "notes.pdf"):
        assert private not in text, caller
    # Facts are not kept in namespaces, and `given` may add what is open to all.
    if "facts" not in row.request and row.given is None:
        assert not re.search('"(vectors|total|count|deleted)":[1-9]', text), caller


@pytest.mark.parametrize("row", ROWS, ids=str)
@pytest.mark.slow
def test_every_caller_gets_what_the_table_says_and_outsiders_learn_nothing(scene, openapi_documents, row):
    if row.given:
        row.given(scene)
    results = try_row(scene, row, row.outcomes)

    assert {caller: result.outcome for caller, result in results.items()} == row.outcomes
    for caller, result in results.items():
        if not is_success(result.outcome):
            assert result.changed_tables == set(), caller
        else:
            assert row.shows in result.text, caller
            if row in API_ROWS:
                check_against_openapi(openapi_documents, row, result)
            elif row.request.startswith("FORM") and row.request != "FORM /sign-out":
                assert result.changed_tables, f"{caller} was not refused, but nothing happened"
        is_staff_at_work = caller == "staff" and row in CONSOLE
        if caller in OUTSIDERS and not is_staff_at_work:
            check_that_nothing_private_shows(scene, row, caller, result.text)


@pytest.mark.parametrize("row", API_ROWS, ids=str)
@pytest.mark.slow
def test_confined_keys_succeed_only_where_they_are_listed(scene, row):
    if row.given:
        row.given(scene)
    # Those that take no credential treat every caller alike, and some are slow.
    callers = ["confined"] if len(set(row.outcomes.values())) == 1 else CONFINED_CALLERS
    results = try_row(scene, row, callers)

    succeeded = {caller for caller, result in results.items() if is_success(result.outcome)}
    assert succeeded == {caller for caller in callers if caller in SUCCESSES.get(str(row), ())}
    for caller, result in results.items():
        assert result.outcome != 500, caller
        if caller not in succeeded:
            assert result.changed_tables == set(), caller
        if caller in CONFINED_OUTSIDERS:
            check_that_nothing_private_shows(scene, row, caller, result.text)


def test_a_private_memory_looks_exactly_like_one_that_does_not_exist(scene):
    def names_something_private(row):
        body = row.body(scene) if callable(row.body) else row.body
        return any(name in f"{row.request} {body}" for name in ("{cid}", "{upload}", scene.cid))

    def answers():
        return {str(row): try_row(scene, row, ["anonymous", "stranger", "elsewhere"]) for row in asked}

    asked = list(filter(names_something_private, API_ROWS))
    assert len(asked) >= 25
    while_it_exists = answers()
    assert scene.client_of("admin", in_browser=False).delete("/v1/namespaces/team").status_code == 200
    try:
        assert answers() == while_it_exists
    finally:
        shutil.copytree(scene.saved_files, files_folder(), dirs_exist_ok=True)


def routes(patterns, prefix=""):
    """Yield each method and URL pattern outside Django's admin. The method is None where the view does not tell."""
    for pattern in patterns:
        route = prefix + str(pattern.pattern)
        view = getattr(getattr(pattern, "callback", None), "cls", None)
        if isinstance(pattern, URLResolver):
            if route != "admin/":
                yield from routes(pattern.url_patterns, route)
        elif view is None:
            yield None, route
        else:
            methods = [name for name in view.http_method_names if name != "options" and hasattr(view, name)]
            yield from ((method.upper(), route) for method in methods)


def rows_with_a_success(rows):
    return [row for row in rows if any(map(is_success, row.outcomes.values()))]


def test_every_route_has_a_row_in_which_someone_succeeds():
    covered = set(map(route_of, rows_with_a_success(ROWS)))
    covered |= {(None, route) for _, route in covered}
    assert set(routes(get_resolver().url_patterns)) - covered == set()

    # One of django-ninja's patterns may serve several methods.
    documented = api.get_openapi_schema(path_prefix="/")["paths"]
    operations = {(method.upper(), path) for path in documented for method in documented[path]}
    as_documented = {(method, "/" + re.sub(r"<(?:\w+:)?(\w+)>", r"{\1}", route)) for method, route in covered}
    assert operations - as_documented == set()


def test_every_tool_has_a_row_in_which_someone_succeeds(scene):
    listing = {"jsonrpc": "2.0", "id": 1, "method": "tools/list"}
    reply = scene.client_of("admin", in_browser=False).post("/mcp", listing, "application/json").json()
    covered = {row.body["params"]["name"] for row in rows_with_a_success(TOOLS) if "params" in row.body}
    assert {tool["name"] for tool in reply["result"]["tools"]} == covered

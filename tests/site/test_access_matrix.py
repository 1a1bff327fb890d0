"""Every route, crossed with every kind of caller. A route without a row fails the last test."""

import json
import re
import time
from contextlib import contextmanager
from types import SimpleNamespace
from uuid import uuid4

import pytest
from django.contrib.auth.models import User
from django.contrib.messages import get_messages
from django.core.files.uploadedfile import SimpleUploadedFile
from django.db import transaction
from django.test import Client
from django.urls import URLResolver, get_resolver
from jsonschema import Draft202012Validator

from apps.attestation import build_attestation_payload
from apps.files.models import Upload
from apps.keys.api.identity import WALLET_SESSION
from apps.keys.callers import OPERATOR
from apps.keys.models import Ban, Right
from apps.keys.schemas import NamespaceClaim
from apps.keys.services import api_keys, namespaces
from apps.scoring.models import Miner
from engram_site.http.protocol_api import api
from tests.support import reference
from tests.support.callers import hotkey_headers, log_in, new_key, register
from tests.support.keypairs import ALICE, BOB, CAROL
from tests.support.vectors import vector

SECRET = "xylophone"
SECRET_HASH = reference.vector_hash(vector(1))
CALLERS = ["anonymous", "stranger", "reader", "writer", "revoked", "banned", "admin"]
TEAM = {"namespace": "team"}
SUBMISSION = {"hotkey": CAROL.ss58_address, "expert_group": 0, "checkpoint_url": "", "block_number": 0, "signature": ""}
GRANT = {"principal": CAROL.ss58_address, "right": "read"}
SHARE = {"share_index": 1, "share_hex": "00", "threshold": 2, "total": 2}
FACT = {"entity": "e", "relation": "r", "value": {"type": "null"}, "source": "s", "scope": "public"}

# A status for each of CALLERS. "no" is a refusal inside a 200. Anonymous callers may read the public space only.
OPEN = "200 200 200 200 401 403 200"
READERS = "403 403 200 200 401 403 200"
ONLY_MANAGERS = "403 403 403 403 401 403 200"
HIDDEN = "404 404 200 200 401 403 200"
ALWAYS_404 = "404 404 404 404 401 403 404"


def admins(status):
    return f"401 403 403 403 401 403 {status}"


def managers(status):
    return f"404 404 403 403 401 403 {status}"


def everyone(status):
    return " ".join([str(status)] * len(CALLERS))


# (method, route, path or None if it is the route, body, statuses). Braces in a path are filled in from the scene.
API = [
    ("POST", "IngestSynapse", None, {"text": "new", **TEAM}, "401 no no 200 401 403 200"),
    ("POST", "IngestSynapse", None, {"text": "new"}, "401 200 200 200 401 403 200"),
    ("POST", "QuerySynapse", None, {"query_text": SECRET, "mode": "hybrid", **TEAM}, "no no 200 200 401 403 200"),
    ("POST", "QuerySynapse", None, {"query_text": SECRET, "mode": "hybrid"}, OPEN),
    ("POST", "v1/search", None, {"query": SECRET, "namespaces": [None, "team"], "context": 2}, READERS),
    ("POST", "v1/search", None, {"query": SECRET, "context": 2}, OPEN),
    ("POST", "ChallengeSynapse", None, lambda s: {**s.challenge, **TEAM}, READERS),
    ("POST", "ChallengeSynapse", None, lambda s: s.challenge, ALWAYS_404),
    ("GET", "retrieve/<cid>", "retrieve/{cid}?namespace=team", None, READERS),
    ("GET", "retrieve/<cid>", "retrieve/{cid}", None, ALWAYS_404),
    ("DELETE", "retrieve/<cid>", "retrieve/{cid}?namespace=team", None, "403 403 403 403 401 403 200"),
    ("DELETE", "retrieve/<cid>", "retrieve/{cid}", None, ALWAYS_404),
    ("POST", "list", None, TEAM, READERS),
    ("POST", "list", None, {}, OPEN),
    ("POST", "RepairSynapse", None, lambda s: {"cid": s.cid, **TEAM}, ALWAYS_404),
    ("POST", "prove-memory", None, lambda s: {"cid": s.cid, "embedding_hash": SECRET_HASH}, ALWAYS_404),
    *(("GET", route, None, None, OPEN) for route in ["health", "ready", "stats", "commitment", "submit"]),
    *(("GET", route, None, None, OPEN) for route in ["healthz", "metagraph"]),
    ("POST", "KeyShareSynapse", None, {**TEAM, **SHARE}, "401 403 403 403 401 403 403"),
    ("POST", "KeyShareRetrieve", None, TEAM, "401 403 403 403 401 403 403"),
    ("POST", "namespace", None, {"action": "list"}, admins(200)),
    ("POST", "namespace", None, {"action": "create", "namespace": "new", "key": "k"}, "401 200 200 200 401 403 200"),
    ("POST", "namespace", None, {"action": "rotate", "new_key": "k", **TEAM}, ONLY_MANAGERS),
    ("POST", "namespace", None, {"action": "delete", **TEAM}, ONLY_MANAGERS),
    ("GET", "wallet-stats", None, None, admins(200)),
    ("GET", "wallet-stats/<hotkey>", f"wallet-stats/{ALICE.ss58_address}", None, admins(200)),
    ("GET", ".well-known/stigmem", None, None, OPEN),
    ("GET", "metrics", None, None, admins(200)),
    ("GET", "me", None, None, "401 200 200 200 401 403 200"),
    ("POST", "auth/challenge", None, {"hotkey": ALICE.ss58_address}, everyone(200)),
    ("POST", "auth/session", None, {"hotkey": "", "challenge": "", "signature": ""}, everyone(401)),
    ("POST", "auth/logout", None, None, everyone(401)),
    ("POST", "AttestNamespace", None, lambda s: build_attestation_payload(CAROL, "team"), ONLY_MANAGERS),
    ("GET", "attestation/<namespace>", "attestation/team", None, OPEN),
    ("DELETE", "attestation/<namespace>", "attestation/team", None, "403 403 403 403 401 403 200"),
    ("GET", "attestation/<namespace>/history", "attestation/team/history", None, OPEN),
    ("POST", "commit", None, {"data": "x"}, "401 401 401 401 401 403 401"),
    ("POST", "submit", None, SUBMISSION, "403 403 403 403 401 403 403"),
    ("GET", "submissions/<uuidstr:submission_id>", "submissions/{unknown}", None, ALWAYS_404),
    ("GET", "checkpoints/<uuidstr:checkpoint_id>", "checkpoints/{unknown}", None, ALWAYS_404),
    *(("GET", f"v1/{route}", None, None, admins(200)) for route in ["auth/keys", "bans", "audit"]),
    ("GET", "v1/auth/attestation-audit", None, None, admins(200)),
    ("POST", "v1/auth/keys", None, {"admin": True}, admins(201)),
    ("GET", "v1/auth/keys/<uuid:key_id>", "v1/auth/keys/{key}", None, admins(200)),
    ("PATCH", "v1/auth/keys/<uuid:key_id>", "v1/auth/keys/{key}", {"can_pin": True}, admins(200)),
    ("DELETE", "v1/auth/keys/<uuid:key_id>", "v1/auth/keys/{key}", None, admins(204)),
    ("POST", "v1/auth/keys/<uuid:key_id>/rotate", "v1/auth/keys/{key}/rotate", None, admins(200)),
    ("POST", "v1/auth/public-key", None, {"public_key": CAROL.ss58_address}, "401 200 200 200 401 403 200"),
    ("POST", "v1/bans", None, {"hotkey": CAROL.ss58_address}, admins(201)),
    ("DELETE", "v1/bans/<str:hotkey>", f"v1/bans/{BOB.ss58_address}", None, admins(204)),
    ("GET", "v1/namespaces", None, None, OPEN),
    ("POST", "v1/namespaces", None, {"name": "new", "namespace_key": "k"}, "401 201 201 201 401 403 201"),
    ("GET", "v1/namespaces/<str:name>", "v1/namespaces/team", None, HIDDEN),
    ("PATCH", "v1/namespaces/<str:name>", "v1/namespaces/team", {"visibility": "published"}, managers(200)),
    ("DELETE", "v1/namespaces/<str:name>", "v1/namespaces/team", None, managers(200)),
    ("GET", "v1/namespaces/<str:name>/grants", "v1/namespaces/team/grants", None, managers(200)),
    ("POST", "v1/namespaces/<str:name>/grants", "v1/namespaces/team/grants", GRANT, managers(201)),
    ("DELETE", "v1/namespaces/<str:name>/grants/<int:grant_id>", "v1/namespaces/team/grants/{grant}", None,
     managers(204)),
    ("POST", "v1/memories", None, {"items": [{"text": "new"}], **TEAM}, "401 403 403 200 401 403 200"),
    ("POST", "v1/memories/delete", None, lambda s: {"cids": [s.cid], **TEAM}, "403 403 403 200 401 403 200"),
    ("POST", "v1/memories/delete", None, lambda s: {"cids": [s.cid]}, "401 200 200 200 401 403 200"),
    ("POST", "v1/memories/get", None, lambda s: {"cids": [s.cid], **TEAM}, READERS),
    ("POST", "v1/memories/get", None, lambda s: {"cids": [s.cid]}, OPEN),
    ("GET", "v1/memories/history", "v1/memories/history?namespace=team&key={cid}", None, READERS),
    ("GET", "v1/memories/history", "v1/memories/history?key={cid}", None, OPEN),
    ("DELETE", "v1/facts/<uuid:fact_id>", "v1/facts/{fact}", None, "401 403 403 403 401 403 204"),
    ("POST", "v1/memories/values", None, {"name": "page", **TEAM}, READERS),
    ("POST", "mcp", None, {"jsonrpc": "2.0", "id": 1, "method": "ping"}, "401 200 200 200 401 401 200"),
    ("GET", "v1/log", None, None, OPEN),
    ("GET", "v1/log/consistency", "v1/log/consistency?old=0", None, OPEN),
    ("GET", "v1/receipts/<str:cid>", "v1/receipts/{cid}?namespace=team", None, READERS),
    ("GET", "v1/receipts/<str:cid>", "v1/receipts/{cid}", None, ALWAYS_404),
    ("GET", "v1/receipts/<uuid:fact_id>", "v1/receipts/{fact}", None, "404 200 200 200 401 403 200"),
    ("GET", "v1/facts", None, None, OPEN),
    ("POST", "v1/facts", None, FACT, "401 201 201 201 401 403 201"),
    ("GET", "v1/facts/<uuid:fact_id>", "v1/facts/{fact}", None, "404 200 200 200 401 403 200"),
    ("GET", "v1/uploads", "v1/uploads?namespace=team", None, READERS),
    ("GET", "v1/uploads", None, None, OPEN),
    ("FORM", "v1/uploads", None, lambda s: {"file": SimpleUploadedFile("a", b"new"), **TEAM},
     "401 403 403 202 401 403 202"),
    ("GET", "v1/uploads/<uuid:upload_id>", "v1/uploads/{upload}", None, HIDDEN),
    ("DELETE", "v1/uploads/<uuid:upload_id>", "v1/uploads/{upload}", None, managers(204)),
    ("GET", "v1/uploads/<uuid:upload_id>/file", "v1/uploads/{upload}/file", None, HIDDEN),
    ("POST", "v1/uploads/<uuid:upload_id>/pin", "v1/uploads/{upload}/pin", None, managers(409)),
    ("POST", "v1/uploads/<uuid:upload_id>/reread", "v1/uploads/{upload}/reread", None, managers(202)),
    ("GET", "v1/pin-price", "v1/pin-price?bytes=1", None, "403 403 403 403 401 403 409"),
    ("GET", "v1/miners", None, None, OPEN),
    ("GET", "v1/miners/<str:hotkey>", f"v1/miners/{ALICE.ss58_address}", None, OPEN),
    *(("GET", route, None, None, everyone(200)) for route in ["docs", "openapi.json", "v1/docs", "v1/openapi.json"]),
]  # fmt: skip
# Here callers are signed-in browsers. A deactivated account is simply signed out.
PAGES = [
    ("GET", "", f"?namespace=team&q={SECRET}", None, "403 403 200 200 403 403 200"),
    ("GET", "", "?q=instrument", None, "200 200 200 200 200 403 200"),
    ("GET", "cid/<str:cid>", "cid/{cid}?namespace=team&verify=1", None, "403 403 200 200 403 403 200"),
    ("GET", "cid/<str:cid>", "cid/{cid}", None, "404 404 404 404 404 403 404"),
    ("GET", "cid/<str:cid>/receipt", "cid/{cid}/receipt?namespace=team", None, "403 403 200 200 403 403 200"),
    ("GET", "cid/<str:cid>/receipt", "cid/{cid}/receipt", None, "404 404 404 404 404 403 404"),
    ("FORM", "cid/<str:cid>/delete", "cid/{cid}/delete?namespace=team", {}, "403 403 403 403 403 403 302"),
    ("FORM", "cid/<str:cid>/delete", "cid/{cid}/delete", {}, "404 404 404 404 404 403 404"),
    ("FORM", "cid/<str:cid>/correct", "cid/{cid}/correct?namespace=team", {"text": "new", "if_version": 1},
     "403 403 403 302 403 403 302"),
    ("FORM", "cid/<str:cid>/bring-back", "cid/{cid}/bring-back?namespace=team", {"if_version": 1},
     "403 403 403 302 403 403 302"),
    ("GET", "library", "library?namespace=team", None, "403 403 200 200 403 403 200"),
    ("GET", "library", None, None, "200 200 200 200 200 403 200"),
    ("GET", "", "?file={upload}&q=instrument", None, "404 404 200 200 404 403 200"),
    ("GET", "uploads/<uuid:upload_id>/pages/<int:page>", "uploads/{upload}/pages/1", None,
     "404 404 404 404 404 403 404"),
    ("FORM", "uploads/<uuid:upload_id>/reread", "uploads/{upload}/reread", {}, "404 404 403 403 404 403 302"),
    ("FORM", "uploads/<uuid:upload_id>/replace", "uploads/{upload}/replace",
     lambda s: {"file": SimpleUploadedFile("a", b"new")}, "404 404 403 403 404 403 302"),
    ("GET", "network", None, None, "200 200 200 200 200 403 200"),
    ("FORM", "add", None, {"text": "new", **TEAM}, "no no no 302 no 403 302"),
    ("FORM", "namespaces", None, {"name": "new"}, "401 302 302 302 401 403 302"),
    ("FORM", "uploads/<uuid:upload_id>/delete", "uploads/{upload}/delete", {}, "404 404 403 403 404 403 302"),
    ("FORM", "uploads/<uuid:upload_id>/retry", "uploads/{upload}/retry", {}, "404 404 403 403 404 403 409"),
    ("FORM", "uploads/<uuid:upload_id>/pin", "uploads/{upload}/pin", {"max_winston": 1}, "404 404 403 403 404 403 409"),
    ("GET", "sign-in", None, None, everyone(200)),
    ("FORM", "sign-in/wallet", None, {}, everyone("no")),
    ("FORM", "sign-out", None, {}, everyone(302)),
    ("GET", "^admin/memory/(?P<rest>(?:upload|pin|pinpayment)/.*)$", "admin/memory/upload/", None, everyone(302)),
    ("GET", "^admin/memory/(?P<rest>(?:fact|retraction)/.*)$", "admin/memory/fact/", None, everyone(302)),
    ("FORM", "admin/connect/", None, {"name": "agent"}, "302 302 302 302 302 302 200"),
    ("GET", "admin/connect/<uuid:key_id>/", "admin/connect/{key}/", None, "302 302 302 302 302 302 200"),
    ("GET", "admin/", "admin/memory/memory/", None, "302 302 302 302 302 302 200"),
]  # fmt: skip


@contextmanager
def undone():
    with transaction.atomic():
        yield
        transaction.set_rollback(True)


@pytest.fixture
def scene(post, ingest, upload, settings):
    settings.ENGRAM_VALIDATOR, settings.ENGRAM_ANONYMOUS = True, "read"
    register(ALICE)
    register(BOB)
    Miner.objects.create(hotkey=ALICE.ss58_address)
    post("/AttestNamespace", build_attestation_payload(ALICE, "team"))
    keys = {name: new_key(admin=name == "admin") for name in CALLERS if name not in ("anonymous", "banned")}
    users = {
        name: User.objects.create(username=name, is_superuser=name == "admin", is_staff=name == "admin")
        for name in keys
    }
    for name, right in [("reader", Right.READ), ("writer", Right.WRITE), ("revoked", Right.MANAGE)]:
        for principal in (keys[name][0].principal, f"user:{name}"):
            namespaces.grant(OPERATOR, NamespaceClaim(**TEAM), principal=principal, right=right)
    grant = namespaces.grant(OPERATOR, NamespaceClaim(**TEAM), principal=BOB.ss58_address, right=Right.MANAGE)
    cid = ingest(SECRET, raw_embedding=vector(1), headers=keys["admin"][1], **TEAM)
    upload(SECRET.encode(), headers=keys["admin"][1], **TEAM)
    fact = post("/v1/facts", FACT, scope="team", headers=keys["admin"][1]).json()["id"]
    wallet_token = log_in(post, BOB).json()["session_token"]
    api_keys.revoke_key(OPERATOR, keys["revoked"][0].pk)
    # Its sessions are left in place, as if one had been opened while the ban was being written.
    Ban.objects.create(hotkey=BOB.ss58_address)

    def client_of(name, is_page):
        if not is_page:
            return Client(headers=hotkey_headers(BOB) if name == "banned" else keys[name][1] if name in keys else {})
        client = Client()
        if name in users:
            client.force_login(users[name])
            User.objects.filter(username="revoked").update(is_active=False)
        elif name == "banned":
            (session := client.session)[WALLET_SESSION] = wallet_token
            session.save()
        return client

    challenge = {"cid": cid, "nonce_hex": "00" * 32, "expires_at": time.time() + 3600}
    names = {"cid": cid, "upload": Upload.objects.get().pk, "grant": grant.pk, "key": keys["stranger"][0].pk}
    return SimpleNamespace(**names, fact=fact, unknown=uuid4(), challenge=challenge, client_of=client_of)


def outcome(scene, name, is_page, method, path, body):
    """The status, and all that the caller gets to see."""
    client, body = scene.client_of(name, is_page), body(scene) if callable(body) else body
    with undone():
        if method == "FORM":
            response = client.post(path, body)
        else:
            response = client.generic(method, path, json.dumps(body) if body else "", "application/json")
    text = response.getvalue().decode()
    is_refused = '"error":"' in text or any(m.level_tag == "error" for m in get_messages(response.wsgi_request))
    return "no" if is_refused and response.status_code < 400 else str(response.status_code), text


def test_every_caller_gets_what_the_table_says_and_outsiders_learn_nothing(scene):
    wrong = []
    for is_page, table in [(False, API), (True, PAGES)]:
        for method, route, path, body, statuses in table:
            path = "/" + (route if path is None else path).format(**vars(scene))
            results = {name: outcome(scene, name, is_page, method, path, body) for name in CALLERS}
            if (found := " ".join(status for status, _ in results.values())) != statuses:
                wrong.append(f"{method} {path}: {found}")
            for name in ("anonymous", "stranger", "revoked", "banned"):
                text = results[name][1]
                assert SECRET not in text, (name, path)
                assert scene.cid not in text, (name, path)
                assert "facts" in path or not re.search('"(vectors|total|count|deleted)":[1-9]', text), (name, path)
    assert wrong == []


def test_a_private_memory_looks_exactly_like_one_that_does_not_exist(scene):
    asked = [
        row for row in API if "cid" in str(row[3](scene) if callable(row[3]) else row[2]) or "{upload}" in str(row[2])
    ]

    def answers():
        return [
            outcome(scene, name, False, method, "/" + (path or route).format(**vars(scene)), body)
            for method, route, path, body, _ in asked
            for name in ("anonymous", "stranger")
        ]

    while_it_exists = answers()
    namespaces.delete_namespace(OPERATOR, NamespaceClaim(**TEAM))
    assert len(asked) >= 14
    assert answers() == while_it_exists


def test_the_tables_replies_fit_the_openapi_documents(scene, client):
    """Generated requests rarely get past a signature or a CID, so the successes of such routes are checked here."""
    documents, checked = [client.get(path).json() for path in ("/openapi.json", "/v1/openapi.json")], 0
    for method, route, path, body, _ in API:
        document = documents[route.startswith("v1/")]
        operations = document["paths"].get("/" + re.sub(r"<(?:\w+:)?(\w+)>", r"{\1}", route), {})
        if operation := operations.get(method.replace("FORM", "POST").lower()):
            status, text = outcome(scene, "admin", False, method, "/" + (path or route).format(**vars(scene)), body)
            if content := operation["responses"][status].get("content", {}).get("application/json"):
                Draft202012Validator({**content["schema"], "components": document["components"]}).validate(
                    json.loads(text)
                )
                checked += 1
    assert checked >= 55


def routes(patterns, prefix=""):
    for pattern in patterns:
        route = prefix + str(pattern.pattern)
        if isinstance(pattern, URLResolver) and route != "admin/":
            yield from routes(pattern.url_patterns, route)
        elif view := getattr(getattr(pattern, "callback", None), "cls", None):
            yield from ((m.upper(), route) for m in view.http_method_names if m != "options" and hasattr(view, m))
        else:
            yield None, route


def test_every_route_has_a_row():
    covered = {(method.replace("FORM", "POST"), route) for method, route, *_ in API + PAGES}
    covered |= {(None, route) for _, route in covered}
    documented = api.get_openapi_schema(path_prefix="/")["paths"]
    operations = {
        (method.upper(), path[1:].replace("{", "<").replace("}", ">"))
        for path in documented
        for method in documented[path]
    }
    assert set(routes(get_resolver().url_patterns)) - covered == set()
    assert operations - {(method, route.replace("<uuidstr:", "<")) for method, route in covered} == set()

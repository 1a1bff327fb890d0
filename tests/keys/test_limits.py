from datetime import timedelta
from ipaddress import ip_network

import pytest
from django.core.files.uploadedfile import SimpleUploadedFile
from django.core.management import call_command
from django.db.models import F

from apps.attestation import build_attestation_payload
from apps.files.models import Upload
from apps.keys.limits import client_address
from apps.keys.models import AuditEvent, Namespace, RateEvent
from apps.memory.models import Memory
from tests.support.callers import hotkey_headers, log_in, namespace_fields, new_key, register
from tests.support.keypairs import ALICE, BOB
from tests.support.vectors import vector

WRITE = {"raw_embedding": vector(1)}


def test_the_101st_ingest_of_a_minute_is_refused_for_that_hotkey_only(post):
    assert {post("/IngestSynapse", WRITE, headers=hotkey_headers(ALICE)).status_code for _ in range(100)} == {200}
    refused = post("/IngestSynapse", WRITE, headers=hotkey_headers(ALICE))
    assert refused.status_code == 429
    assert refused.json()["error"] == "Rate limit exceeded: max 100 ingest requests per 60s per hotkey"
    assert 1 <= int(refused["Retry-After"]) <= 60
    assert post("/IngestSynapse", WRITE, headers=hotkey_headers(BOB)).status_code == 200
    RateEvent.objects.filter(running_total=1).update(at=F("at") - timedelta(seconds=60))
    assert [post("/IngestSynapse", WRITE, headers=hotkey_headers(ALICE)).status_code for _ in range(2)] == [200, 429]


def test_a_batch_counts_each_item_and_api_keys_are_not_counted(post, settings):
    settings.ENGRAM_RATE_LIMIT_MAX_REQUESTS = 3
    assert [post("/v1/memories", items=[WRITE] * 3).status_code, post("/IngestSynapse", WRITE).status_code] == [
        200,
        429,
    ]
    key = new_key()[1]
    assert {post("/IngestSynapse", WRITE, headers=key).status_code for _ in range(5)} == {200}


def test_the_stake_gate_begins_with_the_ledgers_first_entry(post):
    def write(keypair):
        return post("/IngestSynapse", WRITE, headers=hotkey_headers(keypair)).json()["error"]

    assert write(BOB) is None
    register(ALICE, stake=0.001)
    assert (write(ALICE), write(BOB)) == (None, "Insufficient stake: τ0.0000 < τ0.001 minimum required")
    assert post("/IngestSynapse", WRITE).json()["error"] is None


@pytest.mark.parametrize(("mode", "write", "read"), [("write", 200, 200), ("read", 401, 200), ("none", 401, 401)])
def test_what_anonymous_callers_may_do(post, client, settings, mode, write, read):
    settings.ENGRAM_ANONYMOUS = mode
    assert post("/IngestSynapse", WRITE).status_code == write
    assert post("/IngestSynapse", WRITE, namespace="new", namespace_key="k").status_code == write
    assert post("/list").status_code == client.get("/stats").status_code == read
    assert (client.get("/health").json()["vectors"] is None) == (mode == "none")


@pytest.mark.parametrize(
    "headers", [{"Origin": "https://other.example"}, {"Origin": "null"}, {"Sec-Fetch-Site": "same-site"}]
)
def test_another_sites_page_cannot_write_or_delete_anonymously(post, client, ingest, headers):
    cid = ingest("from this site", headers={"Origin": "http://testserver", "Sec-Fetch-Site": "same-origin"})
    assert post("/IngestSynapse", WRITE, headers=headers).json()["code"] == "cross_site_request"
    assert client.delete(f"/retrieve/{cid}", headers=headers).status_code == 403
    assert Memory.objects.count() == 1


def test_a_signed_in_browser_needs_its_csrf_token(admin_user):
    from django.test import Client

    browser = Client(enforce_csrf_checks=True)
    browser.force_login(admin_user)
    assert browser.post("/v1/auth/keys", {}, "application/json").json()["code"] == "csrf_failed"
    browser.get("/admin/")
    headers = {"X-CSRFToken": browser.cookies["csrftoken"].value}
    assert browser.post("/v1/auth/keys", {}, "application/json", headers=headers).status_code == 201


@pytest.mark.parametrize(
    ("proxies", "peer", "forwarded", "expected"),
    [
        ([], "192.0.2.1", "198.51.100.7", "192.0.2.1"),
        (["127.0.0.1"], "192.0.2.1", "198.51.100.7", "192.0.2.1"),
        (["127.0.0.1", "10.0.0.0/8"], "127.0.0.1", "203.0.113.9, 198.51.100.7, 10.1.1.1", "198.51.100.7"),
        (["127.0.0.1"], "::ffff:127.0.0.1", "junk", "127.0.0.1"),
        ([], "2001:db8::1:2", "", "2001:db8::/64"),
    ],
)
def test_forwarded_addresses_count_only_from_trusted_proxies(rf, settings, proxies, peer, forwarded, expected):
    settings.ENGRAM_TRUSTED_PROXIES = list(map(ip_network, proxies))
    assert client_address(rf.get("/", REMOTE_ADDR=peer, HTTP_X_FORWARDED_FOR=forwarded)) == expected


def test_sign_in_challenges_are_limited(post, settings):
    settings.ENGRAM_CHALLENGES_PER_MINUTE = 2
    assert [post("/auth/challenge", hotkey=ALICE.ss58_address).status_code for _ in range(3)] == [200, 200, 429]


@pytest.mark.slow
def test_failed_admin_logins_are_limited_and_good_ones_are_not_counted(client, admin_user, settings):
    settings.ENGRAM_FAILED_LOGINS = 2

    def attempt(password):
        client.logout()
        return client.post("/admin/login/?next=/admin/", {"username": "admin", "password": password}).status_code

    assert list(map(attempt, ["password"] * 3 + ["a", "b", "password"])) == [302, 302, 302, 200, 200, 429]


def test_every_kind_of_write_counts_against_the_rate_limit(post, patch, ingest, client, settings):
    cid = ingest("kept", namespace="mine", headers=hotkey_headers(ALICE))
    file = {"file": SimpleUploadedFile("a.txt", b"Kept too.")}
    file_id = client.post("/v1/uploads", file, headers=hotkey_headers(ALICE)).json()["id"]
    settings.ENGRAM_RATE_LIMIT_MAX_REQUESTS, audited = 2, AuditEvent.objects.count()
    replies = [
        patch("/v1/namespaces/mine", hotkey_headers(ALICE), visibility="published"),
        post("/v1/namespaces/mine/grants", principal=BOB.ss58_address, right="read", headers=hotkey_headers(ALICE)),
        post("/v1/memories/delete", cids=[cid], namespace="mine", headers=hotkey_headers(ALICE)),
        post(f"/v1/uploads/{file_id}/pin", headers=hotkey_headers(ALICE)),
        *(
            client.delete(path, headers=hotkey_headers(ALICE))
            for path in [
                f"/retrieve/{cid}?namespace=mine", f"/v1/uploads/{file_id}", "/v1/namespaces/mine/grants/1",
                "/attestation/mine", "/v1/namespaces/mine",
            ]
        ),
    ]  # fmt: skip
    assert ({reply.status_code for reply in replies}, AuditEvent.objects.count()) == ({429}, audited)


def test_reads_are_limited_by_address_unless_the_caller_is_known(post, client, settings):
    settings.ENGRAM_RATE_LIMIT_MAX_READS = 2
    register(ALICE)
    assert post("/list").status_code == client.get("/v1/facts").status_code == 200
    assert client.get("/?q=x").status_code == 429
    for headers in (None, hotkey_headers(BOB)):
        refused = post("/QuerySynapse", query_vector=vector(1), headers=headers)
        assert (refused.status_code, "ENGRAM_RATE_LIMIT_MAX_READS" in refused.json()["error"]) == (429, True)
        assert 1 <= int(refused["Retry-After"]) <= 60
    assert {post("/list", headers=headers).status_code for headers in (new_key()[1], hotkey_headers(ALICE))} == {200}
    assert client.get("/health").status_code == client.get("/ready").status_code == 200


def test_one_setting_closes_the_node_to_unlisted_hotkeys(post, settings):
    settings.ENGRAM_LISTED_HOTKEYS_ONLY = True
    assert post("/list", headers=hotkey_headers(BOB)).json()["detail"]["code"] == "NOT_REGISTERED"
    assert post("/IngestSynapse", WRITE, **namespace_fields(BOB, "mine")).status_code == 403
    assert post("/AttestNamespace", build_attestation_payload(BOB, "mine")).status_code == 403
    assert log_in(post, BOB).status_code == 401
    call_command("attest", "handbook")
    register(BOB)
    assert post("/IngestSynapse", WRITE, headers=hotkey_headers(BOB)).json()["cid"]


@pytest.mark.parametrize("closed_by", [{"ENGRAM_ANONYMOUS": "none"}, {"ENGRAM_ANONYMOUS": "read"}, "guard"])
def test_claiming_a_name_by_attesting_takes_the_right_to_write(post, settings, closed_by):
    register(ALICE)
    guarded = {"ENGRAM_GUARDS": {**settings.ENGRAM_GUARDS, "ingest": "registered"}}
    for name, value in (guarded if closed_by == "guard" else closed_by).items():
        setattr(settings, name, value)
    assert post("/AttestNamespace", build_attestation_payload(BOB, "inbox")).status_code == 403
    assert not Namespace.objects.exists()
    assert post("/AttestNamespace", build_attestation_payload(ALICE, "inbox")).json()["ok"]


@pytest.mark.parametrize("group", ["ingest", "resources"])
def test_a_guard_holds_for_every_way_of_storing_a_file_or_a_fact(post, client, upload, settings, group):
    settings.ENGRAM_GUARDS = {**settings.ENGRAM_GUARDS, group: "registered"}
    fact = {"entity": "e", "relation": "r", "value": {"type": "null"}, "source": "s", "scope": "public"}
    assert post("/v1/facts", fact).status_code == upload(b"By the API.")["http_status"] == 401
    form = {"file": SimpleUploadedFile("form.txt", b"By the form.")}
    assert "Missing required" in client.post("/add", form, follow=True).text
    assert not Upload.objects.exists()


def test_the_query_guard_covers_facts_and_originals(client, upload, settings):
    original = f"/v1/uploads/{upload(b'Some words.')['id']}/file"
    settings.ENGRAM_GUARDS = {**settings.ENGRAM_GUARDS, "query": "registered"}
    assert client.get("/v1/facts").status_code == client.get(original).status_code == 401


def test_quotas_refuse_by_name_and_only_what_is_new(post, ingest, upload, client, settings):
    settings.ENGRAM_QUOTA_MEMORIES, settings.ENGRAM_QUOTA_BYTES = 2, 20
    key, other = new_key()[1], new_key()[1]
    first, _ = ingest("one", headers=key), ingest("two", headers=key)
    assert "ENGRAM_QUOTA_MEMORIES" in post("/IngestSynapse", text="three", headers=key).json()["error"]
    assert upload(b"A third, by file.", headers=key)["code"] == "quota_exceeded"
    assert ingest("one", headers=key) == first
    client.delete(f"/retrieve/{first}", headers=key)
    assert ingest("three", headers=key)
    assert [upload(b"Fifteen bytes..", headers=other)["status"] for _ in range(2)] == ["done"] * 2
    assert "ENGRAM_QUOTA_BYTES" in upload(b"Another fifteen", headers=other)["detail"]

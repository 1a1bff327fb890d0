import re

import pytest
from django.apps import apps
from django.contrib import admin
from django.contrib.auth.models import Group, Permission, User
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.urls import reverse
from django.utils import timezone
from django.utils.html import escape
from selectolax.lexbor import LexborHTMLParser

from apps.attestation import build_attestation_payload
from apps.chain.ledger import ledger
from apps.changes.models import Webhook
from apps.files.models import Pin, PinPayment, Upload
from apps.keys.callers import OPERATOR
from apps.keys.models import ApiKey, AuditEvent, Namespace
from apps.keys.services.bans import ban
from apps.memory.models import Memory
from apps.scoring.checkpoints import write_checkpoint
from apps.scoring.models import Miner, Submission, WitnessedLog
from apps.scoring.simulation import SimulatedMiner
from apps.scoring.validator.rounds import run_round
from tests.support.arweave import wallet_file
from tests.support.callers import hotkey_headers, log_in, new_key, register
from tests.support.keypairs import ALICE, BOB, CAROL
from tests.support.vectors import store, vector

MARKUP = "<script>alert(1)</script>"
# Bookkeeping that no operator would look up.
UNLISTED = {
    "Embedding", "Window", "TokenSigns", "SpaceCounts", "StoreFormat", "KeyShare",
    "HotkeyActivity", "Entry", "Snapshot", "LoginChallenge", "UsedSignature",
    "LogEntry", "TreeNode", "LogCheck", "RateEvent", "Heartbeat", "SizeSample", "TrafficSample",
    "Connection", "ModelProblem", "DeletedPassage", "Proposal", "Profile", "Invitation", "IssuedSecret",
    "ThreadWriter",
}  # fmt: skip
EDITABLE = {"ApiKey", "Namespace", "Grant", "Ban", "Entry", "User", "Group"}


@pytest.fixture
def one_of_everything(post, ingest, upload, subnet, settings):
    settings.ENGRAM_SOURCE_ATTESTATION = "warn"
    register(ALICE)
    post("/AttestNamespace", build_attestation_payload(ALICE, "team"))
    post("/v1/namespaces/team/grants", headers=hotkey_headers(ALICE), principal=BOB.ss58_address, right="read")
    key = new_key(description=MARKUP)[1]
    for confidence in (1, 0):
        post(
            "/v1/facts",
            headers=key,
            entity=MARKUP,
            relation="r",
            value={"type": "text", "v": MARKUP},
            source=MARKUP,
            confidence=confidence,
        )
    ingest(MARKUP, metadata={MARKUP: MARKUP}, raw_embedding=vector(1))
    upload(b"", "<img src=x>.txt", caption=MARKUP)
    Pin.objects.create(upload=Upload.objects.get(), state="failed", error=MARKUP)
    PinPayment.objects.create(tx_id="x", winston=5)
    Webhook.objects.create(
        namespace=Namespace.objects.get(), url="http://127.0.0.1/", status="disabled", last_error=MARKUP
    )
    Submission.objects.create(hotkey="x", expert_group=0, block_number=0, phase_opened_at=0, checkpoint_url=MARKUP)
    log_in(post, ALICE)
    ban(OPERATOR, CAROL.ss58_address, reason=MARKUP)
    ledger().commit(ALICE, MARKUP)
    subnet(SimulatedMiner())
    run_round()
    WitnessedLog.objects.create(miner=Miner.objects.get(), origin=MARKUP, checkpoint=MARKUP, seen_at=timezone.now())
    write_checkpoint()


def url(model, view, *arguments):
    return reverse(f"admin:{model._meta.app_label}_{model._meta.model_name}_{view}", args=arguments)


@pytest.mark.slow
def test_every_model_has_a_searchable_list_and_a_page_that_escape_text_and_dump_no_vector(
    one_of_everything, admin_client
):
    ours = {model for model in apps.get_models() if model.__module__.startswith("apps.")}
    assert {model.__name__ for model in ours - admin.site._registry.keys()} == UNLISTED
    for model, model_admin in admin.site._registry.items():
        assert model_admin.search_fields
        record = model.objects.first()
        for path in (
            url(model, "changelist"),
            url(model, "changelist") + "?q=%00'",
            url(model, "changelist") + "?q=a",
            url(model, "change", record.pk),
        ):
            page = admin_client.get(path, follow=True)
            assert page.status_code == 200, path
            assert not any(sign in page.text for sign in (MARKUP, "<img src=x>", "HalfVector", "$argon2id")), path
        assert ('name="_save"' in page.text) == (model.__name__ in EDITABLE), model
    assert "things need attention" in admin_client.get("/admin/").text


@pytest.mark.slow
def test_an_auditor_sees_everything_and_can_change_nothing(one_of_everything, client):
    auditor = User.objects.create(username="auditor", is_staff=True)
    auditor.groups.add(Group.objects.get(name="Auditors"))
    client.force_login(auditor)
    events = AuditEvent.objects.count()
    for model, model_admin in admin.site._registry.items():
        pk = model.objects.first().pk
        assert (
            client.get(url(model, "changelist")).status_code == client.get(url(model, "change", pk)).status_code == 200
        )
        for path in (url(model, "add"), url(model, "change", pk), url(model, "delete", pk)):
            assert client.post(path, {"post": "yes"}).status_code == 403, path
        for action in model_admin.actions:
            client.post(url(model, "changelist"), {"action": action, "_selected_action": pk})
    assert client.post("/admin/chain/entry/refresh_stake/", {"_form_submitted": True}).status_code == 403
    assert client.get("/v1/audit").status_code == 403
    assert AuditEvent.objects.count() == events


@pytest.mark.slow
def test_the_memory_list_takes_the_same_few_queries_however_many_rows_there_are(admin_client):
    def queries():
        with CaptureQueriesContext(connection) as captured:
            assert admin_client.get(url(Memory, "changelist")).status_code == 200
        return [query["sql"] for query in captured]

    namespace = Namespace.objects.create(name="n", owner="operator")
    store([{"raw_embedding": vector(0)}], namespace)
    with_one_row = queries()
    store([{"raw_embedding": vector(n)} for n in range(1, 120)], namespace)
    with_many_rows = queries()
    assert len(with_many_rows) == len(with_one_row)
    count, page = [sql for sql in with_many_rows if "memory_memory" in sql]
    assert "LIMIT 10000" in count
    assert "LIMIT 50" in page


def test_a_refusal_by_the_service_shows_on_the_form(admin_client):
    page = admin_client.post(url(ApiKey, "add"), {"description": "kept as typed", "entity_uri": "informal"})
    assert (page.status_code, ApiKey.objects.count()) == (200, 0)
    assert "stigmem://authority/type/id, in at most" in page.text
    assert "kept as typed" in page.text


def test_deleting_and_retrying_go_through_the_services_and_the_audit_log(
    one_of_everything, admin_client, settings, tmp_path
):
    settings.ENGRAM_ARWEAVE_WALLET = wallet_file(tmp_path)
    last = AuditEvent.objects.latest("pk").pk
    for model in (Upload, Pin):
        admin_client.post(url(model, "changelist"), {"action": "retry", "_selected_action": model.objects.get().pk})
    assert (Upload.objects.get().status, Pin.objects.get().state) == ("queued", "waiting")
    for model in (Memory, Upload, Namespace):
        admin_client.post(
            url(model, "changelist"),
            {"action": "delete_selected", "_selected_action": model.objects.get().pk, "post": "yes"},
        )
        assert not model.objects.exists()
    actions = (
        AuditEvent.objects.filter(pk__gt=last, actor__startswith="user:")
        .order_by("pk")
        .values_list("action", flat=True)
    )
    assert list(actions) == [
        "upload.retried", "pin.requested", "memory.deleted", "upload.deleted",
        "namespace.attestation_withdrawn", "namespace.deleted",
    ]  # fmt: skip


def test_the_menu_has_every_list_once_and_only_those_that_the_user_may_open(admin_client, client):
    def menu(browser):
        links = LexborHTMLParser(browser.get("/admin/").text).css("#nav-sidebar-apps a")
        return [link.attributes["href"] for link in links if link.css_first(".material-symbols-outlined")]

    lists = [url(model, "changelist") for model in admin.site._registry]
    assert sorted(menu(admin_client)) == sorted(["/admin/", "/admin/connect/", "/", *lists])
    client.force_login(staff_with("view_upload"))
    assert menu(client) == ["/admin/", "/", url(Upload, "changelist")]


def staff_with(*permissions):
    user = User.objects.create(username="clerk", is_staff=True)
    user.user_permissions.set(Permission.objects.filter(codename__in=permissions))
    return user


@pytest.mark.slow
def test_an_empty_list_says_what_to_do_and_a_vain_search_does_not(admin_client):
    for model, model_admin in admin.site._registry.items():
        page = admin_client.get(url(model, "changelist")).text
        assert model_admin.about
        assert escape(model_admin.about) in page
        if not model.objects.exists():
            assert model_admin.when_empty
            assert escape(model_admin.when_empty) in page
    assert "Nothing matches" in admin_client.get(url(Namespace, "changelist") + "?q=x").text


@pytest.mark.slow
def test_a_namespaces_page_has_its_size_language_and_tier(post, patch, upload, admin_client, client):
    def overview(browser):
        page = LexborHTMLParser(browser.get(url(Namespace, "change", Namespace.objects.get().pk)).text)
        return " ".join(page.css_first(".console-overview").text(separator=" ").split())

    register(ALICE, stake=150)
    post("/AttestNamespace", build_attestation_payload(ALICE, "team"))
    patch("/v1/namespaces/team", hotkey_headers(ALICE), language="german")
    key, headers = new_key(description="Night shift")
    post("/v1/namespaces/team/grants", headers=hotkey_headers(ALICE), principal=key.principal, right="write")
    for text in ("Eins.", "Zwei."):
        post("/IngestSynapse", text=text, key="k", namespace="team", headers=headers)
    upload(b"Drei.", "a.txt", headers, namespace="team")
    shown = overview(admin_client)
    assert "Memories 3 Files 1 5 bytes Language german Search model default Tier verified" in shown

    client.force_login(staff_with("view_namespace"))
    assert "Tier verified" in overview(client)
    assert not re.search("Night shift|key:|Files", overview(client))

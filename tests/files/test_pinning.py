import hashlib
import json
import random
from datetime import timedelta

import httpx
import pytest
from django.utils import timezone
from PIL import Image

from apps.files.arweave.chunks import chunked
from apps.files.arweave.native import NativeBackend
from apps.files.arweave.signing import sign_data_item, sign_transaction
from apps.files.arweave.wallet import load_wallet, to_base64url
from apps.files.models import Pin, PinPayment, Upload
from apps.files.pinning import progress as pin_progress
from apps.files.pinning.checkpoints import pin_checkpoint_if_due
from engram_site.processes.local_node import free_port
from tests.support import reference as formulas
from tests.support.arweave import address, reference, running_arlocal, wallet_file
from tests.support.callers import new_key
from tests.support.files import saved
from tests.support.servers import stub_server


def file_of(size):
    """Random, so that no two chunks are alike, and with no text to embed."""
    return (saved(Image.new("RGB", (4, 4))) + random.randbytes(size))[:size]


@pytest.fixture(scope="module")
def arlocal(tmp_path_factory):
    with running_arlocal(tmp_path_factory.mktemp("arlocal")) as url:
        yield url


@pytest.fixture(scope="module")
def wallet_path(tmp_path_factory):
    return wallet_file(tmp_path_factory.mktemp("wallet"))


@pytest.fixture
def pinner(db, settings, wallet_path):
    settings.ENGRAM_ARWEAVE_WALLET, settings.ENGRAM_ARWEAVE_CONFIRMATIONS = wallet_path, 2
    settings.ENGRAM_ARWEAVE_GATEWAY = f"http://127.0.0.1:{free_port()}"
    return new_key(can_pin=True)[1]


@pytest.fixture
def gateway(arlocal, pinner, settings):
    settings.ENGRAM_ARWEAVE_GATEWAY = arlocal
    with httpx.Client(base_url=arlocal) as client:
        client.balance = lambda: int(client.get(f"/wallet/{address()}/balance").text)
        yield client


def advanced():
    Pin.objects.update(next_check_at=timezone.now() - timedelta(days=1))
    pin_progress.advance_due_pins()
    return Pin.objects.latest("pk")


def test_npm_arweave_agrees_on_roots_and_proofs(tmp_path):
    contents = [random.randbytes(size) for size in (1, 1024, 262143, 262144, 262145, 300000, 524288, 3_000_000)]
    for content, expected in zip(contents, reference("chunks", tmp_path, contents), strict=True):
        root, chunks = chunked(content)
        assert {"root": to_base64url(root), "proofs": [[c.end - 1, to_base64url(c.proof)] for c in chunks]} == expected


def test_the_npm_libraries_accept_both_signed_forms(tmp_path, wallet_path):
    wallet, tags = load_wallet(wallet_path), {"Name": "résumé " * 30}
    header = sign_transaction(wallet, b"data", tags, anchor="A" * 64, reward=5)
    headers = [json.dumps(fields).encode() for fields in (header, {**header, "reward": "6"})]
    assert reference("transaction", tmp_path, headers) == [True, False]
    item_id, prefix = sign_data_item(wallet, b"data", tags)
    good, tampered = reference("item", tmp_path, [prefix + b"data", prefix + b"date"])
    assert good == {"valid": True, "id": item_id, "tags": [{"name": "Name", "value": tags["Name"]}]}
    assert not tampered["valid"]


@pytest.mark.parametrize("size", [1024, 3_000_000])
def test_a_file_is_pinned_only_after_confirmations_and_reads_back_whole(upload, client, gateway, pinner, size):
    content, before = file_of(size), gateway.balance()
    price = int(client.get(f"/v1/pin-price?bytes={size}", headers=pinner).json()["winston"])
    done = upload(content, "a.png", pinner, pin="true", max_winston=price)
    tx_id = done["pin"]["arweave_tx_id"]
    record = client.get(f"/retrieve/{done['cids'][0]}").json()
    assert record["metadata"]["arweave_tx_id"] == tx_id
    assert formulas.spec_cid(record["embedding"], record["metadata"]) == done["cids"][0]
    assert advanced().state == "sent"
    gateway.get("/mine")
    assert advanced().state == "sent"
    gateway.get("/mine/2")
    assert advanced().state == "pinned"
    assert gateway.get(f"/{tx_id}").content == content
    assert before - gateway.balance() == price
    assert f"{gateway.base_url}/{tx_id}" in client.get(f"/cid/{done['cids'][0]}").text


@pytest.mark.parametrize("gets_through", [False, True], ids=["before-sending", "after-sending"])
def test_a_crash_around_sending_pays_once(upload, gateway, pinner, monkeypatch, gets_through):
    send, before = NativeBackend.send, gateway.balance()

    def crash(*arguments):
        if gets_through:
            send(*arguments)
        raise SystemExit

    tx_id = upload(file_of(600_000), "a.png", pinner, pin="true")["pin"]["arweave_tx_id"]
    with monkeypatch.context() as patched:
        patched.setattr(NativeBackend, "send", crash)
        with pytest.raises(SystemExit):
            advanced()
    advanced()
    gateway.get("/mine/3")
    assert (advanced().state, Pin.objects.get().tx_id) == ("pinned", tx_id)
    assert before - gateway.balance() == PinPayment.objects.get().winston


def test_with_the_gateway_away_memories_are_stored_and_the_pin_follows(upload, client, pinner, arlocal, settings):
    done = upload(file_of(1024), "a.png", pinner, pin="true")
    assert (done["status"], done["pin"]["state"], done["pin"]["arweave_tx_id"]) == ("done", "waiting", None)
    settings.ENGRAM_ARWEAVE_GATEWAY = arlocal
    assert advanced().state == "sent"
    assert client.get(f"/v1/uploads/{done['id']}").json()["cids"] == done["cids"]
    assert "arweave_tx_id" not in client.get(f"/retrieve/{done['cids'][0]}").json()["metadata"]


def test_a_transaction_is_signed_again_only_once_its_anchor_has_lapsed(upload, client, gateway, pinner):
    done = upload(file_of(1024), "a.png", pinner, pin="true")
    gateway.get("/mine/81")
    assert advanced().tx_id not in ("", done["pin"]["arweave_tx_id"])
    assert client.get(f"/v1/uploads/{done['id']}").json()["cids"] == done["cids"]


def test_a_wrong_read_back_is_never_called_pinned(upload, gateway, pinner):
    upload(file_of(1024), "a.png", pinner, pin="true")
    advanced()
    gateway.get("/mine/3")
    Upload.objects.update(content_cid="sha256:" + "0" * 64)
    assert "right bytes" in advanced().error
    assert (advanced().state, PinPayment.objects.count()) == ("signed", 1)


def test_spending_is_capped_by_the_day_and_by_the_agreed_price(upload, post, client, gateway, pinner, settings):
    settings.ENGRAM_ARWEAVE_DAILY_CAP_AR = int(gateway.get("/price/1024").text) * 1.5e-12
    assert "agreed" in upload(file_of(1024), "a.png", pinner, pin="true", max_winston=1)["pin"]["error"]
    client.delete(f"/v1/uploads/{upload(file_of(1024), 'b.png', pinner, pin='true')['id']}", headers=pinner)
    capped = upload(file_of(1024), "c.png", pinner, pin="true")
    assert (capped["status"], capped["pin"]["state"], "daily cap" in capped["pin"]["error"]) == ("done", "failed", True)
    PinPayment.objects.update(reserved_at=timezone.now() - timedelta(hours=25))
    assert post(f"/v1/uploads/{capped['id']}/pin", headers=pinner).status_code == 202
    assert advanced().state == "sent"


def test_who_and_what_is_not_pinned(upload, pinner, settings, post, patch):
    assert upload(b"x", pin="true")["code"] == upload(b"x", headers=new_key()[1], pin="true")["code"] == "cannot_pin"
    assert upload(b"x", headers=pinner, pin="true", namespace="new")["code"] == "pin_private"
    assert not Upload.objects.exists()
    upload(b"\x00\x01\x02\x03" * 9, headers=pinner, pin="true")
    assert "could not be read" in advanced().error
    post("/v1/namespaces", headers=pinner, name="open", visibility="published")
    upload(b"words", headers=pinner, pin="true", namespace="open")
    patch("/v1/namespaces/open", pinner, visibility="private")
    assert "become private" in advanced().error
    settings.ENGRAM_ARWEAVE_WALLET = None
    assert upload(b"x", headers=pinner, pin="true")["code"] == "pinning_off"


@pytest.mark.parametrize(
    ("posted", "then_status", "state"),
    [(208, 202, "sent"), (400, 202, "sent"), (400, 404, "failed"), (429, 404, "signed"), (503, 404, "signed")],
)
@pytest.mark.slow
def test_the_real_networks_answers_that_arlocal_never_gives(upload, pinner, settings, posted, then_status, state):
    statuses = iter([404, then_status])

    def answer(method, path, body, headers):
        if path.endswith("/status"):
            return next(statuses), b""
        fixed = {
            "/tx": (posted, b""),
            "/chunk": (303, b""),
            "/info": (200, {"height": 1}),
            "/tx_anchor": (200, b"A" * 64),
        }
        return fixed.get(path, (200, 1000))

    with stub_server(answer) as settings.ENGRAM_ARWEAVE_GATEWAY:
        upload(file_of(300_000), "a.png", pinner, pin="true")
        assert advanced().state == state


def test_turbo_is_never_sent_a_finished_item_twice(upload, post, pinner, settings):
    content, received, status = file_of(200_000), [], [(404, b"")]

    def answer(method, path, body, headers):
        if method == "POST":
            received.append(body)
            return 503, b"the reply was lost"
        fixed = {"/v1/info": {"freeUploadLimitBytes": 107520}, "/v1/price/bytes/201300": {"winc": "77"}}
        return status[0] if path.endswith("/status") else (200, fixed.get(path, content))

    with stub_server(answer) as url:
        settings.ENGRAM_ARWEAVE_BACKEND = "turbo"
        settings.ENGRAM_ARWEAVE_GATEWAY = settings.ENGRAM_TURBO_URL = settings.ENGRAM_TURBO_PAYMENT_URL = url
        done = upload(content, "a.png", pinner, pin="true")
        tx_id = done["pin"]["arweave_tx_id"]
        assert [advanced().state, advanced().state] == ["signed", "signed"]
        # However long its status lags, and whatever the backend has become by the time someone asks again.
        PinPayment.objects.update(sent_at=timezone.now() - timedelta(days=1))
        assert "may have charged" in advanced().error
        settings.ENGRAM_ARWEAVE_BACKEND = "native"
        post(f"/v1/uploads/{done['id']}/pin", headers=pinner)
        assert (advanced().state, Pin.objects.get().backend) == ("failed", "turbo")
        post(f"/v1/uploads/{done['id']}/pin", headers=pinner)
        for word, state in [("CONFIRMED", "sent"), ("FINALIZED", "pinned")]:
            status[0] = (200, {"status": word})
            assert advanced().state == state
    [item] = received
    assert (to_base64url(hashlib.sha256(item[2:514]).digest()), item.endswith(content)) == (tx_id, True)
    assert PinPayment.objects.get().winston == 77


def test_the_logs_checkpoint_is_pinned_on_a_schedule_and_under_the_cap(gateway, settings, ingest, client, time_machine):
    assert pin_checkpoint_if_due() is None
    settings.ENGRAM_CHECKPOINT_PIN_HOURS = 24
    gateway.get(f"/mint/{address()}/{10**15}")
    ingest("one")
    checkpoint = client.get("/v1/log").json()["checkpoint"]
    assert pin_checkpoint_if_due()
    tx_id = advanced().tx_id
    gateway.get("/mine/3")
    assert (advanced().state, gateway.get(f"/{tx_id}").text) == ("pinned", checkpoint)
    time_machine.move_to(timezone.now() + timedelta(hours=25))
    assert pin_checkpoint_if_due() is None
    ingest("two")
    settings.ENGRAM_ARWEAVE_DAILY_CAP_AR = 0
    assert (bool(pin_checkpoint_if_due()), "daily cap" in advanced().error) == (True, True)
    ingest("three")
    assert pin_checkpoint_if_due() is None

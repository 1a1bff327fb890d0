"""What gateways can do to a pin that arlocal never does. The gateway here is a stub."""

import random

import pytest
from django.utils import timezone

from apps.files.models import Pin, PinPayment
from apps.files.pinning.progress import DOUBT
from apps.files.services.pins import write_off_payment
from apps.keys.callers import OPERATOR, Caller
from apps.memory.models import Memory
from apps.protocol.errors import Forbidden
from tests.files.test_pinning import advanced, file_of, pinner, wallet_path  # noqa: F401
from tests.support.files import pdf_of
from tests.support.servers import stub_server

pytestmark = pytest.mark.usefixtures("pinner")


@pytest.fixture
def replies(pinner, settings):  # noqa: F811
    replies = {"status": (404, b""), "/tx": (200, b""), "/chunk": (200, b""), "/info": (200, {"height": 1})}

    def answer(method, path, body, headers):
        if path == "/tx_anchor":
            return 200, random.randbytes(32).hex().encode()
        return replies.get("status" if path.endswith("/status") else path, (200, 1000))

    with stub_server(answer) as settings.ENGRAM_ARWEAVE_GATEWAY:
        yield replies


@pytest.fixture
def pin(upload, pinner):  # noqa: F811
    return lambda content, name="a.png": upload(content, name, pinner, pin="true")


@pytest.mark.slow
def test_the_same_bytes_are_paid_for_once_under_any_name_and_after_a_delete(pin, replies, client, admin_key):
    content = file_of(1024)
    first = pin(content)
    advanced()
    assert client.delete(f"/v1/uploads/{first['id']}", headers=admin_key).status_code == 204
    assert {pin(content, name)["pin"]["arweave_tx_id"] for name in ("a.png", "b.png")} == {
        PinPayment.objects.get().tx_id
    }


@pytest.mark.parametrize(("was_mined", "payments"), [(True, 1), (False, 2)])
def test_a_sent_transaction_is_replaced_only_if_never_mined_and_long_missing(pin, replies, was_mined, payments):
    pin(file_of(1024))
    advanced()
    if was_mined:
        replies["status"] = (200, {"number_of_confirmations": 1})
        advanced()
    replies.update({"status": (404, b""), "/info": (200, {"height": 500})})
    advanced()
    assert PinPayment.objects.count() == 1
    PinPayment.objects.update(missing_since=timezone.now() - DOUBT, sent_at=timezone.now() - DOUBT)
    advanced()
    assert PinPayment.objects.count() == payments


@pytest.mark.slow
def test_an_upload_is_not_deleted_while_its_paid_bytes_are_unsent(pin, replies, client, admin_key):
    replies["/chunk"] = (503, b"")
    upload = pin(file_of(600_000))
    advanced()
    assert client.delete(f"/v1/uploads/{upload['id']}", headers=admin_key).json()["code"] == "pin_half_sent"


@pytest.mark.slow
def test_a_refused_transaction_frees_its_share_of_the_cap_until_it_is_retried(pin, replies, post, admin_key, settings):
    settings.ENGRAM_ARWEAVE_DAILY_CAP_AR, replies["/tx"] = 1500e-12, (400, b"")
    refused = pin(file_of(1024))
    assert advanced().state == "failed"
    replies["/tx"] = (200, b"")
    pin(file_of(1024))
    assert advanced().state == "sent"
    post(f"/v1/uploads/{refused['id']}/pin", headers=admin_key)
    advanced()
    assert "daily cap" in Pin.objects.get(upload=refused["id"]).error


def test_an_item_that_turbo_lost_starts_over_on_the_current_backend(pin, replies, post, admin_key, settings):
    settings.ENGRAM_ARWEAVE_BACKEND, settings.ENGRAM_TURBO_URL = "turbo", settings.ENGRAM_ARWEAVE_GATEWAY
    replies.update({"/v1/info": (200, {"freeUploadLimitBytes": 10**6}), "status": (200, {"status": "FAILED"})})
    upload = pin(file_of(1024))
    assert advanced().state == "failed"
    settings.ENGRAM_ARWEAVE_BACKEND, replies["status"] = "native", (404, b"")
    post(f"/v1/uploads/{upload['id']}/pin", headers=admin_key)
    assert (advanced().state, Pin.objects.get().backend) == ("sent", "native")


@pytest.mark.parametrize("asks_again", [False, True])
@pytest.mark.slow
def test_the_id_of_a_failed_pin_never_gets_into_passages(upload, pinner, replies, asks_again):  # noqa: F811
    content = pdf_of(["The safe is behind the large painting in the hall."], owner_password="o", user_password="u")
    Pin.objects.create(upload_id=upload(content, "a.pdf", pinner)["id"], backend="native", state="failed", tx_id="old")
    replies["/info"] = (503, b"")
    assert upload(content, "a.pdf", pinner, password="u", pin=asks_again)["status"] == "done"
    assert "arweave_tx_id" not in Memory.objects.get().metadata


@pytest.fixture
def turbo(replies, settings):
    settings.ENGRAM_ARWEAVE_BACKEND, settings.ENGRAM_TURBO_URL = "turbo", settings.ENGRAM_ARWEAVE_GATEWAY
    replies.update({"/v1/info": (200, {"freeUploadLimitBytes": 10**6}), "/v1/tx/arweave": (202, b"")})


@pytest.mark.parametrize(("was_sent", "backend"), [(True, "turbo"), (False, "native")])
@pytest.mark.slow
def test_a_change_of_backend_does_not_pay_for_the_same_bytes_again(pin, turbo, settings, was_sent, backend):
    pin(content := file_of(1024))
    if was_sent:
        advanced()
    settings.ENGRAM_ARWEAVE_BACKEND = "native"
    pin(content, "b.png")
    advanced()
    paid = PinPayment.objects.exclude(sent_at=None).get()
    assert (paid.backend, set(Pin.objects.values_list("tx_id", flat=True))) == (backend, {paid.tx_id})


def test_what_turbo_certainly_did_not_take_is_sent_again(pin, turbo, replies):
    replies["/v1/tx/arweave"] = (429, b"")
    pin(file_of(1024))
    assert advanced().state == "signed"
    replies["/v1/tx/arweave"] = (202, b"")
    assert advanced().state == "sent"


def test_only_an_admin_can_have_a_doubtful_item_paid_for_again(pin, turbo, replies, post, admin_key):
    upload = pin(file_of(1024))
    tx_id = advanced().tx_id
    assert not write_off_payment(OPERATOR, tx_id)
    PinPayment.objects.update(sent_at=timezone.now() - 2 * DOUBT)
    assert advanced().state == "failed"
    with pytest.raises(Forbidden):
        write_off_payment(Caller("key:other", has_pin_right=True), tx_id)
    assert write_off_payment(OPERATOR, tx_id)
    post(f"/v1/uploads/{upload['id']}/pin", headers=admin_key)
    assert (advanced().state, PinPayment.objects.count()) == ("sent", 2)

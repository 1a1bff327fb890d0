"""Asking for pins and for their price."""

from uuid import UUID

from django.conf import settings
from django.db import transaction

from apps.files.lookup import admitted_upload
from apps.files.models import Pin, PinPayment, PinState, Upload
from apps.files.pinning.orders import order_pin, require_pinnable
from apps.files.pinning.progress import backend_named
from apps.files.proposing import require_decided
from apps.files.screening import awaits_screening, not_screened, original_discarded
from apps.keys import actions, audit, gate
from apps.keys.callers import Caller


def pin_upload(caller: Caller, upload_id: UUID, *, max_winston: int | None, namespace_key: str | None = None) -> Upload:
    upload, space = admitted_upload(caller, actions.PIN_FILE, upload_id, namespace_key)
    gate.admit(caller, actions.SPEND_ON_PINS)
    require_pinnable(is_open=space.is_open)
    require_decided(upload)
    if awaits_screening(upload):
        raise not_screened()
    if not upload.has_original:
        raise original_discarded()
    order_pin(upload, actor=caller.principal, max_winston=max_winston)
    return upload


def quote_price(caller: Caller, size: int) -> int:
    """Return the price in winston of pinning that many bytes."""
    gate.admit(caller, actions.SPEND_ON_PINS)
    return _price(size, is_open=True)


def quote_upload(caller: Caller, upload_id: UUID) -> tuple[Upload, int]:
    """Return an upload, and the price in winston of pinning it."""
    upload, space = admitted_upload(caller, actions.QUOTE_FILE, upload_id)
    gate.admit(caller, actions.SPEND_ON_PINS)
    return upload, _price(upload.size, is_open=space.is_open)


@transaction.atomic
def write_off_payment(caller: Caller, tx_id: str) -> bool:
    """Give up on an item that Turbo may or may not have taken. Pinning its file again then pays again."""
    gate.admit(caller, actions.WRITE_OFF_PAYMENT)
    if Pin.objects.filter(tx_id=tx_id).exclude(state=PinState.FAILED).exists():
        return False
    if not PinPayment.objects.filter(tx_id=tx_id, was_mined=False, is_lost=False).update(is_lost=True):
        return False
    audit.record(caller.principal, "pin.payment_written_off", tx_id)
    return True


def _price(size: int, *, is_open: bool) -> int:
    require_pinnable(is_open=is_open)
    return backend_named(settings.ENGRAM_ARWEAVE_BACKEND).price(size)

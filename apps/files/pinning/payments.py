"""The node's money: one transaction for each content, within the agreed price and the daily cap."""

from datetime import timedelta
from decimal import Decimal

from django.conf import settings
from django.db import transaction
from django.db.models import Sum
from django.utils import timezone

from apps.common.sql import lock_until_commit
from apps.files.arweave.backend import Backend, PinRejected
from apps.files.arweave.wallet import load_wallet
from apps.files.models import WINSTON_PER_AR, Pin, PinPayment
from apps.keys import audit


def in_ar(winston: int | Decimal) -> str:
    """Write an amount of winston in AR, without trailing zeros."""
    return f"{(Decimal(winston) / WINSTON_PER_AR).normalize():f}"


def payment_for(pin: Pin, backend_name: str, backend: Backend) -> PinPayment:
    """Return the transaction that these bytes already have, or sign a new one. Call it under the content's lock."""
    upload = pin.upload
    live = PinPayment.objects.filter(content_cid=upload.content_cid, is_lost=False)
    # Whatever may have been paid for counts, through either backend. What was never sent is signed again.
    live.filter(sent_at=None, was_mined=False).exclude(backend=backend_name).update(is_lost=True, reserved_at=None)
    payment = live.order_by("sent_at").first()
    if payment:
        if payment.sent_at is None:
            _require_agreed_price(pin, payment.winston)
        return payment
    price = backend.price(upload.size)
    _require_agreed_price(pin, price)
    # No file name: tags are public for good.
    tags = {"Content-Type": upload.media_type, "App-Name": "engram-node", "Content-CID": upload.content_cid}
    with upload.file.open("rb") as file:
        signed = backend.sign(load_wallet(settings.ENGRAM_ARWEAVE_WALLET), file.read(), tags, price)
    payment = PinPayment(
        tx_id=signed.tx_id,
        content_cid=upload.content_cid,
        backend=backend_name,
        envelope=signed.envelope,
        winston=price,
    )
    with transaction.atomic():
        reserve(payment)
        audit.record(pin.requested_by, "pin.signed", upload.pk, tx_id=signed.tx_id, winston=price)
    return payment


def _require_agreed_price(pin: Pin, price: int | Decimal) -> None:
    if pin.max_winston is not None and price > pin.max_winston:
        raise PinRejected(f"The price is now {in_ar(price)} AR, above the {in_ar(pin.max_winston)} AR agreed to.")


@transaction.atomic
def reserve(payment: PinPayment) -> None:
    """Save the payment as part of the last day's spending, or raise PinRejected if it would pass the cap."""
    lock_until_commit("arweave-spending")
    recent = PinPayment.objects.filter(reserved_at__gt=timezone.now() - timedelta(days=1))
    spent = recent.aggregate(total=Sum("winston", default=0))["total"]
    cap = Decimal(str(settings.ENGRAM_ARWEAVE_DAILY_CAP_AR))
    if spent + payment.winston > cap * WINSTON_PER_AR:
        raise PinRejected(
            f"At {in_ar(payment.winston)} AR it would pass the daily cap of {cap} AR (ENGRAM_ARWEAVE_DAILY_CAP_AR). "
            "Ask again later."
        )
    payment.reserved_at = timezone.now()
    payment.save()

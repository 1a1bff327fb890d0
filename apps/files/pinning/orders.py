"""Ordering a pin, as a step of a service that the gate has admitted."""

from django.conf import settings
from django.db import transaction

from apps.files.models import Pin, PinState, Upload
from apps.files.pinning.progress import update_pin, wake
from apps.keys import audit
from apps.protocol.errors import Conflict, Forbidden


def is_pinning_on() -> bool:
    return settings.ENGRAM_ARWEAVE_WALLET is not None


def require_pinnable(*, is_open: bool) -> None:
    """Raise unless this node pins, and the file is in a space that everyone may read."""
    if not is_pinning_on():
        raise Conflict("Pinning is off: this node has no Arweave wallet (ENGRAM_ARWEAVE_WALLET).", code="pinning_off")
    if not is_open:
        raise Forbidden("A pin is public for good, so a private namespace's files are not pinned.", code="pin_private")


@transaction.atomic
def order_pin(upload: Upload, *, actor: str, max_winston: int | None = None) -> Pin:
    """Ask for a pin. Asking again changes nothing, but a failed pin is retried, with its transaction if that lives."""
    wanted = {"backend": settings.ENGRAM_ARWEAVE_BACKEND, "requested_by": actor, "max_winston": max_winston}
    pin, is_new = Pin.objects.select_for_update().get_or_create(upload=upload, defaults=wanted)
    if pin.state == PinState.FAILED:
        update_pin(pin, state=PinState.WAITING, error="", checks=0, max_winston=max_winston)
    elif not is_new:
        return pin
    audit.record(actor, "pin.requested", upload.pk, content_cid=upload.content_cid)
    wake(upload)
    return pin


def require_not_half_sent(upload: Upload) -> None:
    pin = Pin.objects.filter(upload=upload, state=PinState.SIGNED).first()
    payment = pin.payment if pin else None
    if payment and payment.sent_at:
        raise Conflict(
            "Its pin may be paid for, and its bytes have not all reached Arweave. Wait, or delete it in the admin.",
            code="pin_half_sent",
        )

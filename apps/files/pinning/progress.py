"""A pin's way from a request to a confirmed, read-back transaction, without ever paying twice."""

from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from typing import Any

from django.conf import settings
from django.utils import timezone

from apps.common.jobs import enqueue
from apps.common.sql import advisory_lock
from apps.files.arweave.backend import Backend, GatewayAway, NotTaken, PinRejected, Seen, Signed, read_back
from apps.files.arweave.native import NativeBackend
from apps.files.arweave.turbo import TurboBackend
from apps.files.models import UNDER_WAY, Pin, PinPayment, PinState, Status, Upload
from apps.files.pinning.payments import payment_for, reserve
from apps.keys.models import Namespace, Visibility
from apps.protocol.errors import NotFound, SetupError

ADVANCE = "apps.memory.tasks.advance_pins"
LONGEST_PAUSE_SECS = 300
# A gateway can deny knowing a transaction for a while. Signing another on its word alone would pay twice.
DOUBT = timedelta(hours=1)


def backend_named(name: str) -> Backend:
    if name == "turbo":
        return TurboBackend(settings.ENGRAM_TURBO_URL, settings.ENGRAM_TURBO_PAYMENT_URL)
    return NativeBackend(settings.ENGRAM_ARWEAVE_GATEWAY, settings.ENGRAM_ARWEAVE_CONFIRMATIONS)


def is_private(namespace: Namespace | None) -> bool:
    """Tell whether a namespace is anything but published, so that its files must not be pinned."""
    return namespace is not None and namespace.visibility != Visibility.PUBLISHED


def wake(upload: Upload) -> None:
    """Have the upload's pin, if one is under way, checked now instead of after its pause."""
    if Pin.objects.filter(upload=upload, state__in=UNDER_WAY).update(next_check_at=timezone.now()):
        enqueue(ADVANCE)


def sign_now(upload: Upload) -> str | None:
    """Sign the upload's transaction if that is still to do, and return its id.

    Return None if the upload is not to be pinned, or the gateway is not there to sign with.
    """
    pins = Pin.objects.filter(upload=upload)
    if not pins.exists():
        return None
    with advisory_lock(f"pin:{upload.content_cid}"):
        pin = pins.first()
        if pin is None:
            return None
        if pin.state == PinState.WAITING:
            _attempt(pin, _sign)
        # One that failed, or waits to be signed again, may still name a transaction that will never be sent.
        if pin.state in (PinState.WAITING, PinState.FAILED):
            return None
        return pin.tx_id


def advance_due_pins() -> None:
    """Take each pin whose check is due as far as it can go. One that another process holds is skipped."""
    due = Pin.objects.filter(state__in=UNDER_WAY, next_check_at__lte=timezone.now())
    # Nothing is sent for a file that is still being read, and may yet turn out to be unreadable.
    due = due.filter(upload__status__in=[Status.DONE, Status.FAILED])
    for pin_id, content_cid in list(due.order_by("next_check_at").values_list("pk", "upload__content_cid")):
        with advisory_lock(f"pin:{content_cid}", wait=False) as taken, suppress(NotFound):
            if not taken:
                continue
            pin = due.filter(pk=pin_id).first()
            if pin:
                pause = timedelta(seconds=min(2 + pin.checks, LONGEST_PAUSE_SECS))
                update_pin(pin, checks=pin.checks + 1, next_check_at=timezone.now() + pause)
                _attempt(pin, _advance)


def update_pin(pin: Pin, **changes: Any) -> None:
    """Change these fields in the database and on `pin`, or raise NotFound if its upload has been deleted."""
    if not Pin.objects.filter(pk=pin.pk).update(**changes):
        raise NotFound("The upload was deleted.")
    for field, value in changes.items():
        setattr(pin, field, value)


def _attempt(pin: Pin, step: Callable[[Pin], object]) -> None:
    """Run one step, and record any failure on the pin. Only a rejection ends the pin."""
    try:
        if settings.ENGRAM_ARWEAVE_WALLET is None:
            raise SetupError("Pinning has been turned off (ENGRAM_ARWEAVE_WALLET).")
        step(pin)
    except (GatewayAway, SetupError, OSError) as error:
        update_pin(pin, error=str(error))
    except PinRejected as error:
        update_pin(pin, state=PinState.FAILED, error=error.message)


def _read_original(pin: Pin) -> bytes:
    with pin.upload.file.open("rb") as file:
        return file.read()


def _require_still_public(pin: Pin) -> None:
    if is_private(Namespace.objects.filter(pk=pin.upload.namespace_id or 0).first()):
        raise PinRejected("Its namespace has become private.")


def _sign(pin: Pin) -> PinPayment:
    _require_still_public(pin)
    payment = payment_for(pin, settings.ENGRAM_ARWEAVE_BACKEND, backend_named(settings.ENGRAM_ARWEAVE_BACKEND))
    update_pin(pin, backend=payment.backend, state=PinState.SIGNED, tx_id=payment.tx_id, chunks_sent=0, error="")
    return payment


def _as_signed(payment: PinPayment) -> Signed:
    return Signed(payment.tx_id, payment.envelope)


def _update_payment(payment: PinPayment, **changes: Any) -> None:
    PinPayment.objects.filter(pk=payment.pk).update(**changes)
    for field, value in changes.items():
        setattr(payment, field, value)


def _advance(pin: Pin) -> None:
    """Sign, send or confirm the pin's transaction, according to what the backend knows of it."""
    payment = pin.payment
    if pin.upload.status == Status.FAILED and not (payment and payment.sent_at):
        raise PinRejected("The file could not be read, so it was not pinned.")
    if payment is None or payment.is_lost or pin.state == PinState.WAITING:
        payment = _sign(pin)
    backend = backend_named(payment.backend)
    # Always ask before sending: the last attempt may have got through and then crashed.
    seen, confirmations = backend.status(pin.tx_id)
    if seen is Seen.LOST:
        _update_payment(payment, is_lost=True)
        raise PinRejected("The bundler reports that it could not put the item on Arweave.")
    if seen is not Seen.UNKNOWN:
        _update_payment(payment, missing_since=None, was_mined=payment.was_mined or confirmations > 0)
    elif _is_lapsed(payment, backend):
        _update_payment(payment, is_lost=True)
        _advance(pin)
        return
    elif not _send_if_safe(pin, payment, backend):
        return
    if pin.state == PinState.SIGNED:
        backend.send_chunks(
            _as_signed(payment), _read_original(pin), pin.chunks_sent, lambda sent: update_pin(pin, chunks_sent=sent)
        )
    update_pin(pin, state=PinState.SENT, confirmations=confirmations, error="")
    if seen is Seen.CONFIRMED:
        if read_back(settings.ENGRAM_ARWEAVE_GATEWAY, pin.tx_id, pin.upload.size) == pin.upload.content_cid:
            update_pin(pin, state=PinState.PINNED)
        else:
            # It is paid for whether or not its data arrived, so the cure is the chunks again, never a new transaction.
            unread = "It is confirmed, but the gateway does not serve the right bytes yet."
            update_pin(pin, state=PinState.SIGNED, chunks_sent=0, error=unread)


def _is_lapsed(payment: PinPayment, backend: Backend) -> bool:
    """Tell whether a transaction that the gateway does not know can be replaced without paying twice.

    It also records since when a lapsed one has been missing.
    """
    if payment.was_mined:
        raise GatewayAway("It was seen in a block, but the gateway no longer finds it.")
    if not backend.has_lapsed(_as_signed(payment)):
        return False
    since = payment.missing_since or timezone.now()
    _update_payment(payment, missing_since=since)
    return payment.sent_at is None or timezone.now() - since >= DOUBT


def _send_if_safe(pin: Pin, payment: PinPayment, backend: Backend) -> bool:
    """Send a transaction that the gateway does not know, unless that could pay twice. Return whether it was sent."""
    if payment.sent_at is not None:
        if payment.missing_since is not None:
            return False
        if backend.charges_each_send:
            if timezone.now() - payment.sent_at > DOUBT:
                raise PinRejected(
                    "Turbo does not know the item, but may have charged for it, so it is not sent again. "
                    "To pay again, write its payment off in the admin and ask again."
                )
            return False
    _require_still_public(pin)
    data = _read_original(pin)
    was_sent = payment.sent_at is not None
    if payment.reserved_at is None:
        reserve(payment)
    update_pin(pin, state=PinState.SIGNED, chunks_sent=0)
    _update_payment(payment, sent_at=timezone.now())
    try:
        backend.send(_as_signed(payment), data)
    except (PinRejected, NotTaken):
        if not was_sent:
            _update_payment(payment, sent_at=None, reserved_at=None)
        raise
    return True

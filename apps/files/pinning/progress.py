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
    return namespace is not None and namespace.visibility != Visibility.PUBLISHED


def wake(upload: Upload) -> None:
    if Pin.objects.filter(upload=upload, state__in=UNDER_WAY).update(next_check_at=timezone.now()):
        enqueue(ADVANCE)


def sign_now(upload: Upload) -> str | None:
    """The id of the upload's transaction, if it is to be pinned and the gateway is there to sign with."""
    pins = Pin.objects.filter(upload=upload)
    if not pins.exists():
        return None
    with advisory_lock(f"pin:{upload.content_cid}"):
        if (pin := pins.first()) is None:
            return None
        if pin.state == PinState.WAITING:
            _attempt(pin, _sign)
        # One that failed, or waits to be signed again, may still name a transaction that will never be sent.
        return None if pin.state in (PinState.WAITING, PinState.FAILED) else pin.tx_id


def advance_due_pins() -> None:
    due = Pin.objects.filter(state__in=UNDER_WAY, next_check_at__lte=timezone.now())
    # Nothing is sent for a file that is still being read, and may yet turn out to be unreadable.
    due = due.filter(upload__status__in=[Status.DONE, Status.FAILED])
    for pin_id, content_cid in list(due.order_by("next_check_at").values_list("pk", "upload__content_cid")):
        with advisory_lock(f"pin:{content_cid}", wait=False) as taken, suppress(NotFound):
            if taken and (pin := due.filter(pk=pin_id).first()):
                pause = timedelta(seconds=min(2 + pin.checks, LONGEST_PAUSE_SECS))
                update_pin(pin, checks=pin.checks + 1, next_check_at=timezone.now() + pause)
                _attempt(pin, _advance)


def update_pin(pin: Pin, **changes: Any) -> None:
    if not Pin.objects.filter(pk=pin.pk).update(**changes):
        raise NotFound("The upload was deleted.")
    vars(pin).update(changes)


def _attempt(pin: Pin, step: Callable[[Pin], object]) -> None:
    try:
        if settings.ENGRAM_ARWEAVE_WALLET is None:
            raise SetupError("Pinning has been turned off (ENGRAM_ARWEAVE_WALLET).")
        step(pin)
    except (GatewayAway, SetupError, OSError) as error:
        update_pin(pin, error=str(error))
    except PinRejected as error:
        update_pin(pin, state=PinState.FAILED, error=error.message)


def _original(pin: Pin) -> bytes:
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


def _signed(payment: PinPayment) -> Signed:
    return Signed(payment.tx_id, payment.envelope)


def _note(payment: PinPayment, **changes: Any) -> None:
    PinPayment.objects.filter(pk=payment.pk).update(**changes)
    vars(payment).update(changes)


def _advance(pin: Pin) -> None:
    payment = pin.payment
    if pin.upload.status == Status.FAILED and not (payment and payment.sent_at):
        raise PinRejected("The file could not be read, so it was not pinned.")
    if payment is None or payment.is_lost or pin.state == PinState.WAITING:
        payment = _sign(pin)
    backend = backend_named(payment.backend)
    # Asked first, always: the last attempt may have got through and then crashed.
    seen, confirmations = backend.status(pin.tx_id)
    if seen is Seen.LOST:
        _note(payment, is_lost=True)
        raise PinRejected("The bundler reports that it could not put the item on Arweave.")
    if seen is not Seen.UNKNOWN:
        _note(payment, missing_since=None, was_mined=payment.was_mined or confirmations > 0)
    elif _is_lapsed(payment, backend):
        _note(payment, is_lost=True)
        return _advance(pin)
    elif not _send_if_safe(pin, payment, backend):
        return
    if pin.state == PinState.SIGNED:
        backend.send_chunks(
            _signed(payment), _original(pin), pin.chunks_sent, lambda sent: update_pin(pin, chunks_sent=sent)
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
    """For a transaction that the gateway does not know: whether another can be signed without paying twice."""
    if payment.was_mined:
        raise GatewayAway("It was seen in a block, but the gateway no longer finds it.")
    if not backend.has_lapsed(_signed(payment)):
        return False
    _note(payment, missing_since=(since := payment.missing_since or timezone.now()))
    return payment.sent_at is None or timezone.now() - since >= DOUBT


def _send_if_safe(pin: Pin, payment: PinPayment, backend: Backend) -> bool:
    """For a transaction that the gateway does not know. Returns whether it was sent."""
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
    data, was_sent = _original(pin), payment.sent_at is not None
    if payment.reserved_at is None:
        reserve(payment)
    update_pin(pin, state=PinState.SIGNED, chunks_sent=0)
    _note(payment, sent_at=timezone.now())
    try:
        backend.send(_signed(payment), data)
    except (PinRejected, NotTaken):
        if not was_sent:
            _note(payment, sent_at=None, reserved_at=None)
        raise
    return True

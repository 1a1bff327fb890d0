"""A pin's way from a request to a confirmed, read-back transaction, without ever paying twice."""

from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from typing import Any

from django.conf import settings
from django.db import transaction
from django.utils import timezone

from apps.common.jobs import enqueue
from apps.common.sql import advisory_lock
from apps.keys import audit
from apps.keys.callers import Caller
from apps.keys.models import Namespace, Visibility
from apps.memory.arweave.backend import Backend, GatewayAway, PinRejected, Seen, Signed, read_back
from apps.memory.arweave.models import UNDER_WAY, Pin, PinPayment, PinState
from apps.memory.arweave.native import NativeBackend
from apps.memory.arweave.payments import payment_for, reserve
from apps.memory.arweave.turbo import TurboBackend
from apps.memory.uploads.models import Status, Upload
from apps.protocol.errors import Conflict, Forbidden, NotFound, SetupError

ADVANCE = "apps.memory.tasks.advance_pins"
LONGEST_PAUSE_SECS = 300
# A gateway can deny knowing a transaction for a while. Signing another on its word alone would pay twice.
DOUBT = timedelta(hours=1)


def backend_named(name: str) -> Backend:
    if name == "turbo":
        return TurboBackend(settings.ENGRAM_TURBO_URL, settings.ENGRAM_TURBO_PAYMENT_URL)
    return NativeBackend(settings.ENGRAM_ARWEAVE_GATEWAY, settings.ENGRAM_ARWEAVE_CONFIRMATIONS)


def _is_private(namespace: Namespace | None) -> bool:
    return namespace is not None and namespace.visibility != Visibility.PUBLISHED


def require_pinnable(caller: Caller, namespace: Namespace | None) -> None:
    if not caller.can_pin:
        raise Forbidden(
            "Pinning spends the node's money, and takes a key or account with that right.", code="cannot_pin"
        )
    if settings.ENGRAM_ARWEAVE_WALLET is None:
        raise Conflict("Pinning is off: this node has no Arweave wallet (ENGRAM_ARWEAVE_WALLET).", code="pinning_off")
    if _is_private(namespace):
        raise Forbidden("A pin is public for good, so a private namespace's files are not pinned.", code="pin_private")


def quote(caller: Caller, size: int) -> int:
    require_pinnable(caller, None)
    return backend_named(settings.ENGRAM_ARWEAVE_BACKEND).price(size)


@transaction.atomic
def request_pin(upload: Upload, caller: Caller, *, max_winston: int | None = None) -> Pin:
    """Asking again changes nothing, except that a failed pin is taken up again, with its transaction if that lives."""
    require_pinnable(caller, upload.namespace)
    wanted = {"backend": settings.ENGRAM_ARWEAVE_BACKEND, "requested_by": caller.principal, "max_winston": max_winston}
    pin, is_new = Pin.objects.select_for_update().get_or_create(upload=upload, defaults=wanted)
    if pin.state == PinState.FAILED:
        is_paid = (payment := pin.payment) is not None and payment.sent_at is not None and not payment.is_lost
        backend = pin.backend if is_paid else settings.ENGRAM_ARWEAVE_BACKEND
        _update(pin, state=PinState.WAITING, backend=backend, error="", checks=0, max_winston=max_winston)
    elif not is_new:
        return pin
    audit.record(caller.principal, "pin.requested", upload.pk, content_cid=upload.content_cid)
    wake(upload)
    return pin


def pin_info(upload: Upload) -> dict[str, Any] | None:
    """As routes and pages show it."""
    if (pin := getattr(upload, "pin", None)) is None:
        return None
    return {
        "state": pin.state,
        "arweave_tx_id": pin.tx_id or None,
        "url": f"{settings.ENGRAM_ARWEAVE_GATEWAY}/{pin.tx_id}" if pin.state == PinState.PINNED else None,
        "confirmations": pin.confirmations,
        "error": pin.error or None,
    }


def require_not_half_sent(upload: Upload) -> None:
    pin = Pin.objects.filter(upload=upload, state=PinState.SIGNED).first()
    if pin and (payment := pin.payment) and payment.sent_at:
        raise Conflict(
            "Its pin may be paid for, and its bytes have not all reached Arweave. Wait, or delete it in the admin.",
            code="pin_half_sent",
        )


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
                _update(pin, checks=pin.checks + 1, next_check_at=timezone.now() + pause)
                _attempt(pin, _advance)


def _update(pin: Pin, **changes: Any) -> None:
    if not Pin.objects.filter(pk=pin.pk).update(**changes):
        raise NotFound("The upload was deleted.")
    vars(pin).update(changes)


def _attempt(pin: Pin, step: Callable[[Pin, Backend], object]) -> None:
    try:
        if settings.ENGRAM_ARWEAVE_WALLET is None:
            raise SetupError("Pinning has been turned off (ENGRAM_ARWEAVE_WALLET).")
        step(pin, backend_named(pin.backend))
    except (GatewayAway, SetupError, OSError) as error:
        _update(pin, error=str(error))
    except PinRejected as error:
        _update(pin, state=PinState.FAILED, error=error.message)


def _original(pin: Pin) -> bytes:
    with pin.upload.file.open("rb") as file:
        return file.read()


def _require_still_public(pin: Pin) -> None:
    if _is_private(Namespace.objects.filter(pk=pin.upload.namespace_id or 0).first()):
        raise PinRejected("Its namespace has become private.")


def _sign(pin: Pin, backend: Backend) -> PinPayment:
    _require_still_public(pin)
    payment = payment_for(pin, backend)
    _update(pin, state=PinState.SIGNED, tx_id=payment.tx_id, chunks_sent=0, error="")
    return payment


def _signed(payment: PinPayment) -> Signed:
    return Signed(payment.tx_id, payment.envelope)


def _note(payment: PinPayment, **changes: Any) -> None:
    PinPayment.objects.filter(pk=payment.pk).update(**changes)
    vars(payment).update(changes)


def _advance(pin: Pin, backend: Backend) -> None:
    payment = pin.payment
    if pin.upload.status == Status.FAILED and not (payment and payment.sent_at):
        raise PinRejected("The file could not be read, so it was not pinned.")
    if payment is None or pin.state == PinState.WAITING:
        payment = _sign(pin, backend)
    # Asked first, always: the last attempt may have got through and then crashed.
    seen, confirmations = backend.status(pin.tx_id)
    if seen is Seen.LOST:
        _note(payment, is_lost=True)
        raise PinRejected("The bundler reports that it could not put the item on Arweave.")
    if seen is not Seen.UNKNOWN:
        _note(payment, missing_since=None, was_mined=payment.was_mined or confirmations > 0)
    elif (sent := _send_if_safe(pin, payment, backend)) is None:
        return
    else:
        payment = sent
    if pin.state == PinState.SIGNED:
        backend.send_chunks(
            _signed(payment), _original(pin), pin.chunks_sent, lambda sent: _update(pin, chunks_sent=sent)
        )
    _update(pin, state=PinState.SENT, confirmations=confirmations, error="")
    if seen is Seen.CONFIRMED:
        if read_back(settings.ENGRAM_ARWEAVE_GATEWAY, pin.tx_id, pin.upload.size) == pin.upload.content_cid:
            _update(pin, state=PinState.PINNED)
        else:
            # It is paid for whether or not its data arrived, so the cure is the chunks again, never a new transaction.
            unread = "It is confirmed, but the gateway does not serve the right bytes yet."
            _update(pin, state=PinState.SIGNED, chunks_sent=0, error=unread)


def _send_if_safe(pin: Pin, payment: PinPayment, backend: Backend) -> PinPayment | None:
    """For a transaction that the gateway does not know. Returns the one that was sent, if any."""
    if payment.was_mined:
        raise GatewayAway("It was seen in a block, but the gateway no longer finds it.")
    if payment.sent_at is not None and not backend.may_send_again(payment.sent_at):
        return None
    if backend.has_lapsed(_signed(payment)):
        _note(payment, missing_since=(since := payment.missing_since or timezone.now()))
        if payment.sent_at is not None and timezone.now() - since < DOUBT:
            return None
        _note(payment, is_lost=True)
        payment = _sign(pin, backend)
    _require_still_public(pin)
    data, was_sent = _original(pin), payment.sent_at is not None
    if payment.reserved_at is None:
        reserve(payment)
    _update(pin, state=PinState.SIGNED, chunks_sent=0)
    _note(payment, sent_at=timezone.now())
    try:
        backend.send(_signed(payment), data)
    except PinRejected:
        if not was_sent:
            _note(payment, sent_at=None, reserved_at=None)
        raise
    return payment

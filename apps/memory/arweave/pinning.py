"""A pin's way from a request to a confirmed, read-back transaction, without ever paying twice."""

from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from decimal import Decimal
from typing import Any

from django.conf import settings
from django.db import transaction
from django.db.models import Sum
from django.utils import timezone

from apps.common.jobs import enqueue
from apps.common.sql import advisory_lock, lock_until_commit
from apps.keys import audit
from apps.keys.callers import Caller
from apps.keys.models import Namespace, Visibility
from apps.memory.arweave.backend import Backend, GatewayAway, PinRejected, Seen, Signed, read_back
from apps.memory.arweave.models import UNDER_WAY, WINSTON_PER_AR, Pin, PinPayment, PinState
from apps.memory.arweave.native import NativeBackend
from apps.memory.arweave.turbo import TurboBackend
from apps.memory.arweave.wallet import load_wallet
from apps.memory.uploads.models import Status, Upload
from apps.protocol.errors import Conflict, Forbidden, NotFound, SetupError

ADVANCE = "apps.memory.tasks.advance_pins"
LONGEST_PAUSE_SECS = 300


def backend_named(name: str) -> Backend:
    if name == "turbo":
        return TurboBackend(settings.ENGRAM_TURBO_URL, settings.ENGRAM_TURBO_PAYMENT_URL)
    return NativeBackend(settings.ENGRAM_ARWEAVE_GATEWAY, settings.ENGRAM_ARWEAVE_CONFIRMATIONS)


def in_ar(winston: int | Decimal) -> str:
    return f"{(Decimal(winston) / WINSTON_PER_AR).normalize():f}"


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
    """Asking again changes nothing, except that a failed pin is taken up again, with the transaction that it has."""
    require_pinnable(caller, upload.namespace)
    wanted = {"backend": settings.ENGRAM_ARWEAVE_BACKEND, "requested_by": caller.principal, "max_winston": max_winston}
    pin, is_new = Pin.objects.select_for_update().get_or_create(upload=upload, defaults=wanted)
    if pin.state == PinState.FAILED:
        state = PinState.SIGNED if pin.tx_id else PinState.WAITING
        _update(pin, state=state, error="", checks=0, max_winston=max_winston)
    elif not is_new:
        return pin
    audit.record(caller.principal, "pin.requested", upload.pk, content_cid=upload.content_cid)
    wake(upload)
    return pin


def wake(upload: Upload) -> None:
    if Pin.objects.filter(upload=upload, state__in=UNDER_WAY).update(next_check_at=timezone.now()):
        enqueue(ADVANCE)


def sign_now(upload: Upload) -> str | None:
    """The id of the upload's transaction, if it is to be pinned and the gateway is there to sign with."""
    for pin_id in Pin.objects.filter(upload=upload).values_list("pk", flat=True):
        with advisory_lock(f"pin:{pin_id}"):
            for pin in Pin.objects.filter(pk=pin_id):
                if pin.state == PinState.WAITING:
                    _attempt(pin, _sign)
                return pin.tx_id or None
    return None


def advance_due_pins() -> None:
    due = Pin.objects.filter(state__in=UNDER_WAY, next_check_at__lte=timezone.now())
    # Nothing is sent for a file that is still being read, and may yet turn out to be unreadable.
    due = due.filter(upload__status__in=[Status.DONE, Status.FAILED])
    for pin_id in list(due.order_by("next_check_at").values_list("pk", flat=True)):
        with advisory_lock(f"pin:{pin_id}", wait=False) as taken, suppress(NotFound):
            if taken and (pin := due.filter(pk=pin_id).first()):
                pause = timedelta(seconds=min(2 + pin.checks, LONGEST_PAUSE_SECS))
                _update(pin, checks=pin.checks + 1, next_check_at=timezone.now() + pause)
                _attempt(pin, _advance)


def _update(pin: Pin, **changes: Any) -> None:
    if not Pin.objects.filter(pk=pin.pk).update(**changes):
        raise NotFound("The upload was deleted.")
    vars(pin).update(changes)


def _attempt(pin: Pin, step: Callable[[Pin, Backend], None]) -> None:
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


def _sign(pin: Pin, backend: Backend) -> None:
    upload = pin.upload
    _require_still_public(pin)
    price = backend.price(upload.size)
    if pin.max_winston is not None and price > pin.max_winston:
        raise PinRejected(f"The price is now {in_ar(price)} AR, above the {in_ar(pin.max_winston)} AR agreed to.")
    # No file name: tags are public for good.
    tags = {"Content-Type": upload.media_type, "App-Name": "engram-node", "Content-CID": upload.content_cid}
    signed = backend.sign(load_wallet(settings.ENGRAM_ARWEAVE_WALLET), _original(pin), tags, price)
    with transaction.atomic():
        lock_until_commit("arweave-spending")
        recent = PinPayment.objects.filter(signed_at__gt=timezone.now() - timedelta(days=1))
        spent = recent.aggregate(total=Sum("winston", default=0))["total"]
        if spent + price > (cap := Decimal(str(settings.ENGRAM_ARWEAVE_DAILY_CAP_AR))) * WINSTON_PER_AR:
            raise PinRejected(
                f"At {in_ar(price)} AR it would pass the daily cap of {cap} AR (ENGRAM_ARWEAVE_DAILY_CAP_AR). "
                "Ask again later."
            )
        PinPayment.objects.create(tx_id=signed.tx_id, content_cid=upload.content_cid, winston=price)
        _update(pin, state=PinState.SIGNED, tx_id=signed.tx_id, envelope=signed.envelope, sent_at=None, error="")
        audit.record(pin.requested_by, "pin.signed", upload.pk, tx_id=signed.tx_id, winston=price)


def _advance(pin: Pin, backend: Backend) -> None:
    if pin.upload.status == Status.FAILED and pin.sent_at is None:
        raise PinRejected("The file could not be read, so it was not pinned.")
    if pin.state == PinState.WAITING:
        _sign(pin, backend)
    # Asked first, always: the last attempt may have got through and then crashed.
    seen, confirmations = backend.status(pin.tx_id)
    if seen is Seen.UNKNOWN:
        if pin.sent_at is not None and not backend.may_send_again(pin.sent_at):
            return
        if backend.has_lapsed(_signed(pin)) and backend.status(pin.tx_id)[0] is Seen.UNKNOWN:
            _sign(pin, backend)
        _send(pin, backend)
    if pin.state == PinState.SIGNED:
        backend.send_chunks(_signed(pin), _original(pin), pin.chunks_sent, lambda sent: _update(pin, chunks_sent=sent))
    _update(pin, state=PinState.SENT, confirmations=confirmations, error="")
    if seen is Seen.CONFIRMED:
        if read_back(settings.ENGRAM_ARWEAVE_GATEWAY, pin.tx_id, pin.upload.size) == pin.upload.content_cid:
            _update(pin, state=PinState.PINNED)
        else:
            # It is paid for whether or not its data arrived, so the cure is the chunks again, never a new transaction.
            unread = "It is confirmed, but the gateway does not serve the right bytes yet."
            _update(pin, state=PinState.SIGNED, chunks_sent=0, error=unread)


def _signed(pin: Pin) -> Signed:
    return Signed(pin.tx_id, pin.envelope or {})


def _send(pin: Pin, backend: Backend) -> None:
    _require_still_public(pin)
    data = _original(pin)
    _update(pin, state=PinState.SIGNED, sent_at=timezone.now(), chunks_sent=0)
    try:
        backend.send(_signed(pin), data)
    except PinRejected:
        _update(pin, sent_at=None)
        raise

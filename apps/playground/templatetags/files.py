"""Files and their passages, in a person's words."""

from pathlib import PurePath
from typing import Any

from django import template

from apps.files.models import PinState, Status, Upload
from apps.playground.addresses import space_url
from apps.playground.templatetags.playground import headings, place

register = template.Library()

STATES = {
    Status.PENDING: "Waits for approval",
    Status.QUEUED: "Waiting to be read",
    Status.PROCESSING: "Being read",
    Status.DONE: "Added",
    Status.FAILED: "Not read",
}
PIN_STATES = {PinState.PINNED: "Pinned to Arweave", PinState.FAILED: "Not pinned"}
LOCKED = {
    "password_required": "This PDF is locked. It needs its password.",
    "wrong_password": "That password does not open this PDF.",
}


@register.filter
def state(upload: Upload) -> str:
    return STATES[Status(upload.status)]


@register.filter
def pin_state(upload: Upload) -> str:
    pin = upload.pin_or_none
    return PIN_STATES.get(PinState(pin.state), "On its way to Arweave") if pin else ""


@register.filter
def failure(upload: Upload) -> str:
    return LOCKED.get(upload.error_code, upload.error)


@register.filter
def is_locked(upload: Upload) -> bool:
    return upload.error_code in LOCKED


@register.filter
def extension(upload: Upload) -> str:
    return PurePath(upload.filename).suffix[1:5].upper() or "FILE"


@register.filter
def where(record: dict[str, Any], upload: Upload) -> str:
    """Say which page, sheet or slide a passage is on."""
    return place(record, upload).removeprefix(" · ")


@register.filter
def section(record: dict[str, Any]) -> str:
    """Return a passage's headings, unless they only repeat the name of its sheet."""
    path = headings(record)
    return "" if path == record["metadata"].get("sheet") else path


@register.simple_tag
def file_url(upload: Upload) -> str:
    return space_url(upload.namespace, "file", upload.pk)


@register.simple_tag
def list_url(upload: Upload) -> str:
    return space_url(upload.namespace)

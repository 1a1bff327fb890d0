"""Putting the log's checkpoint on Arweave, where the operator cannot take it back."""

from datetime import timedelta

from django.conf import settings
from django.core.files.base import ContentFile
from django.core.files.storage import default_storage
from django.db import transaction
from django.utils import timezone

from apps.common.sql import lock_until_commit
from apps.files.models import Pin, PinState, Status, Upload
from apps.files.pinning.orders import order_pin, require_pinnable
from apps.files.storage import content_cid_of
from apps.keys.callers import OPERATOR
from apps.receipts.log.sequencing import sign_waiting

FILENAME = "log.checkpoint"


def pin_checkpoint_if_due() -> Upload | None:
    """Pin the checkpoint like any file, under the daily cap. It is not read into memories, which would grow the log."""
    hours = settings.ENGRAM_CHECKPOINT_PIN_HOURS
    if not hours:
        return None
    require_pinnable(is_open=True)
    file = ContentFile(sign_waiting().checkpoint.encode())
    own = {"writer": OPERATOR.principal, "filename": FILENAME, "namespace": None}
    with transaction.atomic():
        lock_until_commit(FILENAME)
        last = Upload.objects.filter(**own).order_by("created_at").last()
        content_cid = content_cid_of(file)
        if last and timezone.now() - last.created_at < timedelta(hours=hours):
            return None
        if last is None or last.content_cid != content_cid:
            last = Upload(**own, content_cid=content_cid, size=file.size, media_type="text/plain")
            last.status = Status.DONE
            last.progress = 1
            last.created_at = timezone.now()
            last.file.name = default_storage.save(last.storage_name, file)
            last.save(force_insert=True)
        elif not Pin.objects.filter(
            upload=last, state=PinState.FAILED, next_check_at__lt=timezone.now() - timedelta(hours=hours)
        ).exists():
            return None
        order_pin(last, actor=OPERATOR.principal)
    return last

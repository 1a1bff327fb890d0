from celery import shared_task

from apps.files.pinning.checkpoints import pin_checkpoint_if_due
from apps.files.pinning.progress import ADVANCE, advance_due_pins
from apps.files.processing import PROCESS, process_waiting_uploads


# These keep the names that they were released with, which queued messages carry.
@shared_task(name=PROCESS)
def process_uploads() -> None:
    process_waiting_uploads()


@shared_task(name=ADVANCE)
def advance_pins() -> None:
    advance_due_pins()


@shared_task
def pin_checkpoint() -> None:
    pin_checkpoint_if_due()

from celery import shared_task

from apps.receipts.log.sequencing import sign_waiting


@shared_task
def sign_log() -> None:
    sign_waiting()

from celery import shared_task

from apps.changes.webhooks.delivering import start_deliveries


@shared_task
def deliver_webhooks() -> None:
    start_deliveries()

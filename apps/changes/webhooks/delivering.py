"""Delivery of the feed to webhooks, in order and at least once.

Each webhook with something to send gets a thread, so one that hangs holds no slot of Celery's and delays no other.
"""

import logging
import random
import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from cryptography.fernet import InvalidToken
from django.db import connections
from django.db.models.functions import Now

from apps.changes.feed import FeedPage, read_feed
from apps.changes.models import Webhook, WebhookStatus
from apps.changes.schemas import FeedQuery
from apps.changes.webhooks.creators import creator_still_manages
from apps.changes.webhooks.leases import Lease, lease_due
from apps.changes.webhooks.schemas import ChangeNotice, Message, MessageData
from apps.changes.webhooks.sending import DeliveryFailed, send
from apps.changes.webhooks.signing import signed_headers, unseal
from apps.common import ids
from apps.protocol.errors import Conflict
from apps.receipts.log.changes import Change

logger = logging.getLogger(__name__)

CHANGES_PER_MESSAGE = 100
MESSAGES_PER_LEASE = 20
MOST_THREADS = 200
THREAD_NAME = "webhook"
# The last one repeats for as long as the receiver fails.
RETRY_DELAYS = [
    timedelta(seconds=5),
    *(timedelta(minutes=minutes) for minutes in (5, 30)),
    *(timedelta(hours=hours) for hours in (2, 5, 10, 14, 20, 24)),
]
JITTER = 0.1

_database_slots = threading.Semaphore(2)


def start_deliveries() -> list[threading.Thread]:
    """Start a thread for each webhook that is due, and return the threads without waiting for them."""
    running = sum(thread.name == THREAD_NAME for thread in threading.enumerate())
    leases = lease_due(max(MOST_THREADS - running, 0))
    # A worker that stops does not wait for these. Their leases run out, and the same messages are sent again.
    threads = [threading.Thread(target=_run, args=[lease], name=THREAD_NAME, daemon=True) for lease in leases]
    for thread in threads:
        thread.start()
    return threads


def retry_delay(failures: int) -> timedelta:
    """Return how long to wait after this many failures in a row."""
    delay = RETRY_DELAYS[min(failures, len(RETRY_DELAYS)) - 1]
    return delay * random.uniform(1 - JITTER, 1 + JITTER)


@contextmanager
def _database() -> Iterator[None]:
    """Let this thread use the database. However many threads wait for receivers, they hold no connection."""
    with _database_slots:
        try:
            yield
        finally:
            connections.close_all()


def _run(lease: Lease) -> None:
    try:
        _deliver(lease)
    except Exception:
        logger.exception("Delivery to webhook %d broke off. It resumes when its lease runs out.", lease.webhook_id)


def _deliver(lease: Lease) -> None:
    """Send messages until the webhook has caught up, an attempt fails or it has had its share."""
    try:
        for _ in range(MESSAGES_PER_LEASE):
            with _database():
                webhook = _with_next_message(lease)
            if webhook is None:
                break
            headers = signed_headers(_secret_of(webhook), webhook.message_id, webhook.message_body)
            send(webhook.url, headers, webhook.message_body)
            with _database():
                _record_success(lease)
    except DeliveryFailed as failure:
        with _database():
            _record_failure(lease, failure)
    else:
        with _database():
            lease.release()


def _with_next_message(lease: Lease) -> Webhook | None:
    """Return the webhook with the message that it is to get now, or None if there is none or the lease is lost."""
    webhook = lease.read()
    if webhook is None:
        return None
    if not creator_still_manages(webhook):
        raise DeliveryFailed("The credential that added this webhook can no longer manage the namespace.")
    if not webhook.message_id:
        page = _next_page(webhook)
        webhook.cursor = page.next
        if page.rows:
            webhook.message_id = f"msg_{secrets.token_hex(16)}"
            webhook.message_body = _message_of(webhook, page).model_dump_json()
    is_held = lease.renew(cursor=webhook.cursor, message_id=webhook.message_id, message_body=webhook.message_body)
    return webhook if is_held and webhook.message_id else None


def _next_page(webhook: Webhook) -> FeedPage:
    try:
        return read_feed(webhook.namespace_id, FeedQuery(after=webhook.cursor, limit=CHANGES_PER_MESSAGE))
    except Conflict:
        # The database has lost the log that the cursor was in. Starting again repeats changes, but misses none.
        return read_feed(webhook.namespace_id, FeedQuery(limit=CHANGES_PER_MESSAGE))


def _message_of(webhook: Webhook, page: FeedPage) -> Message:
    notices = [
        ChangeNotice(id=ids.public_id(ids.CHANGE, change.pk), action=change.act, actor=change.actor, time=change.time)
        for change in map(Change.of, page.rows)
    ]
    return Message(timestamp=notices[-1].time, data=MessageData(namespace=webhook.namespace.name, changes=notices))


def _secret_of(webhook: Webhook) -> str:
    try:
        return unseal(webhook.sealed_secret)
    except InvalidToken:
        raise DeliveryFailed("The node cannot read this webhook's secret, since ENGRAM_SECRET_KEY changed.") from None


def _record_success(lease: Lease) -> None:
    lease.renew(
        message_id="",
        message_body="",
        status=WebhookStatus.ACTIVE,
        failures=0,
        last_error="",
        retry_at=None,
        last_delivered_at=Now(),
    )


def _record_failure(lease: Lease, failure: DeliveryFailed) -> None:
    webhook = lease.read()
    if webhook is None:
        return
    logger.warning("Webhook %d failed. %s", webhook.pk, failure)
    failures = webhook.failures + 1
    if failure.is_final:
        lease.release(status=WebhookStatus.DISABLED, failures=failures, last_error=str(failure), retry_at=None)
    else:
        retry_at = Now() + retry_delay(failures)
        lease.release(status=WebhookStatus.FAILING, failures=failures, last_error=str(failure), retry_at=retry_at)

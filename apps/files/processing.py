"""From a kept file to its memories. Safe to interrupt at any point, and to run again."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any
from uuid import UUID

from django.conf import settings
from django.db import InterfaceError, OperationalError, transaction
from django.db.models import Count

from apps.common.inputs import parse_input
from apps.common.sql import advisory_lock, retrying
from apps.files.extraction import extracted_blocks, job_for, local_copy, too_slow
from apps.files.models import UNFINISHED, Status, Upload
from apps.files.passages import Passage, split_passages
from apps.files.passwords import unseal
from apps.files.pinning import progress as pin_progress
from apps.files.readers.base import Block, Part, Unreadable, paragraph
from apps.files.readers.kinds import Kind
from apps.files.removal import remove_replaced
from apps.files.screening import BlockScreen, discard_original, screen_source
from apps.files.vision import describe_picture
from apps.keys.models import Namespace, SecretRule
from apps.memory.models import DeletedPassage
from apps.memory.schemas.requests import MemoryInput
from apps.memory.secret_rule import REDACTION_WARNING, SecretFilter, SecretFound
from apps.memory.store.drafts import Draft, draft_memories
from apps.memory.store.removal import erase_entries
from apps.memory.store.writing import Stored, store_drafts
from apps.protocol.errors import EngramError, NotFound, Unavailable
from apps.protocol.jsontext import compact_json
from engram_client.secrets import redact

logger = logging.getLogger(__name__)

# The task keeps the name that it was released with, which queued messages carry.
PROCESS = "apps.memory.tasks.process_uploads"
BATCH_PASSAGES = 32
MAX_ATTEMPTS = 8
MAX_WARNINGS = 20
# The part of the progress bar that reading takes. Embedding takes the rest.
READING_SHARE = 0.3

OnProgress = Callable[[float], None]

_choosing = threading.Lock()
# A writer gets one of this process's threads at a time, so another is free for everyone else.
_writers_being_served: set[str] = set()


def process_waiting_uploads() -> None:
    """Read every waiting file. Writers take turns. A file whose worker died is unlocked, and so taken up again."""
    tried: list[UUID] = []
    last_turn: dict[str, int] = {}
    while turn := _next_turn(tried, last_turn):
        upload_id, writer = turn
        tried.append(upload_id)
        last_turn[writer] = len(tried)
        try:
            process_upload(upload_id)
        finally:
            _writers_being_served.discard(writer)


def _next_turn(tried: list[UUID], last_turn: dict[str, int]) -> tuple[UUID, str] | None:
    waiting = Upload.objects.filter(status__in=UNFINISHED).exclude(pk__in=tried).order_by("writer", "created_at")
    oldest = list(waiting.distinct("writer").values_list("pk", "writer", "created_at"))
    with _choosing:
        for upload_id, writer, _ in sorted(oldest, key=lambda row: (last_turn.get(row[1], 0), row[2])):
            if writer not in _writers_being_served:
                _writers_being_served.add(writer)
                return upload_id, writer
    return None


def process_upload(upload_id: UUID, *, wait: bool = False, on_progress: OnProgress = lambda done: None) -> None:
    with advisory_lock(f"upload:{upload_id}", wait=wait) as taken:
        upload = Upload.objects.filter(pk=upload_id, status__in=UNFINISHED).first() if taken else None
        # NotFound: it, or its namespace, was deleted meanwhile.
        with suppress(NotFound):
            if upload is not None:
                _Processing(upload, on_progress).run()


class _Processing:
    def __init__(self, upload: Upload, on_progress: OnProgress) -> None:
        self.upload = upload
        self.on_progress = on_progress
        self.deadline = time.monotonic() + settings.ENGRAM_UPLOAD_TIME_LIMIT_SECS
        # In order, and each once. What was redacted from its caption or metadata cannot be found a second time.
        self.warnings = dict.fromkeys(each for each in upload.warnings if each.startswith(REDACTION_WARNING))
        self.keys_read: set[str] = set()
        self.secrets = SecretFilter(upload.namespace)
        self.is_first_reading = not upload.passage_count
        # Passages show as they are read, unless they would show beside old ones, or the file may yet be refused.
        self.is_staged = bool(upload.replaces) or not self.is_first_reading or self.secrets.rule == SecretRule.REFUSE
        self.share_split = 0.0

    def run(self) -> None:
        try:
            if self.upload.attempts >= MAX_ATTEMPTS:
                raise Unreadable(f"Work on it was interrupted {MAX_ATTEMPTS} times. Retry it.", code="interrupted")
            self.update(status=Status.PROCESSING, attempts=self.upload.attempts + 1)
            self.read_and_store()
            retrying(self.finish)
        except (NotFound, OperationalError, InterfaceError):
            raise
        except EngramError as error:
            self.fail(error)
        except FileNotFoundError:
            self.fail(Unreadable("The original is missing from the node's storage.", code="file_missing"))
        except Exception:
            # The node's trouble, not the file's: a full disk, or storage that is away. The sweep comes back to it.
            logger.exception("Upload %s was interrupted.", self.upload.pk)
        pin_progress.wake(self.upload)

    def update(self, **changes: Any) -> None:
        if not Upload.objects.filter(pk=self.upload.pk).update(**changes):
            raise NotFound("The upload was deleted.")
        for name, value in changes.items():
            setattr(self.upload, name, value)
        self.on_progress(self.upload.progress)

    def finish(self) -> None:
        """Mark it as done. In the same transaction its passages take the place of what it replaces."""
        upload = self.upload
        if upload.namespace is not None:
            upload.namespace.lock_against_deletion()
        self.update(status=Status.DONE, progress=1, sealed_password="", restores_passages=False)
        self.erase_stale_passages()
        upload.passages.filter(is_staged=True).update(is_staged=False)
        warnings = list(dict.fromkeys([*self.secrets.warnings, *self.warnings]))
        if self.is_first_reading:
            warnings = [*remove_replaced(upload), *warnings]
        if self.secrets.redacted:
            discard_original(upload)
            warnings.insert(0, "The original held a secret, so it was not kept.")
        if len(warnings) > MAX_WARNINGS:
            warnings[MAX_WARNINGS - 1 :] = [f"And {len(warnings) - MAX_WARNINGS + 1} more warnings."]
        self.update(passage_count=len(self.keys_read), warnings=warnings)

    def erase_stale_passages(self) -> None:
        """Erase the passages that an earlier reading cut differently. One that somebody has corrected stays."""
        passages = self.upload.passages
        uncorrected = passages.values("key").annotate(texts=Count("memory", distinct=True)).filter(texts=1)
        stale = set(uncorrected.values_list("key", flat=True)) - self.keys_read
        if stale:
            erase_entries(passages.filter(key__in=stale))

    @transaction.atomic
    def fail(self, error: EngramError) -> None:
        # A reader's message may quote the file.
        message = redact(error.message) if self.secrets.is_on else error.message
        if not self.is_first_reading:
            # It had been read before, and a failure changes nothing that was there.
            again = f"It could not be read again, so its passages stay as they were. {message}"
            self.update(status=Status.DONE, progress=1, sealed_password="", restores_passages=False, warnings=[again])
            erase_entries(self.upload.passages.filter(is_staged=True))
            return
        self.update(
            status=Status.FAILED, error=message, error_code=error.code, sealed_password="", passage_metadata=None
        )
        erase_entries(self.upload.passages)
        if isinstance(error, SecretFound) or self.secrets.redacted:
            discard_original(self.upload)

    def read_and_store(self) -> None:
        def on_page(page: int, pages: int) -> None:
            self.update(progress=READING_SHARE * page / pages, pages=pages)

        upload = self.upload
        self.screen_caption_and_metadata()
        with local_copy(upload.file.storage.open(upload.file.name)) as path:
            if upload.media_type == Kind.TEXT:
                screen_source(path, self.secrets)
            job = job_for(path, upload.filename, unseal(upload.sealed_password), upload.encoding or None)
            with extracted_blocks(job, on_page) as blocks:
                self.store(self.passages(blocks))

    def screen_caption_and_metadata(self) -> None:
        """Apply the rule for secrets to them again, since it may have changed while the upload waited."""
        secrets = SecretFilter(self.upload.namespace)
        caption = secrets.clean(self.upload.caption, "The caption")
        metadata = secrets.clean(self.upload.parsed_metadata, "The metadata")
        if secrets.redacted:
            self.update(caption=caption, metadata=compact_json(metadata, sort_keys=True), warnings=secrets.warnings)
            self.warnings |= dict.fromkeys(secrets.warnings)

    def content(self, blocks: Iterator[tuple[Block, float]]) -> Iterator[Block]:
        screen = BlockScreen(self.secrets)
        for block, share_done in blocks:
            self.share_split = share_done
            if block.part == Part.WARNING:
                self.warnings[self.secrets.clean(block.text, "The file")] = None
            elif block.part == Part.PICTURE and not self.upload.description:
                try:
                    self.update(description=self.secrets.clean(describe_picture(block.text), "The picture"))
                except Unavailable as error:
                    self.warnings[error.message] = None
            elif block.part not in (Part.PICTURE, Part.PROGRESS):
                yield screen.clean(block)

    def passages(self, blocks: Iterator[tuple[Block, float]]) -> Iterator[Passage]:
        upload = self.upload
        found_text = False
        for passage in split_passages(self.content(blocks)):
            found_text = True
            yield passage
        about = [upload.caption, upload.description]
        if not found_text:
            if not (upload.caption or upload.media_type.startswith("image/")):
                said = ["No text was found in it.", *islice(self.warnings, 3), "Add a caption to store it under that."]
                raise Unreadable(" ".join(said), code="no_text")
            self.warnings["No text was found in it, so it is stored under its caption and name."] = None
            about.append(upload.filename)
        yield from split_passages([paragraph("\n".join(filter(None, about)))])

    def metadata(self) -> dict[str, Any]:
        """Return what every passage says of the file. A pin is signed first, so that the CIDs can cover its id."""
        metadata = self.upload.passage_metadata
        if metadata is None:
            metadata = {"content_cid": self.upload.content_cid, "filename": self.upload.filename}
            tx_id = pin_progress.sign_now(self.upload)
            if tx_id:
                metadata["arweave_tx_id"] = tx_id
            self.update(passage_metadata=metadata)
        return metadata

    def store(self, passages: Iterator[Passage]) -> None:
        """Store the passages. Each batch is embedded while the one before it is written."""
        numbered = enumerate(passages)
        unwritten: deque[tuple[Future[list[Draft]], float]] = deque()
        with ThreadPoolExecutor(1) as embedder:
            while (batch := list(islice(numbered, BATCH_PASSAGES))) or unwritten:
                if time.monotonic() > self.deadline:
                    raise too_slow()
                if batch:
                    metadata = {**self.upload.parsed_metadata, **self.metadata()}
                    drafts = embedder.submit(_drafts, self.upload, self.upload.namespace, batch, metadata)
                    unwritten.append((drafts, self.share_split))
                if len(unwritten) > 1 or not batch:
                    drafts, done = unwritten.popleft()
                    self.write(drafts.result(), done)

    @transaction.atomic
    def write(self, drafts: list[Draft], done: float) -> None:
        upload = self.upload
        if upload.namespace is not None:
            upload.namespace.lock_against_deletion()
        self.update(progress=max(upload.progress, READING_SHARE + (1 - READING_SHARE) * done))
        drafts = self.with_deletions_applied([replace(draft, is_staged=self.is_staged) for draft in drafts])
        outcomes = store_drafts(drafts, namespace=upload.namespace, may_be_rerun=True)
        self.keys_read |= {outcome.entry.key for outcome in outcomes if isinstance(outcome, Stored)}

    def with_deletions_applied(self, drafts: list[Draft]) -> list[Draft]:
        """Leave out the passages that somebody has deleted from this file.

        If the file was sent again they come back instead, each as a change that can be seen and reverted.
        """
        deleted = DeletedPassage.objects.filter(upload_id=self.upload.pk)
        if not deleted.exists():
            return drafts
        previews = store_drafts(drafts, namespace=self.upload.namespace, may_be_rerun=True, dry_run=True)
        keys = [preview.entry.key if isinstance(preview, Stored) else "" for preview in previews]
        gone = set(deleted.filter(key__in=keys).values_list("key", flat=True))
        self.keys_read |= gone
        wanted = []
        for draft, key in zip(drafts, keys, strict=True):
            if key not in gone:
                wanted.append(draft)
            elif self.upload.restores_passages:
                wanted.append(replace(draft, is_change=True, is_staged=False))
        return wanted


def _drafts(
    upload: Upload, namespace: Namespace | None, batch: list[tuple[int, Passage]], metadata: dict[str, Any]
) -> list[Draft]:
    items = [_item(upload, passage, metadata) for _, passage in batch]
    drafts = draft_memories(
        items,
        writer=upload.writer,
        namespace=namespace,
        attested=upload.attested,
        upload_id=upload.pk,
        approved_by=upload.approved_by,
        is_change=False,
    )
    # A message is known by its number, so that a second "ok" is kept, and a second run adds nothing.
    return [
        replace(draft, message_id=str(number) if draft.thread else "", thread=draft.thread or upload.thread)
        for draft, (number, _) in zip(drafts, batch, strict=True)
    ]


def _item(upload: Upload, passage: Passage, of_file: dict[str, Any]) -> MemoryInput:
    start = passage.start
    metadata = {**of_file, "page": 1}
    for name, value in {**start.place, "headings": passage.headings}.items():
        if value and len(compact_json({**metadata, name: value}).encode()) <= settings.ENGRAM_MAX_METADATA_BYTES:
            metadata[name] = value
    thread = f"{upload.thread}:{start.thread}" if start.thread else ""
    said = {"thread": thread, "speaker": start.speaker, "occurred_at": start.occurred_at}
    return parse_input(MemoryInput, {"text": passage.text, "metadata": metadata, "source": upload.source, **said})

"""The findings that say whether the node is well. Each is cheap at any size."""

import shutil
import time
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from typing import Literal

from django.conf import settings
from django.db.models import Count, Q
from django.urls import reverse
from django.utils import timezone
from django.utils.timesince import timesince

from apps.chain.models import Snapshot, current_network
from apps.chain.standing import admits_any_hotkey, is_stale, stake_source
from apps.common.sql import execute
from apps.common.text import version_numbers
from apps.console.checks import risky_settings
from apps.console.models import Heartbeat, LogCheck, ModelProblem
from apps.embedding.catalogue import BUILT_IN_RERANKER, reranker_name
from apps.embedding.preparation import is_converted
from apps.embedding.registry import RERANKER
from apps.files.models import UNFINISHED, Pin, PinState, Status, Upload
from apps.memory.indexing import count_in_outdated_spaces, count_outdated
from apps.memory.models import Entry
from apps.memory.store.vectors import index_is_usable
from apps.protocol.errors import EngramError
from apps.receipts.log.origins import open_log, signed_head
from apps.scoring.models import Challenge, WitnessedLog
from apps.scoring.validator.planning import window_start
from apps.scoring.validator.standings import latest_round

Level = Literal["ok", "warning", "problem"]

SILENT_AFTER = timedelta(seconds=90)
# btauth/1 allows a signature to be 2 s ahead.
MAX_CLOCK_SKEW_SECS = 2
ADVISED_PGVECTOR = "0.8.4"
GB = 2**30
LOW_DISK_BYTES = 5 * GB
FULL_DISK_BYTES = GB // 2


@dataclass(frozen=True)
class Finding:
    """The state of one part of the node, with a link to the admin page that says more."""

    subject: str
    level: Level
    detail: str
    link: str = ""
    # In place of a `detail` that names something private, for those who may not read every space.
    public_detail: str = ""


def total_memories() -> int:
    """Count the memories, leaving out those that only the trash still holds."""
    [(total,)] = execute("SELECT coalesce(sum(memories), 0)::bigint FROM memory_tally")
    return total - Entry.objects.only_in_trash().values("memory").distinct().count()


def proof_rate() -> float | None:
    """Return the share of the window's challenges that miners passed, or None if there were none."""
    recent = Challenge.objects.filter(at__gt=window_start())
    counts = recent.aggregate(good=Count("pk", filter=Q(passed=True)), issued=Count("pk"))
    return counts["good"] / counts["issued"] if counts["issued"] else None


def findings() -> list[Finding]:
    """Check every part of the node, and return what was found."""
    return [
        *_check_database(),
        *_check_search(),
        *_check_log(),
        _check_disk(),
        *_check_workers(),
        *_check_files(),
        *_check_ledger(),
        *_check_validator(),
        *_check_settings(),
    ]


def _check_database() -> Iterator[Finding]:
    before = time.time()
    [(version, vector, now)] = execute(
        "SELECT current_setting('server_version'), extversion, extract(epoch FROM clock_timestamp())::float8 "
        "FROM pg_extension WHERE extname = 'vector'"
    )
    skew = max(now - time.time(), before - now, 0)
    if version_numbers(vector) < version_numbers(ADVISED_PGVECTOR):
        advice = (
            f"pgvector {vector} works, but lacks later fixes to its index. Upgrade to {ADVISED_PGVECTOR} if you can."
        )
        yield Finding("Database", "warning", f"PostgreSQL {version}. {advice}")
    else:
        yield Finding("Database", "ok", f"PostgreSQL {version}, pgvector {vector}")
    if not index_is_usable():
        yield Finding("Index", "warning", "It is being built or is missing, so searches may be slow.")
    if skew > MAX_CLOCK_SKEW_SECS:
        yield Finding("Clock", "problem", f"{skew:.0f} s from the database's. Signatures may be refused: run NTP.")
    else:
        yield Finding("Clock", "ok", "Agrees with the database's")


def _check_search() -> Iterator[Finding]:
    waiting = count_outdated()
    progress = ""
    if waiting:
        total = max(count_in_outdated_spaces(), waiting)
        progress = f"{total - waiting:,} of {total:,} memories have been indexed again. Searches go on meanwhile."
    reasons = " ".join(ModelProblem.objects.order_by("name").values_list("reason", flat=True))
    if reasons:
        summary = f"The re-index waits for a search model, and tries again every minute. {progress}".strip()
        yield Finding("Search", "warning", f"{summary} {reasons}", public_detail=summary)
    elif waiting:
        yield Finding("Search", "warning", f"{progress} `reindex --outdated` does the rest now.")
    if reranker_name("english") == BUILT_IN_RERANKER and not is_converted(RERANKER):
        yield Finding("Search", "warning", "Results have no relevance until the reranker is here. Run `fetch_models`.")


def _check_log() -> Iterator[Finding]:
    link = "/admin/receipts/log/"
    try:
        log, _ = open_log()
        signed_head(log)
    except EngramError as error:
        yield Finding("Receipts", "problem", error.message, link)
        return
    link = reverse("log-check")
    last = LogCheck.objects.first()
    if last is None:
        yield Finding("Receipts", "ok", "The log is signed. No sample has been checked yet", link)
    elif last.problems:
        summary = "The store differs from the log."
        first, *others = last.problems.splitlines()
        detail = f"{summary} {first}" + (" There is more." if others else "") + " `verify` checks it all."
        yield Finding("Receipts", "problem", detail, link, public_detail=summary)
    else:
        what = "The whole store" if last.is_whole else "A sample of the store"
        yield Finding("Receipts", "ok", f"{what} agreed with the log {timesince(last.at)} ago", link)


def _check_disk() -> Finding:
    free = shutil.disk_usage(settings.ENGRAM_DATA_DIR).free
    level: Level = "ok"
    if free < FULL_DISK_BYTES:
        level = "problem"
    elif free < LOW_DISK_BYTES:
        level = "warning"
    return Finding("Disk", level, f"{free / GB:.1f} GB free for the data folder")


def _check_workers() -> Iterator[Finding]:
    alive = set(Heartbeat.objects.filter(at__gt=timezone.now() - SILENT_AFTER).values_list("queue", flat=True))
    if "celery" in alive:
        yield Finding("Worker", "ok", "It and beat are running")
    else:
        yield Finding("Worker", "warning", "It or beat has not been heard from lately. `serve` runs both.")
    waiting = Upload.objects.filter(status__in=UNFINISHED).count()
    link = "/admin/files/upload/?status__exact=queued"
    # A worker that is busy with long files sends no heartbeat, but it does hold their locks.
    if waiting and "uploads" not in alive and not _is_any_upload_locked():
        yield Finding("Queue", "problem", f"{waiting} uploads waiting, and no worker is reading them.", link)
    else:
        yield Finding("Queue", "ok", f"{waiting} uploads waiting", link)


def _is_any_upload_locked() -> bool:
    upload_ids = Upload.objects.filter(status=Status.PROCESSING).values_list("pk", flat=True)[:20]
    return any(is_locked(f"upload:{upload_id}") for upload_id in upload_ids)


def is_locked(name: str) -> bool:
    """Return whether any session holds or awaits the advisory lock of this name."""
    key = "(classid::bigint << 32 | objid::bigint)"
    return bool(
        execute(f"SELECT FROM pg_locks WHERE locktype = 'advisory' AND {key} = hashtextextended(%s, 0)", [name])
    )


def _check_files() -> Iterator[Finding]:
    for subject, failed, link in [
        ("Uploads", Upload.objects.filter(status=Status.FAILED), "/admin/files/upload/?status__exact=failed"),
        ("Pins", Pin.objects.filter(state=PinState.FAILED), "/admin/files/pin/?state__exact=failed"),
    ]:
        count = failed.count()
        if count:
            yield Finding(subject, "warning", f"{count} failed", link)
        else:
            yield Finding(subject, "ok", "None failed", link)


def _check_ledger() -> Iterator[Finding]:
    snapshot = Snapshot.objects.filter(network=current_network()).first()
    link = "/admin/chain/entry/"
    if stake_source() == "chain":
        age = f"{timesince(snapshot.refreshed_at)} old" if snapshot and snapshot.refreshed_at else "not taken yet"
        error = snapshot.error if snapshot else ""
        level: Level = "ok"
        if is_stale():
            level = "problem"
        elif error:
            level = "warning"
        summary = f"The snapshot of the chain is {age}."
        yield Finding("Ledger", level, f"{summary} {error}".strip(), link, public_detail=summary)
    elif settings.ENGRAM_ANONYMOUS != "write" and admits_any_hotkey():
        detail = "Any self-made hotkey can read and write. ENGRAM_LISTED_HOTKEYS_ONLY=1 closes that."
        yield Finding("Ledger", "warning", detail, link)
    else:
        yield Finding("Ledger", "ok", "Local, so always current", link)


def _check_validator() -> Iterator[Finding]:
    if not settings.ENGRAM_VALIDATOR:
        return
    last = latest_round()
    link = "/admin/scoring/round/"
    overdue_secs = 3 * settings.ENGRAM_CHALLENGE_INTERVAL_SECS
    if last is None or (timezone.now() - last.started_at).total_seconds() > overdue_secs:
        yield Finding("Weights", "warning", "No round has finished lately.", link)
    else:
        yield Finding("Weights", "warning" if last.weights_accepted is False else "ok", last.ledger_answer, link)
    forked = WitnessedLog.objects.exclude(conflict="").values("miner").distinct().count()
    if forked:
        detail = f"{forked} of the miners have signed two histories."
        yield Finding("Witness", "warning", detail, "/admin/scoring/witnessedlog/?conflict__isempty=0")
    rate = proof_rate()
    if rate is not None:
        level: Level = "ok" if rate >= 0.9 else "warning"
        yield Finding("Proofs", level, f"{rate:.0%} passed in the window", "/admin/scoring/challenge/?passed__exact=0")


def _check_settings() -> list[Finding]:
    risks = [Finding("Settings", "warning", f"{risk.msg} {risk.hint}") for risk in risky_settings()]
    return risks or [Finding("Settings", "ok", "None is risky")]

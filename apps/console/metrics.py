"""Prometheus metrics. Under `serve`, the web workers share their counts through files, so any of them can answer."""

import os
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from django.conf import settings
from django.db.models import Count
from django.utils import timezone
from prometheus_client import CollectorRegistry, Histogram, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.multiprocess import MultiProcessCollector
from prometheus_client.registry import Collector

from apps.chain.models import Snapshot, current_network
from apps.console import health
from apps.console.models import Heartbeat, TrafficSample
from apps.files.models import Pin, Upload
from apps.scoring.validator.standings import latest_round, leaderboard

REQUESTS = Histogram(
    "engram_http_request_duration_seconds",
    "Time to answer a request.",
    ["method", "route", "status"],
    buckets=[0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 5],
    registry=None,
)
RESERVED_BYTES = 2 * 2**20


def count_request(method: str, route: str, status: int, seconds: float) -> None:
    """Add a request to the metrics. On a full disk it goes uncounted."""
    with suppress(OSError):
        _series(method, route, status).observe(seconds)


@cache
def _series(method: str, route: str, status: int) -> Histogram:
    if settings.PROMETHEUS_MULTIPROC_DIR:
        _reserve(settings.PROMETHEUS_MULTIPROC_DIR, os.getpid())
    return REQUESTS.labels(method, route, status)


@cache
def _reserve(folder: str, pid: int) -> None:
    """Write the process's file in full. prometheus_client would map a sparse one, which a full disk makes fatal."""
    with tempfile.NamedTemporaryFile(dir=folder) as draft, suppress(FileExistsError):
        draft.write(bytes(RESERVED_BYTES))
        draft.flush()
        os.link(draft.name, Path(folder) / f"histogram_{pid}.db")


def _gauge(name: str, about: str, values: dict[str, float], label: str = "") -> Metric:
    gauge = GaugeMetricFamily(f"engram_{name}", about, labels=[label] if label else [])
    for key, value in values.items():
        gauge.add_metric([key] if label else [], value)
    return gauge


class _NodeState(Collector):
    def collect(self) -> Iterator[Metric]:
        now = timezone.now()
        yield _gauge("memories", "Memories stored, private ones included.", {"": health.total_memories()})
        yield _gauge("uploads", "Uploads.", dict(Upload.objects.values_list("status").annotate(Count("pk"))), "status")
        yield _gauge("pins", "Pins.", dict(Pin.objects.values_list("state").annotate(Count("pk"))), "state")
        beats = {beat.queue: (now - beat.at).total_seconds() for beat in Heartbeat.objects.all()}
        yield _gauge("worker_heartbeat_age_seconds", "Since a worker last ran beat's task.", beats, "queue")
        taken_at = Snapshot.objects.filter(network=current_network()).values_list("refreshed_at", flat=True).first()
        ages = {"": (now - taken_at).total_seconds()} if taken_at else {}
        yield _gauge("ledger_age_seconds", "Age of the snapshot of the chain.", ages)
        rate = health.proof_rate()
        yield _gauge("proof_rate", "Challenges and audits passed in the window.", {} if rate is None else {"": rate})
        weights = {miner["hotkey"]: miner["weight"] for miner in leaderboard(latest_round())}
        yield _gauge("miner_weight", "In the last round.", weights, "hotkey")


def exposition() -> bytes:
    """Return every metric in Prometheus' text format."""
    registry = CollectorRegistry()
    if settings.PROMETHEUS_MULTIPROC_DIR:
        MultiProcessCollector(registry, settings.PROMETHEUS_MULTIPROC_DIR)
    else:
        registry.register(REQUESTS)
    registry.register(_NodeState())
    return generate_latest(registry)


class TrafficSampler:
    """Copies one web node's counts into the database, where the dashboard adds up all nodes."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.recorded: Counter[str] = Counter()

    def sample(self) -> None:
        totals: Counter[str] = Counter()
        for metric in MultiProcessCollector(None, str(self.folder)).collect():
            for sample in metric.samples:
                if sample.name.endswith("_count"):
                    totals.update(requests=sample.value)
                    if sample.labels["status"].startswith("5"):
                        totals.update(errors=sample.value)
                elif sample.name.endswith("_sum"):
                    totals.update(seconds=sample.value)
        new = totals - self.recorded
        if new["requests"]:
            TrafficSample.objects.create(requests=new["requests"], errors=new["errors"], seconds=new["seconds"])
            self.recorded = totals

import http.client
import logging
import secrets
import shutil
import signal
import socket
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from django.conf import settings
from django.contrib.auth.models import User
from django.core.management.base import BaseCommand, CommandParser
from django.db import DatabaseError, connections

from apps.chain.standing import admits_any_hotkey, stake_source
from apps.common.sql import advisory_lock
from apps.console.checks import risky_settings
from apps.console.metrics import TrafficSampler
from apps.embedding.catalogue import fetch_model, reranker_name
from apps.embedding.preparation import ready_model
from apps.protocol.constants import CANONICAL_MODEL
from apps.protocol.errors import SetupError
from apps.receipts.log.origins import open_log
from engram_site.config.network import free_address, local_url
from engram_site.postgres.embedded import EmbeddedPostgres
from engram_site.postgres.lifecycle import prepare_database, running_database
from engram_site.processes.command_lines import background_arguments, raise_open_file_limit, web_arguments
from engram_site.processes.preflight import check_keys
from engram_site.processes.supervisor import Supervisor, supervising

logger = logging.getLogger(__name__)

SAMPLE_EVERY_SECS = 10
MAX_OF_ONE_ROLE = 64


class Command(BaseCommand):
    help = "Run the node: database, migrations, model, web, worker and beat. Ctrl-C stops them all."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--role", choices=["all", "web", "worker", "beat"], default="all", help="default: all")

    def handle(self, *, role: str, **options: Any) -> None:
        self.stopping = False
        self.started = time.monotonic()
        self.sampler: TrafficSampler | None = None
        self.say(f"Engram Node {settings.ENGRAM_VERSION}, data in {settings.ENGRAM_DATA_DIR}")
        serves_web = role in ("all", "web")
        with supervising(_lock_paths(role)) as supervisor:
            address = free_address(settings.ENGRAM_HOST, settings.ENGRAM_PORT) if serves_web else None
            self.say("Starting the database")
            with running_database() as embedded:
                try:
                    self.start(supervisor, role, address)
                    self.watch(supervisor, embedded)
                finally:
                    supervisor.stop()
        self.say("Stopped.")

    def start(self, supervisor: Supervisor, role: str, address: str | None) -> None:
        prepare_database()
        self.say(f"Hotkey {check_keys()}, on the {stake_source()} ledger")
        self.say(f"Receipts verify under the key {open_log(self.say)[0].vkey}")
        if settings.ENGRAM_ANONYMOUS != "write" and admits_any_hotkey():
            self.say("Warning: any self-made hotkey can read and write here. ENGRAM_LISTED_HOTKEYS_ONLY=1 closes that.")
        for risk in risky_settings():
            self.say(f"Warning: {risk.msg} {risk.hint}")
        if role != "beat":
            self.say(f"Checking the model {CANONICAL_MODEL}")
            ready_model(report=self.say)
        if address is not None:
            self.fetch_reranker()
            self.start_web(supervisor, address)
        for name, arguments in background_arguments(role).items():
            supervisor.start(name, arguments)
        self.stop_on_signals()
        if address is not None:
            self.announce(local_url(settings.ENGRAM_HOST, settings.ENGRAM_PORT), time.monotonic() - self.started)
        else:
            self.say(f"Ready as {role}. Ctrl-C stops it.")
        connections.close_all()

    def say(self, line: str) -> None:
        self.stdout.write(line)
        self.stdout.flush()

    def fetch_reranker(self) -> None:
        """Fetch the reranker, or warn. Search works without it, so a machine that cannot get it still starts."""
        try:
            name = reranker_name(settings.ENGRAM_LANGUAGE, settings.ENGRAM_SEARCH_MODEL)
            if name:
                fetch_model(name, self.say, reranks=True)
        except SetupError as error:
            self.say(f"Warning: results will have no relevance. {error.message}")

    def start_web(self, supervisor: Supervisor, address: str) -> None:
        self.say("Starting the web server")
        counts = settings.ENGRAM_DATA_DIR / f"metrics-{socket.gethostname()}-{settings.ENGRAM_PORT}"
        shutil.rmtree(counts, ignore_errors=True)
        counts.mkdir(mode=0o700)
        self.sampler = TrafficSampler(counts)
        arguments = web_arguments(address, raise_open_file_limit())
        supervisor.start("web", arguments, {"PROMETHEUS_MULTIPROC_DIR": str(counts)})
        while not _is_answering(local_url(address, settings.ENGRAM_PORT)):
            if supervisor.has_died("web"):
                raise SetupError("The web server stopped while starting. Its messages are above.")
            time.sleep(0.05)

    def announce(self, url: str, elapsed_secs: float) -> None:
        """Print the node's addresses. On the first start, also make the admin and print its login."""
        with advisory_lock("first-admin"):
            if not User.objects.filter(is_superuser=True).exists() and not User.objects.filter(username="admin"):
                password = secrets.token_urlsafe(15)
                User.objects.create_superuser("admin", password=password)
                self.say(f"\nAdmin login, shown only this once:\n  username  admin\n  password  {password}")
        self.say(f"\n  Playground  {url}/\n  Admin       {url}/admin/\n  API docs    {url}/docs\n")
        self.say(f"Ready at {url} after {elapsed_secs:.1f} s. Ctrl-C stops the node.")

    def stop_on_signals(self) -> None:
        def stop(number: int, frame: object) -> None:
            self.stopping = True

        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            # Under nohup, SIGHUP is ignored and must stay so.
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, stop)

    def watch(self, supervisor: Supervisor, embedded: EmbeddedPostgres | None) -> None:
        """Restart whatever dies, and sample the traffic, until a signal says to stop."""
        next_sample_at = time.monotonic()
        while not self.stopping:
            if embedded is not None and embedded.postmaster() is None:
                logger.warning("The database stopped; restarting.")
                try:
                    embedded.ensure_running()
                except (SetupError, OSError) as error:
                    logger.error("%s", error)
                    time.sleep(2)
            supervisor.restart_dead()
            if self.sampler is not None and time.monotonic() >= next_sample_at:
                next_sample_at = time.monotonic() + SAMPLE_EVERY_SECS
                with suppress(DatabaseError, OSError):
                    self.sampler.sample()
                connections.close_all()
            time.sleep(0.25)


def _lock_paths(role: str) -> list[Path]:
    """Return the locks of which a server must hold one.

    A data folder has one whole node, or any number of single roles.
    """
    if role == "all":
        return [settings.ENGRAM_DATA_DIR / "serve.lock"]
    return [settings.ENGRAM_DATA_DIR / f"serve-{role}-{slot}.lock" for slot in range(MAX_OF_ONE_ROLE)]


def _is_answering(url: str) -> bool:
    connection = http.client.HTTPConnection(url.removeprefix("http://"), timeout=5)
    try:
        connection.request("GET", "/health", headers={"Host": "localhost"})
        connection.getresponse().read()
    except (OSError, http.client.HTTPException):
        return False
    finally:
        connection.close()
    return True

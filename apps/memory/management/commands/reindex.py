from typing import Any

from django.core.management.base import BaseCommand, CommandError, CommandParser
from rich.progress import Progress

from apps.common.sql import advisory_lock
from apps.common.terminal import note_above, progress_bar
from apps.embedding.catalogue import fetch_model
from apps.memory import indexing
from apps.memory.indexing import INDEXING_LOCK
from apps.memory.models import Memory
from apps.memory.store.postings import rewrite_postings
from apps.memory.store.vectors import rebuild_index


class Command(BaseCommand):
    help = "Build the search indexes afresh. Searches and writes go on meanwhile."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        only = parser.add_mutually_exclusive_group()
        only.add_argument("--vectors", action="store_true", help="only the HNSW index")
        only.add_argument("--keywords", action="store_true", help="only the BM25 postings")
        only.add_argument(
            "--outdated", action="store_true", help="only what a new language, model or release calls for"
        )

    def handle(self, *, vectors: bool, keywords: bool, outdated: bool, **options: Any) -> None:
        with progress_bar() as progress:
            if not (vectors or keywords):
                self.update_outdated(progress)
            if not (vectors or outdated):
                task = progress.add_task("Keywords", total=Memory.objects.count())
                last = 0
                while done := rewrite_postings(after=last):
                    last = done[-1]
                    progress.advance(task, len(done))
            if not (keywords or outdated):
                task = progress.add_task("Vectors", total=None)
                rebuild_index(lambda done, total: progress.update(task, completed=done, total=total))
                progress.update(task, completed=1, total=1)
        self.stdout.write("Rebuilt.")

    def update_outdated(self, progress: Progress) -> None:
        for name in {wanted.model for _, _, wanted in indexing.outdated()}:
            fetch_model(name, lambda line: note_above(progress, line))
        task = progress.add_task("Outdated", total=indexing.count_outdated())
        with advisory_lock(INDEXING_LOCK):
            problems = indexing.update_outdated(lambda count: progress.advance(task, count))
        if problems:
            raise CommandError(" ".join(problems))

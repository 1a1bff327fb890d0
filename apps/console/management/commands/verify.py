from collections.abc import Iterator
from typing import Any

from django.core.management.base import BaseCommand, CommandError

from apps.common.sql import one_snapshot
from apps.common.terminal import printable, progress_bar
from apps.console.log_checks import check_everything
from apps.facts.models import Fact
from apps.facts.signing import signature_holds
from apps.files.models import Upload
from apps.files.verifying import check_original
from apps.memory import verifying
from apps.memory.models import Entry, Memory
from apps.memory.store.scheme import cid_schemes
from apps.memory.verifying import Check
from apps.receipts.models import LogEntry

CHUNK_ROWS = 1000


class Command(BaseCommand):
    help = "Hold every record against the log, recompute every hash and signature, and name what is damaged."
    requires_system_checks = []

    def handle(self, **options: Any) -> None:
        damaged: set[str] = set()
        checked = 0
        self.progress = progress_bar()
        with self.progress:
            for name, checks in self.check_records():
                checked += 1
                for check in checks:
                    if not check.passed:
                        damaged.add(name)
                        self.stdout.write(printable(f"Damaged: {name}: {check.name}. {check.detail}"))
            total = sum(model.objects.count() for model in (Entry, Fact, LogEntry))
            task = self.progress.add_task("The log", total=total)
            for name, problem in check_everything(lambda count: self.progress.advance(task, count)):
                damaged.add(name)
                self.stdout.write(printable(f"Damaged: {name}: Log. {problem}"))
        if damaged:
            counts = f"{len(damaged)} of {max(checked, len(damaged))}"
            raise CommandError(f"{counts} records are damaged. Restore them from a backup or an export.")
        self.stdout.write(f"All {checked} records are intact.")

    def tracked(self, description: str, rows: Any) -> Iterator[Any]:
        """Yield the rows of a queryset under a progress bar."""
        yield from self.progress.track(rows.iterator(CHUNK_ROWS), total=rows.count(), description=description)

    def check_records(self) -> Iterator[tuple[str, list[Check]]]:
        """Yield the name of each record, with the checks of its hashes and signatures."""
        with one_snapshot():
            schemes = cid_schemes()
            memories = Memory.objects.select_related("embedding", "namespace").defer("embedding__unit")
            for memory in self.tracked("Memories", verifying.with_search_copy(memories)):
                checks = [
                    verifying.check_cid(memory, schemes),
                    verifying.check_text(memory),
                    verifying.check_search_copy(memory),
                ]
                yield f"memory {memory.cid} in {memory.namespace or 'the public space'}", checks
            for name, check in verifying.damaged_keys():
                yield name, [check]
            for fact in self.tracked("Signed facts", Fact.objects.exclude(signature="").defer("unit")):
                yield f"fact {fact.id}", [Check("Signature", signature_holds(fact), "It does not sign what is stored.")]
        for upload in self.tracked("Files", Upload.all_objects.all()):
            check = check_original(upload)
            # An upload that was deleted meanwhile is not damaged.
            if check.passed or Upload.all_objects.filter(pk=upload.pk).exists():
                yield f"upload {upload.pk} ({upload.filename})", [check]

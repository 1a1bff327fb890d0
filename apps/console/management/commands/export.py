import gzip
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from django.core.management.base import BaseCommand, CommandError, CommandParser

from apps.common.sql import one_snapshot
from apps.common.terminal import progress_bar
from apps.console.services.transfer import export
from apps.keys.callers import OPERATOR


class Command(BaseCommand):
    help = "Write namespaces, memories, proposals and facts for `import_memories`. It has private and trashed ones."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("file", nargs="?", default="-", help="gzipped if it ends in .gz (default: standard output)")
        parser.add_argument("--namespace", help="only this one, and no facts")
        parser.add_argument("--no-trash", action="store_true", help="leave out deleted memories that are still kept")

    def handle(self, *, file: str, namespace: str | None, no_trash: bool, **options: Any) -> None:
        with one_snapshot(), progress_bar() as progress:
            exported = export(OPERATOR, namespace, with_trash=not no_trash)
            task = progress.add_task("Exporting", total=exported.memory_count)
            try:
                with self.opened(file) as write:
                    for line in exported.lines:
                        write(line)
                        if line.startswith('{"type":"memory"'):
                            progress.advance(task)
            except OSError as error:
                raise CommandError(f"Cannot write {file}: {error.strerror}.") from error

    @contextmanager
    def opened(self, name: str) -> Iterator[Any]:
        """Yield a function that writes. The file appears whole or not at all, and only its owner can read it."""
        if name == "-":
            yield self.stdout.write
            return
        if Path(name).exists() and not Path(name).is_file():
            with Path(name).open("w") as device:
                yield device.write
            return
        target = Path(name).resolve()
        with tempfile.TemporaryDirectory(dir=target.parent) as folder:
            draft = Path(folder) / "export"
            draft.touch(0o600)
            with gzip.open(draft, "wt", compresslevel=3) if name.endswith(".gz") else draft.open("w") as output:
                yield output.write
            with draft.open("rb") as written:
                os.fsync(written)
            draft.replace(target)

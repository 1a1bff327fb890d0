"""What connecting or disconnecting a host would change.

A record beside our settings says, for each file, what `connect` made or replaced. It holds nothing else of the file.
"""

import codecs
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from engram_client.cli import config
from engram_client.cli.setup import entries, files
from engram_client.cli.setup.files import FileChange
from engram_client.cli.setup.hosts import HOSTS
from engram_client.errors import EngramError


@dataclass
class Plan:
    changes: list[FileChange] = field(default_factory=list)
    # For the person. They quote only what we write, since the rest of a file may hold secrets.
    lines: list[str] = field(default_factory=list)
    folders_to_remove: list[Path] = field(default_factory=list)

    def carry_out(self) -> None:
        files.apply(self.changes)
        files.remove_empty_folders(self.folders_to_remove)


def plan_connecting(host: str, profile: dict[str, str]) -> Plan:
    plan = Plan()
    saved = config.read_saved()
    if saved.get("hosts", {}).get(host) != profile:
        plan.changes.append(
            _own_change(config.settings_path(), {**saved, "hosts": {**saved.get("hosts", {}), host: profile}})
        )
        plan.lines.append(f"{config.settings_path()}\n  + the node's address and the key, which only you can read")
    record = _read_record(host)
    edits = []
    for role, (locate, editor) in HOSTS[host].files.items():
        path = locate()
        before = files.read(path)
        note = record.get(str(path))
        with _refusing(path):
            text = _decode(before)
            # A note is out of date once someone else has taken our entries out.
            if note is None or editor.remove(text, {}) == text:
                folders = [str(folder) for folder in files.missing_folders(path)]
                note = {"role": role, "is_new": before is None, "folders": folders, "originals": {}}
            was_replaced = entries.SERVER_NAME in note["originals"]
            after = _encode(editor.add(text, host, note["originals"]), like=before)
        if after == before:
            continue
        record[str(path)] = note
        edits.append(FileChange(path, before, after))
        plan.lines.append(f"{path}{' (new)' if before is None else ''}\n  + {editor.describe(host)}")
        if entries.SERVER_NAME in note["originals"] and not was_replaced:
            plan.lines.append(f"  - the server that is now named {entries.SERVER_NAME}, which disconnecting puts back")
    if edits:
        # The record goes first, so that a process that is killed leaves nothing that cannot be undone.
        plan.changes += [_own_change(_record_path(host), record), *edits]
    return plan


def plan_disconnecting(host: str) -> Plan:
    plan = Plan()
    unrecorded: dict[str, Any] = {"is_new": False, "folders": [], "originals": {}}
    notes = {str(file.locate()): {"role": role, **unrecorded} for role, file in HOSTS[host].files.items()}
    notes.update(_read_record(host))
    for name, note in notes.items():
        path = Path(name)
        editor = HOSTS[host].files[note["role"]].editor
        plan.folders_to_remove += map(Path, note["folders"])
        before = files.read(path)
        with _refusing(path):
            text = _decode(before)
            restored = editor.remove(text, note["originals"])
        if restored == text:
            continue
        after = None if note["is_new"] and not restored else _encode(restored, like=before)
        plan.changes.append(FileChange(path, before, after))
        what = "our hooks" if note["role"] == "hooks" else f"the server {entries.SERVER_NAME}"
        plan.lines.append(f"{path}{' (removed)' if after is None else ''}\n  - {what}")
        if entries.SERVER_NAME in note["originals"]:
            plan.lines.append("  + the server that had that name before")
    saved = config.read_saved()
    if saved.get("hosts", {}).pop(host, None) is not None:
        if not saved["hosts"]:
            del saved["hosts"]
        plan.changes.append(_own_change(config.settings_path(), saved))
        plan.lines.append(f"{config.settings_path()}\n  - this host's key")
    plan.changes.append(_own_change(_record_path(host), {}))
    plan.folders_to_remove.append(config.settings_path().parent)
    plan.folders_to_remove.sort(key=lambda folder: len(folder.parts), reverse=True)
    return plan


def _record_path(host: str) -> Path:
    return config.settings_path().with_name(f"connected-{host}.json")


def _read_record(host: str) -> dict[str, Any]:
    path = _record_path(host)
    try:
        record = json.loads(files.read(path) or b"{}")
        if all(note.keys() == {"role", "is_new", "folders", "originals"} for note in record.values()):
            return record
    except (ValueError, AttributeError):
        pass
    raise EngramError(f"{path} is damaged. Delete it, and try again.", code="bad_settings")


def _own_change(path: Path, fields: dict[str, Any]) -> FileChange:
    """Return the change that gives a file of ours these fields. Without any, the file goes."""
    content = (json.dumps(fields, indent=2) + "\n").encode() if fields else None
    return FileChange(path, files.read(path), content, is_private=True)


def _decode(content: bytes | None) -> str:
    content = content or b""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise ValueError("it is saved as UTF-16, and hosts read UTF-8")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8") from error


def _encode(text: str, *, like: bytes | None) -> bytes:
    return text.encode("utf-8-sig" if (like or b"").startswith(codecs.BOM_UTF8) else "utf-8")


@contextmanager
def _refusing(path: Path) -> Iterator[None]:
    """Turn a parser's complaint, which gives a position and quotes no value, into a refusal of the file."""
    try:
        yield
    except (ValueError, RecursionError) as error:
        message = f"Cannot edit {path}: {error}. Nothing was changed. Mend the file, and try again."
        raise EngramError(message, code="bad_host_settings") from error

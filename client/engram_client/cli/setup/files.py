"""Reading settings files, and changing several of them or none."""

import os
import shutil
import stat
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from engram_client.errors import EngramError


class FileChange(NamedTuple):
    """A file's bytes before and after. None means that there is no file."""

    path: Path
    before: bytes | None
    after: bytes | None
    is_private: bool = False


def read(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return None
    except OSError as error:
        raise EngramError(f"Cannot read {path}: {error.strerror}. Nothing was changed.", code="unreadable") from error


def target_of(path: Path) -> Path:
    """Return the file that a path leads to, so that a symbolic link stays one."""
    return Path(os.path.realpath(path))


def missing_folders(path: Path) -> list[Path]:
    """Return the folders that writing a file would make, the innermost first."""
    return [folder for folder in target_of(path).parents if not folder.exists()]


def remove_empty_folders(folders: Iterable[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


def apply(changes: list[FileChange]) -> None:
    """Make the changes in their order. If one fails, take back those before it."""
    done: list[FileChange] = []
    made: list[Path] = []
    try:
        for change in changes:
            if change.after == change.before:
                continue
            if read(change.path) != change.before:
                raise EngramError(f"{change.path} has just changed. Nothing was done, so try again.", code="changed")
            made = missing_folders(change.path) + made
            _write(change.path, change.after, change.is_private)
            done.append(change)
    except BaseException:
        for change in reversed(done):
            _write(change.path, change.before, change.is_private)
        remove_empty_folders(made)
        raise


def _write(path: Path, content: bytes | None, is_private: bool) -> None:
    target = target_of(path)
    try:
        # Replacing a file asks only its folder, but one that is read-only is meant to stay as it is.
        if target.exists() and not target.stat().st_mode & stat.S_IWUSR:
            raise PermissionError(0, "It is read-only")
        if content is None:
            target.unlink()
        else:
            _replace(target, content, is_private)
    except OSError as error:
        raise EngramError(f"Cannot write {path}: {error.strerror}. Nothing was changed.", code="unwritable") from error


def _replace(target: Path, content: bytes, is_private: bool) -> None:
    """Replace a file in one step, with its owner and permissions. A new or private one is for its owner alone."""
    target.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    draft = target.with_name(f".{os.urandom(8).hex()}.tmp")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists() and not is_private:
            if hasattr(os, "chown"):
                with suppress(PermissionError):
                    os.chown(draft, target.stat().st_uid, target.stat().st_gid)
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)

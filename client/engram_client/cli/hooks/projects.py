"""Finding the project that a folder belongs to. It reads git's own files, which is quicker than starting git."""

from pathlib import Path


def project_of(folder: Path) -> Path:
    """Return the main checkout of the repository around a folder, also from a worktree, or else the folder itself."""
    for checkout in (folder, *folder.parents):
        marker = checkout / ".git"
        try:
            if marker.is_dir():
                return checkout
            if marker.is_file():
                return _main_checkout(marker)
        except (OSError, ValueError):
            # A submodule has no `commondir`, and is a project of its own.
            return checkout
    return folder


def _main_checkout(marker: Path) -> Path:
    git_folder = marker.parent / marker.read_text("utf-8").removeprefix("gitdir:").strip()
    common = (git_folder / (git_folder / "commondir").read_text("utf-8").strip()).resolve()
    # A bare repository is either hidden in the project's folder, as .git is, or stands for the project itself.
    return common.parent if common.name.startswith(".") else common

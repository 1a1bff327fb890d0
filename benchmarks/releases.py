"""An earlier revision, run from this repository's history with today's dependencies."""

import os
import subprocess
from collections.abc import Mapping
from pathlib import Path

from engram_site.processes.local_node import LocalNode


def node_of(revision: str, folder: Path, settings: Mapping[str, object] | None = None) -> LocalNode:
    """Unpack a revision into `folder`, and return a node that runs it."""
    archive = subprocess.check_output(["git", "archive", revision], cwd=Path(__file__).parents[1])
    (folder / "source").mkdir(parents=True, exist_ok=True)
    subprocess.run(["tar", "-x", "-C", folder / "source"], input=archive, check=True)
    python_path = os.pathsep.join([str(folder / "source"), str(folder / "source/client")])
    return LocalNode(folder, {**(settings or {}), "PYTHONPATH": python_path})

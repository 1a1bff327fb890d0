"""Installed size, and the time from clone to first answer, of the committed HEAD against another revision.

Each starts with empty pip, uv and model caches, and runs `scripts/run` as the README says.
"""

import argparse
import os
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import httpx

from apps.common.terminal import render_table
from engram_site.processes.local_node import LocalNode

ROOT = Path(__file__).parents[1]
TIMEOUT_SECS = 3600
MEMORY = "The boiler is serviced every May."


@dataclass(frozen=True)
class Install:
    secs: float
    installed_mb: float
    model_cache_mb: float


def git(folder: Path, *arguments: str) -> str:
    return subprocess.check_output(["git", "-C", folder, *arguments], text=True).strip()


def disk_mb(folder: Path) -> float:
    return int(subprocess.check_output(["du", "-sk", folder]).split()[0]) * 1024 / 1e6


def newcomers_node(folder: Path) -> LocalNode:
    """Return a node whose caches are all empty."""
    caches = {name: folder / name.lower() for name in ("PIP_CACHE_DIR", "UV_CACHE_DIR", "HF_HOME", "XDG_CACHE_HOME")}
    node = LocalNode(folder, {**caches, "ENGRAM_CACHE_DIR": folder / "models"})
    for name in ("ENGRAM_MODEL_PATH", "HF_HUB_OFFLINE", "PYTHONDONTWRITEBYTECODE", "PYTHONPATH", "VIRTUAL_ENV"):
        node.env.pop(name, None)
    return node


def wait_until_ready(node: LocalNode) -> None:
    """Wait for the node to start. An install can take longer than `LocalNode` allows a start."""
    deadline = time.monotonic() + TIMEOUT_SECS
    while "\nReady" not in node.log:
        if node.process is None or node.process.poll() is not None or time.monotonic() > deadline:
            raise RuntimeError(f"The node did not start:\n{node.log}")
        time.sleep(0.05)


def first_answer(node: LocalNode) -> str:
    with httpx.Client(base_url=node.url, timeout=60, trust_env=False) as client:
        client.post("/IngestSynapse", json={"text": MEMORY}).raise_for_status()
        reply = client.post("/QuerySynapse", json={"query_text": "When is the heating checked?"})
    return reply.raise_for_status().json()["results"][0]["text"]


def measure(commit: str) -> Install:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        # Under root, the database runs as another user, who must reach its programs in the clone.
        folder.chmod(0o755)
        node = newcomers_node(folder)
        clone = folder / "clone"
        # Flush now, so that one install does not pay for writing out the other.
        os.sync()
        started = time.perf_counter()
        git(folder, "clone", "--quiet", "--no-checkout", str(ROOT), str(clone))
        git(clone, "checkout", "--quiet", "--detach", commit)
        with node.log_path.open("wb") as log:
            node.process = subprocess.Popen([clone / "scripts/run"], env=node.env, cwd=clone, stdout=log, stderr=log)
        try:
            wait_until_ready(node)
            answer = first_answer(node)
            if answer != MEMORY:
                raise RuntimeError(f"{commit} answered {answer!r}.")
            secs = time.perf_counter() - started
        finally:
            node.stop()
        return Install(secs, disk_mb(clone / ".venv"), disk_mb(folder / "models"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", help="the git revision to compare with")
    revision = parser.parse_args().revision
    commits = [git(ROOT, "rev-parse", "--verify", f"{name}^{{commit}}") for name in ("HEAD", revision)]
    # HEAD goes first, so that any cache on the way that this cannot empty favours the other.
    head, other = map(measure, commits)
    figures = [
        ("Clone to first answer, s", head.secs, other.secs, "Ratio <= 0.5"),
        ("Installed, MB", head.installed_mb, other.installed_mb, "HEAD <= 1000"),
        ("Model cache, MB", head.model_cache_mb, other.model_cache_mb, ""),
    ]
    rows = [[name, f"{new:.0f}", f"{old:.0f}", f"{new / old:.2f}", target] for name, new, old, target in figures]
    print(render_table(["Figure", "HEAD", revision, "Ratio", "Target"], rows))


if __name__ == "__main__":
    main()

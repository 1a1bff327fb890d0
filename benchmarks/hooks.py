"""What the prompt hook costs as a whole process, against its search and a bare Python, and the client's installed size.

The client is installed into a new environment, and runs with a throwaway home and no other variable.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import httpx

from apps.common.terminal import render_table
from benchmarks.contenders import wait_until_idle
from benchmarks.install import ROOT, disk_mb
from engram_client import Engram
from engram_client.cli.hooks.recalling import search_request
from engram_site.processes.local_node import LocalNode

NAMESPACE = "work"
SERVICES = ["billing", "search", "checkout", "mail", "reports", "login", "images", "stock", "export", "chat"]
WARM_UP_ROUNDS = 3
RECALLED = 5
SIZE_TARGET_MB = 30
# What any hook needs that speaks JSON through the standard library's HTTP, and one that wrote HTTP by hand.
FLOORS = ["import json, http.client", "import json, socket"]


def install_client(folder: Path) -> Path:
    """Install the client into a new environment that has nothing else, not even pip, and return its Python."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder], check=True)
    python = folder / "bin/python"
    subprocess.run([sys.executable, "-m", "pip", "--python", python, "install", "-q", ROOT / "client"], check=True)
    return python


def fill(client: Engram, count: int) -> None:
    client.remember_many(
        {
            "text": f"Shard {number} of the {SERVICES[number % len(SERVICES)]} service is on port {7000 + number}.",
            "thread": f"chat-{number // 20}",
            "speaker": ("user", "assistant")[number % 2],
        }
        for number in range(count)
    )


def milliseconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return (time.perf_counter() - started) * 1000


def measure(node: LocalNode, python: Path, home: Path, memories: int, rounds: int) -> dict[str, float]:
    """Return the median of each case. They take turns, and no search repeats a query that the node has seen."""
    key = node.manage("create_key", "--namespace", NAMESPACE, "--right", "write").stdout.strip()
    with Engram(node.url, key) as client:
        fill(client, memories)
    wait_until_idle()
    environment = {"HOME": str(home), "ENGRAM_URL": node.url, "ENGRAM_API_KEY": key}
    http = httpx.Client(base_url=node.url, headers={"Authorization": f"Bearer {key}"}, trust_env=False, timeout=60)

    def run(*command: str | Path, given: str = "") -> str:
        return subprocess.check_output(command, input=given, env=environment, cwd=home, text=True)

    def question(number: int) -> str:
        return f"Which port does shard {number} of the {SERVICES[number % len(SERVICES)]} service use?"

    def hook(number: int) -> None:
        given = {"hook_event_name": "UserPromptSubmit", "session_id": f"new-{number}", "prompt": question(number)}
        answer = run(python, "-P", "-m", "engram_client.cli", "hook", "--host", "codex", given=json.dumps(given))
        if "additionalContext" not in answer and number >= 2 * WARM_UP_ROUNDS:
            raise RuntimeError(f"The hook recalled nothing for: {question(number)}")

    def search(number: int) -> None:
        body = search_request(question(number), NAMESPACE, f"codex:new-{number}", RECALLED)
        http.post("/v1/search", json=body).raise_for_status()

    times: dict[str, list[float]] = {}
    with http:
        for number in range(WARM_UP_ROUNDS + rounds):
            cases: dict[str, Callable[[], object]] = {
                "search": partial(search, 2 * number + 1 - number % 2),
                "hook": partial(hook, 2 * number + number % 2),
                "bare": partial(run, python, "-c", "pass"),
                **{floor: partial(run, python, "-c", floor) for floor in FLOORS},
            }
            for name, work in cases.items():
                times.setdefault(name, []).append(milliseconds(work))
    return {name: statistics.median(values[WARM_UP_ROUNDS:]) for name, values in times.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--memories", type=int, default=2000)
    parser.add_argument("--rounds", type=int, default=100)
    options = parser.parse_args()
    if not 0 < options.rounds <= options.memories // 2 - WARM_UP_ROUNDS:
        parser.error("Each round asks for two memories of its own, so give more --memories or fewer --rounds.")
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryDirectory() as home:
        python = install_client(Path(home, "environment"))
        size_mb = disk_mb(python.parents[1])
        with LocalNode(Path(scratch), {"ENGRAM_RATE_LIMIT_MAX_REQUESTS": 1_000_000}) as node:
            median = measure(node, python, Path(home), options.memories, options.rounds)
    allowed = median["search"] + 2 * median["bare"]
    rows = [
        ["The prompt hook, p50 ms", f"{median['hook']:.1f}", ""],
        ["Its search, p50 ms", f"{median['search']:.1f}", ""],
        ["A bare Python, p50 ms", f"{median['bare']:.1f}", ""],
        *([f"Python with `{floor}`, p50 ms", f"{median[floor]:.1f}", ""] for floor in FLOORS),
        ["Hook / (search + 2 bare)", f"{median['hook'] / allowed:.2f}", "1"],
        ["Installed, MB", f"{size_mb:.1f}", str(SIZE_TARGET_MB)],
    ]
    print(render_table(["Figure", "Measured", "At most"], rows))


if __name__ == "__main__":
    main()

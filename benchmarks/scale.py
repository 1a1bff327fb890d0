"""A million memories against a tenth of that: query time, recall, disk, and the admin's lists.

The vectors beyond WordNet's own are derived: each is a passage's vector mixed with a near one's, plus noise.
"""

import argparse
import re
import tempfile
from contextlib import ExitStack
from pathlib import Path

import httpx
import numpy as np

from apps.common.terminal import render_table
from benchmarks.contenders import database_bytes, loaded_node, wait_until_idle
from benchmarks.load import joined
from benchmarks.processes import peak_memory_mb, web_workers
from benchmarks.wordnet import Corpus, load_wordnet, recall_at_10
from engram_site.processes.local_node import LocalNode

QUERIES = 2000
QUERIES_A_TURN = 200
POOL = 2000
NOISE = 0.015
ADMIN_PAGES = ["", "memory/memory/", "memory/memory/?q=boiler", "memory/memory/?space=-"]


def derived(real: Corpus, times: int) -> Corpus:
    """Return a corpus `times` as large: the real vectors, and then mixtures of them."""
    random = np.random.default_rng(0)
    blocks = [real.vectors]
    for _ in range(times - 1):
        # A partner is the nearest of a random few thousand: related, but no duplicate.
        pool = real.vectors[random.choice(len(real), min(POOL, len(real)), replace=False)]
        partners = np.vstack([pool[np.argmax(part @ pool.T, axis=1)] for part in np.array_split(real.vectors, 20)])
        mixed = 0.6 * real.vectors + 0.4 * partners + random.normal(0, NOISE, real.vectors.shape)
        blocks.append((mixed / np.linalg.norm(mixed, axis=1, keepdims=True)).astype("<f4"))
    return Corpus(real.passages * times, np.vstack(blocks))


def slowest_admin_page_ms(node: LocalNode) -> float:
    with httpx.Client(base_url=f"{node.url}/admin/", follow_redirects=True, timeout=600) as browser:
        browser.get("login/")
        [password] = re.findall(r"password +(\S+)", node.log)
        login = {"username": "admin", "password": password, "csrfmiddlewaretoken": browser.cookies["csrftoken"]}
        assert "Dashboard" in browser.post("login/?next=/admin/", data=login).text
        medians = [
            np.median([browser.get(page).raise_for_status().elapsed.total_seconds() for _ in range(5)])
            for page in ADMIN_PAGES
        ]
    return 1000 * float(max(medians))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("wordnet", type=Path, help="the folder that holds passages.jsonl.gz")
    parser.add_argument("--rows", type=int, default=1_000_000)
    options = parser.parse_args()
    real = options.rows // 10
    corpus = load_wordnet(options.wordnet, real + 5000)
    corpora = [corpus.part(0, real), derived(corpus.part(0, real), 10)]
    warm_up = corpus.part(real + QUERIES, real + 5000)
    queries = corpus.part(real, real + QUERIES)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        nodes = [stack.enter_context(LocalNode(folder / str(len(stored)))) for stored in corpora]
        servers = list(map(loaded_node, nodes, corpora))
        for server in servers:
            server.ask("vector", warm_up, 8)
            wait_until_idle()
        turns = [
            [server.ask("vector", queries.part(at, at + QUERIES_A_TURN), 1) for server in servers]
            for at in range(0, QUERIES, QUERIES_A_TURN)
        ]
        runs = list(map(joined, zip(*turns, strict=True)))
        rows = [
            [
                f"{len(stored):,}",
                f"{recall_at_10(stored.vectors, queries.vectors, list(map(server.rows_of, run.replies))):.4f}",
                *(f"{run.percentile(percent):.1f}" for percent in (50, 99)),
                f"{server.load_secs:.0f} / {server.indexed_secs:.0f}",
                f"{database_bytes(node) / len(stored):,.0f}",
                f"{max(peak_memory_mb(worker) for worker in web_workers(node)):.0f}",
                f"{slowest_admin_page_ms(node):.0f}",
            ]
            for stored, node, server, run in zip(corpora, nodes, servers, runs, strict=True)
        ]
    print(
        render_table(
            [
                "Rows",
                "Recall@10",
                "p50 ms",
                "p99 ms",
                "Searchable / indexed s",
                "Bytes a memory",
                "Web worker's peak MB",
                "Slowest admin page ms",
            ],
            rows,
        )
    )
    print(f"p50 ratio: {runs[1].percentile(50) / runs[0].percentile(50):.2f} (target <= 2.5)")


if __name__ == "__main__":
    main()

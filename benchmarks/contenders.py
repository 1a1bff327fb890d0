"""The servers that are compared. Each starts on loopback, loads the corpus, and stops afterwards."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import psycopg

from apps.embedding.preparation import original_files
from benchmarks.load import Run, post_all
from benchmarks.wordnet import Corpus
from engram_site.postgres.config import ROLE, socket_folder
from engram_site.processes.local_node import LocalNode, free_port

HAS_INDEX = "SELECT bool_or(indisvalid) FROM pg_index WHERE indexrelid = to_regclass('embedding_hnsw')"


def rows_of_results(reply: Any) -> list[int]:
    return [hit["metadata"]["row"] for hit in reply["results"]]


@dataclass
class Contender:
    """A loaded server, and how to query it."""

    port: int
    load_secs: float | None = None
    path: str = "/QuerySynapse"
    # The time until the node has also built the index that it falls back on.
    indexed_secs: float | None = None
    headers: dict[str, str] = field(default_factory=dict)
    vector_body: Callable[[list[float]], Any] = lambda vector: {"query_vector": vector}
    rows_of: Callable[[Any], list[int]] = rows_of_results

    def ask(self, kind: str, queries: Corpus, connections: int, **fields: Any) -> Run:
        """Send each query once, as a vector, text or hybrid search, and return the timings."""
        if kind == "vector":
            bodies = [self.vector_body(vector) for vector in queries.vectors.tolist()]
        else:
            bodies = [{"query_text": text, "mode": "vector" if kind == "text" else kind} for text in queries.texts]
        return post_all(self.port, self.path, [{**body, **fields} for body in bodies], connections, self.headers)


def loaded_node(node: LocalNode, corpus: Corpus) -> Contender:
    """Load the corpus into a node with default settings, and return it with an API key.

    Loading is `manage.py ingest`, and then a search that finds the last row.
    """
    loaded = Contender(node.port, headers={"Authorization": f"Bearer {node.manage('create_key').stdout.strip()}"})
    rows = node.folder / "rows.jsonl"
    corpus.write_jsonl(rows)
    started = time.perf_counter()
    node.manage("ingest", rows)
    if node.process:
        [reply] = loaded.ask("vector", corpus.part(len(corpus) - 1, len(corpus)), 1).replies
        assert reply["results"][0]["score"] > 0.999
    loaded.load_secs = time.perf_counter() - started
    # With no node running, the command has built the index itself.
    while node.process and not _query_value(node, HAS_INDEX):
        time.sleep(0.5)
    loaded.indexed_secs = time.perf_counter() - started
    rows.unlink()
    wait_until_idle()
    return loaded


def wait_until_idle() -> None:
    """Wait until the log is signed and the caches are filled, so that no server is measured beside that work."""
    for _ in range(600):
        if psutil.cpu_percent(1) < 20:
            return


def database_bytes(node: LocalNode) -> int:
    """Return the size of the tables and indexes, without the write-ahead log."""
    return _query_value(node, "SELECT pg_database_size(current_database())")


def _query_value(node: LocalNode, sql: str) -> Any:
    with psycopg.connect(host=str(socket_folder(node.data_dir)), user=ROLE) as database:
        return database.execute(sql).fetchall()[0][0]


@contextmanager
def _server(command: Sequence[object], port: int) -> Iterator[None]:
    environment = {**os.environ, "HF_HUB_OFFLINE": "1", "ANONYMIZED_TELEMETRY": "False"}
    quiet = subprocess.DEVNULL
    with subprocess.Popen(list(map(str, command)), env=environment, stdout=quiet, stderr=quiet) as process:
        try:
            while process.poll() is None:
                with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                    break
                time.sleep(0.2)
            else:
                raise RuntimeError(f"{command[:3]} did not start. Is the extra `bench` installed?")
            yield
        finally:
            process.kill()


@contextmanager
def chroma_server(folder: Path) -> Iterator[Callable[[str, Corpus, range], Contender]]:
    """Run Chroma's own server with its default index, and yield a function that fills a collection."""
    import chromadb

    port = free_port()
    command = [Path(sys.executable).with_name("chroma"), "run", "--path", folder / "chroma", "--host", "127.0.0.1"]
    with _server([*command, "--port", port], port):
        client = chromadb.HttpClient("127.0.0.1", port, settings=chromadb.Settings(anonymized_telemetry=False))
        size = client.get_max_batch_size()

        def collection_of(name: str, corpus: Corpus, rows: range) -> Contender:
            collection = client.create_collection(
                name, embedding_function=None, configuration={"hnsw": {"space": "cosine"}}
            )
            started = time.perf_counter()
            for start in range(0, len(rows), size):
                some = rows[start : start + size]
                part = corpus.part(some.start, some.stop)
                collection.add(list(map(str, some)), part.vectors, list(map(corpus.metadata, some)), part.texts)
            return Contender(
                port,
                time.perf_counter() - started,
                f"/api/v2/tenants/default_tenant/databases/default_database/collections/{collection.id}/query",
                vector_body=lambda vector: {
                    "query_embeddings": [vector],
                    "n_results": 10,
                    "include": ["documents", "metadatas", "distances"],
                },
                rows_of=lambda reply: list(map(int, reply["ids"][0])),
            )

        yield collection_of


@contextmanager
def baseline(folder: Path, corpus: Corpus) -> Iterator[Contender]:
    """Run the baseline server over the corpus."""
    np.save(folder / "vectors.npy", corpus.vectors)
    port = free_port()
    script = Path(__file__).with_name("baseline.py")
    with _server([sys.executable, "-P", script, port, original_files(), folder / "vectors.npy"], port):
        yield Contender(port)

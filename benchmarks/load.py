"""A load generator that is light enough to share two cores with the server it measures."""

import json
import selectors
import socket
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

TIMEOUT_SECS = 120


@dataclass(frozen=True)
class Run:
    """The replies and timings of a batch of requests."""

    replies: list[Any]
    latencies_ms: list[float]
    elapsed_secs: float

    @property
    def per_second(self) -> float:
        return len(self.replies) / self.elapsed_secs

    def percentile(self, percent: int) -> float:
        return float(np.percentile(self.latencies_ms, percent))


def joined(runs: Sequence[Run]) -> Run:
    """Return several runs as one."""
    replies = [reply for run in runs for reply in run.replies]
    latencies = [ms for run in runs for ms in run.latencies_ms]
    return Run(replies, latencies, sum(run.elapsed_secs for run in runs))


def post_all(
    port: int,
    path: str | Sequence[str],
    bodies: Sequence[Any],
    connections: int,
    headers: Mapping[str, str] | Sequence[Mapping[str, str]] | None = None,
) -> Run:
    """POST each body once to the loopback port, over keep-alive connections that each wait for their reply.

    `path` and `headers` are the same for all, or a list with one for each body.
    """
    paths = [path] * len(bodies) if isinstance(path, str) else path
    heads = map(_head, headers if isinstance(headers, Sequence) else [headers or {}] * len(bodies))
    requests = [
        f"POST {to} {head}Content-Length: {len(text)}\r\n\r\n{text}".encode()
        for to, head, text in zip(paths, heads, map(json.dumps, bodies), strict=True)
    ]
    waiting = iter(range(len(requests)))
    replies = [b""] * len(requests)
    latencies = [0.0] * len(requests)

    with selectors.DefaultSelector() as selector:

        def send_next(connection: socket.socket) -> None:
            number = next(waiting, None)
            if number is None:
                connection.close()
                return
            selector.register(connection, selectors.EVENT_READ, (connection, number, time.perf_counter()))
            connection.sendall(requests[number])

        started = time.perf_counter()
        for _ in range(connections):
            send_next(socket.create_connection(("127.0.0.1", port)))
        while selector.get_map():
            ready = selector.select(TIMEOUT_SECS)
            if not ready:
                raise TimeoutError(f"No reply from port {port}.")
            for key, _ in ready:
                connection, number, sent_at = key.data
                received = connection.recv(2**20)
                if not received:
                    raise ConnectionError(f"Port {port} closed the connection.")
                replies[number] += received
                if _is_complete(replies[number]):
                    latencies[number] = (time.perf_counter() - sent_at) * 1000
                    selector.unregister(connection)
                    send_next(connection)
        elapsed = time.perf_counter() - started
    return Run([_body(reply) for reply in replies], latencies, elapsed)


def _head(headers: Mapping[str, str]) -> str:
    lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    return f"HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Type: application/json\r\n{lines}"


def _is_complete(reply: bytes) -> bool:
    head, separator, body = reply.partition(b"\r\n\r\n")
    if not separator:
        return False
    length = int(head.lower().split(b"content-length:")[1].split()[0])
    return len(body) >= length


def _body(reply: bytes) -> Any:
    """Return a reply's JSON. Raise on a failure, because a failed request must never count as a fast one."""
    body = json.loads(reply.partition(b"\r\n\r\n")[2])
    if not reply.startswith(b"HTTP/1.1 2") or (isinstance(body, dict) and body.get("error")):
        raise RuntimeError(f"A request failed: {reply[:500]!r}")
    return body

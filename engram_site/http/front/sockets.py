"""What only the kernel can do about a client that never reads its reply."""

import socket
from contextlib import suppress
from pathlib import Path


def drop_clients_that_stop_reading(port: int, timeout_secs: int) -> None:
    """Granian has no timeout for writing, and does not hand out its socket. Connections inherit this from it."""
    if not hasattr(socket, "TCP_USER_TIMEOUT"):
        return
    for descriptor in Path("/dev/fd").iterdir():
        with suppress(OSError):
            borrowed = socket.socket(fileno=int(descriptor.name))
            try:
                if borrowed.family in (socket.AF_INET, socket.AF_INET6) and borrowed.getsockname()[1] == port:
                    borrowed.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, timeout_secs * 1000)
            finally:
                borrowed.detach()

"""What only the kernel can do about a client that never reads its reply."""

import socket
from contextlib import suppress
from pathlib import Path


def drop_clients_that_stop_reading(port: int, timeout_secs: int) -> None:
    """Have the kernel reset any connection to `port` whose client reads nothing for that long.

    Granian has no timeout for writing, and does not hand out its socket, so the socket is looked for among the open
    files. Connections inherit the option from it.
    """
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

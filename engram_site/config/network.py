"""The address that the node listens on."""

import errno
import ipaddress
import socket

from apps.protocol.errors import SetupError


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def free_address(host: str, port: int) -> str:
    """Return the IP address for `host`, after checking that nothing listens on the port.

    Granian shares its port with any other Granian, so without this check two nodes would split the requests.
    """
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        with socket.create_server((host, port), family=family) as probe:
            return probe.getsockname()[0]
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise SetupError(f"Port {port} on {host} is already in use. Free it, or set ENGRAM_PORT.") from error
        raise SetupError(f"Cannot listen on {host}:{port}: {error}. Check ENGRAM_HOST and ENGRAM_PORT.") from error


def local_url(host: str, port: int) -> str:
    """Return the URL at which a program on this machine reaches the node."""
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"

"""The rule for which addresses a stranger may send this node to."""

import errno
import socket
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from typing import Any

NOT_PUBLIC = "its address is not public"
GLOBAL_UNICAST = ip_network("2000::/3")
# Python's own tables differ on these between versions. The IPv6 ones carry IPv4 addresses inside.
RESERVED_NETWORKS = [
    ip_network(text) for text in ("192.0.0.0/24", "192.88.99.0/24", "2001::/23", "2002::/16", "3fff::/20")
]


def is_public_address(text: str) -> bool:
    try:
        address: IPv4Address | IPv6Address = ip_address(text)
    except ValueError:
        return False
    if isinstance(address, IPv6Address):
        address = address.ipv4_mapped or address
    if isinstance(address, IPv6Address) and address not in GLOBAL_UNICAST:
        return False
    is_reserved = any(address in network for network in RESERVED_NETWORKS)
    return address.is_global and not address.is_multicast and not is_reserved


def guarded_socket(address_info: Any, *, allows_private: bool) -> socket.socket:
    """Open a socket, or raise an OSError that says NOT_PUBLIC.

    As aiohttp's `socket_factory`, it gets the address that each connection is about to use: after DNS, and again after
    a redirect.
    """
    family, kind, protocol, _, address = address_info
    if not (allows_private or is_public_address(address[0])):
        raise OSError(errno.EACCES, NOT_PUBLIC)
    return socket.socket(family, kind, protocol)

"""Which of this host's network addresses the other ranks can reach."""

import socket
from contextlib import suppress
from ipaddress import ip_address

LOOPBACK = "127.0.0.1"


def address_towards(host: str) -> str | None:
    """Return the address from which this host sends to `host`, or None if no route leads there."""
    with suppress(OSError, UnicodeError):
        for family, kind, _, _, target in socket.getaddrinfo(host, 1, type=socket.SOCK_DGRAM):
            with suppress(OSError), socket.socket(family, kind) as probe:
                probe.connect(target)  # Picks a route, and sends nothing.
                return probe.getsockname()[0]
    return None


def reachable_address(own: str, everyone: list[str]) -> str:
    """Return `own`, unless the addresses that all ranks found show that it would not do.

    Debian maps a host's own name to 127.0.1.1, so the ranks on rank 0's host find loopback where
    the others find the network. And gloo can't join IPv4 to IPv6, which a name may offer both of.
    """
    outside = [each for each in map(ip_address, everyone) if not each.is_loopback]
    other = min(outside or map(ip_address, everyone), key=lambda each: each.version)
    mine = ip_address(own)
    if (mine.is_loopback, mine.version) == (other.is_loopback, other.version):
        return own
    return address_towards(str(other)) or own

"""Finding out which rank broke a collective, since gloo's own error gives only an address."""

import time

import torch
import torch.distributed as dist

from .edge import Tag
from .links import Links

_PATIENCE_SECONDS = 1.0


def cause_of_loss(links: Links) -> str | None:
    """Return why a neighbour left, or which one vanished. None if they all seem well."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while time.monotonic() < deadline:
        for edge in links.edges.values():
            if cause := edge.farewell():
                return cause
        for peer, edge in links.edges.items():
            # A receive can only be posted on a connection that is open.
            if not isinstance(edge.receive(torch.zeros(1, device="cpu"), Tag.NEVER), dist.Work):
                return f"Rank {links.rank} lost its neighbour, rank {peer}: the connection closed."
        time.sleep(0.05)
    return None

"""An all-gather that uses the neighbours' links alone, and so outlives any rank."""

import struct

import numpy as np
import torch

from .edge import Tag
from .links import Links

_FIRST_BYTES = 16384  # A parcel that fits in a first message needs no second.
_LENGTH = struct.Struct("<Q")
_ITEM = struct.Struct("<QQ")


def flood(links: Links, item: bytes, hops: int, when: str) -> dict[int, bytes]:
    """Return the `item` of every rank within `hops`, by rank.

    With one hop fewer than there are ranks, all ranks that are still connected at the end return
    the same, whoever is lost on the way: an item spreads to a new rank in each hop, or never again.
    """
    items = {links.rank: item}
    held = {peer: set[int]() for peer in links.edges}
    for _ in range(hops):
        parcels = {}
        for peer in links.edges:
            parcels[peer] = _pack({r: item for r, item in items.items() if r not in held[peer]})
            held[peer].update(items)
        for peer, parcel in _swap(links, parcels, when).items():
            news = _unpack(parcel)
            held[peer].update(news)
            items.update(news)
    return dict(sorted(items.items()))


def _swap(links: Links, parcels: dict[int, bytes], when: str) -> dict[int, bytes]:
    """Trade one parcel of any length with each live peer."""
    framed = {peer: _LENGTH.pack(len(parcel)) + parcel for peer, parcel in parcels.items()}
    heads = {peer: frame[:_FIRST_BYTES] for peer, frame in framed.items()}
    heads = _trade(links, heads, dict.fromkeys(heads, _FIRST_BYTES), when)
    ends = {peer: _LENGTH.size + _LENGTH.unpack_from(head)[0] for peer, head in heads.items()}
    tails = {peer: frame[_FIRST_BYTES:] for peer, frame in framed.items()}
    tails = _trade(links, tails, {p: max(end - _FIRST_BYTES, 0) for p, end in ends.items()}, when)
    return {peer: (heads[peer] + tail)[_LENGTH.size : ends[peer]] for peer, tail in tails.items()}


def _trade(
    links: Links, outgoing: dict[int, bytes], room: dict[int, int], when: str
) -> dict[int, bytes]:
    inboxes = {peer: np.zeros(room[peer], np.uint8) for peer in links.edges}
    transfers = []
    for peer, edge in links.edges.items():
        if room[peer]:
            transfers.append((peer, edge.receive(torch.from_numpy(inboxes[peer]), Tag.PARCEL)))
        if outgoing[peer]:
            tensor = torch.frombuffer(bytearray(outgoing[peer]), dtype=torch.uint8)
            transfers.append((peer, edge.send(tensor, Tag.PARCEL)))
    links.wait(transfers, when)
    return {peer: inboxes[peer].tobytes() for peer in links.edges}


def _pack(items: dict[int, bytes]) -> bytes:
    return b"".join(_ITEM.pack(rank, len(item)) + item for rank, item in items.items())


def _unpack(parcel: bytes) -> dict[int, bytes]:
    items, start = {}, 0
    while start < len(parcel):
        rank, length = _ITEM.unpack_from(parcel, start)
        start += _ITEM.size + length
        items[rank] = parcel[start - length : start]
    return items

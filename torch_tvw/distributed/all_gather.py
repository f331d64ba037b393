"""An all-gather that uses the neighbours' links alone, and so outlives any rank."""

import struct

import numpy as np
import torch

from .connection import Tag
from .peers import PeerLinks

_FIRST_BYTES = 16384  # A payload that fits in a first message needs no second.
_LENGTH = struct.Struct("<Q")
_ITEM = struct.Struct("<QQ")


def all_gather(links: PeerLinks, item: bytes, hops: int, when: str) -> dict[int, bytes]:
    """Return the `item` of every rank within `hops`, by rank.

    With one hop fewer than there are ranks, all ranks that are still connected at the end return
    the same, whoever is lost on the way: an item spreads to a new rank in each hop, or never again.
    """
    items = {links.rank: item}
    held = {peer: set[int]() for peer in links.connections}
    for _ in range(hops):
        payloads = {}
        for peer in links.connections:
            payloads[peer] = _pack({r: item for r, item in items.items() if r not in held[peer]})
            held[peer].update(items)
        for peer, payload in _swap(links, payloads, when).items():
            news = _unpack(payload)
            held[peer].update(news)
            items.update(news)
    return dict(sorted(items.items()))


def _swap(links: PeerLinks, payloads: dict[int, bytes], when: str) -> dict[int, bytes]:
    """Trade one payload of any length with each live peer."""
    framed = {peer: _LENGTH.pack(len(payload)) + payload for peer, payload in payloads.items()}
    heads = {peer: frame[:_FIRST_BYTES] for peer, frame in framed.items()}
    heads = _trade(links, heads, dict.fromkeys(heads, _FIRST_BYTES), when)
    ends = {peer: _LENGTH.size + _LENGTH.unpack_from(head)[0] for peer, head in heads.items()}
    tails = {peer: frame[_FIRST_BYTES:] for peer, frame in framed.items()}
    tails = _trade(links, tails, {p: max(end - _FIRST_BYTES, 0) for p, end in ends.items()}, when)
    return {peer: (heads[peer] + tail)[_LENGTH.size : ends[peer]] for peer, tail in tails.items()}


def _trade(
    links: PeerLinks, outgoing: dict[int, bytes], room: dict[int, int], when: str
) -> dict[int, bytes]:
    inboxes = {peer: np.zeros(room[peer], np.uint8) for peer in links.connections}
    transfers = []
    for peer, connection in links.connections.items():
        if room[peer]:
            transfers.append(
                (peer, connection.receive(torch.from_numpy(inboxes[peer]), Tag.PAYLOAD))
            )
        if outgoing[peer]:
            tensor = torch.frombuffer(bytearray(outgoing[peer]), dtype=torch.uint8)
            transfers.append((peer, connection.send(tensor, Tag.PAYLOAD)))
    links.wait(transfers, when)
    return {peer: inboxes[peer].tobytes() for peer in links.connections}


def _pack(items: dict[int, bytes]) -> bytes:
    return b"".join(_ITEM.pack(rank, len(item)) + item for rank, item in items.items())


def _unpack(payload: bytes) -> dict[int, bytes]:
    items, start = {}, 0
    while start < len(payload):
        rank, length = _ITEM.unpack_from(payload, start)
        start += _ITEM.size + length
        items[rank] = payload[start - length : start]
    return items

"""All-gather and all-reduce over the neighbours' connections alone, which outlive any rank."""

import struct
from collections import deque
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from .connection import Tag
from .peers import PeerLinks

_HEAD_BYTES = 16384  # A message that fits in its head needs no tail.
_LENGTH = struct.Struct("<Q")
_ITEM = struct.Struct("<QQ")


class Collectives:
    """gloo sends only once it has heard of the receive, so the next heads' are always posted."""

    def __init__(self, links: PeerLinks) -> None:
        self._links = links
        self._heads = {
            peer: deque(self._post(peer, _HEAD_BYTES, Tag.PAYLOAD) for _ in range(2))
            for peer in links.connections
        }
        self.bytes_sent = 0

    def all_gather(self, item: bytes, hops: int, when: str) -> dict[int, bytes]:
        """Return the `item` of every rank within `hops`, by rank.

        With one hop fewer than there are ranks, all ranks that are still connected at the end
        return the same, whoever is lost on the way: an item spreads to a new rank in each hop, or
        never again.
        """
        items = {self._links.rank: item}
        held = {peer: set[int]() for peer in self._links.connections}
        for _ in range(hops):
            messages = {}
            for peer in self._links.connections:
                messages[peer] = _pack(
                    {r: each for r, each in items.items() if r not in held[peer]}
                )
                held[peer].update(items)
            for peer, message in self._swap(messages, when).items():
                news = _unpack(message)
                held[peer].update(news)
                items.update(news)
        return dict(sorted(items.items()))

    def all_reduce(self, vector: NDArray[Any], parents: dict[int, int], when: str) -> NDArray[Any]:
        """Return the sum, which goes up the tree of `parents` and down again.

        It is of no use if a connection is lost on the way.
        """
        links, rank = self._links, self._links.rank
        depths = {each: _depth(each, parents) for each in (rank, *parents)}
        above = [parents[rank]] if parents.get(rank) in links.connections else []
        below = [peer for peer in links.connections if parents.get(peer) == rank]
        inboxes = {
            peer: self._post(peer, vector.nbytes, Tag.PAYLOAD_TAIL) for peer in above + below
        }
        total = vector.copy()
        # Every rank goes through every level, as `PeerLinks` tells by that who is waiting for whom.
        for level in range(max(depths.values()), 0, -1):
            senders = below if depths[rank] == level - 1 else []
            self._trade(total, above if depths[rank] == level else [], senders, inboxes, when)
            for peer in senders:
                total += inboxes[peer][0].view(vector.dtype)
        for level in range(1, max(depths.values()) + 1):
            senders = above if depths[rank] == level else []
            self._trade(total, below if depths[rank] == level - 1 else [], senders, inboxes, when)
            for peer in senders:
                total = inboxes[peer][0].view(vector.dtype)
        return total

    def _trade(
        self,
        vector: NDArray[Any],
        to: list[int],
        senders: list[int],
        inboxes: dict[int, Any],
        when: str,
    ) -> None:
        live = [peer for peer in to if peer in self._links.connections]
        sends = [self._send(peer, vector.view(np.uint8), Tag.PAYLOAD_TAIL) for peer in live]
        self._links.wait([*sends, *((peer, inboxes[peer][1]) for peer in senders)], when)

    def _swap(self, messages: dict[int, bytes], when: str) -> dict[int, bytes]:
        """Trade one message of any length with each live peer."""
        links, frames, heads, transfers = self._links, {}, {}, []
        for peer, message in messages.items():
            frame = bytearray(_LENGTH.pack(len(message)) + message).ljust(_HEAD_BYTES, b"\0")
            frames[peer] = np.frombuffer(frame, np.uint8)
            heads[peer], arrival = self._heads[peer].popleft()
            self._heads[peer].append(self._post(peer, _HEAD_BYTES, Tag.PAYLOAD))
            transfers += [
                (peer, arrival),
                self._send(peer, frames[peer][:_HEAD_BYTES], Tag.PAYLOAD),
            ]
        links.wait(transfers, when)

        ends = {
            peer: _LENGTH.size + _LENGTH.unpack_from(heads[peer].data)[0]
            for peer in links.connections
        }
        parts, transfers = {peer: [heads[peer]] for peer in ends}, []
        for peer, end in ends.items():
            if end > _HEAD_BYTES:
                tail, arrival = self._post(peer, end - _HEAD_BYTES, Tag.PAYLOAD_TAIL)
                parts[peer].append(tail)
                transfers.append((peer, arrival))
            if len(frames[peer]) > _HEAD_BYTES:
                transfers.append(self._send(peer, frames[peer][_HEAD_BYTES:], Tag.PAYLOAD_TAIL))
        links.wait(transfers, when)
        return {
            peer: b"".join(parts[peer])[_LENGTH.size : ends[peer]] for peer in links.connections
        }

    def _post(self, peer: int, size: int, tag: Tag) -> tuple[Any, Any]:
        inbox = np.zeros(size, np.uint8)
        return inbox, self._links.connections[peer].receive(torch.from_numpy(inbox), tag)

    def _send(self, peer: int, content: NDArray[np.uint8], tag: Tag) -> tuple[int, Any]:
        self.bytes_sent += len(content)
        return peer, self._links.connections[peer].send(torch.from_numpy(content), tag)


def _depth(rank: int, parents: dict[int, int]) -> int:
    depth = 0
    while rank in parents:
        rank, depth = parents[rank], depth + 1
    return depth


def _pack(items: dict[int, bytes]) -> bytes:
    return b"".join(_ITEM.pack(rank, len(item)) + item for rank, item in items.items())


def _unpack(message: bytes) -> dict[int, bytes]:
    items, start = {}, 0
    while start < len(message):
        rank, length = _ITEM.unpack_from(message, start)
        start += _ITEM.size + length
        items[rank] = message[start - length : start]
    return items

"""All that ranks tell each other beside gossip: barriers, gathers, sums and broadcasts.

They travel over the neighbours' connections alone, so they can outlive any rank. Nothing here
imports torch.
"""

import struct
from collections import Counter, deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from enum import Enum
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._support.matrices import Floats
from .._support.payloads import Payload
from .._support.signals import Interrupted
from ..errors import InputError
from ..topology.graph import Topology, distances
from .connection import Group, Tag, Transfer
from .peers import PeerLinks

# Up to this many bytes from all ranks, a sum is gathered. That takes fewer hops than a tree does.
_MAX_GATHERED_SUM = 2**16
_HEAD_BYTES = 16384  # A message that fits in its head needs no tail.
_LENGTH, _ITEM = struct.Struct("<Q"), struct.Struct("<QQ")
_FAILURES = {InputError: "bad input", MemoryError: "out of memory", OSError: "a system error"}

T = TypeVar("T")
Grid = Callable[[], Floats]
"""Returns, for each entry of a sum, the power of two of which every rank's term is a multiple."""


class Purpose(Enum):
    """What a message is for. docs/privacy.md says what each reveals."""

    SETUP = "the run's name, and what each host has: its cache, memory and GPUs"
    COLUMNS = "agreeing on the columns and the classes"
    CHECKSUMS = "telling whether data is the same as another rank's, or as before"
    ROW_COUNTS = "the number of rows"
    MOMENTS = "the statistics that choose the settings"
    PROGRESS = "when to meet next, to save or to stop"
    CHECKPOINTS = "writing and resuming checkpoints"
    CURVES = "the curves in TensorBoard"
    POLISH = "the polish"
    LAM = "choosing λ"
    MODELS = "the nodes' models, after gossip alone"
    SCORES = "the summary's scores and objectives"


class RanksLost(Exception):
    """Ranks were lost, so a sum now covers other rows than the earlier ones did."""


class Communicator:
    """Links a rank of `group` to its `neighbors`, which are listed for every rank.

    All ranks must make the same calls. After each, those that are still connected agree on
    `members` and `dead_links`. A `with` block closes the links, and tells the others of an error.
    If the rank's rows are `private`, they hear only its kind, since its text may quote a cell.
    """

    def __init__(
        self,
        group: Group | None = None,
        neighbors: list[list[int]] | None = None,
        *,
        private: bool = True,
    ) -> None:
        self.rank, self.size = (group.rank, group.size) if group else (0, 1)
        self.members = list(range(self.size))
        self.dead_links: dict[tuple[int, int], str] = {}  # Why a rank gave a peer up.
        self.stage = "before the first step"  # For messages about a failure.
        self.bytes_sent = Counter[Purpose]()
        self.links: PeerLinks | None = None
        self._private = private
        if group and self.size > 1:
            neighbors = neighbors or [*map(Topology.exponential(self.size).neighbors, self.members)]
            self._neighbors = neighbors
            self._eccentricities = [max(distances(neighbors, r).values()) for r in self.members]
            self.links = PeerLinks(group, neighbors[self.rank])
            self._messages = _Messages(self.links)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if self.links:
            self.links.close(self._describe(error) if error else "")

    def barrier(self, purpose: Purpose) -> None:
        """Return once all members have come this far."""
        self.all_gather(None, purpose)

    def all_gather(self, value: Any, purpose: Purpose) -> list[Any]:
        """Return each member's `value`, which is an array or JSON, in the order of the ranks."""
        if self.links is None:
            return [value]
        note, arrays = (None, {"value": value}) if isinstance(value, np.ndarray) else (value, {})
        hops = self.size - 1 if self.links.tolerant else max(self._eccentricities)
        item, values = Payload([note, self.links.lost], arrays).to_bytes(), {}
        for rank, theirs in self._run(self._messages.flood, purpose, item, hops).items():
            (note, lost), arrays = Payload.from_bytes(theirs)
            values[rank] = arrays.get("value", note)
            self.dead_links |= {(rank, int(peer)): why for peer, why in lost.items()}
        self.members = list(values)
        return list(values.values())

    def sum(self, array: Floats, purpose: Purpose, grid: Grid | None = None) -> Floats:
        """Return the sum of the members' arrays, with the same bits on all, or raise `RanksLost`.

        A sum on a `grid` is exact, so it is also the same on any number of ranks. These links
        carry the numbers as they are; one that masks them needs the grid to make them whole.
        """
        if self.links is None:
            return array
        members = self.members
        if array.nbytes * self.size <= _MAX_GATHERED_SUM:
            total = np.sum(self.all_gather(array, purpose), axis=0)
        else:
            total = self._sum_by_tree(array.ravel(), purpose).reshape(array.shape)
        self.require_members(members)
        return total

    def sum_in_order(self, vectors: Sequence[Floats], purpose: Purpose) -> Floats:
        """Return the sum of all ranks' lists of `vectors`, while no rank may be lost.

        The running sum goes from each rank to the next, so its bits are the same however the
        vectors are spread over the ranks, with no grid.
        """
        total, last = np.zeros(len(vectors[0])), self.size - 1
        for rank in range(self.size):
            total = sum(vectors, total) if rank == self.rank else np.zeros_like(total)
            if rank < last:
                hops = distances(self._neighbors, rank + 1)
                path, at = {}, rank
                while at != rank + 1:
                    path[at] = min(self._neighbors[at], key=hops.__getitem__)
                    at = path[at]
                total = self._run(self._messages.sum_on_tree, purpose, total, path)
        return self.broadcast(total, last, purpose)

    def broadcast(self, array: Floats, source: int, purpose: Purpose) -> Floats:
        """Return the array of the rank `source`. The others give any of its shape."""
        return self.sum(array if source == self.rank else np.zeros_like(array), purpose)

    def require_members(self, members: list[int]) -> None:
        """Raise `RanksLost` unless these are still the members."""
        if self.members != members:
            raise RanksLost

    def retry(self, work: Callable[[], T]) -> T:
        """Return what `work` does. If ranks are lost on the way, the survivors start it again."""
        while True:
            with suppress(RanksLost):
                members, result = self.members, work()
                self.require_members(members)
                return result

    def _run(self, exchange: Callable[..., T], purpose: Purpose, *arguments: Any) -> T:
        """All that leaves this rank passes here."""
        before = self._messages.bytes_sent
        result = exchange(*arguments, self.stage)
        self.bytes_sent[purpose] += self._messages.bytes_sent - before
        return result

    def _describe(self, error: BaseException) -> str:
        if isinstance(error, Interrupted | KeyboardInterrupt):
            return f"Rank {self.rank} was interrupted."
        if not self._private:
            return f"Rank {self.rank} failed: {error}"
        kinds = [words for kind, words in _FAILURES.items() if isinstance(error, kind)]
        kind = kinds[0] if kinds else type(error).__name__
        return f"Rank {self.rank} failed {self.stage}: {kind}. Only its own output says more."

    def _sum_by_tree(self, vector: Floats, purpose: Purpose) -> Floats:
        """Sum, and if a link died meanwhile, sum again on a tree that goes round it."""
        while True:
            dead = len(self.dead_links)
            total = self._run(self._messages.sum_on_tree, purpose, vector, self._tree())
            if self.links and self.links.tolerant:  # Only then can a death have gone unnoticed.
                self.barrier(purpose)
            if len(self.dead_links) == dead:
                return total

    def _tree(self) -> dict[int, int]:
        """Return each member's parent on a shortest live path to the most central one."""
        dead, members = self.dead_links, set(self.members)
        live = [
            [p for p in peers if p in members and (r, p) not in dead and (p, r) not in dead]
            for r, peers in enumerate(self._neighbors)
        ]
        hops = distances(live, min(self.members, key=self._eccentricities.__getitem__))
        return {rank: min(live[rank], key=hops.__getitem__) for rank in hops if hops[rank]}


class _Messages:
    """The exchanges between neighbours that a collective is made of.

    gloo sends only once it has heard of the receive, so the next heads' are always posted.
    """

    def __init__(self, links: PeerLinks) -> None:
        self._links, self.bytes_sent = links, 0
        self._heads = {
            peer: deque(self._post(peer, _HEAD_BYTES, Tag.PAYLOAD) for _ in range(2))
            for peer in links.connections
        }

    def flood(self, item: bytes, hops: int, when: str) -> dict[int, bytes]:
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
                messages[peer] = _pack({r: items[r] for r in items.keys() - held[peer]})
                held[peer].update(items)
            for peer, message in self._swap(messages, when).items():
                news = _unpack(message)
                held[peer].update(news)
                items.update(news)
        return dict(sorted(items.items()))

    def sum_on_tree(self, vector: Floats, parents: dict[int, int], when: str) -> Floats:
        """Return the sum, which goes up the tree of `parents` and down again.

        It is of no use if a connection is lost on the way.
        """
        links, rank = self._links, self._links.rank
        depths = {each: _depth(each, parents) for each in (rank, *parents)}
        above = [parents[rank]] if parents.get(rank) in links.connections else []
        below = [peer for peer in links.connections if parents.get(peer) == rank]
        inboxes = {p: self._post(p, vector.nbytes, Tag.PAYLOAD_TAIL) for p in above + below}

        def exchange(vector: Floats, takers: list[int], givers: list[int]) -> list[Floats]:
            live = [peer for peer in takers if peer in links.connections]
            sends = [self._send(peer, vector.view(np.uint8), Tag.PAYLOAD_TAIL) for peer in live]
            links.wait([*sends, *((peer, inboxes[peer][1]) for peer in givers)], when)
            return [inboxes[peer][0].view(vector.dtype) for peer in givers]

        total, depth, levels = vector.copy(), depths[rank], range(1, max(depths.values()) + 1)
        # Every rank goes through every level, as `PeerLinks` tells by that who is waiting for whom.
        for level in reversed(levels):
            for part in exchange(total, above * (depth == level), below * (depth == level - 1)):
                total += part
        for level in levels:
            for whole in exchange(total, below * (depth == level - 1), above * (depth == level)):
                total = whole
        return total

    def _swap(self, messages: dict[int, bytes], when: str) -> dict[int, bytes]:
        """Trade one message of any length with each live peer."""
        links, tails, heads, transfers = self._links, {}, {}, []
        for peer, message in messages.items():
            frame = bytearray(_LENGTH.pack(len(message)) + message).ljust(_HEAD_BYTES, b"\0")
            head, tails[peer] = np.split(np.frombuffer(frame, np.uint8), [_HEAD_BYTES])
            heads[peer], arrival = self._heads[peer].popleft()
            self._heads[peer].append(self._post(peer, _HEAD_BYTES, Tag.PAYLOAD))
            transfers += [(peer, arrival), self._send(peer, head, Tag.PAYLOAD)]
        links.wait(transfers, when)

        ends = {p: _LENGTH.size + _LENGTH.unpack_from(heads[p].data)[0] for p in links.connections}
        parts, transfers = {peer: [heads[peer]] for peer in ends}, []
        for peer, end in ends.items():
            if end > _HEAD_BYTES:
                tail, arrival = self._post(peer, end - _HEAD_BYTES, Tag.PAYLOAD_TAIL)
                parts[peer].append(tail)
                transfers.append((peer, arrival))
            if len(tails[peer]):
                transfers.append(self._send(peer, tails[peer], Tag.PAYLOAD_TAIL))
        links.wait(transfers, when)
        live = links.connections
        return {p: np.concatenate(parts[p])[_LENGTH.size : ends[p]].tobytes() for p in live}

    def _post(self, peer: int, size: int, tag: Tag) -> tuple[NDArray[np.uint8], Transfer]:
        inbox = np.zeros(size, np.uint8)
        return inbox, self._links.connections[peer].receive(inbox, tag)

    def _send(self, peer: int, content: NDArray[np.uint8], tag: Tag) -> tuple[int, Transfer]:
        self.bytes_sent += len(content)
        return peer, self._links.connections[peer].send(content, tag)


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

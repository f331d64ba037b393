"""Rounds of gossip: one flat, numbered message to and from each peer."""

from collections import deque
from collections.abc import Collection
from typing import Any

import torch

from ..distributed.connection import Connection, Tag
from ..distributed.peers import PeerLinks
from ..errors import InputError

_HEADER_BYTES = 16  # Keeps the vector aligned, whatever its type.


class Message:
    """A reusable buffer: the step's number, and then a vector."""

    def __init__(self, numel: int, dtype: torch.dtype) -> None:
        with torch.inference_mode(False):
            size = _HEADER_BYTES + numel * dtype.itemsize
            self.raw = torch.zeros(size, dtype=torch.uint8, device="cpu")
            self.header = self.raw[:_HEADER_BYTES].view(torch.int64).numpy().data
            self.vector = self.raw[_HEADER_BYTES:].view(dtype)


class Channel:
    """Sends `outgoing[peer]` to each peer, and gets `incoming[peer]` numbers back.

    gloo sends only once it has heard that the receive is posted. So the receives of the next two
    rounds are always posted, and a round costs one trip across the network, not two.
    """

    def __init__(self, links: PeerLinks, outgoing: dict[int, Message], incoming: dict[int, int]):
        self.bytes_sent = 0
        self._links, self._outgoing = links, outgoing
        self._posted: dict[int, deque[tuple[Message, Any]]] = {
            p: deque() for p in links.connections
        }
        self._in_use = {}  # What the last round returned.
        for peer, connection in links.connections.items():
            dtype = outgoing[peer].vector.dtype
            self._in_use[peer], *inboxes = (Message(incoming[peer], dtype) for _ in range(3))
            self._posted[peer].extend(
                (box, connection.receive(box.raw, Tag.ROUND)) for box in inboxes
            )
        self._sends: list[tuple[int, Any]] = []
        self._step = 0
        self._partners: Collection[int] = ()

    def start(self, step: int, partners: Collection[int] | None = None) -> None:
        """Send to `partners`, or to all. The vectors must stay as they are until `finish`."""
        self._step, self._sends = step, []
        self._partners = self._outgoing if partners is None else partners
        for peer, connection in self._live():
            message = self._outgoing[peer]
            message.header[0] = step
            self._sends.append((peer, connection.send(message.raw, Tag.ROUND)))
            self.bytes_sent += message.raw.nbytes

    def finish(self) -> dict[int, torch.Tensor]:
        """Return each live partner's vector, which stays valid until the next `finish`."""
        receives = [(peer, self._posted[peer][0][1]) for peer, _ in self._live()]
        self._links.wait(receives + self._sends, f"at step {self._step:,}")
        vectors = {}
        for peer, connection in self._live():
            free, (full, _) = self._in_use[peer], self._posted[peer].popleft()
            self._in_use[peer] = full
            self._posted[peer].append((free, connection.receive(free.raw, Tag.ROUND)))
            if full.header[0] != self._step:
                raise self._out_of_step(peer, full.header[0])
            vectors[peer] = full.vector
        return vectors

    def _live(self) -> list[tuple[int, Connection]]:
        return [each for each in self._links.connections.items() if each[0] in self._partners]

    def _out_of_step(self, peer: int, step: int) -> InputError:
        cause = (
            f"Rank {self._links.rank} is at step {self._step:,}, but its neighbour, rank {peer}, "
            f"is at step {step:,}. Every rank must take each step, and resume from the same one."
        )
        self._links.close(cause)
        return InputError(cause)

"""The way from a rank's weights to its neighbours', wherever the weights live.

CPU weights travel over gloo links. Weights on a GPU travel over NCCL if the group has it, and
otherwise through the CPU and the same links.
"""

import atexit
import sys
import time
from collections import deque
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..distributed.connection import Connection, Tag
from ..distributed.peers import PeerLinks
from ..distributed.process_groups import abort_default_group, end_group, has_nccl
from ..distributed.rendezvous import Rendezvous
from ..errors import InputError, PeerLostError

_DRAIN_SECONDS = 5.0
_HEADER_BYTES = 16  # Keeps the vector aligned, whatever its type.


@dataclass(frozen=True)
class Route:
    """Whom a rank talks to. `peers` are ranks within `group`, and None is the default group."""

    rendezvous: Rendezvous
    group: dist.ProcessGroup | None
    peers: list[int]
    tolerant: bool = False


def open_transport(route: Route, like: Tensor, audiences: list[list[int]]) -> "Transport":
    """Return a transport for vectors of the length, type and device of `like`.

    The `audiences` divide the peers into those that are sent the same vector. Each has an outbox.
    """
    if not (like.is_cuda and has_nccl(route.group)):
        return GlooTransport(route, like, audiences)
    group = route.group or dist.new_group(backend="nccl", timeout=route.rendezvous.timeout)
    assert isinstance(group, dist.ProcessGroup)  # Every rank is a member.
    return BatchedTransport(group, audiences, like, owns_group=route.group is None)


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

    def finish(self) -> dict[int, Tensor]:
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


class GlooTransport:
    """Trades `outboxes` with a round's partners over gloo, which sends CPU tensors only."""

    def __init__(self, route: Route, like: Tensor, audiences: list[list[int]]) -> None:
        self._links = PeerLinks(route.rendezvous, route.peers, tolerant=route.tolerant)
        messages = [Message(like.numel(), like.dtype) for _ in audiences]
        outgoing = {p: each for each, peers in zip(messages, audiences, strict=True) for p in peers}
        self._channel = Channel(self._links, outgoing, dict.fromkeys(outgoing, like.numel()))
        self._staged = {} if like.is_cpu else {peer: torch.empty_like(like) for peer in route.peers}
        self.outboxes = [
            each.vector if like.is_cpu else torch.empty_like(like) for each in messages
        ]
        self._stages = list(zip(audiences, messages, self.outboxes, strict=True))
        self.lost = self._links.lost

    @property
    def bytes_sent(self) -> int:
        return self._channel.bytes_sent

    def start(self, step: int, partners: Collection[int]) -> None:
        if self._staged:
            for audience, message, outbox in self._stages:
                if any(peer in partners for peer in audience):
                    message.vector.copy_(outbox)
        self._channel.start(step, partners)

    def finish(self) -> dict[int, Tensor]:
        vectors = self._channel.finish()
        if self._staged:
            return {peer: self._staged[peer].copy_(vector) for peer, vector in vectors.items()}
        return vectors

    def close(self, cause: str = "") -> None:
        self._links.close(cause)

    def diagnose_failure(self) -> str | None:
        return self._links.diagnose_failure()


class BatchedTransport:
    """Trades `outboxes` with a round's partners in one batch of transfers, as NCCL wants.

    Under NCCL a wait orders two CUDA streams and returns at once. So the host never sees the
    messages, and they carry no step number.
    """

    def __init__(
        self,
        group: dist.ProcessGroup,
        audiences: list[list[int]],
        like: Tensor,
        *,
        owns_group: bool,
    ) -> None:
        self.outboxes = [torch.empty_like(like) for _ in audiences]
        self.lost: dict[int, str] = {}
        self.bytes_sent = 0
        self._group, self._owns_group = group, owns_group
        self._inboxes = {peer: torch.empty_like(like) for peers in audiences for peer in peers}
        self._operations = {
            peer: [
                dist.P2POp(operation, tensor, group=group, group_peer=peer)
                for operation, tensor in ((dist.isend, outbox), (dist.irecv, self._inboxes[peer]))
            ]
            for peers, outbox in zip(audiences, self.outboxes, strict=True)
            for peer in peers
        }
        self._partners: Collection[int] = ()
        self._transfers: list[dist.Work] = []
        self._step, self._cause = 0, ""
        # NCCL sets a group up in its first operation, in which every rank must take part.
        try:
            dist.all_reduce(like.new_zeros(1), group=group)
        except RuntimeError as error:
            self.close(str(error))
            raise

    def start(self, step: int, partners: Collection[int]) -> None:
        if self._cause:
            raise PeerLostError(self._cause)
        self._step, self._partners = step, partners
        batch = [each for peer in partners for each in self._operations[peer]]
        try:
            self._transfers = dist.batch_isend_irecv(batch) if batch else []
        except RuntimeError as error:
            raise self._peer_lost(error) from error
        self.bytes_sent += len(partners) * self.outboxes[0].nbytes

    def finish(self) -> dict[int, Tensor]:
        try:
            while self._transfers:
                self._transfers.pop().wait()
        except RuntimeError as error:
            raise self._peer_lost(error) from error
        return {peer: self._inboxes[peer] for peer in self._partners}

    def close(self, cause: str = "") -> None:
        self._cause = self._cause or cause
        if not self._owns_group:
            return
        self._owns_group = False
        # A script that removes its hook in a `finally` gives no cause.
        fault = bool(cause or self._transfers or sys.exception())
        if fault:
            self._drain()
        with suppress(ValueError):  # The script has destroyed all groups already.
            end_group(self._group, after_fault=fault)
        if cause:  # Lightning destroys the default group at exit, and the last handler runs first.
            atexit.register(abort_default_group)

    def diagnose_failure(self) -> str | None:
        return None

    def _drain(self) -> None:
        """Let the GPU catch up with the host if it can, as an abort cuts its last rounds short."""
        deadline = time.monotonic() + _DRAIN_SECONDS
        with suppress(RuntimeError):  # The fault may be the GPU's own.
            caught_up = torch.cuda.current_stream(self.outboxes[0].device).record_event()
            while not caught_up.query() and time.monotonic() < deadline:
                time.sleep(0.01)

    def _peer_lost(self, error: RuntimeError) -> PeerLostError:
        self.close(
            f"Rank {self._group.rank()} lost one of its neighbours, ranks {list(self._partners)}, "
            f"at step {self._step:,}. See their output. The backend said: {error}"
        )
        return PeerLostError(self._cause)


Transport = GlooTransport | BatchedTransport

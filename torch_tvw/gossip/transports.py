"""The way from a rank's weights to its neighbours', wherever the weights live.

CPU weights travel over gloo links. Weights on a GPU travel over NCCL if the group has it, and
otherwise through the CPU and the same links.
"""

from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..distributed.peers import PeerLinks
from ..distributed.process_groups import has_nccl
from ..distributed.rendezvous import Rendezvous
from ..errors import PeerLostError
from .channel import Channel


@dataclass(frozen=True)
class Route:
    """Whom a rank talks to. `peers` are ranks within `group`, and None is the default group."""

    rendezvous: Rendezvous
    group: Any
    peers: list[int]
    tolerant: bool = False


def open_transport(route: Route, like: Tensor) -> "GlooTransport | BatchedTransport":
    """Return a transport for vectors of the length, type and device of `like`."""
    if not (like.is_cuda and has_nccl(route.group)):
        return GlooTransport(route, like)
    group = route.group or dist.new_group(backend="nccl", timeout=route.rendezvous.timeout)
    return BatchedTransport(group, route.peers, like, owns_group=route.group is None)


class GlooTransport:
    """Trades `outbox` with each peer over gloo, which sends CPU tensors only."""

    def __init__(self, route: Route, like: Tensor) -> None:
        self._links = PeerLinks(route.rendezvous, route.peers, tolerant=route.tolerant)
        self._channel = Channel.broadcasting(self._links, like.numel(), like.dtype)
        self._staged = {} if like.is_cpu else {peer: torch.empty_like(like) for peer in route.peers}
        self.outbox = torch.empty_like(like) if self._staged else self._channel.outbox
        self.lost = self._links.lost

    @property
    def bytes_sent(self) -> int:
        return self._channel.bytes_sent

    def start(self, step: int) -> None:
        if self._staged:
            self._channel.outbox.copy_(self.outbox)
        self._channel.start(step)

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
    """Trades `outbox` with each peer in one batch of sends and receives, as NCCL wants.

    Under NCCL a wait orders two CUDA streams and returns at once. So the host never sees the
    messages, and they carry no step number.
    """

    def __init__(self, group: Any, peers: list[int], like: Tensor, *, owns_group: bool) -> None:
        self.outbox = torch.empty_like(like)
        self.lost: dict[int, str] = {}
        self.bytes_sent = 0
        self._group, self._owns_group = group, owns_group
        self._inboxes = {peer: torch.empty_like(like) for peer in peers}
        self._batch = [
            dist.P2POp(operation, tensor, group=group, group_peer=peer)
            for peer, inbox in self._inboxes.items()
            for operation, tensor in ((dist.isend, self.outbox), (dist.irecv, inbox))
        ]
        self._transfers: list[Any] = []
        self._step = 0
        # NCCL sets a group up in its first operation, in which every rank must take part.
        dist.all_reduce(like.new_zeros(1), group=group)

    def start(self, step: int) -> None:
        self._step = step
        try:
            self._transfers = dist.batch_isend_irecv(self._batch)
        except RuntimeError as error:
            raise self._loss(error) from error
        self.bytes_sent += len(self._inboxes) * self.outbox.nbytes

    def finish(self) -> dict[int, Tensor]:
        try:
            while self._transfers:
                self._transfers.pop().wait()
        except RuntimeError as error:
            raise self._loss(error) from error
        return self._inboxes

    def close(self, cause: str = "") -> None:
        # Destroying a group waits for its transfers, which after a fault never end.
        if self._owns_group and not cause and dist.is_initialized():
            dist.destroy_process_group(self._group)
        self._owns_group = False

    def diagnose_failure(self) -> str | None:
        return None

    def _loss(self, error: RuntimeError) -> PeerLostError:
        return PeerLostError(
            f"Rank {self._group.rank()} lost one of its neighbours, ranks {list(self._inboxes)}, "
            f"at step {self._step:,}. See their output. The backend said: {error}"
        )

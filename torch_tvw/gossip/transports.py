"""The way from a rank's weights to its neighbours', wherever the weights live.

CPU weights travel over gloo links. Weights on a GPU travel over NCCL if the group has it, and
otherwise through the CPU and the same links.
"""

import atexit
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..distributed.peers import PeerLinks
from ..distributed.process_groups import abort_default_group, end_group, has_nccl
from ..distributed.rendezvous import Rendezvous
from ..errors import PeerLostError
from .channel import Channel

_DRAIN_SECONDS = 5.0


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
        self._step, self._cause = 0, ""
        # NCCL sets a group up in its first operation, in which every rank must take part.
        try:
            dist.all_reduce(like.new_zeros(1), group=group)
        except RuntimeError as error:
            self.close(str(error))
            raise

    def start(self, step: int) -> None:
        if self._cause:
            raise PeerLostError(self._cause)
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
            caught_up = torch.cuda.current_stream(self.outbox.device).record_event()
            while not caught_up.query() and time.monotonic() < deadline:
                time.sleep(0.01)

    def _loss(self, error: RuntimeError) -> PeerLostError:
        self.close(
            f"Rank {self._group.rank()} lost one of its neighbours, ranks {list(self._inboxes)}, "
            f"at step {self._step:,}. See their output. The backend said: {error}"
        )
        return PeerLostError(self._cause)

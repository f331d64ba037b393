"""A round of gossip on one rank: its weights go out as one vector, and Σ_j H_ji w_j comes back."""

import warnings

import torch
from torch import Tensor

from .._support.tensors import at_least_float32, common_type, shaped_like
from ..topology.links import Links
from .transports import BatchedTransport, Route, open_transport


class Mixer:
    """Mixes `parameters` with the peers', by this rank's links in each round of the `cycle`.

    All buffers are made once. Callers turn gradients off.
    """

    def __init__(self, parameters: list[Tensor], cycle: list[Links], route: Route) -> None:
        self.parameters, self.peers = parameters, route.peers
        self._cycle, self.links = cycle, cycle[0]
        self.heard: dict[int, Tensor] = {}
        self.lost: set[int] = set()
        self._rank = route.rendezvous.rank
        self._sent = False
        self._step = 0
        with torch.inference_mode(False):
            self._open(route)
        # NCCL can deadlock if a closure uses another communicator, as `sync_dist` does, while a
        # round is in flight. So there the weights wait in the outbox until `receive`.
        self._overlaps = not isinstance(self.transport, BatchedTransport)

    def send(self, step: int, round_number: int) -> None:
        """Start sending the present weights to the partners of a round, counted from 0."""
        if not self._sent:  # A step whose closure raised has sent them already.
            self.links = self._cycle[round_number % len(self._cycle)]
            self._pack()
            if self._overlaps:
                self.transport.start(step, self.links.taken)
            self._sent, self._step = True, step

    def receive(self) -> None:
        """Wait for the partners' messages, leave them in `heard`, and mix."""
        self._sent = False
        if not self._overlaps:
            self.transport.start(self._step, self.links.taken)
        self.heard = self.transport.finish()
        if len(self.transport.lost) > len(self.lost):
            for peer in sorted(self.transport.lost.keys() - self.lost):
                self._drop(peer)
        self._mix()

    def adopt(self) -> None:
        """Replace the weights that were sent with the mixed ones."""
        torch._foreach_copy_(self.parameters, self._mixed_views)

    def pull(self) -> Tensor:
        """Leave in `mixed` how far the round moves the weights, and return it. Call it once."""
        return self.mixed.sub_(self._own)

    def add_pull(self) -> None:
        """Add the result of `pull` to the weights."""
        torch._foreach_add_(self.parameters, self._mixed_views)

    def difference(self, peer: int) -> Tensor:
        """Return a partner's weights less this rank's, as the round saw them."""
        return self.heard[peer] - self._own

    def _open(self, route: Route) -> None:
        size, dtype = sum(each.numel() for each in self.parameters), common_type(self.parameters)
        like = torch.empty(size, dtype=dtype, device=self.parameters[0].device)
        self.transport = open_transport(route, like, [route.peers])
        (self._outbox,) = self.transport.outboxes
        self.mixed = like.to(at_least_float32(dtype))
        self._narrow = dtype != self.mixed.dtype
        self._own = torch.empty_like(self.mixed) if self._narrow else self._outbox
        self._outbox_views = shaped_like(self._outbox, self.parameters)
        self._mixed_views = shaped_like(self.mixed, self.parameters)

    def _pack(self) -> None:
        torch._foreach_copy_(self._outbox_views, self.parameters)

    def _mix(self) -> None:
        if self._narrow:
            self._own.copy_(self._outbox)
            self.heard = {peer: vector.float() for peer, vector in self.heard.items()}
        # A running mean, unlike a sum of rounded products, leaves equal weights as they are.
        mean, total = self._own, self.links.kept
        for peer, vector in self.heard.items():
            if share := self.links.taken[peer]:
                total += share
                mean = torch.lerp(mean, vector, share / total, out=self.mixed)
        if mean is self._own:
            self.mixed.copy_(mean)

    def _drop(self, peer: int) -> None:
        """Both ends of a dead link keep its share, so that H stays doubly stochastic."""
        self.lost.add(peer)
        for links in self._cycle:
            links.kept += links.taken.pop(peer, 0.0)
        warnings.warn(
            f"Rank {self._rank} carries on without its neighbour, rank {peer}: "
            f"{self.transport.lost[peer]}",
            RuntimeWarning,
            stacklevel=2,
        )

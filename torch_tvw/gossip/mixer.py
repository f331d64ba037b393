"""A round of gossip on one rank: its weights go out as one vector, and Σ_j H_ji w_j comes back."""

import warnings

import torch
from torch import Tensor

from .._support.tensors import at_least_float32, common_type, shaped_like
from .transports import BatchedTransport, Route, open_transport


class Mixer:
    """Mixes `parameters` with the peers', by the `shares` H_ji of this rank's column of H.

    All buffers are made once. Callers turn gradients off.
    """

    def __init__(self, parameters: list[Tensor], shares: dict[int, float], route: Route) -> None:
        self.parameters, self.shares, self.peers = parameters, dict(shares), route.peers
        self.heard: dict[int, Tensor] = {}
        self._rank = route.rendezvous.rank
        self._sent = False
        self._step = 0
        self._lost: set[int] = set()
        size, dtype = sum(each.numel() for each in parameters), common_type(parameters)
        with torch.inference_mode(False):
            like = torch.empty(size, dtype=dtype, device=parameters[0].device)
            self.transport = open_transport(route, like)
            self.mixed = like.to(at_least_float32(dtype))
            self._narrow = dtype != self.mixed.dtype
            self.own = torch.empty_like(self.mixed) if self._narrow else self.transport.outbox
        # NCCL can deadlock if a closure uses another communicator, as `sync_dist` does, while a
        # round is in flight. So there the weights wait in the outbox until `receive`.
        self._overlaps = not isinstance(self.transport, BatchedTransport)
        self._outbox_views = shaped_like(self.transport.outbox, parameters)
        self._mixed_views = shaped_like(self.mixed, parameters)

    def send(self, step: int) -> None:
        """Start sending the present weights, which stay in `own`."""
        if not self._sent:  # A step whose closure raised has sent them already.
            torch._foreach_copy_(self._outbox_views, self.parameters)
            if self._overlaps:
                self.transport.start(step)
            self._sent, self._step = True, step

    def receive(self) -> None:
        """Wait for the peers' weights, and leave them in `heard` and Σ_j H_ji w_j in `mixed`."""
        self._sent = False
        if not self._overlaps:
            self.transport.start(self._step)
        self.heard = self.transport.finish()
        if len(self.transport.lost) > len(self._lost):
            self._take_over_lost_shares()
        if self._narrow:
            self.own.copy_(self.transport.outbox)
            self.heard = {peer: vector.float() for peer, vector in self.heard.items()}
        # A running mean, unlike a sum of rounded products, leaves equal weights as they are.
        mean, total = self.own, self.shares.get(self._rank, 0.0)
        for peer, vector in self.heard.items():
            if share := self.shares.get(peer):
                total += share
                mean = torch.lerp(mean, vector, share / total, out=self.mixed)
        if mean is self.own:
            self.mixed.copy_(mean)

    def adopt(self) -> None:
        """Replace the weights with `mixed`."""
        torch._foreach_copy_(self.parameters, self._mixed_views)

    def pull(self) -> Tensor:
        """Turn `mixed` into its difference from `own`, and return it."""
        return self.mixed.sub_(self.own)

    def add_pull(self) -> None:
        """Add the result of `pull` to the weights."""
        torch._foreach_add_(self.parameters, self._mixed_views)

    def _take_over_lost_shares(self) -> None:
        """Both ends of a dead link keep its share, so that H stays doubly stochastic."""
        for peer in sorted(self.transport.lost.keys() - self._lost):
            self._lost.add(peer)
            self.shares[self._rank] = self.shares.get(self._rank, 0.0) + self.shares.pop(peer)
            warnings.warn(
                f"Rank {self._rank} carries on without its neighbour, rank {peer}: "
                f"{self.transport.lost[peer]}",
                RuntimeWarning,
                stacklevel=2,
            )

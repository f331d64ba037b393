"""A round of gossip on one rank: its weights go out as one vector, and Σ_j H_ji w_j comes back.

A compressed message has one byte a weight: the rounded change to a copy that both ends keep.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._support.tensors import at_least_float32, common_type, shaped_like
from ..topology.graph import Links
from .transports import BatchedTransport, Route, open_transport

BLOCK = 256  # So many entries of a compressed message share a scale.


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


class Quantizer:
    """Turns `vector` into a message, with a scale for each block and an int8 for each entry.

    A scale is a bfloat16, so its product with an int8 is exact. Both ends of a link then reach the
    same copy, whether or not their processors fuse the multiplication with the addition.
    """

    def __init__(self, size: int, dtype: torch.dtype, device: torch.device) -> None:
        self.blocks = torch.zeros(-(-size // BLOCK), BLOCK, dtype=dtype, device=device)
        self.vector = self.blocks.view(-1)[:size]
        self.message_bytes = 2 * len(self.blocks) + size

    def encode(self, message: Tensor) -> None:
        """Write `vector` to `message`, and spoil it."""
        scales, codes = self._parts(message)
        largest = torch.maximum(self.blocks.amax(1, True), -self.blocks.amin(1, True))
        # Rounding lowers a scale by less than 1/256, so no code passes 127.
        scales.copy_((largest / 127).clamp_(min=torch.finfo(scales.dtype).tiny))
        self.blocks.div_(scales.to(largest.dtype)).round_()
        codes.copy_(self.vector)

    def add(self, message: Tensor, copy: Tensor) -> None:
        """Add what `message` holds to `copy`, which has the shape of `blocks`."""
        scales, codes = self._parts(message)
        self.vector.copy_(codes)
        copy.addcmul_(self.blocks, scales.to(copy.dtype))

    def _parts(self, message: Tensor) -> tuple[Tensor, Tensor]:
        border = 2 * len(self.blocks)
        return message[:border].view(torch.bfloat16)[:, None], message[border:].view(torch.int8)


class CompressedMixer(Mixer):
    """Sends q = Q(w − ŵ), adds q to the copy ŵ at both ends, and mixes the copies.

    Node i gains H_ji ŵ_j from each partner j and gives it H_ij ŵ_i. So the nodes' mean is kept,
    whatever the rounding, and what one message rounds away is part of the next.
    """

    def _open(self, route: Route) -> None:
        size = sum(each.numel() for each in self.parameters)
        dtype, device = at_least_float32(common_type(self.parameters)), self.parameters[0].device
        self._quantizer = quantizer = Quantizer(size, dtype, device)
        # The quantizer's buffer is free again by the time that the pull is added up.
        self.mixed, self._per_link = quantizer.vector, route.tolerant
        self._mixed_views = shaped_like(self.mixed, self.parameters)
        self._audiences = _audiences(self._cycle, self.peers, self._per_link)
        like = torch.empty(quantizer.message_bytes, dtype=torch.uint8, device=device)
        self.transport = open_transport(route, like, self._audiences)
        # By peer. An audience shares its copy of this rank's weights.
        self._theirs = {peer: torch.zeros_like(quantizer.blocks) for peer in self.peers}
        self._ours: dict[int, Tensor] = {}
        for audience in self._audiences:
            self._ours |= dict.fromkeys(audience, torch.zeros_like(quantizer.blocks))

    def adopt(self) -> None:
        self.add_pull()

    def pull(self) -> Tensor:
        return self.mixed

    def difference(self, peer: int) -> Tensor:
        return (self._theirs[peer] - self._ours[peer]).view(-1)[: len(self.mixed)]

    def state_dict(self) -> dict[str, Any]:
        """Return the copies. Those of a lost link are zero, as they are at its other end."""
        return {
            "per_link": self._per_link,
            "ours": {first: self._ours[first].clone() for first, *_ in self._audiences},
            "theirs": {peer: copy.clone() for peer, copy in self._theirs.items()},
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        blocks = self._quantizer.blocks.zero_()  # Divergence may have left NaN in its padding.
        shapes = {each.shape for each in state["theirs"].values()}
        if state["per_link"] != self._per_link or shapes != {blocks.shape}:
            return  # Every rank finds this, and copies that start again are as sound.
        for copies, saved in ((self._ours, state["ours"]), (self._theirs, state["theirs"])):
            for peer, copy in saved.items():
                copies[peer].copy_(copy)

    def _pack(self) -> None:
        for (first, *_), outbox in zip(self._audiences, self.transport.outboxes, strict=True):
            if first in self.links.taken:
                torch._foreach_copy_(self._mixed_views, self.parameters)
                self._quantizer.blocks.sub_(self._ours[first])
                self._quantizer.encode(outbox)

    def _mix(self) -> None:
        quantizer, terms = self._quantizer, []
        for audience, outbox in zip(self._audiences, self.transport.outboxes, strict=True):
            if audience[0] in self.heard:
                quantizer.add(outbox, copy := self._ours[audience[0]])
                terms.append((copy, -sum(self.links.given[peer] for peer in audience)))
        for peer, message in self.heard.items():
            quantizer.add(message, self._theirs[peer])
            terms.append((self._theirs[peer], self.links.taken[peer]))
        if not terms:
            quantizer.blocks.zero_()
            return
        torch.mul(*terms[0], out=quantizer.blocks)
        for copy, share in terms[1:]:
            quantizer.blocks.add_(copy, alpha=share)

    def _drop(self, peer: int) -> None:
        super()._drop(peer)
        self._ours[peer].zero_()
        self._theirs[peer].zero_()


def _audiences(cycle: list[Links], peers: list[int], per_link: bool) -> list[list[int]]:
    """Group the peers that hear the same messages. A link that may be lost stands alone."""
    groups: dict[object, list[int]] = {}
    for peer in peers:
        rounds = tuple(peer in links.taken for links in cycle)
        groups.setdefault(peer if per_link else rounds, []).append(peer)
    return list(groups.values())

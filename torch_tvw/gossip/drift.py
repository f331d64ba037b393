"""Drift correction: a term c that cancels the pull of a node's own data away from the others'."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._support.tensors import shaped_like
from .mixer import Mixer


class Drift:
    """Each step adds μ·c to the weights, and each round adds γ · (mixed − own) / Σμ to c.

    The nodes' terms sum to zero, which is why the optimum stays where it is. With `per_link`, c is
    also kept as one part for each link, so that the sum is still zero when both ends drop a part.
    """

    def __init__(self, mixer: Mixer, groups: list[list[Tensor]], gain: float, per_link: bool):
        self._mixer, self._groups, self._gain = mixer, groups, gain
        self._term = torch.zeros_like(mixer.mixed)
        self._parts = {peer: self._term.clone() for peer in mixer.peers} if per_link else None
        self._lengths = [sum(each.numel() for each in group) for group in groups]
        self._views = [
            shaped_like(piece, group)
            for piece, group in zip(self._term.split(self._lengths), groups, strict=True)
        ]
        self._elapsed = [0.0] * len(groups)

    def push(self, rates: list[float], pushes: list[float]) -> None:
        """Count each group's μ, and add push · c to its weights. An eager step's push is its μ."""
        for index, group in enumerate(self._groups):
            self._elapsed[index] += rates[index]
            if group and pushes[index]:
                torch._foreach_add_(group, self._views[index], alpha=pushes[index])

    def learn(self, pull: Tensor) -> None:
        """Update c after a round that moved the weights by `pull`."""
        mixer = self._mixer
        if self._parts is None:
            self._add(self._term, pull, self._gain)
        else:
            self._parts = {k: part for k, part in self._parts.items() if k not in mixer.lost}
            for peer in mixer.heard:
                gain = self._gain * mixer.links.taken[peer]
                self._add(self._parts[peer], mixer.difference(peer), gain)
            self._term.zero_()
            for part in self._parts.values():
                self._term += part
        self._elapsed = [0.0] * len(self._groups)

    def state_dict(self) -> dict[str, Any]:
        parts = self._parts and {peer: part.clone() for peer, part in self._parts.items()}
        return {"term": self._term.clone(), "parts": parts, "elapsed": list(self._elapsed)}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if len(state["term"]) != len(self._term) or len(state["elapsed"]) != len(self._groups):
            return  # Saved before more was unfrozen, which starts c again on every rank.
        self._term.copy_(state["term"])
        self._elapsed = list(state["elapsed"])
        if self._parts is not None:
            # A link that was lost before the save is back, with a part of zero.
            self._parts = {peer: torch.zeros_like(self._term) for peer in self._mixer.peers}
            for peer, part in state["parts"].items():
                self._parts[peer].copy_(part)

    def _add(self, term: Tensor, pull: Tensor, gain: float) -> None:
        if len(self._groups) == 1:
            term.add_(pull, alpha=gain / self._elapsed[0])
            return
        pieces = zip(term.split(self._lengths), pull.split(self._lengths), strict=True)
        for (piece, pulled), elapsed in zip(pieces, self._elapsed, strict=True):
            piece.add_(pulled, alpha=gain / elapsed)

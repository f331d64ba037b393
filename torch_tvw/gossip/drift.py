"""Drift correction: a term c that cancels the pull of a node's own data away from the others'."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._support.tensors import shaped_like
from ..descent import Group, ends_window
from .mixer import Mixer


class Drift:
    """Each step adds μ·c to the weights, and each round adds γ · (mixed − own) / Σμ to c.

    Under a preconditioner, μ is the step in the directions that it leaves alone. c then learns the
    preconditioned pull, and is as stable as before: no direction needs a gain of its own.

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
        self.deferred: DeferredDrift | None = None

    def push(self, options: list[Group]) -> None:
        """Add μ·c to the weights, given the optimizer's groups in the middle of its step."""
        for index, group in enumerate(self._groups):
            each = options[index]
            self._elapsed[index] += each["lr"]
            if self.deferred or not ends_window(each):
                self.ensure_deferred().push(group, self._views[index], each)
            elif group:
                torch._foreach_add_(group, self._views[index], alpha=each["lr"])

    def ensure_deferred(self) -> "DeferredDrift":
        """Return the deferred drift. It is made on demand, as only lazy steps need it."""
        self.deferred = self.deferred or DeferredDrift(self._term, self._mixer.parameters)
        return self.deferred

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

    def load_state_dict(self, state: Mapping[str, Any], deferred: Mapping[str, Any] | None) -> None:
        if len(state["term"]) != len(self._term) or len(state["elapsed"]) != len(self._groups):
            return  # Saved before more was unfrozen, which starts c again on every rank.
        self._term.copy_(state["term"])
        self._elapsed = list(state["elapsed"])
        self.deferred = None
        if deferred:
            self.ensure_deferred().load_state_dict(deferred)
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


class DeferredDrift:
    """The drift of lazy steps, which reaches a weight when a gradient does, or at the window's end.

    c is as large as a node's own gradient, and must cancel it as it comes. Added all at once, it
    would carry the weights far from where the gradients should be taken.
    """

    def __init__(self, term: Tensor, parameters: list[Tensor]) -> None:
        with torch.inference_mode(False):
            self._applied = torch.zeros_like(term)  # What single rows have had already.
        self._views = dict(zip(parameters, shaped_like(self._applied, parameters), strict=True))
        self._pending = dict.fromkeys(parameters, 0.0)  # In multiples of c.

    def push(self, parameters: list[Tensor], terms: list[Tensor], group: Group) -> None:
        """Add this step's drift to what is pending, and apply that where there is a gradient."""
        for weights, term in zip(parameters, terms, strict=True):
            earlier, applied, gradient = self._pending[weights], self._views[weights], weights.grad
            pending = self._pending[weights] = earlier + group["lr"] * group["decay_ahead"]
            if ends_window(group) or (gradient is not None and not gradient.is_sparse):
                weights.add_(term, alpha=pending)
                self._pending[weights] = 0.0
                if earlier:
                    weights.sub_(applied)
                    applied.zero_()
            elif gradient is not None:
                rows = tuple(gradient._indices())  # A repeated row is written twice, alike.
                due = term[rows] * pending
                weights[rows] = (weights[rows] + (due - applied[rows])).to(weights.dtype)
                applied[rows] = due

    def state_dict(self) -> dict[str, Any]:
        return {"owed": list(self._pending.values()), "advanced": self._applied.clone()}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._pending = dict(zip(self._pending, state["owed"], strict=True))
        self._applied.copy_(state["advanced"])

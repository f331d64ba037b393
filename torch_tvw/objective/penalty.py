"""The penalty: λ/2 · (‖w‖² + b²) + l1 · ‖w‖₁, where a free bias b has no part."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._support.matrices import Floats
from ..kernels.algebra import dot, weighted_sizes


@dataclass(frozen=True)
class Penalty:
    """For weights that are a flat vector of `shape`: (outputs, features + 1), with the bias last.

    Gossip sees only `lam`, and leaves `l1` and `free_bias` to the polish.
    """

    shape: tuple[int, int]
    lam: float
    l1: float = 0.0
    free_bias: bool = False

    def penalized(self, weights: Floats) -> Floats:
        """Return the weights or a stack of them, with a free bias at zero."""
        if not self.free_bias:
            return weights
        copy = weights.copy()
        copy.reshape(-1, self.shape[1])[:, -1] = 0
        return copy

    @cached_property
    def l1_strengths(self) -> Floats:
        """The strength of the L1 part on each weight."""
        outputs, columns = self.shape
        return np.tile(np.append(np.full(columns - 1, self.l1), 0.0), outputs)

    def value(self, weights: Floats) -> float:
        """Return the penalty, with the same bits on any CPU."""
        sizes = weighted_sizes(self.l1_strengths, weights) if self.l1 else 0.0
        weights = self.penalized(weights)
        return self.lam / 2 * dot(weights, weights) + sizes

    def values(self, models: Floats) -> Floats:
        """Return the penalty of each of a stack of models, in NumPy."""
        sizes = np.abs(models[:, :, :-1]).sum(axis=(1, 2)) if self.l1 else 0.0
        return self.lam / 2 * squared_norms(self.penalized(models)) + self.l1 * sizes

    def conjugate(self, gradient: Floats) -> float:
        """Return the greatest value of u·w − penalty(w), which is ‖S(u)‖² / (2λ).

        With a free bias, u must be zero along it.
        """
        shrunk = self.soft_threshold(gradient)
        return dot(shrunk, shrunk) / (2 * self.lam)

    def soft_threshold(self, gradient: Floats) -> Floats:
        """Return S(u): each entry, moved towards zero by its L1 strength."""
        if not self.l1:
            return gradient
        return gradient - np.clip(gradient, -self.l1_strengths, self.l1_strengths)

    def l2_slopes(self, weights: Floats, direction: Floats, lengths: Floats) -> Floats:
        """Return the L2 part's derivative along a direction, after steps of these lengths."""
        direction = self.penalized(direction)
        return self.lam * (dot(weights, direction) + lengths * dot(direction, direction))

    def l1_slope(self, weights: Floats, direction: Floats, length: float) -> float:
        """Return the L1 part's derivative on arriving at a length, or on leaving the length 0."""
        if not self.l1:
            return 0.0
        end = weights + length * direction
        signs = np.sign(np.where(end, end, weights if length else direction))
        return dot(self.l1_strengths * direction, signs)


def squared_norms(models: Floats) -> Floats:
    """Return ‖w‖² + b² for each of a stack of models."""
    return np.einsum("mkf,mkf->m", models, models)

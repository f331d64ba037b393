"""What a user may ask of the two stages. This module is cheap to import, for `tvw train --help`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from .._support.choices import DEFAULT_MAX_ITER, DEFAULT_TOL

if TYPE_CHECKING:
    from ..objective.losses import Loss


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The estimators make these, and the command's options are these and more.

    They have been checked. None leaves the choice to the plan.
    """

    class_weight: str | None = None  # "balanced", or None.
    l1: float = 0.0
    penalize_bias: bool | None = None
    mode: str = "diffusion"
    split: str = "shuffle"
    tol: float | str | None = None  # "none" leaves the polish out.
    max_iter: int = DEFAULT_MAX_ITER
    epochs: int | None = None
    gossip_every: int | None = None
    paper: bool = False
    radius: float | None = None
    seed: int = 0

    @property
    def target_gap(self) -> float | None:
        """The gap that the polish must prove, or None for gossip alone."""
        if self.tol is not None:
            return None if isinstance(self.tol, str) else self.tol
        shaped_by_hand = self.epochs is not None or self.paper or self.radius is not None
        return None if shaped_by_hand and not self.needs_polish else DEFAULT_TOL

    @property
    def needs_polish(self) -> bool:
        """Whether the penalty that was asked for is one that gossip doesn't minimize."""
        return self.l1 > 0 or self.penalize_bias is False

    def frees_bias(self, loss: "Loss", lam: float | str) -> bool:
        """Return whether the bias has no penalty. Unasked, a released call keeps its own."""
        if self.penalize_bias is not None:
            return not self.penalize_bias
        return self.target_gap is not None and (loss.free_bias or lam in (0, "auto"))

    @property
    def brief(self) -> bool:
        """Whether gossip is only the polish's start, and nothing else was said of it."""
        return self.target_gap is not None and not (self.epochs or self.gossip_every or self.paper)

    @property
    def rows_a_step(self) -> int:
        """The size of a node's batch."""
        return 1

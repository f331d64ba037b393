"""The hinge's schedule, for the method of multipliers.

With margin m and a multiplier a, a row's slope is −clip(a + (1 − m)/γ, 0, 1). That is smooth, and
still a slope that the hinge can have. Once the smoothed problem is about solved, the slopes' sizes
become the multipliers, and γ changes.
"""

import math
from dataclasses import dataclass

from .objective import Objective

FIRST_MULTIPLIER = 0.5  # It centres the smoothing on the kink.
_PATIENCE = 8


@dataclass
class Smoothing:
    """γ, and how the iterations since the multipliers were last stored have gone."""

    gamma: float = 1.0
    iterations: int = 0
    gradient_gap: float = 0.0  # The share of the gap that further steps can remove.
    smoothing_gap: float = 0.0  # The share that only new multipliers can.

    def begin(self, objective: Objective, warm: bool) -> None:
        """Choose the first γ. A large one would undo what a warm start knows.

        But the smoothed stretch must hold enough rows to give every column its curvature.
        """
        enough = 4 * math.sqrt(objective.shape[1] / objective.rows)
        self.gamma = min(max(enough if warm else 1, 0.125), 0.5) if objective.newton else 0.7

    def advance(self, newton: bool) -> bool:
        """Count an iteration. Return whether it ends with new multipliers, and if so change γ."""
        self.iterations += 1
        # The figures are from before this step, and a Newton step gains much.
        solved = self.gradient_gap < (30 if newton else 3) * self.smoothing_gap
        if not solved and (newton or self.iterations < _PATIENCE):
            return False
        if newton:
            self.gamma = max(self.gamma / 2, 0.05)
        elif self.iterations <= _PATIENCE / 2:
            self.gamma = max(self.gamma * 0.7, 0.1)
        elif self.iterations == _PATIENCE:  # The problem is too sharp for L-BFGS.
            self.gamma = min(self.gamma * 1.3, 8.0)
        self.iterations = 0
        return True

"""Settings chosen from the data. None depends on a timing, or on threads or processes.

The paper's first step is 1/λ, which wrecks a model at the small λ that people use. These settings
keep its schedule under a ceiling; docs/algorithm.md gives the reason for each.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...kernels.state import Rule
from ...objective.problem import Problem
from ...objective.rows import Moments
from ...topology.graph import Topology, drift_gain, is_symmetric, node_count

_ROUNDS = 1300
_BRIEF_ROUNDS = 4  # Before a polish, gossip only has to get near.
# A round goes through each weight about this many times as often as a step does through its own.
_ROUND_COST = 4
# The bias's step may shrink if under this part of a matrix is stored, while it can still settle.
_WIDE, _BIAS_STEP_SUM = 0.01, 200
_NEVER = 2**62


@dataclass(frozen=True)
class Settings:
    """How a run steps and gossips. With the defaults it is the paper's Algorithm 1."""

    radius: float
    max_lr: float | None = None
    max_lr_hold: float | None = None
    row_limit: float = 0.0  # c in "a row's loss step is at most 1/(c‖x‖²)", or 0 for no limit.
    gossip_every: int = 1
    correct_drift: bool = False
    mode: str = "diffusion"
    bias_step: float = 1.0  # The part of μ_t by which the compiled engine's bias descends.

    def rule(self, problem: Problem, topology: Topology) -> Rule:
        """Return the settings as the kernels take them."""
        lam = problem.penalty.lam
        return Rule(
            loss=problem.loss.compiled,
            outputs=int(problem.loss.outputs),
            lam=float(lam),
            decay=2 / float(lam),
            max_lr=float(self.max_lr or math.inf),
            max_lr_hold=float(self.max_lr_hold or math.inf),
            radius=float(self.radius),
            row_limit=float(self.row_limit),
            bias=float(problem.rows.bias),
            bias_step=float(self.bias_step),
            gossip_every=int(self.gossip_every) if node_count(topology) > 1 else _NEVER,
            consensus=self.mode == "consensus",
            drift_gain=drift_gain(topology) if self.correct_drift else 0.0,
        )


class Batching(NamedTuple):
    """Rows a step, and the top eigenvalue of mean(x xᵀ), which limits a large batch's step."""

    size: int = 1
    eigenvalue: float = 0.0


def choose_radius(problem: Problem, moments: Moments) -> float:
    """Return √(2 f(0)/λ). The optimum lies inside, as its penalty alone is at most f(0)."""
    start = problem.loss.at_zero(moments.target_squares / moments.rows)
    return math.sqrt(2 * (start or 1.0) / (problem.penalty.lam or 1.0))


def choose_settings(
    problem: Problem,
    moments: Moments,
    topology: Topology,
    steps: int,
    batching: Batching | None = None,
    brief: bool = False,
) -> Settings:
    """Return the settings for `steps` steps on each node, from all rows' `moments`."""
    batching, nodes, lam = batching or Batching(), node_count(topology), problem.penalty.lam
    squares = moments.column_squares / moments.rows
    if not (np.isfinite(squares).all() and math.isfinite(moments.target_squares)):
        raise InputError(
            "The data holds NaN, infinity, or a value too large to square. "
            "Fill in missing values and scale the columns first."
        )
    curvature = problem.loss.max_curvature
    row_square = float(squares.sum()) or 1.0
    # A batch averages its rows' curvatures, from one row's down to the whole set's.
    batch_square = (row_square + (batching.size - 1) * batching.eigenvalue) / batching.size
    speed_up = row_square / min(batch_square, row_square)
    # The noise that a step adds grows with the directions that the penalty doesn't hold down.
    directions = max(float(np.sum(squares / (squares + lam))), 1.0)
    numbers_a_step = batching.size * (moments.entries / moments.rows + 1)
    affordable = steps * numbers_a_step / (_ROUND_COST * (problem.rows.width + 1))
    # A round shrinks disagreement by σ. Its last bits depend on the solver's threads.
    mixing = 1 / max(1 - round(topology.sigma, 8), 1e-8)
    rounds = max(min(max(_ROUNDS, 100 * mixing), affordable), 10 * mixing)
    if brief:
        rounds = max(min(_BRIEF_ROUNDS, affordable), 1)
    max_lr = speed_up / (curvature * row_square)
    hold = 2 * nodes * directions * batching.size / speed_up**2
    # Beside rare columns, the bias is in every row, and most of the noise would be its own.
    bias_step = 1.0
    if problem.rows.bias and moments.entries < _WIDE * moments.rows * problem.rows.width:
        step_sum = min(2 / lam, max_lr * math.sqrt(steps * min(hold, steps)))  # About μ_T · T.
        bias_step = min(max(2 * float(squares[:-1].max()), _BIAS_STEP_SUM / step_sum), 1.0)
    return Settings(
        radius=choose_radius(problem, moments),
        max_lr=max_lr,
        max_lr_hold=hold,
        bias_step=bias_step,
        row_limit=0.0 if problem.loss.bounded_slope else curvature,
        gossip_every=max(1, int(steps / rounds) if brief else round(steps / rounds)),
        correct_drift=nodes > 1 and is_symmetric(topology),
    )

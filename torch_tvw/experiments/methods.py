"""The methods that are compared. Each is a `Rule` for the compiled kernels."""

import math
from dataclasses import dataclass, replace

from ..distributed.partition import Partition
from ..kernels.state import LAST, TIME_WEIGHTED, UNIFORM, Rule
from ..objective.problem import Problem
from ..objective.rows import Moments
from ..solvers.sgd.engine import CompiledEngine
from ..solvers.sgd.settings import Settings, choose_radius, choose_settings
from ..solvers.sgd.shards import Shards
from ..topology.graph import Topology, node_count

PAPER_STEP, CLASSIC_STEP, AUTO_STEP = STEPS = ("2/(lam*(t+1))", "1/(lam*t)", "auto")
AVERAGES = {"time-weighted": TIME_WEIGHTED, "uniform": UNIFORM, "last": LAST}


@dataclass(frozen=True)
class Case:
    """A network, and the ball that its nodes project on."""

    name: str
    graph: str  # The topology's name or file.
    topology: Topology
    radius: float | str  # Or `auto` for √(2 f(0)/λ), or `none`.

    @property
    def nodes(self) -> int:
        """The number of nodes."""
        return node_count(self.topology)


@dataclass(frozen=True)
class Samples:
    """What all methods of one trial learn from, row for row."""

    problem: Problem
    moments: Moments
    shards: Shards


@dataclass(frozen=True)
class Method:
    """A step size, what a node predicts with, and how it gossips. The defaults are TVW."""

    name: str
    step: float | str = PAPER_STEP
    average: str = "time-weighted"
    mode: str = "diffusion"

    def start(self, case: Case, samples: Samples) -> CompiledEngine:
        """Return the case's nodes at zero, ready to take this method's steps."""
        rule = self._rule(case, samples)
        return CompiledEngine(samples.problem.rows, rule, Partition(case.topology), samples.shards)

    def _rule(self, case: Case, samples: Samples) -> Rule:
        problem, moments = samples.problem, samples.moments
        radius = math.inf if isinstance(case.radius, str) else case.radius
        if case.radius == "auto":
            radius = choose_radius(problem, moments)
        settings = Settings(radius)
        if self.step == AUTO_STEP:
            # Only the ceiling and the row limit, so that all methods gossip alike.
            chosen = choose_settings(problem, moments, case.topology, steps=1)
            settings = replace(chosen, radius=radius, gossip_every=1, correct_drift=False)
        settings = replace(settings, mode=self.mode)
        rule = settings.rule(problem, case.topology)._replace(averaging=AVERAGES[self.average])
        if self.step == CLASSIC_STEP:
            return rule._replace(decay=1 / problem.penalty.lam, delay=0.0)
        if isinstance(self.step, str):
            return rule
        return rule._replace(decay=math.inf, max_lr=float(self.step))

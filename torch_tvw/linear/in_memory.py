"""Training on matrices in this process, at once or batch by batch, for the estimators."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..gossip.crew import Crew
from ..memory import require_memory
from ..parcels import Arrays
from ..topology import Topology
from .compiled import CompiledEngine
from .kernels.state import vector_size
from .moments import Moments, measure
from .problem import Floats, Problem
from .settings import choose_epochs, choose_settings, count_steps
from .shards import deal

FORMAT = 1


@dataclass(frozen=True)
class Setup:
    """The estimator's options, checked."""

    topology: Topology
    epochs: int | None
    gossip_every: int | None
    threads: int
    seed: int


@dataclass(frozen=True)
class Progress:
    """Where training stands. An estimator keeps it in plain form, so that its pickles last."""

    steps: int
    total_weight: float  # Of all rows so far, as the user gave them.
    target_mean: float  # What regression takes off the targets.
    moments: Moments
    arrays: Arrays

    def to_plain(self) -> dict[str, Any]:
        """Return the same in built-in types and arrays."""
        return {"format": FORMAT, **vars(self), "moments": self.moments.to_array()}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Progress":
        """Return what `to_plain` was called on."""
        if plain["format"] > FORMAT:
            raise InputError("This estimator was saved by a later torch-tvw. Upgrade torch-tvw.")
        fields: dict[str, Any] = plain | {"moments": Moments.from_array(plain["moments"])}
        del fields["format"]
        return cls(**fields)


def train(problem: Problem, setup: Setup, before: Progress | None) -> tuple[Floats, Progress]:
    """Make `setup.epochs` passes, from zero or from `before`. Return the trained model."""
    topology, rows, nodes = setup.topology, len(problem.targets), setup.topology._size
    require_memory(
        40 * nodes * vector_size(problem.width, problem.outputs),
        f"Training {nodes:,} nodes on {problem.width:,} features and {problem.outputs:,} outputs",
        "Use fewer nodes or fewer features.",
    )
    problem, total_weight = _weigh_against_all_rows(problem, before)
    target_mean = before.target_mean if before else _target_mean(problem)
    if target_mean:
        problem = replace(problem, targets=problem.targets - target_mean)
    moments = measure(problem, setup.threads)
    moments = moments + before.moments if before else moments
    done = before.steps if before else 0
    stop = done + count_steps(rows, nodes, setup.epochs or choose_epochs(rows))
    settings = choose_settings(problem, moments, topology, stop)
    settings = replace(settings, gossip_every=setup.gossip_every or settings.gossip_every)

    crew = Crew(topology)
    shards = deal(problem.targets, nodes, "shuffle", setup.seed, crew.nodes)
    # Nothing here logs NCE, so the kernels can skip the predictions.
    rule = settings.rule(problem, topology)._replace(predicts=False)
    engine = CompiledEngine(problem, rule, crew, replace(shards, start=done), setup.threads)
    if before:
        engine.load(done, before.arrays)
    engine.run(stop)
    model = engine.averages().mean(axis=0)
    model[:, -1] += target_mean
    return model, Progress(stop, total_weight, target_mean, moments, engine.save())


def _weigh_against_all_rows(problem: Problem, before: Progress | None) -> tuple[Problem, float]:
    """Divide the rows' weights by the mean of all so far. Also return the sum of all."""
    weights, rows = problem.row_weights, len(problem.targets)
    total, count = (before.total_weight, before.moments.rows + rows) if before else (0.0, rows)
    total += rows if weights is None else float(weights.sum())
    if not total:
        raise InputError("Every row's weight is zero. Give at least one a positive weight.")
    if weights is None and total == count:
        return problem, total
    weights = np.ones(rows) if weights is None else weights
    return replace(problem, row_weights=weights * (count / total)), total


def _target_mean(problem: Problem) -> float:
    centred = problem.loss == "squared" and problem.bias
    return float(np.average(problem.targets, weights=problem.row_weights)) if centred else 0.0


def warn_if_badly_scaled(
    progress: Progress, lam: float, nodes: int, warning: type[Warning]
) -> None:
    """Warn if a few large columns, which set the step size, leave most others no time to move."""
    squares = progress.moments.column_squares / progress.moments.rows
    # Columns this small hardly matter, as the penalty holds their weights near zero.
    matter = squares[squares > lam]
    if len(matter) < 2:
        return
    small, large = np.quantile(matter, 0.25, method="lower"), matter.max()
    # A column's weight settles when Σμ · s is well above 1, and Σμ is about √(2 T hold) / Σs.
    reach = 2 * np.sqrt(2 * nodes * len(matter) * progress.steps) * small / squares.sum()
    if large > 1e4 * small and reach < 10:
        warnings.warn(
            f"The columns are badly scaled: their root mean squares run from {small**0.5:.3g} to "
            f"{large**0.5:.3g}, counting the intercept's 1, so the fit will be far from the "
            "optimum. Put a StandardScaler, or for sparse data a MaxAbsScaler, before the model.",
            warning,
            stacklevel=5,
        )

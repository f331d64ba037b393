"""What one trial of each kind of experiment measures, and running many to give curves."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from threading import Event
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from .. import bounds
from .._support.allocator import chunks
from .._support.memory import require_memory
from ..errors import InputError
from ..objective.problem import Floats, Problem
from ..objective.rows import Moments, measure
from ..solvers.sgd.engine import CompiledEngine
from ..solvers.sgd.shards import split_rows
from .config import Experiment
from .datasets import DataFile, Population, Signal
from .graphs import sigma
from .methods import Case, Samples

Progress = Callable[[int, int], None]
Advance = Callable[[CompiledEngine, int], None]
Measurements = dict[tuple[str, str], Any]
"""By method and metric: a value for each step, or a row with a value for each node."""
Populations = dict[int, Population]  # By number of nodes.
Trial = Callable[[Case, int, Advance], Measurements]

_STEPS_AT_ONCE = 2**14
_BLOCK = 2**16  # Scores at a time.

BOUND = "bound"
"""The method under which a rates experiment lists the paper's bounds."""


@dataclass(frozen=True)
class Curve:
    """A metric at each step, over the trials. Eight in ten lie between `low` and `high`."""

    mean: Floats
    variance: Floats
    low: Floats
    high: Floats

    @classmethod
    def of_trials(cls, values: Any) -> "Curve":
        """Sum up trials, where an overflow counts as infinite. Of nodes, the worst is taken."""
        values = np.where(np.isnan(values), np.inf, values)
        with np.errstate(all="ignore"):
            if values.ndim == 3:
                values = values[:, np.arange(values.shape[1]), values.mean(axis=0).argmax(axis=1)]
            variance = values.var(axis=0, ddof=min(len(values) - 1, 1))
            low, high = np.quantile(values, [0.1, 0.9], axis=0, method="nearest")
            variance = np.where(np.isnan(variance), np.inf, variance)
            return cls(values.mean(axis=0), variance, low, high)


Curves = dict[tuple[str, str, str], Curve]
"""By case, method and metric."""


@dataclass(frozen=True)
class Results:
    """An experiment's curves, and the data that they came from."""

    experiment: Experiment
    curves: Curves
    populations: Populations  # If the data was drawn.
    shape: tuple[int, int] | None = None  # Rows and features, if it was read.


def run_experiment(experiment: Experiment, threads: int, show: Progress) -> Results:
    """Run all trials. The results don't depend on the number of threads."""
    cases = experiment.cases
    run = partial(run_trials, cases=cases, count=experiment.trials, threads=threads, show=show)
    if isinstance(experiment.data, DataFile):
        problem = experiment.data.load(experiment.lam_for(experiment.steps[-1]))
        _require_room(experiment, threads, problem.rows.width * problem.loss.outputs, drawn=0)
        trial = partial(_classification_trial, experiment, problem, measure(problem.rows))
        return Results(experiment, run(trial), {}, problem.rows.features.shape)

    signal: Signal = experiment.data
    _require_room(experiment, threads, signal.features, drawn=experiment.steps[-1])
    sizes = sorted({case.nodes for case in cases})
    populations = {nodes: Population(signal, nodes, experiment.seed) for nodes in sizes}
    curves = run(partial(_regression_trial, experiment, populations))
    if experiment.kind == "rates":
        for case in cases:
            curves |= _bounds(experiment, case, populations[case.nodes])
    return Results(experiment, curves, populations)


def run_trials(
    trial: Trial, cases: Sequence[Case], count: int, threads: int, show: Progress
) -> Curves:
    """Run `count` trials of each case. A trial steps its engines through the given `Advance`."""
    abandoned = Event()

    def advance(engine: CompiledEngine, stop: int) -> None:
        while engine.done < stop:
            if abandoned.is_set():
                raise InterruptedError
            engine.run(min(stop, engine.done + _STEPS_AT_ONCE))

    def quiet_trial(case: Case, number: int) -> Measurements:
        with np.errstate(all="ignore"):  # An overflow is a result.
            return trial(case, number, advance)

    curves: Curves = {}
    show(0, len(cases) * count)
    # BLAS rounds differently on more threads, and the trials fill the cores anyway.
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(threads, "tvw-trial") as pool:
        try:
            for place, case in enumerate(cases):
                results = []
                for result in pool.map(quiet_trial, [case] * count, range(count)):
                    results.append({key: np.array(values) for key, values in result.items()})
                    show(place * count + len(results), len(cases) * count)
                for key in results[0]:
                    curves[case.name, *key] = Curve.of_trials([each[key] for each in results])
        finally:
            abandoned.set()
            pool.shutdown(cancel_futures=True)
    return curves


def _regression_trial(
    experiment: Experiment, populations: Populations, case: Case, number: int, advance: Advance
) -> Measurements:
    """Follow one run of each method: its NCE and MSD, and for rates what the theorems bound."""
    population, steps = populations[case.nodes], np.array(experiment.steps)
    lam = experiment.lam_for(experiment.steps[-1])
    found: Measurements = {}
    samples = population.draw(number, experiment.steps[-1], lam)
    for method in experiment.methods:
        engine, errors, models, iterates = method.start(case, samples), [], [], []
        for step in experiment.steps:
            advance(engine, step)
            errors.append(engine.errors())
            models.append(engine.averages()[:, 0, :-1])
            if experiment.kind == "rates":
                iterates.append(engine.iterates()[:, 0, :-1])
        averages = np.array(models)
        metrics = {
            "nce": np.mean(errors, axis=1) / steps,
            "msd": np.sum((averages - population.truth) ** 2, axis=2).mean(axis=1),
        }
        if iterates:
            centres = np.mean(iterates, axis=1)
            metrics["excess"] = population.excess(averages, lam)
            metrics["optimum_msd"] = np.sum((centres - population.optimum(lam)) ** 2, axis=1)
            metrics["deviation"] = np.linalg.norm(iterates - centres[:, None], axis=2)
        found |= {(method.name, metric): values for metric, values in metrics.items()}
    return found


def _classification_trial(
    experiment: Experiment,
    problem: Problem,
    moments: Moments,
    case: Case,
    number: int,
    advance: Advance,
) -> Measurements:
    """Train anew for each length, and score one node, drawn at random, on the whole set."""
    random = np.random.default_rng([experiment.seed, number])
    seed, scored = int(random.integers(2**31)), random.integers(case.nodes)
    shards = split_rows(problem.rows.targets, case.nodes, "shuffle", seed, range(case.nodes))
    models = defaultdict(list)
    for length in experiment.steps:
        samples = Samples(problem.with_lam(experiment.lam_for(length)), moments, shards)
        for method in experiment.methods:
            engine = method.start(case, samples)
            advance(engine, length)
            models[method.name, "loss"].append(engine.averages()[scored].copy())
    losses = mean_losses(problem, np.concatenate(list(models.values())))
    return dict(zip(models, losses.reshape(len(models), -1), strict=True))


def _bounds(experiment: Experiment, case: Case, population: Population) -> Curves:
    lam = float(experiment.lam)
    gradient = population.gradient_bound(lam, float(case.radius))
    # After T steps a node holds w_{T+1} and w̄_{T+1}. Only Theorem 2 is stated that way.
    theorems = {
        "excess": (bounds.excess_bound, 1),
        "optimum_msd": (bounds.msd_bound, 0),
        "deviation": (bounds.deviation_bound, 1),
    }
    curves, mixing = {}, sigma(case.topology)
    for metric, (theorem, shift) in theorems.items():
        bound = partial(theorem, nodes=case.nodes, sigma=mixing, lam=lam, gradient_bound=gradient)
        values = [bound(step + shift) for step in experiment.steps]
        curves[case.name, BOUND, metric] = Curve.of_trials([values])
    return curves


def _require_room(experiment: Experiment, threads: int, width: int, drawn: int) -> None:
    """Refuse sizes that can't fit, where a trial draws `drawn` rows for each node."""
    nodes, points = max(case.nodes for case in experiment.cases), len(experiment.steps)
    if nodes * drawn >= 2**31:
        raise InputError("A trial can't draw over two billion rows. Use fewer steps or nodes.")
    a_trial = 64 * (width + 8) * (nodes + points * len(experiment.methods))
    shared = 0
    if drawn:
        a_trial += drawn * (nodes * (4 * width + 24) + 16 * width) + 40 * points * nodes * width
        shared = 40 * sum({case.nodes for case in experiment.cases}) * width**2
    at_once = min(threads, experiment.trials)
    require_memory(shared + at_once * a_trial, "The trials", "Use fewer steps, nodes or features.")
    values = points * (2 * nodes if experiment.kind == "rates" else 2 * len(experiment.methods))
    results = experiment.trials * (32 * values + 4096)
    require_memory(results, "The results", "Use fewer trials or points.")


def mean_losses(problem: Problem, models: Floats) -> Floats:
    """Return each model's mean loss. It scores in float32, which is several times as fast."""
    rows, loss = problem.rows, problem.loss
    flat = models.reshape(-1, rows.width + 1).astype(np.float32)
    weights, biases = np.ascontiguousarray(flat[:, :-1].T), flat[:, -1]
    sums, size = np.zeros(len(models)), max(_BLOCK // len(flat), 256)
    for chunk in chunks(len(rows), size):
        scores = rows.features[chunk] @ weights
        scores += biases
        by_model = scores.T.reshape(len(models), loss.outputs, -1)
        sums += loss.values(by_model, loss.encode(rows.targets[chunk])).sum(axis=1).sum(axis=1)
    return sums / len(rows)

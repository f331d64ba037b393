"""An experiment's closing figures, as tables for the terminal and the report."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._support.matrices import Floats
from ..bounds import proof_factor
from .graphs import sigma
from .studies import BOUND, Results


class ResultTable(NamedTuple):
    """Text cells, with a header row. `best` holds the (row, column) of those to stress."""

    title: str
    rows: list[list[str]]
    best: frozenset[tuple[int, int]] = frozenset()

    def __str__(self) -> str:
        cells = [[f"{cell}  " for cell in row] for row in self.rows]
        for i, j in self.best:
            cells[i][j] = f"{self.rows[i][j]} *"
        first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
        padded = ([name.ljust(first), *map(str.rjust, rest, widths)] for name, *rest in cells)
        return "\n".join([self.title, *(" ".join(row).rstrip() for row in padded)])


class Theorem(NamedTuple):
    """One of the paper's bounds, and what it bounds."""

    name: str
    symbol: str
    about: str


THEOREMS = {
    "excess": Theorem(
        "Theorem 1",
        r"$f(\bar{w}_i) - f(w^*)$",
        "the excess of f, summed over the nodes, at the worst node's average",
    ),
    "optimum_msd": Theorem(
        "Theorem 2",
        r"$\Vert w - w^* \Vert^2$",
        "the squared distance from the raw iterates' mean to the regularized optimum",
    ),
    "deviation": Theorem(
        "Lemma 2", r"$\Vert w_i - w \Vert$", "the worst node's distance from the raw iterates' mean"
    ),
}
_DECIMALS = {"msd": 2, "nce": 3}  # Of the metrics that are shown in dB.
ROUNDING = 1e-13  # A measurement below this is zero but for rounding.


def tables(results: Results) -> list[ResultTable]:
    """Return the figures at the last step."""
    kind = results.experiment.kind
    if kind == "rates":
        return [*(_beside_bound(results, metric) for metric in THEOREMS), _constants(results)]
    if kind == "regression":
        return [_ranking(results, metric, f"{metric.upper()} in dB") for metric in ("msd", "nce")]
    return [_ranking(results, "loss", "Loss over the whole set")]


def decibels(values: Floats) -> Floats:
    """Return 10 log₁₀ of powers, with NaN for zero and infinity."""
    return 10 * np.log10(np.where(np.isfinite(values) & (values > 0), values, np.nan))


def slope(steps: Sequence[int], values: Floats) -> float | None:
    """Return the p of the best fit c·Tᵖ over the last factor of ten in T, if there is one."""
    late = np.array(steps) * 10 >= steps[-1]
    if late.sum() < 2 or not np.all((values[late] > ROUNDING) & np.isfinite(values[late])):
        return None
    return float(np.polyfit(np.log(np.array(steps)[late]), np.log(values[late]), 1)[0])


def _ranking(results: Results, metric: str, title: str) -> ResultTable:
    experiment, best = results.experiment, set()
    rows = [["method"], *([method.name] for method in experiment.methods)]
    for column, case in enumerate(experiment.cases, start=1):
        curves = [results.curves[case.name, each.name, metric] for each in experiment.methods]
        rows[0].append(case.name)
        least = min(curve.mean[-1] for curve in curves)
        for row, curve in enumerate(curves, start=1):
            mean, variance = float(curve.mean[-1]), float(curve.variance[-1])
            rows[row].append(_estimate(mean, variance, experiment.trials, metric))
            if mean == least < math.inf:
                best.add((row, column))
    spread = " ± its standard error" if experiment.trials > 1 else ""
    title = f"{title} after {experiment.steps[-1]:,} steps: the mean{spread}, with the least marked"
    return ResultTable(title, rows, frozenset(best))


def _estimate(mean: float, variance: float, trials: int, metric: str) -> str:
    if math.inf in (mean, variance):
        return "overflowed"
    error = math.sqrt(variance / trials)
    if metric in _DECIMALS and mean > 0:
        in_decibels = 10 * math.log10(mean), 10 / math.log(10) * error / mean
        cells = [f"{value:.{_DECIMALS[metric]}f}" for value in in_decibels]
    else:
        cells = [f"{mean:.4g}", f"{float(f'{error:.2g}'):g}"]
    return " ± ".join(cells) if trials > 1 else cells[0]


def _beside_bound(results: Results, metric: str) -> ResultTable:
    steps, theorem = results.experiment.steps, THEOREMS[metric]
    rows = [["case", "measured", "bound", "slope", "most of measured/bound"]]
    for case in results.experiment.cases:
        measured, bound = (results.curves[case.name, each, metric].mean for each in ("TVW", BOUND))
        fitted = slope(steps, measured)
        measured = np.where(measured > ROUNDING, measured, 0)
        share = np.max(measured / np.maximum(bound, ROUNDING))
        cells = [f"{measured[-1]:.3g}", f"{bound[-1]:.3g}", f"{fitted:.2f}" if fitted else "–"]
        rows.append([case.name, *cells, f"{share:.2g}"])
    return ResultTable(f"{theorem.name}, after {steps[-1]:,} steps: {theorem.about}", rows)


def _constants(results: Results) -> ResultTable:
    experiment, rows = results.experiment, [["case", "nodes", "σ", "G", "proof factor", "at T"]]
    for case in experiment.cases:
        population, mixing = results.populations[case.nodes], sigma(case.topology)
        gradient = population.gradient_bound(float(experiment.lam), float(case.radius))
        factors = {step: proof_factor(step, sigma=mixing) for step in experiment.steps}
        worst = max(factors, key=factors.__getitem__)
        cells = [f"{mixing:.4f}", f"{gradient:.3g}", f"{factors[worst]:.2f}", f"{worst:,}"]
        rows.append([case.name, str(case.nodes), *cells])
    title = "The constants. The theorems are proven only when multiplied by the proof factor"
    return ResultTable(f"{title}, given here at its greatest", rows)

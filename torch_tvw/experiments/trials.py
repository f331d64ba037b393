"""Spreading trials over threads, and summing them up as curves."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from threading import Event
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ..objective.problem import Floats
from ..solvers.sgd.engine import CompiledEngine
from .methods import Case

Progress = Callable[[int, int], None]
Advance = Callable[[CompiledEngine, int], None]
Measurements = dict[tuple[str, str], Any]
"""By method and metric: a value for each step, or a row with a value for each node."""

_STEPS_AT_ONCE = 2**14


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
            return cls(
                values.mean(axis=0), np.where(np.isnan(variance), np.inf, variance), low, high
            )


Curves = dict[tuple[str, str, str], Curve]
"""By case, method and metric."""


def run_trials(
    trial: Callable[[Case, int, Advance], Measurements],
    cases: Sequence[Case],
    count: int,
    threads: int,
    show: Progress,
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

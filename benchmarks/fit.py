"""Time to a gap of 1e-3 on Covertype in memory, and the plot of time against accuracy."""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from benchmarks import covertype, datasets
from benchmarks.solvers import fitted, ladders
from benchmarks.timing import race, ratio, report
from torch_tvw import TVWClassifier

GAP = 1e-3
PLOTTED, LEAST_PLOTTED_GAP = "logistic", 2e-6  # The optimum is known to six digits.
PLOT = Path("runs/benchmarks/time-to-accuracy.png")


class Trial(NamedTuple):
    """One setting of one solver, tried once."""

    seconds: float
    gap: float
    label: str
    work: Callable[[], Any]


def attempt(folder: Path, loss: str, label: str, work: Callable[[], Any]) -> Trial:
    """Time `work`, and measure the model that it returns."""
    start = time.perf_counter()
    model = work()
    seconds = time.perf_counter() - start
    return Trial(
        seconds, datasets.gap(folder, "Covertype", covertype.LAM, loss, model), label, work
    )


def search(folder: Path, loss: str) -> dict[str, list[Trial]]:
    """Climb each ladder until it reaches the gap, stalls, or is slower than its peer's best."""
    trials: dict[str, list[Trial]] = {}
    for peer, ladder in ladders(folder, loss):
        tried, last = trials.setdefault(peer, []), float("inf")
        exact = peer in ("liblinear", "L-BFGS")
        wanted = LEAST_PLOTTED_GAP if exact and loss == PLOTTED else GAP
        for label, work in ladder.items():
            best = min((each.seconds for each in tried if each.gap <= wanted), default=float("inf"))
            tried.append(trial := attempt(folder, loss, label, work))
            stalled = not exact and not trial.gap < min(0.9 * last, 1)
            if trial.gap <= wanted or stalled or 1.5 * trial.seconds > best:
                break
            last = trial.gap
    return trials


def compare(folder: Path, loss: str) -> None:
    """Race one epoch of ours against each peer's fastest setting that reaches the gap."""
    X, y = covertype.load(folder)

    def ours(epochs: int, jobs: int | None = None) -> Callable[[], Any]:
        model = TVWClassifier(loss, epochs=epochs, n_jobs=jobs, random_state=0)
        return partial(fitted, model, X, y)

    print(f"{loss}: our gap is {attempt(folder, loss, '', ours(1)).gap:.1e}")
    trials = search(folder, loss)
    contestants = {"TVWClassifier": ours(1), "TVWClassifier, one thread": ours(1, 1)}
    for peer, tried in trials.items():
        if good := [each for each in tried if each.gap <= GAP]:
            best = min(good, key=lambda each: each.seconds)
            contestants[f"{peer} ({best.label}; gap {best.gap:.0e})"] = best.work
        else:
            best = min(tried, key=lambda each: each.gap if each.gap == each.gap else float("inf"))
            print(f"  {peer} got to {best.gap:.1e} at best ({best.label}, {best.seconds:.2f} s)")
    times = race(contestants, laps=5)
    report(times, "TVWClassifier")
    _, one_thread, *peers = times.values()
    print(f"  fastest peer over one thread: {ratio(min(peers, key=median), one_thread)}")
    if loss == PLOTTED:
        mine = [attempt(folder, loss, "", ours(epochs)) for epochs in (1, 2, 5, 10, 20, 50, 150)]
        plot({"TVWClassifier": mine, **trials})


def plot(trials: dict[str, list[Trial]]) -> None:
    """Draw each solver's least gap within a given time."""
    figure = Figure(figsize=(6.4, 3.8), dpi=130, layout="constrained")
    axes = figure.subplots()
    for name, tried in trials.items():
        front: list[tuple[float, float]] = []
        for trial in sorted(tried, key=lambda each: each.seconds):
            if trial.gap < (front[-1][1] if front else 1) and not (
                front and front[-1][1] <= LEAST_PLOTTED_GAP
            ):
                front.append((trial.seconds, max(trial.gap, LEAST_PLOTTED_GAP)))
        axes.loglog(*zip(*front, strict=True), "o-", markersize=4, label=name)
    axes.set(xlabel="seconds for the whole fit", ylabel="gap, f/f* − 1")
    axes.set_title(f"Covertype, {PLOTTED} loss: the best setting for each time")
    axes.grid(alpha=0.3)
    axes.legend()
    PLOT.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(PLOT)
    print(f"  The plot is {PLOT}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # The peers are stopped early on purpose.
    for name in covertype.OPTIMA:
        compare(Path(sys.argv[1]), name)

"""Timing contestants in turn, so that a noisy machine slows them all alike."""

import hashlib
import os
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

Times = dict[str, list[float]]


def timed(work: Callable[[], object]) -> float:
    """Return the seconds that `work` takes."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def keep_busy(seconds: float) -> None:
    """Load every core, while the last contestant's threads stop spinning.

    A sleep would not do: after one, a virtual machine may keep all threads on one core for a while.
    """
    end, block = time.perf_counter() + seconds, bytes(2**16)

    def spin(_: int) -> None:
        while time.perf_counter() < end:
            hashlib.sha256(block)  # It releases the GIL.

    with ThreadPoolExecutor(cores := os.cpu_count() or 1) as pool:
        list(pool.map(spin, range(cores)))


def race(contestants: Mapping[str, Callable[[], object]], laps: int, rest: float = 0.2) -> Times:
    """Warm each up, and time each once a lap. Before each turn comes a busy `rest`."""
    times: Times = {name: [] for name in contestants}
    for _ in range(laps + 1):
        for name, work in contestants.items():
            keep_busy(rest)
            times[name].append(timed(work))
    return {name: laps_run[1:] for name, laps_run in times.items()}


def ratio(above: Sequence[float], below: Sequence[float]) -> str:
    """Return the median of the laps' ratios, with the least and the greatest."""
    ratios = [a / b for a, b in zip(above, below, strict=True)]
    return f"{statistics.median(ratios):.2f}× ({min(ratios):.2f}–{max(ratios):.2f})"


def duration(laps: Sequence[float]) -> str:
    """Return the median time, in a unit that suits it."""
    seconds = float(f"{statistics.median(laps):.3g}")  # First, as 999.7 µs are 1 ms.
    unit, factor = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{seconds * factor:.3g} {unit}"


def report(times: Times, ours: str) -> None:
    """Print each contestant's time, and how many times `ours` it is."""
    for name, laps in times.items():
        against = "" if name == ours else ratio(laps, times[ours])
        print(f"  {name:<62}{duration(laps):>10}  {against}", flush=True)

"""The bars that a person sees while `tvw train` or `tvw experiment` runs."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..training.coordinator import Show


@contextmanager
def progress(hidden: bool, unit: str) -> Iterator["Show"]:
    """Yield a function that draws a bar for each stage, and say so if kernels are compiled."""
    from tqdm import tqdm

    from ..kernels.compiler.jit import on_first_compilation

    bars: dict[str, Any] = {}

    def show(done: int, total: int, gap: float | None = None, lam: float | None = None) -> None:
        # Only for gossip is it known how long it will take.
        stage, news = "Training", ""
        if lam is not None:
            stage, news = "Choosing λ: fit", f"λ = {lam:g}"
        elif gap is not None:
            stage, news = "Polishing: iteration", f"proven gap {gap:.1e}" if gap < math.inf else ""
        if stage not in bars:
            close()
            bars[stage] = tqdm(
                desc=stage,
                initial=done,
                total=total,
                unit=unit,
                unit_scale=total >= 1000,
                bar_format=None if stage == "Training" else "{desc} {n} [{elapsed}{postfix}]",
                # A log file gets a line now and then, not ten a second.
                mininterval=0.1 if sys.stderr.isatty() else 10,
                disable=hidden,
            )
        bars[stage].total = total
        bars[stage].set_postfix_str(news, False)
        bars[stage].update(done - bars[stage].n)

    def close() -> None:
        for bar in bars.values():
            bar.close()

    def announce(message: str) -> None:
        if not hidden:
            tqdm.write(message, sys.stderr)

    try:
        with on_first_compilation(announce):
            yield show
    finally:
        close()

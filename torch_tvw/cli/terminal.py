"""What a person sees on a terminal: progress bars, and users' text made safe to print."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..training.callbacks import Show


@contextmanager
def progress(hidden: bool, unit: str) -> Iterator["Show"]:
    """Yield a function that draws a bar for each stage, and say so if kernels are compiled."""
    from tqdm import tqdm

    from ..kernels.compiler.jit import on_first_compilation

    bars: dict[str, tqdm] = {}

    def show(done: int, total: int, gap: float | None = None, lam: float | None = None) -> None:
        # Only gossip has a known length, so only its stage gets a full bar.
        stage, status = "Training", ""
        if lam is not None:
            stage, status = "Choosing λ: fit", f"λ = {lam:g}"
        elif gap is not None:
            stage = "Polishing: iteration"
            status = f"proven gap {gap:.1e}" if gap < math.inf else ""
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
        bars[stage].set_postfix_str(status, False)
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


def printable(text: str) -> str:
    """Spell out control characters, so that a name from a file can't steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)

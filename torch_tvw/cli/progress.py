"""What a person sees while `tvw train` or `tvw experiment` runs."""

import json
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from .summary import describe

if TYPE_CHECKING:
    from ..distributed.rendezvous import Rendezvous
    from ..topology.graph import Topology
    from ..training.coordinator import Show
    from ..training.options import TrainOptions


@dataclass(frozen=True)
class Console:
    """Progress goes to standard error, from one process a host. The summary is the output."""

    quiet: bool
    as_json: bool
    began: float

    def train(
        self, options: "TrainOptions", topology: "Topology", rendezvous: "Rendezvous | None"
    ) -> list[int]:
        """Train in view, and return the ranks that were seen to fail."""
        from ..training.run import train

        hidden = self.quiet or os.environ.get("LOCAL_RANK", "0") != "0"
        if options.resume and options.out and not hidden and not os.path.exists(options.out):
            print(f"There is no run in {options.out} to resume, so one begins.", file=sys.stderr)
        with progress(hidden, "step") as show:
            summary = train(options, topology, rendezvous, show, self.began)
        if summary is None:
            return []
        for warning in summary["warnings"]:
            print(f"tvw: warning: {warning}", file=sys.stderr)
        if self.as_json:
            print(json.dumps(summary, indent=2))
        elif not self.quiet:
            print(describe(summary))
        return [each["rank"] for each in summary["lost"] if each["failed"]]


@contextmanager
def progress(hidden: bool, unit: str) -> Iterator["Show"]:
    """Yield a function that draws a bar for each stage, and say so if kernels are compiled."""
    from tqdm import tqdm

    from ..linear.kernels.compiler import on_first_compilation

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

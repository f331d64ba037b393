"""The curves in TensorBoard: NCE, MSD, disagreement, objective and step size."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import DivergenceError
from ...events import EventFile
from ...gossip.crew import Crew
from ...schedule import step_size
from ..problem import Floats
from .folder import try_lock
from .plan import Plan

_SAMPLE_ROWS = 4096


class Curves:
    """Pools the nodes' figures. Of the ranks that share a disk, one writes; if it dies, another."""

    def __init__(self, folder: Path, plan: Plan, crew: Crew, first_step: int) -> None:
        self._folder, self._plan, self._crew = folder / "tensorboard", plan, crew
        self._last_step = first_step
        self._lock: int | None = None
        self._file: EventFile | None = None
        # The objective over all rows would cost as much as the training between two points.
        self._every = max(plan.rows // _SAMPLE_ROWS, 1)
        samples = [rows[:: self._every] for rows in plan.shards.rows]
        self._sample = plan.problem.subset(np.sort(np.concatenate(samples)))

    def log(self, step: int, averages: Floats, errors: Floats) -> None:
        """Add a point from this process's nodes' `averages` and summed squared `errors`."""
        plan, when = self._plan, f"at step {step:,}"
        centre = averages.mean(axis=0)
        note = {
            "nodes": len(averages),
            "errors": float(errors.sum()),
            "spread": _square(averages - centre),
        }
        parts = self._crew.gather(note, {"centre": centre}, when).values()
        nodes = sum(part.note["nodes"] for part in parts)
        mean = sum(part.note["nodes"] / nodes * part.arrays["centre"] for part in parts)
        spread = sum(
            part.note["spread"] + part.note["nodes"] * _square(part.arrays["centre"] - mean)
            for part in parts
        )
        if not np.isfinite(spread):
            raise DivergenceError(
                f"The weights stopped being finite by step {step:,}. Scale the features (--scale "
                "standard), or use a larger --lam or a smaller --radius."
            )
        models = np.asarray(mean)[None]
        mine = [float(self._sample.tally(models)[0, 0]), len(self._sample.targets)]
        loss, rows = np.sum([p.note for p in self._crew.gather(mine, when=when).values()], axis=0)

        ceiling = plan.settings.max_lr, plan.settings.max_lr_hold
        scalars = {
            "network/nce": sum(part.note["errors"] for part in parts) / (nodes * step),
            "network/disagreement": spread / nodes,
            "network/objective": loss / rows + plan.problem.penalties(models)[0],
            "network/lr": step_size(step, plan.problem.lam, *ceiling),
        }
        if plan.reference is not None:
            scalars["network/msd"] = spread / nodes + _square(mean - plan.reference)
        self._write(step, scalars)

    def close(self) -> None:
        """Let another process write here."""
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _write(self, step: int, scalars: dict[str, float]) -> None:
        if self._file is None:
            self._lock = try_lock(self._folder)
            if self._lock is not None:
                self._file = EventFile(self._folder, self._last_step)
        if self._file is not None:
            self._file.write(step, scalars)
        self._last_step = step


def _square(array: Any) -> float:
    flat = array.ravel(order="K")
    return float(np.einsum("i,i", flat, flat))

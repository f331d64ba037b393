"""The curves in TensorBoard: NCE, MSD, disagreement, objective, step size and gap."""

from contextlib import suppress
from typing import Any

import numpy as np
from filelock import Timeout

from .._support.events import EventFile
from .._support.store import runs
from ..distributed.partition import RanksLost
from ..errors import DivergenceError
from ..objective.problem import Floats, squared_norms
from ..schedule import step_size
from ..solvers.polish.solver import Polish
from .folder import lock
from .job import Job
from .objectives import sample_rows

_SAMPLE_ROWS = 4096
_BLOCK = 2**17  # Numbers of the nodes' models that are copied at a time.


class Curves:
    """Notes points, and pools them now and then, so that a slow network isn't waited for at each.

    Of the ranks that share a disk one writes, and if it dies, another.
    """

    def __init__(self, job: Job, first_step: int) -> None:
        self._folder, self._plan, self._reference = job.folder, job.plan, job.reference
        self._last_step = first_step
        self._lock = lock(job.folder, "curves")
        self._file: EventFile | None = None
        self._pending: list[tuple[int, Floats, float, float]] = []
        self._polished: list[tuple[int, dict[str, float]]] = []
        # The objective over all rows would cost as much as the training between two points.
        self._sample = job.plan.problem.subset(sample_rows(job.plan, _SAMPLE_ROWS))

    @np.errstate(all="ignore")  # `flush` reports an overflow, with its cure.
    def note(self, step: int, averages: Floats, errors: Floats) -> None:
        """Keep a point, from this process's nodes' `averages` and summed squared `errors`."""
        centre = averages.mean(axis=0)
        stacks = runs(len(averages), max(_BLOCK // centre.size, 1))
        spread = sum(squared_norms(averages[stack] - centre).sum() for stack in stacks)
        self._pending.append((step, centre, spread, errors.sum()))

    def note_polish(self, step: int, polish: Polish) -> None:
        """Keep a point of the polish, which all ranks know alike."""
        curves = {"objective": polish.value, "gap": polish.gap}
        if self._reference is not None:
            curves["msd"] = squared_norms(polish.model[None] - self._reference)[0]
        self._polished.append((step, {k: v for k, v in curves.items() if np.isfinite(v)}))

    def flush(self) -> None:
        """Write the points kept so far. All ranks must call this together."""
        while self._pending:
            with suppress(RanksLost):  # The survivors then pool their own.
                self._pool_and_write()
                self._pending = []
        for step, curves in self._polished:
            self._write(step, curves)
        self._polished = []

    @np.errstate(all="ignore")
    def _pool_and_write(self) -> None:
        plan, partition = self._plan, self._plan.partition
        steps, centres, spread, errors = map(np.array, zip(*self._pending, strict=True))
        own, nodes = len(partition.nodes), len(partition.live_nodes())
        when = f"after step {steps[-1]:,}"
        means = partition.all_reduce(own / nodes * centres.ravel(), when).reshape(centres.shape)
        spread += own * squared_norms(centres - means)
        rows = np.full(len(steps), len(self._sample.targets))
        mine = np.concatenate([spread, errors, self._sample.loss_sums(means), rows])
        spread, errors, losses, rows = partition.all_reduce(mine, when).reshape(4, -1)
        if not np.isfinite(spread).all():
            step = steps[np.isfinite(spread).argmin()]
            raise DivergenceError(
                f"The weights stopped being finite by step {step:,}. Scale the features (--scale "
                "standard), or use a larger --lam or a smaller --radius."
            )

        schedule = plan.problem.lam, plan.settings.max_lr, plan.settings.max_lr_hold
        curves: dict[str, Any] = {
            "nce": errors / (nodes * steps),
            "disagreement": spread / nodes,
            "objective": losses / rows + plan.problem.penalties(means),
            "lr": [step_size(int(step), *schedule) for step in steps],
        }
        if self._reference is not None:
            curves["msd"] = spread / nodes + squared_norms(means - self._reference)
        for k, step in enumerate(steps.tolist()):
            self._write(step, {name: curve[k] for name, curve in curves.items()})

    def close(self) -> None:
        """Let another process write here."""
        self._lock.release()

    def _write(self, step: int, scalars: dict[str, float]) -> None:
        if self._file is None:
            with suppress(Timeout):
                self._lock.acquire(blocking=False)
                self._file = EventFile(self._folder / "tensorboard", self._last_step)
        if self._file is not None:
            self._file.write(step, {f"network/{k}": float(v) for k, v in scalars.items()})
        self._last_step = step

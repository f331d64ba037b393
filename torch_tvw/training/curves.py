"""The curves in TensorBoard: NCE, MSD, disagreement, objective, step size and gap."""

from contextlib import suppress

import numpy as np
from filelock import Timeout

from .._support.allocator import chunks
from .._support.events import EventFile
from .._support.matrices import Floats
from ..distributed.communicator import Purpose
from ..errors import DivergenceError
from ..objective.penalty import squared_norms
from ..schedule import step_size
from ..solvers.polish.solver import Polish
from ..solvers.solve import Callback, Engine
from .callbacks import next_multiple
from .folder import lock
from .job import Job

_SAMPLE_ROWS = 4096
_BLOCK = 2**17  # Numbers of the nodes' models that are copied at a time.
_MAX_POINTS, _MIN_POINTS = 40, 4
_POINT_COST = 20  # In steps on rows as long as the model.


class Curves(Callback):
    """Keeps points, and pools them at a `flush`, so that a slow network isn't waited for at each.

    Of the ranks that share a disk one writes, and if it dies, another.
    """

    def __init__(self, job: Job, first_step: int) -> None:
        self._job, plan = job, job.plan
        self._last_step, self._gossip_steps = first_step, 0
        self._lock = lock(job.folder, "curves")
        self._file: EventFile | None = None
        self._pending: list[tuple[int, Floats, float, float]] = []
        self._polished: list[tuple[int, dict[str, float]]] = []
        # The objective over all rows would cost as much as the training between two points.
        self._sample = plan.sample(_SAMPLE_ROWS)
        # On wide sparse data, a point costs as much as thousands of steps.
        affordable = int(plan.steps() * plan.numbers_a_step / plan.problem.shape[1] / _POINT_COST)
        self._every = -(-plan.steps() // min(max(affordable, _MIN_POINTS), _MAX_POINTS))

    def next_step(self, done: int, steps: int) -> int:
        return next_multiple(done, self._every)

    @np.errstate(all="ignore")  # `flush` reports an overflow, with its cure.
    def on_step(self, engine: Engine, steps: int) -> None:
        if engine.done % self._every and engine.done < steps:
            return
        averages = engine.averages()
        centre = averages.mean(axis=0)
        stacks = chunks(len(averages), max(_BLOCK // centre.size, 1))
        spread = sum(squared_norms(averages[stack] - centre).sum() for stack in stacks)
        self._pending.append((engine.done, centre, spread, engine.errors().sum()))

    def on_gossip_end(self, engine: Engine) -> None:
        self._gossip_steps = engine.done

    def on_iteration(self, polish: Polish, is_last: bool) -> None:
        curves = {"objective": polish.certificate.value, "gap": polish.certificate.gap}
        if self._job.reference is not None:
            curves["msd"] = squared_norms(polish.model[None] - self._job.reference)[0]
        step = self._gossip_steps + 1 + polish.iterations
        self._polished.append((step, {k: v for k, v in curves.items() if np.isfinite(v)}))

    def flush(self) -> None:
        """Write the points kept so far. All ranks must call this together."""
        if self._pending:
            self._job.communicator.retry(self._pool_and_write)
        for step, curves in self._polished:
            self._write(step, curves)
        self._pending, self._polished = [], []

    @np.errstate(all="ignore")
    def _pool_and_write(self) -> None:
        plan, communicator = self._job.plan, self._job.communicator
        steps, centres, spread, errors = map(np.array, zip(*self._pending, strict=True))
        own, nodes = len(plan.partition.nodes), len(plan.partition.live_nodes())
        means = communicator.sum(own / nodes * centres, Purpose.CURVES)
        spread += own * squared_norms(centres - means)
        rows = np.full(len(steps), len(self._sample.rows))
        mine = np.array([spread, errors, self._sample.loss_sums(means), rows])
        spread, errors, losses, rows = communicator.sum(mine, Purpose.CURVES)
        if not np.isfinite(spread).all():
            step = steps[np.isfinite(spread).argmin()]
            raise DivergenceError(
                f"The weights stopped being finite by step {step:,}. Scale the features (--scale "
                "standard), or use a larger --lam or a smaller --radius."
            )

        schedule = plan.problem.penalty.lam, plan.settings.max_lr, plan.settings.max_lr_hold
        curves = {
            "nce": errors / (nodes * steps),
            "disagreement": spread / nodes,
            "objective": losses / rows + plan.problem.penalty.values(means),
            "lr": np.array([step_size(int(step), *schedule) for step in steps]),
        }
        if self._job.reference is not None:
            curves["msd"] = spread / nodes + squared_norms(means - self._job.reference)
        for k, step in enumerate(steps.tolist()):
            self._write(step, {name: curve[k] for name, curve in curves.items()})

    def close(self) -> None:
        """Let another process write here."""
        self._lock.release()

    def _write(self, step: int, scalars: dict[str, float]) -> None:
        if self._file is None:
            with suppress(Timeout):
                self._lock.acquire(blocking=False)
                self._file = EventFile(self._job.folder / "tensorboard", self._last_step)
        if self._file is not None:
            self._file.write(step, {f"network/{k}": float(v) for k, v in scalars.items()})
        self._last_step = step

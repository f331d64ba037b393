"""`--lam auto` in a run: progress, and a Ctrl-C that stops all ranks at the same sum."""

from functools import partial

import numpy as np

from .._support.signals import Interrupted, Interrupts, voted_signal
from ..objective.problem import Floats
from ..solvers.cross_validation import LamPath, choose_lam
from ..solvers.plan import Plan
from ..solvers.solve import Watcher
from .coordinator import Show
from .job import Job


def search_lam(job: Job, interrupts: Interrupts, show: Show) -> LamPath:
    """Return the path that chooses λ. All ranks must call this together."""
    job.allow_losses()
    watch = partial(_Interruptible, interrupts=interrupts)
    return choose_lam(job.plan, watch, lambda fits, lam: show(fits, 0, lam=lam))


class _Interruptible(Watcher):
    """Lets each rank's signal ride on the sums."""

    def __init__(self, plan: Plan, interrupts: Interrupts) -> None:
        super().__init__(plan)
        self._interrupts = interrupts

    def all_reduce(self, vector: Floats) -> Floats:
        votes = self._interrupts.votes()
        sums = self.plan.partition.all_reduce(np.append(vector, votes), "while choosing λ")
        if stop := voted_signal(sums[len(vector) :]):
            raise Interrupted(stop, "Stopped while choosing λ.")
        return sums[: len(vector)]

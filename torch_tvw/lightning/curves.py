"""The polish's curves, for a Trainer's loggers."""

import math

from ..solvers.polish.solver import Polish
from ..solvers.solve import Callback
from .patches import Trainer


class Curves(Callback):
    """Logs the gap and the objective at each iteration, as steps that follow those of training."""

    def __init__(self, trainer: Trainer) -> None:
        self._loggers, self._step = trainer.loggers, trainer.global_step
        self.objective = math.nan

    def on_iteration(self, polish: Polish, is_last: bool) -> None:
        self.objective = float(polish.certificate.value)
        self.log({"network/gap": polish.certificate.gap, "network/objective": self.objective})

    def log(self, values: dict[str, float]) -> None:
        """Add a point to each curve. There is no finite gap until the first lower bound."""
        finite = {name: float(value) for name, value in values.items() if math.isfinite(value)}
        for logger in self._loggers:
            logger.log_metrics(finite, step=self._step)
        self._step += 1

"""One process's part in a run."""

from dataclasses import dataclass
from pathlib import Path

from ..linear.plan import Plan
from .inputs import Inputs
from .options import TrainOptions


@dataclass(frozen=True)
class Job:
    """What the user asked for, where it goes, what was read, and how it is trained on."""

    options: TrainOptions
    folder: Path
    inputs: Inputs
    plan: Plan

"""The options of a run. This module is cheap to import, for `tvw train --help`."""

import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass, fields
from typing import Any

from .._support.choices import (
    ENGINES,
    MODES,
    PEER_LOSS_POLICIES,
    SPLITS,
    TOPOLOGIES,
)
from .._support.memory import parse_size
from ..data.options import ReadOptions, Recipe
from ..errors import (
    InputError,
    require_choice,
    require_count,
    require_nonnegative,
    require_positive,
)
from ..objective.losses import LOSSES, loss_name, make_loss
from ..solvers.options import FitOptions

LISTS = ("ignore", "categorical", "numeric", "text", "missing")
# These say where a run writes and how it was started, so config.yaml leaves them out.
_PER_INVOCATION = ("out", "overwrite", "resume", "loss_given")
# Hosts may keep files in different places. What the files hold is compared instead.
_PATHS = ("data", "test", "topology", "reference")
# These leave the way to the model as it is, so they may change when a run is resumed.
_HARMLESS = ("checkpoint_every", "timeout", "tol", "max_iter", "memory", "cache")
# Each host may have its own.
_PER_HOST = ("out", "loss_given", "memory", "cache")
# A checkpoint compares these by the values that they came to, whether given or chosen.
_CHOSEN = ("epochs", "gossip_every", "nodes", "processes", "penalize_bias")
_LIGHTNING_BATCH = 256


@dataclass(frozen=True, kw_only=True)
class TrainOptions(FitOptions):
    """One field for each option of `tvw train`. None leaves the choice to the run."""

    data: str
    test: str | None = None
    holdout: float | None = None
    target: str | None = None
    positive: str | None = None
    weight: str | None = None
    exposure: str | None = None
    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    sheet: str | None = None
    ignore: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    loss: str = "hinge"
    loss_given: bool = True  # Not an option. If False, labels that look like amounts are refused.
    lam: float | str = 1e-4  # Or "auto".
    scale: str = "auto"
    nodes: int | None = None
    processes: int | None = None
    topology: str = "ring"
    engine: str = "compiled"
    batch_size: int | None = None
    accelerator: str = "cpu"
    reference: str | None = None
    checkpoint_every: int | None = None
    resume: bool = False
    timeout: float = 300.0
    on_peer_loss: str = "raise"
    out: str | None = None
    overwrite: bool = False
    memory: str | None = None
    cache: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "loss", loss_name(self.loss))
        for name in LISTS:
            object.__setattr__(self, name, tuple(getattr(self, name)))
        object.__setattr__(self, "tol", _parse_tol(self.tol))
        object.__setattr__(self, "lam", _parse_lam(self.lam))
        if self.memory is not None:
            object.__setattr__(self, "memory", str(self.memory))
            parse_size("--memory", str(self.memory))
        self._check_each()
        for conflict in self._conflicts():
            raise InputError(conflict)

    def _check_each(self) -> None:
        counts = ("nodes", "processes", "epochs", "gossip_every", "batch_size", "checkpoint_every")
        choices = {"mode": MODES, "split": SPLITS, "engine": ENGINES}
        choices |= {"on_peer_loss": PEER_LOSS_POLICIES, "class_weight": ("balanced",)}
        choices |= {"accelerator": ("cpu", "gpu", "cuda", "auto")}
        for name, value in asdict(self).items():
            if value is None:
                continue
            if name in (*counts, "max_iter") and require_count(flag(name), value) >= 2**31:
                raise InputError(f"{flag(name)} must be below 2³¹, not {value}.")
            if name in ("radius", "timeout"):
                require_positive(flag(name), value)
            elif name in choices:
                require_choice(flag(name), value, choices[name])
        if require_count("--seed", self.seed, 0) >= 2**63:
            raise InputError(f"--seed must be below 2⁶³, not {self.seed}.")
        require_nonnegative("--l1", self.l1)
        if self.holdout is not None and not 0 < self.holdout < 1:
            raise InputError(
                f"--holdout must be a share between 0 and 1, such as 0.2, not {self.holdout:g}."
            )
        if self.timeout > 1e6:
            raise InputError(f"--timeout is at most 1,000,000 seconds, not {self.timeout:g}.")

    def _conflicts(self) -> Iterator[str]:
        compiled, loss = self.engine == "compiled", make_loss(self.loss)
        if self.resume and self.overwrite:
            yield "--resume goes on with a run and --overwrite replaces it. Give one of them."
        if self.holdout is not None and self.test is not None:
            yield "--holdout and --test both give the rows to score the model on. Give one of them."
        if self.lam == "auto" and self.radius is not None:
            yield "--lam auto tries models that keep to no ball. Leave out --radius, or give a λ."
        if self.paper and self.gossip_every not in (None, 1):
            yield "--paper gossips at every step. Leave out --paper or --gossip-every."
        if self.exposure is not None and (loss.dispersed or not loss.log_link):
            yield "--exposure is for counts. Add --loss poisson, or give the column to --weight."
        if self.lam == 0 or not loss.bounded:
            cause = "--lam 0" if loss.bounded else f"--loss {self.loss}"
            if self.tol == "none":
                yield f"Only the polish fits {cause}. Leave out --tol none."
            for name in ("epochs", "gossip_every", "paper", "radius"):
                if getattr(self, name):
                    yield f"The polish fits {cause} without any gossip. Leave out {flag(name)}."
        if self.penalize_bias is False and (self.tol == "none" or self.paper or self.radius):
            yield (
                "Only the polish frees the bias. Leave out --penalize-bias no, or --tol none, "
                "--paper and --radius."
            )
        if self.radius is not None and self.target_gap is not None:
            yield "The polish does not keep to a ball. Leave out --radius, or --tol and --l1."
        if self.l1 > 0 and (self.tol == "none" or self.paper):
            yield "Only the polish minimizes --l1. Leave out --l1, or --tol none and --paper."
        if compiled and self.batch_size not in (None, 1):
            yield "The compiled engine takes one row a step. For batches, add --engine lightning."
        if compiled and self.accelerator not in ("cpu", "auto"):
            yield "The compiled engine runs on the CPU. For a GPU, add --engine lightning."
        if not compiled and self.on_peer_loss == "continue":
            yield "--on-peer-loss continue needs the compiled engine. Leave out --engine lightning."
        if self.regression and self.class_weight is not None:
            yield f"--loss {self.loss} is regression, which has no classes for --class-weight."
        if self.private and self.split != "shuffle":
            yield "--split is for one file, but with {node} each node has its own. Leave it out."

    @property
    def rows_a_step(self) -> int:
        return self.batch_size or (_LIGHTNING_BATCH if self.engine == "lightning" else 1)

    @property
    def regression(self) -> bool:
        """Whether the labels are amounts."""
        return LOSSES[self.loss].regression

    @property
    def private(self) -> bool:
        """Whether each node reads a file of its own."""
        return "{node}" in self.data

    @property
    def reading(self) -> ReadOptions:
        """How the files are read."""
        return ReadOptions(**{each.name: getattr(self, each.name) for each in fields(ReadOptions)})

    @property
    def recipe(self) -> Recipe:
        """How a table becomes features and targets."""
        same = ["target", "positive", "scale", "ignore", "categorical", "numeric", "text"]
        same += ["weight", "exposure", "loss", "loss_given", "regression"]
        return Recipe(**{name: getattr(self, name) for name in same}, plain=self.lam == 0)

    def config(self) -> dict[str, Any]:
        """Return what repeats the run from any folder."""
        config = {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in asdict(self).items()
            if name not in _PER_INVOCATION and value not in (None, ())
        }
        for name in (*_PATHS, "cache"):
            path = config.get(name)
            named = path in TOPOLOGIES if name == "topology" else str(path).startswith("sample:")
            if path is not None and not named:
                config[name] = os.path.abspath(str(path))
        return {"data": config["data"]} | config

    def shared(self) -> dict[str, Any]:
        """Return, by flag, what all ranks must be started with."""
        given = {name: value for name, value in asdict(self).items() if name not in _PER_HOST}
        given |= {name: given[name] is not None for name in _PATHS} | {"data": self.private}
        return {flag(name): value for name, value in given.items()}

    def binding(self) -> dict[str, Any]:
        """Return, by flag, what a resumed run must keep."""
        free = (*_PER_INVOCATION, *_PATHS, *_HARMLESS, *_CHOSEN)
        config = self.config()
        return {flag(f.name): config.get(f.name) for f in fields(self) if f.name not in free}


def _parse_lam(lam: float | str) -> float | str:
    if str(lam).lower() == "auto":
        return "auto"
    try:
        number = float(lam)
    except ValueError:
        raise InputError(
            f"--lam must be a number, not {lam}. To have it chosen, give --lam auto."
        ) from None
    return abs(require_nonnegative("--lam", number))


def _parse_tol(tol: float | str | None) -> float | str | None:
    if tol is None or str(tol).lower() == "none":
        return tol and "none"
    try:
        return require_positive("--tol", float(tol))
    except ValueError:
        raise InputError(
            f"--tol must be a gap above 0, such as 1e-3, or none, not {tol}."
        ) from None


def flag(name: str) -> str:
    """Return a field's name as the command line spells it."""
    return "--" + name.replace("_", "-")

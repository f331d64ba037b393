"""The optimizer: a projected subgradient step of size 2/(λ(t+1))."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Collection
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from ._support.divergence import DivergenceWatch, OvershootWatch
from ._support.optimizers import has_constant_scheduler, is_state_probe
from ._support.state_dicts import require_format, saved_step
from ._support.tensors import is_trainable
from .descent import EAGER, Group, announce_step_size, descend, descend_preconditioned, ends_window
from .errors import InputError, require_count, require_positive
from .preconditioner import Preconditioner, StepMatrix, checksum, decode
from .projections import BindingWatch, L2Ball, Projection, project_in_place

# Format 2 adds lazy steps, and 3 a horizon and a preconditioner. A state has the least that it can.
FORMAT = 3
_NEW_IN_FORMAT_3 = {"horizon": None, "preconditioner": None}
_SAVED_OPTIONS = ("lam", "max_lr", "max_lr_hold", "penalize", "lazy_steps", "horizon")
_NOT_SAVED = ("projection", "initial_lr", "damping")

_STEPS_BETWEEN_FINITE_CHECKS = 32
_Constructor = TypeVar("_Constructor", bound=Callable[..., None])


def _refuse_foreign(options: Collection[str]) -> None:
    if "lr" in options:
        raise InputError("TVW takes no lr, as step t has the size 2/(lam·(t+1)). Set max_lr.")
    if "weight_decay" in options:
        raise InputError("TVW takes no weight_decay. Set lam.")


def _refusing_foreign(constructor: _Constructor) -> _Constructor:
    """Answer the options of other optimizers with ours, and leave the signature as it is."""

    @wraps(constructor)
    def checking(*args: Any, **options: Any) -> None:
        _refuse_foreign(options)
        constructor(*args, **options)

    return cast(_Constructor, checking)


class TVW(Optimizer):
    """Projected subgradient descent for a loss plus λ/2 · ‖w‖².

    Step t, counted from 1, is::

        μ = min(2 / (λ(t+1)), max_lr · min(1, √(max_lr_hold / t)))
        w ← Π(w − μ (∇ℓ(w) + λw))

    Without `max_lr` the first step has μλ = 1, so it erases a warm start. Every option can be set
    per parameter group. `group["lr"]` shows the size of the next step, and is not for setting.
    If steps with neither a ceiling nor a projection prove far too long, it warns once.

    Args:
        params: The parameters, or groups of them.
        lam: λ, the strength of the penalty, which also sets the step size.
        projection: Π, any function from a flat tensor to a flat tensor. It is given all
            trainable parameters of a group as one vector.
        max_lr: A ceiling on the step size.
        max_lr_hold: The step from which the ceiling falls as 1/√t.
        penalize: False for a loss that already holds the penalty.
        lazy_steps: With k, the penalty of k steps is applied at the first of them, and Π after
            the last. The steps between touch only what a sparse gradient holds.
        preconditioner: From `suggest_settings`, for a group that trains one linear layer. It
            lowers the ceiling along the steepest directions, so that `max_lr` can be far higher.
        horizon: The step at which the t in μ stops growing, for a stream that drifts.

    >>> w = torch.zeros(1, requires_grad=True)
    >>> optimizer = TVW([w], lam=2.0)
    >>> for _ in range(100):
    ...     optimizer.zero_grad()
    ...     (w - 3).square().sum().backward()
    ...     optimizer.step()
    >>> round(w.item(), 3)  # minimizes (w − 3)² + w²
    1.5
    """

    # The seam for gossip: consensus and drift correction both move the weights at this point.
    _before_projection: Callable[[], None] | None = None
    _overshoot: OvershootWatch | None = None
    _has_constant_scheduler = False

    @_refusing_foreign
    def __init__(
        self,
        params: ParamsT,
        lam: float,
        *,
        projection: Projection | None = None,
        max_lr: float | None = None,
        max_lr_hold: float | None = None,
        penalize: bool = True,
        lazy_steps: int = 1,
        preconditioner: Preconditioner | None = None,
        horizon: int | None = None,
    ) -> None:
        defaults = {
            "lam": lam,
            "projection": projection,
            "max_lr": max_lr,
            "max_lr_hold": max_lr_hold,
            "penalize": penalize,
            "lazy_steps": lazy_steps,
            "preconditioner": preconditioner,
            "horizon": horizon,
        }
        super().__init__(params, _checked(defaults))
        self._reset_unsaved()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for options in (self.defaults, *self.param_groups):
            options.update({"lazy_steps": 1} | _NEW_IN_FORMAT_3 | options)
        for group in self.param_groups:
            group.update(EAGER | group)
        self._reset_unsaved()

    def _reset_unsaved(self) -> None:
        """Make anew what no state holds. Both dictionaries go by the number of a group."""
        self._watch = DivergenceWatch()
        self._binding: defaultdict[int, BindingWatch] = defaultdict(BindingWatch)
        self._matrices: dict[int, StepMatrix] = {}
        for index, group in enumerate(self.param_groups):
            if group["preconditioner"] is not None:
                self._step_matrix(index)  # Now, as a copy to a GPU would make a step wait.

    @property
    def _steps_taken(self) -> int:
        return self.param_groups[0]["step"] if self.param_groups else 0

    def add_param_group(self, param_group: Group) -> None:
        """Add a group with options of its own. It joins at the present t.

        >>> optimizer = TVW([torch.zeros(3, requires_grad=True)], lam=0.1)
        >>> optimizer.add_param_group({"params": [torch.zeros(1, requires_grad=True)], "lam": 0.5})
        >>> [group["lr"] for group in optimizer.param_groups]
        [10.0, 2.0]
        """
        _refuse_foreign(param_group)
        param_group.update(EAGER | _checked(self.defaults | param_group), step=self._steps_taken)
        _refuse_unsound(param_group)
        announce_step_size(param_group)
        super().add_param_group(param_group)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Descend and project, and return the closure's loss."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        groups = self.param_groups
        for group in groups:
            if "initial_lr" in group or group["lr"] != group["announced_lr"]:
                if is_state_probe(self):
                    return loss
                self._refuse_scheduler(group)
        with torch.set_grad_enabled(False):
            weights = [
                descend(group) if group["preconditioner"] is None else self._precondition(index)
                for index, group in enumerate(groups)
            ]
            if self._before_projection is not None:
                self._before_projection()
            window = 1
            for group, trainable in zip(groups, weights, strict=True):
                if group["projection"] is not None and trainable and ends_window(group):
                    project_in_place(group["projection"], trainable)
                group["step"] += 1
                announce_step_size(group)
                if group["lazy_steps"] > window:
                    window = group["lazy_steps"]
        # A look reads every weight, so it waits for the end of a window.
        step = groups[0]["step"]
        if step == 1 or (step % window == 0 and step % _STEPS_BETWEEN_FINITE_CHECKS < window):
            self._look(weights, step)
        return loss

    def state_dict(self) -> dict[str, Any]:
        """Return the step count and the options. Projections are code, and are left out."""
        state = super().state_dict()
        for group in state["param_groups"]:
            del group["projection"]
            group.pop("damping", None)
            if group.pop("initial_lr", None) is not None:
                announce_step_size(group)
            # torch.distributed.checkpoint fails on any entry that an older file lacks.
            if group["lazy_steps"] == 1 and group["step"] >= group["window_end"]:
                for name in EAGER:
                    del group[name]
            for name in _NEW_IN_FORMAT_3:
                if group[name] is None:
                    del group[name]
        names = set().union(*state["param_groups"])
        older = 2 if "lazy_steps" in names else 1
        return state | {"format": FORMAT if names & _NEW_IN_FORMAT_3.keys() else older}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from a saved step count and options, with this optimizer's projections."""
        for group in state_dict.get("param_groups") or [{}]:
            saved_step(group, "TVW")
        # Tools that rebuild an optimizer's state keep only its "state" and "param_groups".
        require_format({"format": FORMAT} | state_dict, "TVW", FORMAT)
        given_groups = self.param_groups
        super().load_state_dict(state_dict)
        for group, given in zip(self.param_groups, given_groups, strict=True):
            group.update({key: given[key] for key in _NOT_SAVED if key in given})
            _refuse_unsound(group)
            _warn_of_ignored_options(given, group)
        self._overshoot = None

    def _go_on_from(self, step: int) -> None:
        """Take over from an optimizer that has taken `step` steps."""
        for group in self.param_groups:
            group["step"] = step
            announce_step_size(group)

    def _step_matrix(self, index: int) -> StepMatrix | None:
        """Return a preconditioned group's M, unless it has nothing to train."""
        group, matrix = self.param_groups[index], self._matrices.get(index)
        trainable = [*filter(is_trainable, group["params"])]
        if not trainable:
            return None
        if matrix is None or not matrix.fits(group["preconditioner"], trainable):
            matrix = self._matrices[index] = StepMatrix(group["preconditioner"], trainable)
        return matrix

    def _precondition(self, index: int) -> list[Tensor]:
        _refuse_unsound(group := self.param_groups[index])  # Its options may have been set since.
        matrix = self._step_matrix(index)
        return [] if matrix is None else descend_preconditioned(group, matrix)

    def _look(self, weights: list[list[Tensor]], step: int) -> None:
        """Look for divergence, a ball that binds, and early on for steps that are far too long."""
        if step > 1:
            self._watch.look([each for trainable in weights for each in trainable], step)
            for index, group in enumerate(self.param_groups):
                if group["preconditioner"] and group["projection"] and weights[index]:
                    self._binding[index].look(weights[index], group["projection"])
            if self._overshoot is None:
                return
        for group, trainable in zip(self.param_groups, weights, strict=True):
            if trainable and group["max_lr"] is None and group["projection"] is None:
                if self._overshoot is None:
                    self._overshoot = OvershootWatch(trainable, group["lam"])
                elif self._overshoot.look(trainable):
                    self._overshoot = None
                return

    def _refuse_scheduler(self, group: Group) -> None:
        """Let only a constant schedule pass, for trainers that insist on having one."""
        if "initial_lr" in group and not self._has_constant_scheduler:
            self._has_constant_scheduler = has_constant_scheduler(self)
        unchanged = group["lr"] in (group["announced_lr"], group.get("initial_lr"))
        if not (self._has_constant_scheduler and unchanged):
            raise InputError(
                'TVW sets its own step size, so a scheduler or a change to group["lr"] would have '
                "no effect. Remove it, and shape the steps with max_lr and max_lr_hold. Under "
                'Hugging Face\'s Trainer, set lr_scheduler_type="constant".'
            )


def saved_options(group: Group) -> dict[str, object]:
    """Return a group's options that a state holds, short enough to compare and to print."""
    options = {name: group[name] for name in _SAVED_OPTIONS}
    return options | {
        "preconditioner": group["preconditioner"] and checksum(group["preconditioner"])
    }


def _warn_of_ignored_options(given_group: Group, saved_group: Group) -> None:
    given, saved = saved_options(given_group), saved_options(saved_group)
    for name in given:
        if given[name] is not None and given[name] != saved[name]:
            warnings.warn(
                f"TVW was given {name}={given[name]}, but goes on with the saved {name}="
                f"{saved[name]}. To change it, set it in optimizer.param_groups after loading, "
                "which under Lightning is in on_train_start.",
                stacklevel=3,
            )


def _checked(options: Group) -> Group:
    """Return the options, with plain Python numbers."""
    checked: Group = {"lam": require_positive("lam", options["lam"])}
    for name in ("max_lr", "max_lr_hold"):
        checked[name] = None if options[name] is None else require_positive(name, options[name])
    horizon = options["horizon"]
    checked["horizon"] = None if horizon is None else require_count("horizon", horizon)
    checked["lazy_steps"] = require_count("lazy_steps", options["lazy_steps"])
    checked["penalize"] = bool(options["penalize"])
    if (preconditioner := options["preconditioner"]) is not None:
        decode(preconditioner)
    projection = options["projection"]
    if projection is not None and (isinstance(projection, type) or not callable(projection)):
        raise InputError(
            f"projection must be a function of a flat tensor, such as L2Ball(10.0), "
            f"not {projection!r}."
        )
    return checked | {"projection": projection, "preconditioner": preconditioner}


def _refuse_unsound(group: Group) -> None:
    """Refuse options that don't go together."""
    window, projection = group["lazy_steps"], group["projection"]
    if window > (group["horizon"] or window):
        raise InputError(
            f"horizon is {group['horizon']}, so the penalty of lazy_steps={window} steps would "
            "erase the weights at once. Make horizon at least lazy_steps."
        )
    if group["preconditioner"] is None:
        return
    if group["max_lr"] is None:
        raise InputError(
            "A preconditioner scales max_lr, which is not set. Pass the whole result of "
            "suggest_settings, as in TVW(parameters, lam, **settings)."
        )
    if window > 1:
        raise InputError(
            "A preconditioner changes every weight at each step, so it can't work with lazy_steps. "
            "Leave one of the two out."
        )
    if projection is not None and type(projection) is not L2Ball:
        raise InputError(
            f"After a preconditioned step, the projection {projection!r} would lead to the wrong "
            "optimum. Use an L2Ball that holds the optimum, or leave the preconditioner out."
        )

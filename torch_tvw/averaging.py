"""The time-weighted average of a model's iterates, which is what a node predicts with."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from ._support.divergence import require_finite
from ._support.state_dicts import require_format, saved_step
from ._support.tensors import at_least_float32, is_trainable
from .errors import InputError, require_count

# Format 2 adds the window of `every`, and 3 the horizon. A state has the least that it can.
FORMAT = 3


class TimeWeightedAverage:
    """The average w̄ = 2/(T(T+1)) · Σ t·w_t of a model's trainable parameters.

    Make it after the hook is registered, because it takes the present weights for w₁. It is kept
    in float32 or wider. Buffers are left as they are, and so is a parameter while it is frozen
    or lazy.

    With `every=k`, only each k-th iterate is taken, with the weight of all k. Reading the average
    gives the steps since then to the present iterate, and changes nothing for later.

    With `horizon=h`, the t in the update stops growing at h, for a stream that drifts. The average
    then forgets an iterate in about h/2 steps. If it is not given, a loaded state's is taken.

    >>> model = nn.Linear(1, 1, bias=False)
    >>> _ = nn.init.zeros_(model.weight)
    >>> average = TimeWeightedAverage(model)
    >>> _ = nn.init.constant_(model.weight, 3.0)
    >>> average.update()
    >>> with average.applied():
    ...     model.weight.item()  # (1·0 + 2·3) / 3
    2.0
    """

    def __init__(self, model: nn.Module, *, every: int = 1, horizon: int | None = None) -> None:
        if not isinstance(model, nn.Module):
            raise InputError(
                f"TimeWeightedAverage takes the model, not a {type(model).__name__}. "
                "Hold bare tensors in a torch.nn.ParameterList."
            )
        self._named: dict[str, Tensor] = dict(model.named_parameters())
        self._every = require_count("every", every)
        self._horizon = None if horizon is None else require_count("horizon", horizon)
        self._steps_taken = self._window_start = 0
        self._is_applied = False
        self._reading: dict[str, Tensor] | None = None
        self._follow({})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_horizon": None} | state)
        if "_kept" not in state:  # A pickle of version 1 has no window.
            del vars(self)["_averages"]
            self._every, self._window_start = 1, self._steps_taken
            self._follow(vars(self).pop("_by_name"))

    def update(self) -> None:
        """Take in the new iterate: w̄ ← t/(t+2) · w̄ + 2/(t+2) · w. Call it after each step."""
        if self._is_applied:
            raise InputError(
                "update() was called inside applied(), where the model holds the average and not "
                "the iterate. Train outside the with block."
            )
        if self._frozen and any(map(is_trainable, self._frozen)):
            self._follow(self._kept)
        self._steps_taken += 1
        self._reading = None
        if self._steps_taken % self._every == 0:
            self._take_in(self._kept_list)
            self._window_start = self._steps_taken

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Put the average in the model. The iterate comes back exactly, also after an exception."""
        require_finite(self._averages, self._steps_taken)
        if not self._steps_taken and not self._holds_the_iterate():
            warnings.warn(
                "The weights have changed, but update() was never called, so the average starts "
                "again from the present weights. Call update() after each step.",
                stacklevel=3,
            )
            self._follow({})
        with self._applied_unchecked():
            yield

    def state_dict(self) -> dict[str, Any]:
        """Return the number of updates and a copy of the averages, by parameter name."""
        averages = {name: average.clone() for name, average in self._by_name.items()}
        state = {"format": 1, "step": self._steps_taken, "averages": averages}
        if self._every > 1 or self._window_start < self._steps_taken:
            kept = {name: average.clone() for name, average in self._kept.items()}
            state |= {"format": 2, "window_start": self._window_start, "before_window": kept}
        if self._horizon is not None:
            state |= {"format": FORMAT, "horizon": self._horizon}
        return state

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Go on from a saved average."""
        step = saved_step(state_dict, "TimeWeightedAverage")
        require_format(state_dict, "TimeWeightedAverage", FORMAT)
        for name, average in state_dict["averages"].items():
            own = self._named.get(name)
            if own is None or is_lazy(own) or own.shape != average.shape:
                raise InputError(
                    f"The saved average holds {name!r} of shape {tuple(average.shape)}, and the "
                    "model has no such parameter. Build the model as it was when it was saved, "
                    "and if it is lazy, load its state first."
                )
        self._steps_taken, self._window_start = step, state_dict.get("window_start", step)
        self._horizon = self._horizon or state_dict.get("horizon")
        averages = state_dict["averages"]
        kept = state_dict.get("before_window", averages)
        self._follow({name: kept[name] for name in averages}, averages)

    @property
    def _averages(self) -> list[Tensor]:
        return list(self._by_name.values())

    @property
    def _by_name(self) -> dict[str, Tensor]:
        """The averages, with an unfinished window counted.

        That reading is kept until the next update, as the model may meanwhile hold other weights.
        """
        if self._window_start == self._steps_taken:
            return self._kept
        if self._reading is None:
            with torch.inference_mode(False):
                self._reading = {name: each.clone() for name, each in self._kept.items()}
                self._take_in(list(self._reading.values()))
        return self._reading

    def _take_in(self, averages: list[Tensor]) -> None:
        """Give the present iterate the weight of all steps since the window's start."""
        if not averages:
            return
        share = _share(self._window_start, self._steps_taken, self._horizon)
        with torch.no_grad():
            iterates = self._iterates
            if self._needs_widening:
                iterates = [each.to(at_least_float32(each.dtype)) for each in iterates]
            torch._foreach_lerp_(averages, iterates, share)

    def _holds_the_iterate(self) -> bool:
        pairs = zip(self._averages, self._iterates, strict=True)
        return all(torch.equal(average, iterate.to(average)) for average, iterate in pairs)

    def _rebind(self, model: nn.Module) -> None:
        """Follow the parameters that `model` has now. One that was replaced starts again."""
        before, self._named = self._named, dict(model.named_parameters())
        same = [name for name in self._kept if self._named.get(name) is before[name]]
        reading = self._reading and {name: self._reading[name] for name in same}
        self._follow({name: self._kept[name] for name in same}, reading)

    def _copies(self, known: Mapping[str, Tensor]) -> dict[str, Tensor]:
        # A tensor made in inference mode could not be updated afterwards.
        with torch.inference_mode(False):
            return {
                name: known.get(name, each)
                .detach()
                .to(each.device, at_least_float32(each.dtype), copy=True)
                for name, each in self._named.items()
                if is_trainable(each) or name in known
            }

    def _follow(
        self, known: Mapping[str, Tensor], reading: Mapping[str, Tensor] | None = None
    ) -> None:
        """Average the parameters that are `known` or trainable; the latter start where they are."""
        self._kept = self._copies(known)
        unfinished = self._window_start < self._steps_taken
        self._reading = self._copies(reading) if reading and unfinished else None
        self._kept_list = list(self._kept.values())
        self._iterates = [self._named[name] for name in self._kept]
        self._frozen = [each for name, each in self._named.items() if name not in self._kept]
        self._needs_widening = any(each.itemsize < 4 for each in self._iterates)

    @contextmanager
    def _applied_unchecked(self) -> Iterator[None]:
        """`applied` without the check that waits for the device."""
        held, was_applied = self._iterates, self._is_applied
        iterates = [each.detach().clone() for each in held]
        try:
            self._is_applied = True
            _overwrite(held, self._averages)
            yield
        finally:
            _overwrite(held, iterates)
            self._is_applied = was_applied


def _share(start: int, end: int, horizon: int | None) -> float:
    """Return 1 − Π t/(t+2), over the updates t from start + 1 to end, with t at most `horizon`."""
    if horizon is None or end <= horizon:
        return (end - start) * (end + start + 3) / ((end + 1) * (end + 2))
    kept_until_horizon = 1 - _share(min(start, horizon), horizon, None)
    return 1 - kept_until_horizon * (horizon / (horizon + 2)) ** (end - max(start, horizon))


def _overwrite(parameters: list[Tensor], values: list[Tensor]) -> None:
    # Writing through `.data` keeps a graph that was built before the swap fit for backward().
    if parameters:
        torch._foreach_copy_([each.data for each in parameters], values)

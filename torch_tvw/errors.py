"""The three errors that users are meant to meet, and the checks of plain arguments."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """Bad data or options. The message names the cause and the cure."""


class DivergenceError(RuntimeError):
    """The weights stopped being finite. Smaller steps or a projection cure it."""


class PeerLostError(RuntimeError):
    """Another rank died, stopped or fell silent. The message names it."""


def require_positive(name: str, value: Any) -> float:
    """Return `value` as a float, if it is a finite number above zero."""
    try:
        valid = not isinstance(value, bool) and 0 < value < math.inf
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise InputError(f"{name} must be a finite number above 0, not {value!r}.")
    return float(value)


def require_nonnegative(name: str, value: Any) -> float:
    """Return `value` as a float, if it is a finite number from zero up."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} must be a finite number from 0 up, not {value!r}.")
    return float(value)


def require_count(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least} up, not {value!r}.")
    return int(value)


def require_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value`, if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
    return value

"""The losses of `objective.losses`, compiled. Each has two functions, and a line in `_FUNCTIONS`.

`slope` serves gossip, one number at a time. `terms` serves the polish, and returns the loss, its
slope and its curvature on `Lanes`. Both take a score and the desired output: a target, or ±1.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .compiler.intrinsics import Lanes, absolute, exceeds, exp, log, maximum, minimum, splat
from .compiler.jit import inline

Terms = tuple[Lanes, Lanes, Lanes]
_MAX_EXPONENT = 300.0  # So that a slope's square is finite. No optimum is anywhere near.
_TINY = 1e-300  # Stands in for a target of 0, which padding has too, in a logarithm.


class CompiledLoss(NamedTuple):
    """A loss's place in `CODES`, and the traits of its `Loss` that the kernels need."""

    code: int
    regression: bool
    coupled: bool
    smooth: bool
    bounded: bool


class Context(NamedTuple):
    """What only some losses need, beside the score and the desired output."""

    normalizer: Lanes  # A coupled loss's ln Σ_k exp(score_k).
    multiplier: Lanes  # The hinge's, with 1/γ: see the polish's `Smoothing`.
    sharpness: float


def _hinge_slope(score: float, desired: float) -> float:
    return -desired if desired * score < 1 else 0.0


def _hinge_terms(score: Lanes, desired: Lanes, context: Context) -> Terms:
    """The slope and the curvature are smoothed, and the loss is not."""
    excess = 1.0 - desired * score
    pull = context.multiplier + excess * context.sharpness
    slope = (0.0 - desired) * minimum(maximum(pull, 0.0), 1.0)
    curved = exceeds(pull, 0.0) - exceeds(pull, 1.0)
    return maximum(excess, 0.0), slope, curved * context.sharpness


def _squared_hinge_slope(score: float, desired: float) -> float:
    return -2 * desired * max(0.0, 1 - desired * score)


def _squared_hinge_terms(score: Lanes, desired: Lanes, context: Context) -> Terms:
    shortfall = maximum(1.0 - desired * score, 0.0)
    return shortfall * shortfall, -2.0 * desired * shortfall, 2.0 * exceeds(shortfall, 0.0)


def _logistic_slope(score: float, desired: float) -> float:
    return -desired / (1 + math.exp(desired * score))


def _logistic_terms(score: Lanes, desired: Lanes, context: Context) -> Terms:
    against = 0.0 - desired
    excess = against * score
    odds = exp(0.0 - absolute(excess))
    likelier = 1.0 / (1.0 + odds)
    mistaken = maximum(exceeds(excess, 0.0), odds) * likelier
    return log(1.0 + odds) + maximum(excess, 0.0), against * mistaken, odds * likelier * likelier


def _softmax_slope(chance: float, desired: float) -> float:
    """In gossip, a coupled loss is given the class's probability in place of its score."""
    return chance - (desired > 0)


def _softmax_terms(score: Lanes, desired: Lanes, context: Context) -> Terms:
    chance, is_class = exp(score - context.normalizer), exceeds(desired, 0.0)
    return is_class * (context.normalizer - score), chance - is_class, chance * (1.0 - chance)


def _squared_slope(score: float, desired: float) -> float:
    return 2 * (score - desired)


def _squared_terms(score: Lanes, desired: Lanes, context: Context) -> Terms:
    error = score - desired
    return error * error, 2.0 * error, splat(2.0)


def _poisson_slope(score: float, desired: float) -> float:
    return math.exp(score) - desired


def _poisson_terms(score: Lanes, desired: Lanes, context: Context) -> Terms:
    mean = exp(minimum(score, _MAX_EXPONENT))
    return mean - desired - desired * (score - log(maximum(desired, _TINY))), mean - desired, mean


def _gamma_slope(score: float, desired: float) -> float:
    return 1 - desired * math.exp(-score)


def _gamma_terms(score: Lanes, desired: Lanes, context: Context) -> Terms:
    ratio = desired * exp(minimum(0.0 - score, _MAX_EXPONENT))
    return ratio - 1.0 + score - log(maximum(desired, _TINY)), 1.0 - ratio, ratio


# By the name of the loss's class, or of a base class.
_FUNCTIONS = {
    "Hinge": (_hinge_slope, _hinge_terms),
    "SquaredHinge": (_squared_hinge_slope, _squared_hinge_terms),
    "Logistic": (_logistic_slope, _logistic_terms),
    "Softmax": (_softmax_slope, _softmax_terms),
    "Squared": (_squared_slope, _squared_terms),
    "Poisson": (_poisson_slope, _poisson_terms),
    "Gamma": (_gamma_slope, _gamma_terms),
}
CODES = {name: code for code, name in enumerate(_FUNCTIONS)}


def _switch(functions: Sequence[Callable[..., Any]]) -> Any:
    """Return a function of a code and arguments, which calls the function at that place."""
    first = inline(functions[0])
    if len(functions) == 1:
        return inline(lambda code, *given: first(*given))
    others = _switch(functions[1:])
    return inline(lambda code, *given: first(*given) if code == 0 else others(code - 1, *given))


slope, terms = map(_switch, zip(*_FUNCTIONS.values(), strict=True))

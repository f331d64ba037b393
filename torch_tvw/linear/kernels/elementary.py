"""The exponential and the logarithm on `Lanes`, to about one rounding."""

import math
from typing import Any

from .compiler import inline
from .intrinsics import exponent, fma, maximum, power_of_two, splat

_ROUNDER = 1.5 * 2.0**52  # Adding it drops the fraction.
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
_ATANH_SERIES = tuple(1 / power for power in range(21, 0, -2))


@inline
def exp(x: Any) -> Any:
    """Return eˣ = 2ⁿ · eʳ for x ≤ 0. It stops at e⁻³⁰⁰, as subnormal numbers are slow."""
    x = maximum(x, -300.0)
    n = x * (1 / math.log(2)) + _ROUNDER - _ROUNDER
    return power_of_two(n) * _polynomial(_EXP_SERIES, x - n * _LN2_HIGH - n * _LN2_LOW)


@inline
def log(x: Any) -> Any:
    """Return ln(2ⁿ · m) = n ln 2 + 2 atanh((m − 1)/(m + 1)), with m near 1."""
    n = exponent(x * math.sqrt(2))
    whole = power_of_two(n)
    s = (x - whole) / (x + whole)
    return n * math.log(2) + 2.0 * s * _polynomial(_ATANH_SERIES, s * s)


@inline
def _polynomial(coefficients: tuple[float, ...], x: Any) -> Any:
    value = splat(0.0)
    for coefficient in coefficients:
        value = fma(value, x, splat(coefficient))
    return value

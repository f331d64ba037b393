"""The exponential and the logarithm on `Lanes`, to a few roundings."""

import math
from typing import Any

from .compiler.intrinsics import exponent, fma, maximum, power_of_two, splat
from .compiler.jit import inline

_ROUNDER = 1.5 * 2.0**52  # Adding it drops the fraction.
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_EXP = tuple(1 / math.factorial(power) for power in range(13))
_ATANH = tuple(1 / power for power in range(1, 21, 2))


@inline
def exp(x: Any) -> Any:
    """Return eˣ = 2ⁿ · eʳ for x ≤ 0. It stops at e⁻³⁰⁰, as subnormal numbers are slow."""
    x = maximum(x, -300.0)
    n = x * (1 / math.log(2)) + _ROUNDER - _ROUNDER
    r = x - n * _LN2_HIGH - n * _LN2_LOW
    fourth = (r * r) * (r * r)
    high = fma(splat(_EXP[12]), fourth, _cubic(_EXP, 8, r))
    return power_of_two(n) * fma(fma(high, fourth, _cubic(_EXP, 4, r)), fourth, _cubic(_EXP, 0, r))


@inline
def log(x: Any) -> Any:
    """Return ln(2ⁿ · m) = n ln 2 + 2 atanh((m − 1)/(m + 1)), with m near 1."""
    n = exponent(x * math.sqrt(2))
    whole = power_of_two(n)
    s = (x - whole) / (x + whole)
    q = s * s
    fourth, high = (q * q) * (q * q), fma(splat(_ATANH[9]), q, splat(_ATANH[8]))
    series = fma(fma(high, fourth, _cubic(_ATANH, 4, q)), fourth, _cubic(_ATANH, 0, q))
    return n * math.log(2) + 2.0 * s * series


@inline
def _cubic(c: tuple[float, ...], at: int, x: Any) -> Any:
    """Return four terms of a series, by Estrin's scheme, whose steps don't wait for each other."""
    low, high = fma(splat(c[at + 1]), x, splat(c[at])), fma(splat(c[at + 3]), x, splat(c[at + 2]))
    return fma(high, x * x, low)

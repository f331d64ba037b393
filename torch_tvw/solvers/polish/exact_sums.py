"""Sums that come out the same, bit for bit, in any order and so on any threads and processes.

A sum starts from an offset, 1.5 · 2ⁿ, that is so large that it never leaves [2ⁿ, 2ⁿ⁺¹). Adding a
term then rounds that term to a multiple of 2ⁿ⁻⁵², whatever came before, and the multiples add up
exactly (Demmel and Nguyen, 2013). Only a tie would be rounded by what came before. So each term is
a fused product with one factor whose last bit is set, and such a product never ties.

A sum that outgrows its bound is an ordinary one, whose last bits depend on the order.
"""

import math

import numpy as np

from ..._support.matrices import Floats

_EXPONENT = 0x7FF << 52


def offset(bound: Floats | float) -> Floats:
    """Return the offset for terms whose sizes add up to `bound`. Its spacing is the sum's grid."""
    powers = (np.asarray(bound, np.float64).view(np.int64) & _EXPONENT).view(np.float64)
    return np.where(powers > 0, 6 * powers, 3.0)


def power_above(factor: float) -> float:
    """Return the power of two by which an offset must grow when its bound grows by `factor`."""
    return math.ldexp(1.0, math.frexp(factor)[1])


def rounded(terms: Floats, bound: float) -> Floats:
    """Return `terms` rounded so that their sum is exact, if their sizes add up to `bound`."""
    shifted = terms + offset(bound)
    shifted -= offset(bound)
    return shifted


def odd(factors: Floats) -> Floats:
    """Return the factors with their last bit set, but for zeros."""
    return (np.ascontiguousarray(factors).view(np.int64) | (factors != 0)).view(np.float64)

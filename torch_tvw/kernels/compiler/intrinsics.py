"""Instructions that numba has no words for: vectors of eight, prefetching, and atomics.

LLVM's own vectorizer leaves much of a short row to scalar code, and needs fast-math for a sum.
`Lanes` is explicit instead, and LLVM lowers it to whatever registers the CPU has.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from .jit import inline

LANES = 8
_CACHE_LINE = 64

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_PLACES, _BITS = ir.VectorType(_I32, LANES), ir.VectorType(_I64, LANES)
_ZEROS, _ONES = _VECTOR(None), _VECTOR([1.0] * LANES)


class Lanes(types.Type):
    """Eight float64 numbers. `+`, `-`, `*` and `/` work on each, also with a plain number."""

    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_LANES = Lanes()


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any]:
    """Return the address of array.flat[index], the first two arguments, and its vector type."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    index = context.cast(builder, arguments[1], signature.args[1], types.int64)
    vector = ir.VectorType(context.get_data_type(signature.args[0].dtype), LANES)
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer()), vector


def _call(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _repeat(builder: Any, value: Any) -> Any:
    empty = ir.VectorType(value.type, LANES)(None)
    first = builder.insert_element(empty, value, _I32(0))
    return builder.shuffle_vector(first, empty, _PLACES(None))


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """Return `value` in every lane."""
    return _LANES(types.float64), lambda _, builder, __, arguments: _repeat(builder, arguments[0])


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Return array.flat[index : index + 8], widened to float64."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, vector = _address(context, builder, signature, arguments)
        values = builder.load(address, align=1)
        return values if vector == _VECTOR else builder.fpext(values, _VECTOR)

    return _LANES(array, index), emit


@intrinsic
def load_tail(typing: Any, array: Any, index: Any, count: Any, extra: Any) -> Any:
    """Return `count` < 8 numbers from array.flat[index:], then `extra`, then zeros."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, vector = _address(context, builder, signature, arguments)
        places, end = _PLACES(list(range(LANES))), _repeat(builder, arguments[2])
        mask = builder.icmp_signed("<", places, end)
        name = f"llvm.masked.load.v{LANES}f{array.dtype.bitwidth}.p0"
        values = _call(builder, name, vector, [address, _I32(1), mask, vector(None)])
        values = values if vector == _VECTOR else builder.fpext(values, _VECTOR)
        at_end = builder.icmp_signed("==", places, end)
        return builder.select(at_end, _repeat(builder, arguments[3]), values)

    return _LANES(array, index, types.int32, types.float64), emit


@intrinsic
def gather(typing: Any, places: Any, index: Any, array: Any) -> Any:
    """Return array[places[index : index + 8]], of float64. Its bounds are not checked."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, vector = _address(context, builder, signature, arguments)
        first = builder.bitcast(address, vector.element.as_pointer())
        data, values = context.make_array(array)(context, builder, arguments[2]).data, _ZEROS
        for lane in map(_I32, range(LANES)):
            place = builder.load(builder.gep(first, [lane]))
            values = builder.insert_element(values, builder.load(builder.gep(data, [place])), lane)
        return values

    return _LANES(places, index, array), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, values: Any) -> Any:
    """Write `values` to array.flat[index : index + 8], of float64."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments)[0], align=1)

    return types.void(array, index, _LANES), emit


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a · b + c, of lanes or of numbers, in one instruction where the CPU has it."""
    kind, suffix = (_LANES, f"v{LANES}f64") if a == _LANES else (types.float64, "f64")

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return _call(builder, f"llvm.fmuladd.{suffix}", arguments[0].type, list(arguments))

    return kind(kind, kind, kind), emit


@intrinsic
def sqrt(typing: Any, values: Any) -> Any:
    """Return √x."""
    name = f"llvm.sqrt.v{LANES}f64"
    return _LANES(_LANES), lambda _, builder, __, given: _call(builder, name, _VECTOR, [*given])


@intrinsic
def total(typing: Any, values: Any) -> Any:
    """Return the sum of the lanes, added by halves."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        sums = arguments[0]
        for half in (4, 2, 1):
            places = ir.VectorType(_I32, half)
            low = builder.shuffle_vector(sums, sums, places(list(range(half))))
            high = builder.shuffle_vector(sums, sums, places(list(range(half, 2 * half))))
            sums = builder.fadd(low, high)
        return builder.extract_element(sums, _I32(0))

    return types.float64(_LANES), emit


def _elementwise(emit: Callable[..., Any]) -> Any:
    """Return the intrinsic that applies `emit(builder, a, b)` to lanes. A number fills all."""

    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        def lower(_: Any, builder: Any, __: Any, pair: Any) -> Any:
            return emit(builder, *(x if x.type == _VECTOR else _repeat(builder, x) for x in pair))

        return _LANES(*(_LANES if x == _LANES else types.float64 for x in (a, b))), lower

    return apply


def _define(symbol: Any, instruction: Callable[..., Any]) -> None:
    apply = _elementwise(instruction)

    @overload(symbol, jit_options={"forceinline": True})
    def choose(a: Any, b: Any) -> Any:
        def on_lanes(a: Any, b: Any) -> Any:
            return apply(a, b)

        return on_lanes if _LANES in (a, b) else None


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
_define(operator.truediv, ir.IRBuilder.fdiv)

maximum = _elementwise(lambda ll, a, b: ll.select(ll.fcmp_ordered(">", a, b), a, b))
minimum = _elementwise(lambda ll, a, b: ll.select(ll.fcmp_ordered("<", a, b), a, b))
exceeds = _elementwise(lambda ll, a, b: ll.select(ll.fcmp_ordered(">", a, b), _ONES, _ZEROS))
"""Return 1 where a > b, and 0 elsewhere."""


@intrinsic
def odd(typing: Any, values: Any) -> Any:
    """Return `values` with the last bit set, but for zeros. `polish.exact_sums` says why."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        bits = builder.or_(builder.bitcast(arguments[0], _BITS), _BITS([1] * LANES))
        is_zero = builder.fcmp_ordered("==", arguments[0], _ZEROS)
        return builder.select(is_zero, _ZEROS, builder.bitcast(bits, _VECTOR))

    return _LANES(_LANES), emit


@intrinsic
def power_of_two(typing: Any, exponents: Any) -> Any:
    """Return 2ⁿ, for whole n from −1022 to 1023."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        biased = builder.fadd(arguments[0], _VECTOR([2.0**52 + 1023] * LANES))
        bits = builder.shl(builder.bitcast(biased, _BITS), _BITS([52] * LANES))
        return builder.bitcast(bits, _VECTOR)

    return _LANES(_LANES), emit


@intrinsic
def exponent(typing: Any, values: Any) -> Any:
    """Return ⌊log₂ x⌋, for positive x."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        biased = builder.lshr(builder.bitcast(arguments[0], _BITS), _BITS([52] * LANES))
        whole = builder.sitofp(builder.trunc(biased, _PLACES), _VECTOR)
        return builder.fsub(whole, _VECTOR([1023.0] * LANES))

    return _LANES(_LANES), emit


@inline
def absolute(values: Any) -> Any:
    """Return |x|."""
    return maximum(values, 0.0 - values)


_ROUNDER = 1.5 * 2.0**52  # Adding it drops the fraction.
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_EXP = tuple(1 / math.factorial(power) for power in range(13))
_ATANH = tuple(1 / power for power in range(1, 21, 2))


@inline
def exp(x: Any) -> Any:
    """Return eˣ = 2ⁿ · eʳ to a few roundings, for x up to 700.

    It stops at e⁻³⁰⁰, as subnormal numbers are slow.
    """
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


def _prefetch(builder: Any, address: Any, offset: Any) -> None:
    byte = builder.gep(builder.bitcast(address, cgutils.voidptr_t), [offset])
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), [byte, _I32(0), _I32(3), _I32(1)])


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start bringing array.flat[index] into the cache. An index out of range is harmless."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _prefetch(builder, _address(context, builder, signature, arguments)[0], _I64(0))

    return types.void(array, index), emit


@intrinsic
def prefetch_run(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """Prefetch `count` numbers from `index` on, or the start of a run that the CPU follows."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)[0]
        last = builder.sub(builder.mul(arguments[2], _I64(array.dtype.bitwidth // 8)), _I64(1))
        for offset in map(_I64, range(0, 8 * _CACHE_LINE, _CACHE_LINE)):  # A loop would cost more.
            _prefetch(builder, address, _call(builder, "llvm.smin.i64", _I64, [offset, last]))

    return types.void(array, index, types.int64), emit


@intrinsic
def atomic_read(typing: Any, counters: Any, index: Any) -> Any:
    """Return an int64 that other threads change, and see all that they wrote before."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_counter(context, builder, signature, arguments), "acquire", 8)

    return types.int64(counters, index), emit


@intrinsic
def atomic_increment(typing: Any, counters: Any, index: Any) -> Any:
    """Add 1 to an int64."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        counter = _counter(context, builder, signature, arguments)
        builder.atomic_rmw("add", counter, _I64(1), "acq_rel")

    return types.void(counters, index), emit


@intrinsic
def atomic_increment_from(typing: Any, counters: Any, index: Any, expected: Any) -> Any:
    """Add 1 to an int64 if it is `expected`, and return whether it was."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        counter, old = _counter(context, builder, signature, arguments), arguments[2]
        swap = builder.cmpxchg(counter, old, builder.add(old, _I64(1)), "acq_rel", "acquire")
        return builder.extract_value(swap, 1)

    return types.boolean(counters, index, types.int64), emit


def _counter(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.bitcast(_address(context, builder, signature, arguments)[0], _I64.as_pointer())


@intrinsic
def nap(typing: Any, microseconds: Any) -> Any:
    """Leave the core for a while. `sched_yield` would often keep it."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return _call(builder, "usleep", _I32, list(arguments))

    return types.int32(types.int32), emit

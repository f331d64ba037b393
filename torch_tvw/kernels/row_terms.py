"""The polish's losses on cached scores, eight rows at a time. No kernel here reads the matrix.

A row far from the margin has no curvature. If it is one of a rare column's few rows, Newton's step
then overshoots by orders of magnitude. So a row's curvature counts as at least

    min(1, leverage / 10) · (|slope| + floor) / (2 + |score| / 4)

which stops it within a few margins, and is next to nothing for an ordinary leverage of 1.
"""

from typing import Any, NamedTuple

from .._support.matrices import Floats
from .compiler.intrinsics import (
    LANES,
    absolute,
    exceeds,
    exp,
    fma,
    load,
    log,
    maximum,
    minimum,
    odd,
    splat,
    sqrt,
    store,
    total,
)
from .compiler.jit import inline, kernel
from .losses import CODES, CompiledLoss, Context, terms

RARE_LEVERAGE = 10.0
# With a constant for the loss, the compiler drops the other losses from a loop. These two get one.
_HINGE = CompiledLoss(CODES["Hinge"], False, False, smooth=False, bounded=True)
_LOGISTIC = CompiledLoss(CODES["Logistic"], False, False, smooth=True, bounded=True)


class RowState(NamedTuple):
    """What is kept for each row. The rows are the last axis, padded with rows of weight 0."""

    loss: CompiledLoss
    targets: Floats  # One row of class indices or values, or else one row for each output.
    weights: Floats
    leverages: Floats
    scores: Floats  # (outputs, rows), like the three below.
    moves: Floats  # The scores of the search direction.
    slopes: Floats  # Weighted, as the gradient last took them in.
    multipliers: Floats  # The hinge's.


class Move(NamedTuple):
    """A step along the moves, and the offsets of the sums that are taken at its end."""

    length: float
    smoothing: float
    floor: float  # Negative for none, as a quadratic loss needs none.
    loss_offset: float
    mass_offset: float
    max_slope: float = 0.0  # As in `Passes.slopes_along`.


@kernel
def add_slopes_along(
    state: RowState, start: int, stop: int, lengths: Floats, move: Move, sums: Floats
) -> None:
    """Add the loss's derivative along the moves, after each length, to its lanes in sums[0].

    sums[1] is scratch space for the softmax.
    """
    span = range(start, stop, LANES)
    if state.loss.code == _HINGE.code:
        _add_slopes_along(_HINGE, state, span, lengths, move, sums)
    elif state.loss.code == _LOGISTIC.code:
        _add_slopes_along(_LOGISTIC, state, span, lengths, move, sums)
    else:
        _add_slopes_along(state.loss, state, span, lengths, move, sums)


@kernel
def take_step(state: RowState, start: int, stop: int, move: Move, out: Floats) -> Any:
    """Move the scores. Write the slopes' changes to out[0] and the curvatures to out[1], weighted.

    Return the sums of the losses, of the slopes' sizes as in `Sums`, and of curvature · leverage.
    """
    if state.loss.code == _HINGE.code:
        return _take_step(_HINGE, state, start, stop, move, out)
    if state.loss.code == _LOGISTIC.code:
        return _take_step(_LOGISTIC, state, start, stop, move, out)
    return _take_step(state.loss, state, start, stop, move, out)


@kernel
def store_multipliers(state: RowState, start: int, stop: int, smoothing: float) -> None:
    """Make the sizes of the hinge's present slopes its multipliers."""
    outputs, rows = state.scores.shape
    for k in range(outputs):
        for i in range(start, stop, LANES):
            score = load(state.scores, k * rows + i)
            desired, multiplier = _row(_HINGE, state, i, k)
            slope = terms(_HINGE.code, score, desired, Context(score, multiplier, 1 / smoothing))[1]
            store(state.multipliers, k * rows + i, absolute(slope))


@inline
def _add_slopes_along(
    loss: CompiledLoss, state: RowState, span: range, lengths: Floats, trials: Move, sums: Floats
) -> None:
    (outputs, rows), sharpness = state.scores.shape, 1 / trials.smoothing
    normalizers = sums[1]
    for i in span:
        for trial in range(len(lengths) if loss.coupled else 0):
            store(normalizers, trial * LANES, _normalizer(state, i, lengths[trial]))
        for k in range(outputs):
            score, move = load(state.scores, k * rows + i), load(state.moves, k * rows + i)
            desired, multiplier = _row(loss, state, i, k)
            weighted = odd(load(state.weights, i) * move)
            for trial in range(len(lengths)):
                at, end = trial * LANES, fma(splat(lengths[trial]), move, score)
                context = Context(load(normalizers, at), multiplier, sharpness)
                slope = terms(loss.code, end, desired, context)[1]
                if not loss.bounded:
                    limit = trials.max_slope / sqrt(load(state.weights, i))
                    slope = minimum(maximum(slope, 0.0 - limit), limit)
                store(sums, at, fma(weighted, slope, load(sums, at)))


@inline
def _take_step(
    loss: CompiledLoss, state: RowState, start: int, stop: int, move: Move, out: Floats
) -> Any:
    (outputs, rows), sharpness, block = state.scores.shape, 1 / move.smoothing, out.shape[2]
    values, sizes, mass = splat(move.loss_offset), splat(move.loss_offset), splat(move.mass_offset)
    for i in range(start, stop, LANES):
        weight, leverage = load(state.weights, i), load(state.leverages, i)
        normalizer = _normalizer(state, i, move.length) if loss.coupled else weight
        rarity = minimum(leverage * (1 / RARE_LEVERAGE), 1.0)
        for k in range(outputs):
            place, score = k * rows + i, _score(state, k * rows + i, move.length)
            desired, multiplier = _row(loss, state, i, k)
            context = Context(normalizer, multiplier, sharpness)
            value, slope, curvature = terms(loss.code, score, desired, context)
            if move.floor >= 0:
                least = rarity * (absolute(slope) + move.floor) / (2.0 + 0.25 * absolute(score))
                curvature = maximum(curvature, least)
            curvature = odd(weight * curvature)
            values, mass = fma(odd(weight), value, values), fma(curvature, leverage, mass)
            if not loss.smooth:
                sizes = fma(odd(weight), absolute(slope), sizes)
            elif not loss.bounded:
                sizes = fma(odd(weight), 0.25 * slope * slope, sizes)
            store(out, k * block + i - start, odd(weight * slope - load(state.slopes, place)))
            store(out, (outputs + k) * block + i - start, curvature)
            store(state.slopes, place, weight * slope)
            store(state.scores, place, score)
    values, sizes = values - move.loss_offset, sizes - move.loss_offset
    return total(values), total(sizes), total(mass - move.mass_offset)


@inline
def _row(loss: CompiledLoss, state: RowState, i: int, k: int) -> Any:
    """Return output k's desired value, and the hinge's multiplier."""
    outputs, rows = state.scores.shape
    own_targets = len(state.targets) == outputs
    desired = load(state.targets, k * rows + i if own_targets else i)
    if not loss.regression:
        is_class = exceeds(desired, 0.0) if own_targets else exceeds(0.5, absolute(desired - k))
        desired = 2.0 * is_class - 1.0
    return desired, desired if loss.smooth else load(state.multipliers, k * rows + i)


@inline
def _normalizer(state: RowState, i: int, step: float) -> Any:
    """Return the softmax's ln Σ_k exp(score_k), after a step."""
    outputs, rows = state.scores.shape
    largest, mass = _score(state, i, step), splat(0.0)
    for k in range(1, outputs):
        largest = maximum(largest, _score(state, k * rows + i, step))
    for k in range(outputs):
        mass = mass + exp(_score(state, k * rows + i, step) - largest)
    return largest + log(mass)


@inline
def _score(state: RowState, place: int, step: float) -> Any:
    return fma(splat(step), load(state.moves, place), load(state.scores, place))

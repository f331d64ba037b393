"""The polish's losses on cached scores, eight rows at a time. No kernel here reads the matrix.

A row far from the margin has no curvature. If it is one of a rare column's few rows, Newton's step
then overshoots by orders of magnitude. So a row's curvature counts as at least

    min(1, leverage / 10) · (|slope| + floor) / (2 + |score| / 4)

which stops it within a few margins, and is next to nothing for an ordinary leverage of 1.
"""

from typing import Any, NamedTuple

from .compiler.intrinsics import (
    LANES,
    exceeds,
    fma,
    load,
    maximum,
    minimum,
    odd,
    splat,
    store,
    total,
)
from .compiler.jit import inline, kernel
from .elementary import exp, log
from .losses import HINGE, LOGISTIC, SQUARED, SQUARED_HINGE
from .state import Floats


class RowState(NamedTuple):
    """What is kept for each row. The rows are the last axis, padded with rows of weight 0."""

    loss: int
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
    floor: float
    loss_offset: float
    mass_offset: float


RARE_LEVERAGE = 10.0
_TWO_CLASSES = -1  # The logistic loss of one output. LOGISTIC then stands for the softmax.


@kernel
def add_slopes_along(
    state: RowState, start: int, stop: int, lengths: Floats, smoothing: float, sums: Floats
) -> None:
    """Add the loss's derivative along the moves, after each length, to its lanes in sums[0].

    sums[1] is room for the softmax.
    """
    # With a constant for the loss, the compiler drops the other losses from the loop.
    if state.loss == HINGE:
        _add_slopes_along(HINGE, state, start, stop, lengths, smoothing, sums)
    elif state.loss == LOGISTIC and len(state.scores) == 1:
        _add_slopes_along(_TWO_CLASSES, state, start, stop, lengths, smoothing, sums)
    else:
        _add_slopes_along(state.loss, state, start, stop, lengths, smoothing, sums)


@kernel
def take_step(state: RowState, start: int, stop: int, move: Move, out: Floats) -> Any:
    """Move the scores. Write the slopes' changes to out[0] and the curvatures to out[1], weighted.

    Return the sums of the losses, of the hinge's slopes' sizes, and of curvature · leverage.
    """
    if state.loss == HINGE:
        return _take_step(HINGE, state, start, stop, move, out)
    if state.loss == LOGISTIC and len(state.scores) == 1:
        return _take_step(_TWO_CLASSES, state, start, stop, move, out)
    return _take_step(state.loss, state, start, stop, move, out)


@kernel
def store_multipliers(state: RowState, start: int, stop: int, smoothing: float) -> None:
    """Make the sizes of the hinge's present slopes its multipliers."""
    outputs, rows = state.scores.shape
    for k in range(outputs):
        for i in range(start, stop, LANES):
            score = load(state.scores, k * rows + i)
            slope = _terms(HINGE, _row(HINGE, state, i, k), score, score, 1 / smoothing)[1]
            store(state.multipliers, k * rows + i, _size(slope))


@inline
def _add_slopes_along(
    loss: int,
    state: RowState,
    start: int,
    stop: int,
    lengths: Floats,
    smoothing: float,
    sums: Floats,
) -> None:
    (outputs, rows), sharpness = state.scores.shape, 1 / smoothing
    normalizers = sums[1]
    for i in range(start, stop, LANES):
        for trial in range(len(lengths) if loss == LOGISTIC else 0):
            store(normalizers, trial * LANES, _normalizer(state, i, lengths[trial]))
        for k in range(outputs):
            score, move = load(state.scores, k * rows + i), load(state.moves, k * rows + i)
            row, weighted = _row(loss, state, i, k), odd(load(state.weights, i) * move)
            for trial in range(len(lengths)):
                at, end = trial * LANES, fma(splat(lengths[trial]), move, score)
                slope = _terms(loss, row, end, load(normalizers, at), sharpness)[1]
                store(sums, at, fma(weighted, slope, load(sums, at)))


@inline
def _take_step(loss: int, state: RowState, start: int, stop: int, move: Move, out: Floats) -> Any:
    (outputs, rows), sharpness, block = state.scores.shape, 1 / move.smoothing, out.shape[2]
    values, sizes, mass = splat(move.loss_offset), splat(move.loss_offset), splat(move.mass_offset)
    for i in range(start, stop, LANES):
        weight, leverage = load(state.weights, i), load(state.leverages, i)
        normalizer = _normalizer(state, i, move.length) if loss == LOGISTIC else weight
        rarity = minimum(leverage * (1 / RARE_LEVERAGE), 1.0)
        for k in range(outputs):
            place, score = k * rows + i, _score(state, k * rows + i, move.length)
            value, slope, curvature = _terms(
                loss, _row(loss, state, i, k), score, normalizer, sharpness
            )
            if loss != SQUARED:
                least = rarity * (_size(slope) + move.floor) / (2.0 + 0.25 * _size(score))
                curvature = maximum(curvature, least)
            curvature = odd(weight * curvature)
            values, mass = fma(odd(weight), value, values), fma(curvature, leverage, mass)
            if loss == HINGE:
                sizes = fma(odd(weight), _size(slope), sizes)
            store(out, k * block + i - start, odd(weight * slope - load(state.slopes, place)))
            store(out, (outputs + k) * block + i - start, curvature)
            store(state.slopes, place, weight * slope)
            store(state.scores, place, score)
    values, sizes = values - move.loss_offset, sizes - move.loss_offset
    return total(values), total(sizes), total(mass - move.mass_offset)


@inline
def _row(loss: int, state: RowState, i: int, k: int) -> Any:
    """Return output k's target, which for a class is 0 or 1, and the hinge's multiplier."""
    outputs, rows = state.scores.shape
    own_targets = len(state.targets) == outputs
    target = load(state.targets, k * rows + i if own_targets else i)
    if loss != SQUARED:
        target = exceeds(target, 0.0) if own_targets else exceeds(0.5, _size(target - k))
    return target, load(state.multipliers, k * rows + i) if loss == HINGE else target


@inline
def _terms(loss: int, row: Any, score: Any, normalizer: Any, sharpness: float) -> Any:
    """Return an output's loss, slope and curvature. The hinge's last two are smoothed."""
    target, multiplier = row
    if loss == SQUARED:
        return (score - target) * (score - target), 2.0 * (score - target), splat(2.0)
    if loss == LOGISTIC:
        chance = exp(score - normalizer)
        return target * (normalizer - score), chance - target, chance * (1.0 - chance)
    against = 1.0 - 2.0 * target
    excess = against * score  # The negative of the margin.
    shortfall = maximum(1.0 + excess, 0.0)
    if loss == SQUARED_HINGE:
        return shortfall * shortfall, 2.0 * against * shortfall, 2.0 * exceeds(shortfall, 0.0)
    if loss == HINGE:
        pull = multiplier + (1.0 + excess) * sharpness
        curved = exceeds(pull, 0.0) - exceeds(pull, 1.0)
        return shortfall, against * minimum(maximum(pull, 0.0), 1.0), curved * sharpness
    odds = exp(0.0 - _size(excess))
    likelier = 1.0 / (1.0 + odds)
    mistaken = maximum(exceeds(excess, 0.0), odds) * likelier
    return log(1.0 + odds) + maximum(excess, 0.0), against * mistaken, odds * likelier * likelier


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


@inline
def _size(values: Any) -> Any:
    return maximum(values, 0.0 - values)

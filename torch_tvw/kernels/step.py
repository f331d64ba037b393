"""One node's steps between two rounds: predict, descend, project, average.

`state` explains the scalars that stand in for whole vectors here.
"""

import math
from typing import Any, NamedTuple

from .compiler.intrinsics import LANES, fma, load, prefetch, splat, store, total
from .compiler.jit import if_array, inline
from .losses import CompiledLoss, slope
from .rows import add, add_outer, dots, fetch, multiply
from .state import (
    CC,
    ELAPSED,
    ERRORS,
    LAST,
    MASS,
    PUSH,
    PUSH_SUM,
    SCALE,
    SCALE_SUM,
    TIME_WEIGHTED,
    VC,
    VV,
    Feed,
    Floats,
    Rule,
    State,
)

# u + scale_sum · v loses as many digits as v outgrows w, so a smaller scale is folded in.
_MIN_SCALE = 1e-3
_STEPS_AHEAD = 8


class Node(NamedTuple):
    """One node's rows of a `State`."""

    v: Floats
    u: Floats
    c: Floats
    scalars: Floats


class Update(NamedTuple):
    """Node i is to move w by `rate` times the row's slope, and so v by `unscale` times that.

    The penalty takes the part `decay` of w.
    """

    i: int
    row: int
    rate: float
    unscale: float
    decay: float


@inline
def node_of(state: State, i: int) -> Node:
    """Return node i's part of the state."""
    return Node(state.v[i], state.u[i], state.c[i], state.scalars[i])


@inline
def step_size(rule: Rule, t: int) -> float:
    """Return μ_t."""
    ceiling = rule.max_lr * math.sqrt(min(1.0, rule.max_lr_hold / t))
    return min(rule.decay / (t + rule.delay), ceiling)


@inline
def weight_in_average(rule: Rule, t: int) -> float:
    """Return what w_t weighs in the average."""
    return t if rule.averaging == TIME_WEIGHTED else 1.0


@inline
def descend(node: Node, i: int, scratch: Any, feed: Feed, rule: Rule, t: int) -> None:
    """Count w_t into the average, and then take w ← w − μ_t (∇ℓ(w) + λw − c)."""
    at, place, last = node.scalars, t - 1 - feed.skipped, feed.order.shape[1] - 1
    row, later = max(feed.order[i, place], 0), feed.order[i, min(place + _STEPS_AHEAD, last)]
    fetch(feed.rows, feed.order[i, min(place + _STEPS_AHEAD // 2, last)], later)
    prefetch(feed.targets, later)
    weight = feed.node_weights[i]
    if len(feed.row_weights):
        prefetch(feed.row_weights, later)
        weight *= feed.row_weights[row]

    if at[SCALE] < _MIN_SCALE:
        fold(node)
    share = weight_in_average(rule, t)
    at[SCALE_SUM] += share * at[SCALE]
    at[PUSH_SUM] += share * at[PUSH]
    at[MASS] += share

    rate = step_size(rule, t)
    # 1 − μ₁λ can be 0, which no scale survives. But w₁ = 0, so there is nothing to shrink.
    shrink = 1 - rate * rule.lam if t > 1 else 1.0
    scale, push = shrink * at[SCALE], shrink * at[PUSH] + rate
    _learn(scratch, node, feed, rule, Update(i, row, rate * weight, 1 / scale, 1 - shrink))
    at[SCALE], at[PUSH] = scale, push
    at[ELAPSED] += rate


def _learn_one(scratch: Any, node: Node, feed: Feed, rule: Rule, update: Update) -> None:
    """Predict the row, and move v along it by the loss's slope, for one output."""
    _, row, rate, unscale, _ = update
    at, label = node.scalars, feed.targets[row]
    target = label if rule.loss.regression else 2.0 * label - 1
    vx, cx, xx = dots(feed.rows, row, rule.bias, node.v, node.c)
    if rule.predicts:
        ux = dots(feed.rows, row, rule.bias, node.u, node.u)[0]
        at[ERRORS] += (target - _prediction(at, rule, vx, cx, ux)) ** 2
    gradient = slope(rule.loss.code, at[SCALE] * vx + at[PUSH] * cx, target)
    move = gradient * (-_limit(rule, rate, xx) * unscale)
    if gradient != 0:
        # u makes up for the move, so that the past iterates' sum stays as it is.
        add(feed.rows, row, rule.bias, move, node.v, -at[SCALE_SUM] * move, node.u)
        _track_norm(at, move, vx, cx, xx)
    if rule.bias_step < 1:
        place = feed.rows.shape[1]
        v, c = node.v[place], node.c[place]
        back = _held_back(at, v, c, move, rule, update)
        node.v[place] = v + back
        node.u[place] -= at[SCALE_SUM] * back
        _track_norm(at, back, v, c, 1.0)


def _learn_many(scratch: Any, node: Node, feed: Feed, rule: Rule, update: Update) -> None:
    """Do as `_learn_one` does, for one output a class."""
    i, row, rate, unscale, _ = update
    vx, cx, ux, moves = scratch[i, 0], scratch[i, 1], scratch[i, 2], scratch[i, 3]
    at, label = node.scalars, int(feed.targets[row])
    xx = multiply(feed.rows, row, rule.bias, node.v, vx)
    if rule.drift_gain:
        multiply(feed.rows, row, rule.bias, node.c, cx)
    if rule.predicts:
        multiply(feed.rows, row, rule.bias, node.u, ux)
        for k in range(rule.outputs):
            error = (1 if k == label else -1) - _prediction(at, rule, vx[k], cx[k], ux[k])
            at[ERRORS] += error**2 / rule.outputs
    for k in range(0, len(moves), LANES):
        store(moves, k, at[SCALE] * load(vx, k) + at[PUSH] * load(cx, k))
    _class_slopes(rule.loss, moves[: rule.outputs], label)
    for k in range(rule.outputs):
        if moves[k] != 0:
            moves[k] *= -_limit(rule, rate, xx) * unscale
            _track_norm(at, moves[k], vx[k], cx[k], xx)
    add_outer(feed.rows, row, rule.bias, moves, node.v, -at[SCALE_SUM], node.u)
    for k in range(0, len(moves) if rule.bias_step < 1 else 0, LANES):
        place = feed.rows.shape[1] * len(moves) + k
        v, c = load(node.v, place), load(node.c, place)
        back = _held_back(at, v, c, load(moves, k), rule, update)
        store(node.v, place, v + back)
        store(node.u, place, load(node.u, place) - at[SCALE_SUM] * back)
        at[VV] += total(back * (2.0 * v + back))
        at[VC] += total(back * c)


_learn = if_array(_learn_many, _learn_one)


@inline
def _class_slopes(loss: CompiledLoss, scores: Floats, label: int) -> None:
    """Replace each class's score by its slope."""
    if loss.coupled:
        largest, mass = scores[0], 0.0
        for k in range(len(scores)):
            largest = max(largest, scores[k])
        for k in range(len(scores)):
            scores[k] = math.exp(scores[k] - largest)
            mass += scores[k]
        for k in range(len(scores)):
            scores[k] /= mass
    for k in range(len(scores)):
        scores[k] = slope(loss.code, scores[k], 1.0 if k == label else -1.0)


@inline
def _held_back(at: Floats, v: Any, c: Any, move: Any, rule: Rule, update: Update) -> Any:
    """Return what undoes all but `bias_step` of the loss's `move` and the penalty on a bias."""
    before = at[SCALE] * (v - move) + at[PUSH] * c
    return (1 - rule.bias_step) * (update.decay * update.unscale * before - move)


@inline
def _prediction(at: Floats, rule: Rule, vx: float, cx: float, ux: float) -> float:
    if rule.averaging == LAST:
        return at[SCALE] * vx + at[PUSH] * cx
    return (ux + at[SCALE_SUM] * vx + at[PUSH_SUM] * cx) / at[MASS]


@inline
def _limit(rule: Rule, rate: float, xx: float) -> float:
    return 1 / (rule.row_limit * xx) if rate * rule.row_limit * xx > 1 else rate


@inline
def _track_norm(at: Floats, move: float, vx: float, cx: float, xx: float) -> None:
    at[VV] += move * (2 * vx + move * xx)
    at[VC] += move * cx


@inline
def project(node: Node, rule: Rule) -> None:
    """Bring w back into the ball."""
    at = node.scalars
    square = at[SCALE] * (at[SCALE] * at[VV] + 2 * at[PUSH] * at[VC]) + at[PUSH] ** 2 * at[CC]
    if square > rule.radius**2:
        factor = rule.radius / math.sqrt(square)
        at[SCALE] *= factor
        at[PUSH] *= factor


@inline
def fold(node: Node) -> None:
    """Make v the iterate itself, and u the sum of the earlier ones."""
    at = node.scalars
    scale, push = splat(at[SCALE]), splat(at[PUSH])
    scale_sum, push_sum = splat(at[SCALE_SUM]), splat(at[PUSH_SUM])
    vv = vc = splat(0.0)
    for j in range(0, len(node.v), LANES):
        v, c = load(node.v, j), load(node.c, j)
        store(node.u, j, fma(push_sum, c, fma(scale_sum, v, load(node.u, j))))
        v = fma(push, c, scale * v)
        store(node.v, j, v)
        vv, vc = fma(v, v, vv), fma(v, c, vc)
    at[SCALE], at[PUSH], at[SCALE_SUM], at[PUSH_SUM] = 1.0, 0.0, 0.0, 0.0
    at[VV], at[VC] = total(vv), total(vc)

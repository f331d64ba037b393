"""TVW's update rule. Each node predicts, descends, projects and averages, and then they gossip.

A node's arithmetic depends on its own state and its neighbours' vectors alone, taken in the order
of their numbers. So the result is the same however nodes are spread over threads and processes.
`state` explains the scalars that stand in for whole vectors here.
"""

import math
from typing import Any, NamedTuple

from .compiler.intrinsics import LANES, fma, load, prefetch, splat, store, total
from .compiler.jit import if_array, inline, kernel
from .compiler.threads import Worker, await_phase, finish, share_items, take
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
    Graph,
    Rule,
    State,
)

# u + scale_sum · v loses as many digits as v outgrows w, so a smaller scale is folded in.
_MIN_SCALE = 1e-3
_STEPS_AHEAD = 8
_STEP, _MIX, _ABSORB = range(3)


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


@kernel
def next_round(done: int, gossip_every: int, consensus: bool) -> int:
    """Return the least count of steps above `done` after which nodes exchange their vectors.

    Rounds belong to the steps k, 2k, …. Diffusion exchanges after such a step, consensus before.
    """
    return ((done + consensus) // gossip_every + 1) * gossip_every - consensus


@kernel
def advance(
    state: State, feed: Feed, rule: Rule, graph: Graph, done: int, stop: int, worker: Worker
) -> None:
    """Take the steps done + 1 … stop on every node, together with the other workers.

    If some neighbours are in other processes, `stop` is the next round at the latest, and the
    caller fetches their vectors and then calls `mix`.
    """
    self_contained = len(state.v) == len(state.u)
    phase, task = 0, _STEP
    while done < stop:
        exchange = next_round(done, rule.gossip_every, rule.consensus)
        end = min(stop, exchange)
        for k in range(worker.threads):
            share = (worker.number + k) % worker.threads  # Its own first.
            if take(worker, share, phase):
                for i in share_items(worker, share):
                    if task == _STEP:
                        _take_steps(state, i, feed, rule, (done, end, exchange))
                    elif task == _MIX:
                        _mix_with_neighbors(state, i, graph)
                    else:
                        _absorb(node_of(state, i), state.pull[i], rule)
                finish(worker)
        await_phase(worker, phase, (end - done + 4) * state.v.size)
        phase += 1
        if task == _STEP and end == exchange and self_contained:
            task = _MIX
        elif task == _MIX and not rule.consensus:  # Consensus absorbs in its next step.
            task = _ABSORB
        else:
            done, task = end, _STEP


@kernel
def mix(state: State, rule: Rule, graph: Graph) -> None:
    """Hold the round that `advance` stopped at, now that `state.v` has the ghosts' vectors."""
    for i in range(len(state.u)):
        _mix_with_neighbors(state, i, graph)
    for i in range(0 if rule.consensus else len(state.u)):
        _absorb(node_of(state, i), state.pull[i], rule)


@inline
def _take_steps(state: State, i: int, feed: Feed, rule: Rule, span: tuple[int, int, int]) -> None:
    done, end, exchange = span
    node = node_of(state, i)
    pulled = rule.consensus and done + rule.gossip_every == exchange
    for t in range(done + 1, end + 1):
        descend(node, i, state.scratch, feed, rule, t)
        if pulled:
            fold(node)
            _absorb(node, state.pull[i], rule)
            pulled = False
        project(node, rule)
    if end == exchange:
        fold(node)


@inline
def _mix_with_neighbors(state: State, i: int, graph: Graph) -> None:
    """Find Σ_j H_ji (w_j − w_i), among folded nodes. A weight set to 0 falls to the node itself."""
    size = state.v.shape[1]
    for j in range(0, size, LANES):
        own, pull = load(state.v, i * size + j), splat(0.0)
        for edge in range(graph.starts[i], graph.starts[i + 1]):
            difference = load(state.v, graph.sources[edge] * size + j) - own
            pull = fma(splat(graph.weights[edge]), difference, pull)
        store(state.pull, i * size + j, pull)


@inline
def _absorb(node: Node, pull: Floats, rule: Rule) -> None:
    """Take w ← w + pull and c ← c + γ · pull / Σμ, on a folded node."""
    at = node.scalars
    gain = splat(rule.drift_gain / at[ELAPSED])
    vv = vc = cc = splat(0.0)
    for j in range(0, len(pull), LANES):
        v, c = load(node.v, j) + load(pull, j), fma(gain, load(pull, j), load(node.c, j))
        store(node.v, j, v)
        store(node.c, j, c)
        vv, vc, cc = fma(v, v, vv), fma(v, c, vc), fma(c, c, cc)
    at[VV], at[VC], at[CC], at[ELAPSED] = total(vv), total(vc), total(cc), 0.0


@kernel
def read(state: State, rule: Rule, done: int, averaged: bool, out: Floats) -> None:
    """Write each node's average, or its iterate, to a row of `out`. The state stays as it is."""
    share = weight_in_average(rule, done + 1)
    for i in range(len(out)):
        node = node_of(state, i)
        at = node.scalars
        of_u, of_v, of_c = 0.0, at[SCALE], at[PUSH]
        if averaged:
            of_u = 1 / (at[MASS] + share)
            of_v = (at[SCALE_SUM] + share * of_v) * of_u
            of_c = (at[PUSH_SUM] + share * of_c) * of_u
        for j in range(0, len(node.v), LANES):
            part = fma(splat(of_c), load(node.c, j), splat(of_u) * load(node.u, j))
            store(out[i], j, fma(splat(of_v), load(node.v, j), part))

"""Many nodes: steps, and a round of gossip after every so many.

A node's arithmetic depends on its own state and its neighbours' vectors alone, taken in the order
of their numbers. So the result is the same however nodes are spread over threads and processes.
"""

from .compiler.intrinsics import LANES, fma, load, splat, store, total
from .compiler.jit import inline, kernel
from .compiler.threads import Worker, await_phase, finish, share_items, take
from .state import (
    CC,
    ELAPSED,
    MASS,
    PUSH,
    PUSH_SUM,
    SCALE,
    SCALE_SUM,
    VC,
    VV,
    Feed,
    Floats,
    Graph,
    Rule,
    State,
)
from .step import Node, descend, fold, node_of, project, weight_in_average

_STEP, _MIX, _ABSORB = range(3)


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

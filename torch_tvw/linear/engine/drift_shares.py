"""Each link's share of the drift term, found again when other links come to join the processes.

A round adds the same multiple of w_ij (v_j − v_i) to every link's share. So with φ the sum of
those multiples of v, and L = I − H,

    share_ij = w_ij (φ_j − φ_i)        c_i = Σ_j share_ij = −(Lφ)_i

and all nodes' c give φ up to a constant, which no share depends on.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from ..._support.payloads import Arrays
from ...distributed.partition import Partition
from ...topology.graph import mixing_weights
from ..kernels.state import ELAPSED, Floats, Rule
from ..kernels.step import step_size


def drift_shares(partition: Partition, rule: Rule, done: int, state: Arrays) -> Arrays:
    """Return what `Halo.save` would, from the rest of the engine's `state` after `done` steps.

    All ranks must call this together. It takes one sum for each node that faces another process.
    """
    columns = [mixing_weights(partition.topology, i) for i in range(partition.node_count)]
    rank_of, own = partition.rank_of, partition.nodes
    edges = {
        peer: [(i, j) for i in own for j in columns[i] if rank_of(j) == peer]
        for peer in partition.peers_of(partition.rank)
    }
    shares = {peer: np.zeros((len(links), state["c"].shape[1])) for peer, links in edges.items()}
    inverse_row, pending = _inverse_laplacian(columns), _pending_gain(rule, done, state)
    for node, column in enumerate(columns):
        if all(rank_of(other) == rank_of(node) for other in column):
            continue
        factors = -inverse_row(node)[own.start : own.stop]
        mine = factors @ state["c"] + (pending * factors @ state["pull"] if pending else 0.0)
        potential = partition.all_reduce(mine, "before the first step")
        for peer, links in edges.items():
            for share, (i, j) in zip(shares[peer], links, strict=True):
                if node in (i, j):
                    share += (1 if node == j else -1) * columns[i][j] * potential
    return {f"drift_to_rank_{peer}": each for peer, each in shares.items()}


def _pending_gain(rule: Rule, done: int, state: Arrays) -> float:
    """Return the multiple of `pull` that the shares hold, and c only after the next step."""
    if not rule.consensus or (done + 1) % rule.gossip_every:
        return 0.0
    elapsed = state["scalars"][0, ELAPSED] + step_size.py_func(rule, done + 1)
    return float(rule.drift_gain / elapsed)


def _inverse_laplacian(columns: list[dict[int, float]]) -> Callable[[int], Floats]:
    """Return a function for the rows of L's inverse, where the constant is fixed by φ_0 = 0."""
    size = len(columns)
    entries = [(w, i, j) for i, column in enumerate(columns) for j, w in column.items()]
    weights, *places = zip(*entries, strict=True)
    laplacian = scipy.sparse.identity(size) - scipy.sparse.coo_array((weights, tuple(places)))
    solve = splu(scipy.sparse.csc_array(laplacian)[1:, 1:]).solve
    return lambda node: np.append(0.0, solve((np.arange(1, size) == node).astype(np.float64)))

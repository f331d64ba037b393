"""The compiled engine's edges that lead to other processes."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import splu

from ..._support.payloads import Arrays
from ...distributed.communicator import Purpose
from ...distributed.partition import Partition
from ...gossip.transports import Channel, Message
from ...kernels.sgd import step_size
from ...kernels.state import ELAPSED, Floats, Graph, Rule, State, unpadded
from ...topology.graph import mixing_weights


class Halo:
    """Fills the ghosts' rows of `state.v` in each round, with one message to each process."""

    def __init__(
        self,
        partition: Partition,
        ghosts: list[int],
        state: State,
        graph: Graph,
        rule: Rule,
        width: int,
    ) -> None:
        links = partition.communicator.links
        assert links is not None
        self._state, self._graph, self._rule = state, graph, rule
        self._vectors = unpadded(state.v, width, rule.outputs)
        ranks = np.array([partition.rank_of(node) for node in [*partition.nodes, *ghosts]])
        self._owners = np.repeat(np.arange(len(partition.nodes)), np.diff(graph.starts))
        peers = list(links.connections)
        # A process may be lost already, while λ was chosen.
        graph.weights[~np.isin(ranks[graph.sources], [partition.rank, *peers])] = 0
        self._edges = {peer: np.flatnonzero(ranks[graph.sources] == peer) for peer in peers}
        self._ghosts = {peer: np.flatnonzero(ranks == peer) for peer in peers}
        self._hosts = {peer: _facing(partition, peer) for peer in peers}

        size = self._vectors[0].size
        messages = {p: Message(len(rows) * size, torch.float64) for p, rows in self._hosts.items()}
        self._shape = (-1, *self._vectors.shape[1:])
        self._outboxes = {p: m.vector.numpy().reshape(self._shape) for p, m in messages.items()}
        incoming = {peer: len(rows) * size for peer, rows in self._ghosts.items()}
        self._channel = Channel(links, messages, incoming)
        # A link's share of the drift term is the negative of the other end's. When both ends drop
        # a dead link's share, the terms still sum to zero.
        kept = peers if links.tolerant and rule.drift_gain else []
        self._drift = {p: np.zeros((len(self._edges[p]), state.c.shape[1])) for p in kept}

    @property
    def bytes_sent(self) -> int:
        """The bytes of all rounds so far."""
        return self._channel.bytes_sent

    def exchange(self, done: int) -> None:
        """Trade the folded iterates after `done` steps."""
        for peer, outbox in self._outboxes.items():
            outbox[...] = self._vectors[self._hosts[peer]]
        self._channel.start(done)
        received = self._channel.finish()
        for peer in self._outboxes.keys() - received.keys():
            self._drop(peer)
        for peer, vector in received.items():
            self._vectors[self._ghosts[peer]] = vector.numpy().reshape(self._shape)
        if self._drift:
            self._track_drift(done)

    def state_dict(self) -> Arrays:
        """Return each link's share of the drift term."""
        return {f"drift_to_rank_{peer}": shares for peer, shares in self._drift.items()}

    def _track_drift(self, done: int) -> None:
        state, graph, rule = self._state, self._graph, self._rule
        elapsed = state.scalars[0, ELAPSED]
        if rule.consensus:  # Its round ends with the step that comes next.
            elapsed += step_size.py_func(rule, done + 1)
        for peer, shares in self._drift.items():
            edges = self._edges[peer]
            differences = state.v[graph.sources[edges]] - state.v[self._owners[edges]]
            shares += rule.drift_gain / elapsed * graph.weights[edges, None] * differences

    def _drop(self, peer: int) -> None:
        """Give a lost process's weight to the nodes that heard from it."""
        del self._outboxes[peer]
        self._graph.weights[self._edges[peer]] = 0
        if peer in self._drift:
            np.subtract.at(self._state.c, self._owners[self._edges[peer]], self._drift.pop(peer))


def _facing(partition: Partition, peer: int) -> list[int]:
    """Return the rows of this process's nodes that have a neighbour in process `peer`."""
    theirs, neighbors = set(partition.nodes_of(peer)), partition.topology.neighbors
    return [row for row, node in enumerate(partition.nodes) if theirs & {*neighbors(node)}]


def drift_shares(partition: Partition, rule: Rule, done: int, state: Arrays) -> Arrays:
    """Return `Halo.state_dict`, from the rest of the engine's `state` after `done` steps.

    A round adds the same multiple of w_ij (v_j − v_i) to every link's share. So with φ the sum of
    those multiples of v, and L = I − H,

        share_ij = w_ij (φ_j − φ_i)        c_i = Σ_j share_ij = −(Lφ)_i

    and all nodes' c give φ up to a constant, which no share depends on.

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
        potential = partition.communicator.sum(mine, Purpose.CHECKPOINTS)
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

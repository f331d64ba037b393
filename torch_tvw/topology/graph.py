"""Who talks to whom, and with what weight."""

import hashlib
import math
from collections.abc import Iterable
from functools import cached_property
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._support.choices import TOPOLOGIES
from .._support.memory import require_memory
from ..errors import InputError, require_choice, require_count, require_positive
from .spectrum import Weights, dense_matrix, least_eigenvalue, second_singular_value

MOST_NODES = 20_000
_BYTES_A_LINK = 300
_TOLERANCE = 1e-9


class Topology:
    """A connected graph with a doubly stochastic mixing matrix H. Use one of the constructors.

    In a round, node i takes Σ_j H[j, i] · w_j. All constructors but `from_matrix` use Metropolis
    weights. Only the edges are stored, so a large sparse graph is cheap.

    >>> ring = Topology.ring(20)
    >>> ring.neighbors(0), round(ring.sigma, 4)
    ([1, 19], 0.9674)
    """

    def __init__(self, _weights: Weights) -> None:
        if not isinstance(_weights, list) or not all(isinstance(w, dict) for w in _weights):
            raise InputError("Make a Topology with a constructor, such as Topology.ring(4).")
        self._incoming = [dict(sorted(weights.items())) for weights in _weights]
        self._size = len(_weights)
        adjacent = [set(weights) - {node} for node, weights in enumerate(_weights)]
        for node, weights in enumerate(_weights):
            for other in weights.keys() - {node}:
                adjacent[other].add(node)
        self._adjacent = [sorted(others) for others in adjacent]
        cut_off = set(range(self._size)) - distances(self._adjacent, 0).keys()
        if cut_off:
            raise InputError(
                f"The graph is disconnected: no path leads from node 0 to node {min(cut_off)}, "
                "so they could never agree. Add an edge between the parts."
            )

    @classmethod
    def ring(cls, n: int) -> Self:
        """Return a cycle."""
        return cls.from_edges(n, ((i, (i + 1) % n) for i in _nodes(n)))

    @classmethod
    def star(cls, n: int) -> Self:
        """Return a star whose hub is node 0."""
        return cls.from_edges(n, ((0, i) for i in _nodes(n)))

    @classmethod
    def complete(cls, n: int) -> Self:
        """Return the graph with every edge, on which one round gives the exact mean."""
        return cls.from_edges(n, ((i, j) for i in _nodes(n) for j in range(i)))

    @classmethod
    def grid(cls, n: int) -> Self:
        """Return a grid of ⌈√n⌉ columns, filled row by row, without wrapping round.

        >>> Topology.grid(9).neighbors(4)
        [1, 3, 5, 7]
        """
        nodes = _nodes(n)
        columns = math.isqrt(n - 1) + 1
        across = [(i - 1, i) for i in nodes if i % columns]
        return cls.from_edges(n, across + [(i - columns, i) for i in nodes[columns:]])

    @classmethod
    def exponential(cls, n: int) -> Self:
        """Return a ring with chords: each node reaches those 1, 2, 4, … places away.

        >>> Topology.exponential(8).neighbors(0)
        [1, 2, 4, 6, 7]
        """
        hops = [2**power for power in range((len(_nodes(n)) - 1).bit_length())]
        return cls.from_edges(n, ((i, (i + hop) % n) for i in range(n) for hop in hops))

    @classmethod
    def random(cls, n: int, *, degree: float = 4, seed: int = 0) -> Self:
        """Return a random tree, with random edges added until the mean degree is `degree`.

        >>> graph = Topology.random(20, degree=4, seed=1)
        >>> sum(len(graph.neighbors(i)) for i in range(20)) / 20
        4.0
        """
        # NumPy freezes RandomState's stream, so a seed gives one graph in every version.
        generator = np.random.RandomState(require_count("seed", seed, 0) % 2**32)
        order = generator.permutation(_nodes(n)).tolist()
        wanted = min(round(n * require_positive("degree", degree) / 2), n * (n - 1) // 2)
        edges = {frozenset((order[i], order[generator.randint(i)])) for i in range(1, n)}
        while len(edges) < wanted:
            if len(pair := frozenset(generator.randint(n, size=2).tolist())) == 2:
                edges.add(pair)
        return cls.from_edges(n, edges)

    @classmethod
    def from_edges(cls, n: int, edges: Iterable[Iterable[int]]) -> Self:
        """Return the undirected graph on nodes 0 to n − 1. Loops and repeats change nothing.

        >>> Topology.from_edges(3, [(0, 1), (1, 2)]).neighbors(1)
        [0, 2]
        """
        closed = [{node} for node in _nodes(n)]
        for edge in edges:
            ends = tuple(edge) if isinstance(edge, Iterable) else ()
            if len(ends) != 2 or not all(isinstance(e, Integral) and 0 <= e < n for e in ends):
                raise InputError(f"An edge is two node numbers from 0 to {n - 1}, not {edge!r}.")
            closed[ends[0]].add(int(ends[1]))
            closed[ends[1]].add(int(ends[0]))
        return cls(_metropolis_weights(closed))

    @classmethod
    def from_networkx(cls, graph: Any) -> Self:
        """Return an undirected networkx graph's topology, ignoring its edge weights.

        Nodes named 0 to n − 1 keep their numbers. Others are numbered in the graph's order.

        >>> import networkx
        >>> Topology.from_networkx(networkx.petersen_graph()).neighbors(0)
        [1, 4, 5]
        """
        if graph.is_directed():
            raise InputError(
                "Gossip needs an undirected graph. Pass graph.to_undirected(), "
                "or give directed weights to Topology.from_matrix."
            )
        n = len(graph)
        names = range(n) if set(graph) == set(range(n)) else graph
        number = {name: node for node, name in enumerate(names)}
        return cls.from_edges(n, ((number[a], number[b]) for a, b in graph.edges()))

    @classmethod
    def from_matrix(cls, H: ArrayLike) -> Self:
        """Return the topology in which node i gives node j the weight H[j, i].

        >>> round(Topology.from_matrix([[0.75, 0.25], [0.25, 0.75]]).sigma, 6)
        0.5
        """
        matrix = _doubly_stochastic(H)
        columns = [{j: w for j, w in enumerate(column) if w} for column in matrix.T.tolist()]
        topology = cls([{node: 0.0} | weights for node, weights in enumerate(columns)])
        if topology.sigma > 1 - _TOLERANCE:
            raise InputError(
                "H has σ = 1, so the nodes would pass their values round for ever and never "
                "agree. Give each node some weight of its own, as in (H + I) / 2."
            )
        return topology

    @property
    def matrix(self) -> NDArray[np.float64]:
        """A new dense copy of H."""
        return dense_matrix(self._incoming)

    @cached_property
    def sigma(self) -> float:
        """H's second singular value. A round shrinks disagreement by this factor, or more."""
        return second_singular_value(self._incoming)

    def neighbors(self, i: int) -> list[int]:
        """Return the other nodes that node i sends to or hears from, in ascending order."""
        if require_count("A node's number", i, 0) >= self._size:
            raise InputError(f"There is no node {i}: the graph's are 0 to {self._size - 1}.")
        return list(self._adjacent[i])

    def __repr__(self) -> str:
        return f"Topology(nodes={self._size}, edges={sum(map(len, self._adjacent)) // 2})"


# A public member would be a promise, so the rest of the package reads a graph through these.


def node_count(topology: Topology) -> int:
    """Return n."""
    return topology._size


def mixing_weights(topology: Topology, i: int) -> dict[int, float]:
    """Return H[j, i] by ascending j, for node i itself and those that it hears from."""
    return dict(topology._incoming[i])


def is_symmetric(topology: Topology) -> bool:
    """Return whether H equals its transpose."""
    return all(
        abs(weight - topology._incoming[j].get(i, 0.0)) < _TOLERANCE
        for i, weights in enumerate(topology._incoming)
        for j, weight in weights.items()
    )


def fingerprint(topology: Topology) -> str:
    """Return a digest of H. Checkpoints store it."""
    return hashlib.sha256(repr(topology._incoming).encode()).hexdigest()[:16]


def drift_gain(topology: Topology) -> float:
    """Return γ = min(½, (1+h)/(1−h)), with h the least eigenvalue of a symmetric H."""
    if topology._size == 1:
        return 0.0
    # Gershgorin: h ≥ 2·H[i, i] − 1 for some i, which often settles it without a solver.
    if min(weights[i] for i, weights in enumerate(topology._incoming)) >= 1 / 3:
        return 0.5
    least = least_eigenvalue(topology._incoming)
    # The solver's last bits depend on its threads, and a model must not.
    return min(0.5, round((1 + least) / (1 - least), 12))


def named_topology(name: str, n: int) -> Topology:
    """Return the graph on n nodes that a name such as "ring" stands for."""
    require_choice("topology", name, TOPOLOGIES)
    require_few_nodes(len(_nodes(n)))
    if name == "complete":
        require_memory(_BYTES_A_LINK * n**2, "This complete graph", "Use fewer nodes.")
    return getattr(Topology, name)(n)


def require_few_nodes(n: int) -> None:
    """Refuse a graph whose σ could take minutes to find."""
    if n > MOST_NODES:
        raise InputError(f"The graph has {n:,} nodes. Use {MOST_NODES:,} or fewer.")


def distances(adjacent: list[list[int]], start: int) -> dict[int, int]:
    """Return the number of hops from `start` to each node that it can reach."""
    hops, queue = {start: 0}, [start]
    for node in queue:
        for other in adjacent[node]:
            if other not in hops:
                hops[other] = hops[node] + 1
                queue.append(other)
    return hops


def _nodes(n: int) -> range:
    return range(require_count("The number of nodes", n))


def _metropolis_weights(closed: list[set[int]]) -> Weights:
    """Return H[j, i] = 1 / max(n_i, n_j) on each edge, and the remainder on the diagonal."""
    # A node counts itself. Otherwise an even ring is periodic and never mixes.
    weights = [
        {j: 1 / max(len(around), len(closed[j])) for j in around - {i}}
        for i, around in enumerate(closed)
    ]
    return [others | {i: 1 - math.fsum(others.values())} for i, others in enumerate(weights)]


def _doubly_stochastic(values: ArrayLike) -> NDArray[np.float64]:
    try:
        matrix = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"H must be a square matrix of numbers: {error}") from None
    if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1]:
        raise InputError(f"H must be a square matrix, but its shape is {matrix.shape}.")
    if not (matrix >= 0).all():
        raise InputError("H is not doubly stochastic: it has a negative or missing entry.")
    for line, sums in (("row", matrix.sum(axis=1)), ("column", matrix.sum(axis=0))):
        if abs(sums[worst := abs(sums - 1).argmax()] - 1) > _TOLERANCE:
            raise InputError(
                f"H is not doubly stochastic: {line} {worst} sums to {sums[worst]:.12g}, not 1. "
                "Mend it in float64, or let Topology.from_edges choose the weights."
            )
    return matrix

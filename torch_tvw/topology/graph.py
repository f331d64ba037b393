"""`Topology`: which nodes are neighbours, and with what weights they mix."""

import hashlib
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._support.choices import ALL_TOPOLOGIES, TOPOLOGIES
from .._support.memory import require_memory
from ..errors import InputError, require_choice, require_count, require_positive
from .matrices import (
    TOLERANCE,
    Weights,
    checked_weights,
    dense_matrix,
    dense_product,
    least_eigenvalue,
    metropolis_weights,
    one_peer_weights,
    second_singular_value,
)

if TYPE_CHECKING:
    import networkx

MAX_NODES = 20_000
MOST_NODES = MAX_NODES  # FORWARD
_BYTES_PER_LINK = 300  # A link's entries in the dictionaries and sets of a `Topology`.


class Topology:
    """A connected graph with a doubly stochastic mixing matrix H. Use one of the constructors.

    In a round, node i takes Σ_j H[j, i] · w_j. A graph that changes by round goes through a cycle
    of such matrices. Only the edges are stored, so a large sparse graph is cheap.

    >>> ring = Topology.ring(20)
    >>> ring.neighbors(0), round(ring.sigma, 4)
    ([1, 19], 0.9674)
    """

    # `_incoming` is the first round's matrix. A pickle of a fixed graph may hold no later ones.
    _later: tuple[Weights, ...] = ()

    def __init__(self, _weights: Weights, *_later: Weights) -> None:
        if not isinstance(_weights, list) or not all(isinstance(w, dict) for w in _weights):
            raise InputError("Make a Topology with a constructor, such as Topology.ring(4).")
        cycle = [[dict(sorted(w.items())) for w in each] for each in (_weights, *_later)]
        self._incoming, self._later, self._size = cycle[0], tuple(cycle[1:]), len(_weights)
        adjacent: list[set[int]] = [set() for _ in _weights]
        for each in cycle:
            for node, weights in enumerate(each):
                for other in weights.keys() - {node}:
                    adjacent[node].add(other)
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
    def one_peer(cls, n: int) -> Self:
        """Return a cycle with at most one partner a round, which ends at the exact mean.

        It has log₂ n rounds if n is a power of two, and otherwise 2⌊log₂ n⌋ + 1.

        >>> graph = Topology.one_peer(8)
        >>> len(graph.matrices), graph.neighbors(0), round(graph.sigma, 12)
        (3, [1, 2, 4], 0.0)
        """
        return cls(*one_peer_weights(len(_nodes(n))))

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
        neighborhoods = [{node} for node in _nodes(n)]
        for edge in edges:
            ends = tuple(edge) if isinstance(edge, Iterable) else ()
            if len(ends) != 2 or not all(isinstance(e, Integral) and 0 <= e < n for e in ends):
                raise InputError(f"An edge is two node numbers from 0 to {n - 1}, not {edge!r}.")
            neighborhoods[ends[0]].add(int(ends[1]))
            neighborhoods[ends[1]].add(int(ends[0]))
        return cls(metropolis_weights(neighborhoods))

    @classmethod
    def from_networkx(cls, graph: "networkx.Graph") -> Self:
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
        return cls._from_cycle([checked_weights(H, "H")], "H")

    @classmethod
    def from_matrices(cls, matrices: Iterable[ArrayLike]) -> Self:
        """Return the graph whose round r, from 0, mixes with `matrices[r % len(matrices)]`.

        Each is doubly stochastic and may be disconnected, but their product must mix.

        >>> left = [[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]]
        >>> right = [[1, 0, 0], [0, 0.5, 0.5], [0, 0.5, 0.5]]
        >>> round(Topology.from_matrices([left, right]).sigma, 6)
        0.5
        """
        given = matrices if isinstance(matrices, Iterable) else ()
        cycle = [checked_weights(each, f"matrices[{r}]") for r, each in enumerate(given)]
        if len(sizes := sorted({len(each) for each in cycle})) != 1:
            raise InputError(
                f"from_matrices takes a list of one or more matrices of one size, but the sizes "
                f"are {sizes}. Give each a row and a column for every node."
            )
        return cls._from_cycle(cycle, "The product of the matrices")

    @classmethod
    def _from_cycle(cls, cycle: list[Weights], name: str) -> Self:
        topology = cls(*cycle)
        if topology.sigma > 1 - TOLERANCE:
            raise InputError(
                f"{name} has σ = 1, so the nodes would pass their values round for ever and "
                "never agree. Give each node some weight of its own, as in (H + I) / 2."
            )
        return topology

    @property
    def matrix(self) -> NDArray[np.float64]:
        """A new dense copy of H, which for a cycle is the product of its matrices."""
        return dense_product(self._cycle)

    @property
    def matrices(self) -> list[NDArray[np.float64]]:
        """New dense copies of each round's matrix. A fixed graph has one."""
        return [dense_matrix(weights) for weights in self._cycle]

    @cached_property
    def sigma(self) -> float:
        """H's second singular value. A cycle shrinks disagreement by this factor, or more."""
        return second_singular_value(self._cycle)

    @property
    def _cycle(self) -> list[Weights]:
        return [self._incoming, *self._later]

    def neighbors(self, i: int) -> list[int]:
        """Return the other nodes that node i ever sends to or hears from, in ascending order."""
        if require_count("A node's number", i, 0) >= self._size:
            raise InputError(f"There is no node {i}: the graph's are 0 to {self._size - 1}.")
        return list(self._adjacent[i])

    def __repr__(self) -> str:
        edges = sum(map(len, self._adjacent)) // 2
        rounds = f", rounds={len(self._cycle)}" if self._later else ""
        return f"Topology(nodes={self._size}, edges={edges}{rounds})"


# The rest of the package reads a graph through these functions, as methods would be public.


def node_count(topology: Topology) -> int:
    """Return n."""
    return topology._size


def mixing_weights(topology: Topology, i: int) -> dict[int, float]:
    """Return a fixed graph's H[j, i] by ascending j, for node i and those that it hears from."""
    (weights,) = topology._cycle
    return dict(weights[i])


@dataclass
class Links:
    """Node i's weights in one round: H[i, i], and H[j, i] and H[i, j] for each partner j."""

    kept: float
    taken: dict[int, float]
    given: dict[int, float]


def cycle_length(topology: Topology) -> int:
    """Return τ, the number of rounds after which the graph repeats."""
    return len(topology._cycle)


def links_of(topology: Topology, i: int) -> list[Links]:
    """Return node i's links in each round of the cycle."""
    cycle = []
    for weights in topology._cycle:
        partners = [j for j in topology._adjacent[i] if j in weights[i] or i in weights[j]]
        taken = {j: weights[i].get(j, 0.0) for j in partners}
        cycle.append(Links(weights[i][i], taken, {j: weights[j].get(i, 0.0) for j in partners}))
    return cycle


def is_symmetric(topology: Topology) -> bool:
    """Return whether each round's matrix equals its transpose."""
    return all(
        abs(weight - weights[j].get(i, 0.0)) < TOLERANCE
        for weights in topology._cycle
        for i, column in enumerate(weights)
        for j, weight in column.items()
    )


def fingerprint(topology: Topology) -> str:
    """Return a digest of the matrices. Checkpoints store it."""
    return hashlib.sha256("".join(map(repr, topology._cycle)).encode()).hexdigest()[:16]


def drift_gain(topology: Topology) -> float:
    """Return γ = min(½, (1+h)/(1−h)) / τ, with h the least eigenvalue of τ symmetric matrices."""
    cycle = topology._cycle
    if topology._size == 1:
        return 0.0
    # Gershgorin: h ≥ 2·H[i, i] − 1 for some i, which often settles it without a solver.
    if min(column[i] for weights in cycle for i, column in enumerate(weights)) >= 1 / 3:
        return 0.5 / len(cycle)
    # The solver's last bits depend on its threads, and a model must not.
    least = min(map(least_eigenvalue, cycle))
    if len(cycle) > 1:  # An oscillation dies at least as fast as the whole cycle mixes.
        least = max(least, -(round(topology.sigma, 8) ** (1 / len(cycle))))
    return min(0.5, round((1 + least) / (1 - least), 12)) / len(cycle)


def named_topology(name: str, n: int) -> Topology:
    """Return the graph on n nodes that a name such as "ring" stands for."""
    require_choice("topology", name, ALL_TOPOLOGIES)
    require_few_nodes(len(_nodes(n)))
    if name == "complete":
        require_memory(_BYTES_PER_LINK * n**2, "This complete graph", "Use fewer nodes.")
    return getattr(Topology, name.replace("-", "_"))(n)


def require_fixed(graph: str | Topology) -> None:
    """Refuse a graph that changes by round, or its name."""
    by_name = graph in ALL_TOPOLOGIES and graph not in TOPOLOGIES
    if by_name or (isinstance(graph, Topology) and graph._later):
        raise InputError(
            f"The graph {graph!r} changes by round, and only GossipHook and GossipStrategy can "
            'follow that. Use a fixed graph here: "exponential" also mixes fast.'
        )


def require_few_nodes(n: int) -> None:
    """Refuse a graph whose σ could take minutes to find."""
    if n > MAX_NODES:
        raise InputError(f"The graph has {n:,} nodes. Use {MAX_NODES:,} or fewer.")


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

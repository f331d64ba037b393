"""`Topology`: which nodes are neighbours, with what weights they mix, and how fast."""

import hashlib
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, reduce
from numbers import Integral
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._support.choices import ALL_TOPOLOGIES, TOPOLOGIES
from .._support.memory import require_memory
from ..errors import InputError, require_choice, require_count, require_positive

if TYPE_CHECKING:
    import networkx
    from scipy.sparse import csc_array

Floats = NDArray[np.float64]
Weights = list[dict[int, float]]
"""H by columns: `weights[i][j]` is H[j, i]."""

MAX_NODES = 20_000
_BYTES_PER_LINK = 300  # A link's entries in the dictionaries and sets of a `Topology`.
_TOLERANCE = 1e-9
# Above this many nodes, Lanczos iteration keeps the memory in proportion to the edges.
_MAX_DENSE_NODES = 300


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
        return cls(*_one_peer_weights(len(_nodes(n))))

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
        return cls(_metropolis_weights(neighborhoods))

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
        return cls._from_cycle([_checked_weights(H, "H")], "H")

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
        cycle = [_checked_weights(each, f"matrices[{r}]") for r, each in enumerate(given)]
        if len(sizes := sorted({len(each) for each in cycle})) != 1:
            raise InputError(
                f"from_matrices takes a list of one or more matrices of one size, but the sizes "
                f"are {sizes}. Give each a row and a column for every node."
            )
        return cls._from_cycle(cycle, "The product of the matrices")

    @classmethod
    def _from_cycle(cls, cycle: list[Weights], name: str) -> Self:
        topology = cls(*cycle)
        if topology.sigma > 1 - _TOLERANCE:
            raise InputError(
                f"{name} has σ = 1, so the nodes would pass their values round for ever and "
                "never agree. Give each node some weight of its own, as in (H + I) / 2."
            )
        return topology

    @property
    def matrix(self) -> NDArray[np.float64]:
        """A new dense copy of H, which for a cycle is the product of its matrices."""
        return _dense_product(self._cycle)

    @property
    def matrices(self) -> list[NDArray[np.float64]]:
        """New dense copies of each round's matrix. A fixed graph has one."""
        return [_dense_matrix(weights) for weights in self._cycle]

    @cached_property
    def sigma(self) -> float:
        """H's second singular value. A cycle shrinks disagreement by this factor, or more."""
        return _second_singular_value(self._cycle)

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
        abs(weight - weights[j].get(i, 0.0)) < _TOLERANCE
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
    least = min(map(_least_eigenvalue, cycle))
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


# Mixing matrices (Metropolis weights, the one-peer cycle, a user's own) and their spectrum.


def _metropolis_weights(neighborhoods: list[set[int]]) -> Weights:
    """Return H[j, i] = 1 / max(n_i, n_j) on each edge, and the remainder on the diagonal."""
    # A node counts itself. Otherwise an even ring is periodic and never mixes.
    weights = [
        {j: 1 / max(len(around), len(neighborhoods[j])) for j in around - {i}}
        for i, around in enumerate(neighborhoods)
    ]
    return [others | {i: 1 - math.fsum(others.values())} for i, others in enumerate(weights)]


def _one_peer_weights(n: int) -> list[Weights]:
    """Return the Base-2 graph of Takezawa and others (2023), round by round.

    The nodes form groups by the binary digits of n, and each group averages as a hypercube. Then
    each group in turn trades with the later ones until both sides have the same mean, and averages
    again while the next group trades.
    """
    rounds: dict[int, Weights] = {}

    def pair(when: int, i: int, j: int, weight: float) -> None:
        if when not in rounds:
            rounds[when] = [{node: 1.0} for node in range(n)]
        rounds[when][i], rounds[when][j] = {i: 1 - weight, j: weight}, {j: 1 - weight, i: weight}

    def average(when: int, first: int, size: int) -> None:
        for bit in range(size.bit_length() - 1):
            for i in range(size):
                if i & 1 << bit:
                    pair(when + bit, first + i - (1 << bit), first + i, 0.5)

    first, turn = 0, n.bit_length() - 1
    while left := n - first:
        size = 1 << left.bit_length() - 1
        average(0, first, size)
        if left > size:
            for i in range(first, n - size):
                pair(turn, i, i + size, size / left)
            average(turn + 1, first, size)
        first, turn = first + size, turn + 1
    return [rounds[when] for when in sorted(rounds)] or [[{0: 1.0}]]


def _checked_weights(values: ArrayLike, name: str) -> Weights:
    """Return a user's matrix, called `name` in errors, if it is doubly stochastic."""
    try:
        matrix = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a square matrix of numbers: {error}") from None
    if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1]:
        raise InputError(f"{name} must be a square matrix, but its shape is {matrix.shape}.")
    if not (matrix >= 0).all():
        raise InputError(f"{name} is not doubly stochastic: it has a negative or missing entry.")
    for line, sums in (("row", matrix.sum(axis=1)), ("column", matrix.sum(axis=0))):
        if abs(sums[worst := abs(sums - 1).argmax()] - 1) > _TOLERANCE:
            raise InputError(
                f"{name} is not doubly stochastic: {line} {worst} sums to {sums[worst]:.12g}, "
                "not 1. Mend it in float64, or let Topology.from_edges choose the weights."
            )
    columns = [{j: w for j, w in enumerate(column) if w} for column in matrix.T.tolist()]
    return [{node: 0.0} | weights for node, weights in enumerate(columns)]


def _dense_matrix(weights: Weights) -> Floats:
    """Return H as an array."""
    matrix = np.zeros((len(weights), len(weights)))
    for node, column in enumerate(weights):
        matrix[list(column), node] = list(column.values())
    return matrix


def _dense_product(cycle: list[Weights]) -> Floats:
    """Return the one matrix that mixes as those of `cycle` do in turn."""
    return reduce(np.matmul, map(_dense_matrix, cycle))


def _second_singular_value(cycle: list[Weights]) -> float:
    """Return σ = ‖H − 11ᵀ/n‖₂, where H is the product of doubly stochastic matrices."""
    size = len(cycle[0])
    if any(map(_is_dense, cycle)):
        return float(np.linalg.norm(_dense_product(cycle) - 1 / size, 2))
    matrices = [_sparse_matrix(weights) for weights in cycle]
    factors = matrices[::-1] + [matrix.T for matrix in matrices]

    def multiply(x: Floats) -> Floats:
        return reduce(lambda y, factor: factor @ y, factors, x) - x.mean()

    if abs(multiply(_start_vector(size))).max() < 1e-14:  # The solver fails on a matrix of zeros.
        return 0.0
    return float(np.sqrt(max(_extreme_eigenvalue(multiply, size, "LA"), 0)))


def _least_eigenvalue(weights: Weights) -> float:
    """Return the least eigenvalue of a symmetric H."""
    if _is_dense(weights):
        return float(np.linalg.eigvalsh(_dense_matrix(weights))[0])
    matrix = _sparse_matrix(weights)
    # The solver's tolerance is relative, so move the answer away from 0.
    return _extreme_eigenvalue(lambda x: matrix @ x + x, len(weights), "SA") - 1


def _is_dense(weights: Weights) -> bool:
    return len(weights) <= _MAX_DENSE_NODES or sum(map(len, weights)) > len(weights) ** 2 / 10


def _sparse_matrix(weights: Weights) -> "csc_array":
    from scipy.sparse import csc_array

    values = [weight for column in weights for weight in column.values()]
    rows = [row for column in weights for row in column]
    return csc_array((values, rows, np.cumsum([0, *map(len, weights)])))


def _extreme_eigenvalue(multiply: Callable[[Floats], Floats], size: int, which: str) -> float:
    from scipy.sparse.linalg import LinearOperator, eigsh

    operator = LinearOperator((size, size), matvec=multiply, dtype=np.float64)
    return float(eigsh(operator, 1, which=which, v0=_start_vector(size), ncv=64, tol=1e-9)[0][0])


def _start_vector(size: int) -> Floats:
    return np.random.RandomState(0).standard_normal(size)

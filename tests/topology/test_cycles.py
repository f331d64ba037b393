"""Graphs that change by round."""

import pickle
from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.cli.runs import tvw
from tests.topology.described import described
from torch_tvw import InputError, Topology, TVWClassifier
from torch_tvw.topology.graph import drift_gain, fingerprint, node_count

LEFT = [[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]]
RIGHT = [[1, 0, 0], [0, 0.5, 0.5], [0, 0.5, 0.5]]


def test_one_peer_has_one_partner_a_round_and_gives_the_exact_mean():
    for n in range(1, 65):
        graph = Topology.one_peer(n)
        matrices = np.array(graph.matrices)
        assert_allclose(reduce(np.matmul, matrices), 1 / n, rtol=0, atol=1e-15)
        assert_allclose(matrices.sum(axis=1), 1, rtol=0, atol=1e-15)
        assert np.array_equal(matrices, matrices.transpose(0, 2, 1))
        assert matrices.min() >= 0
        links = (matrices > 0) & ~np.eye(n, dtype=bool)
        assert links.sum(axis=1).max() <= 1
        assert graph.neighbors(n // 2) == np.flatnonzero(links.any(axis=0)[n // 2]).tolist()
        assert len(matrices) <= (2 if n & (n - 1) else 1) * np.log2(n) + 1
        assert graph.sigma < 1e-14


def test_the_matrix_and_sigma_are_the_products_also_of_a_large_graph():
    assert_allclose(Topology.from_matrices([LEFT, RIGHT]).matrix, np.array(LEFT) @ RIGHT)
    assert Topology.one_peer(1000).sigma == 0
    cycle = [Topology.random(301, seed=seed).matrix for seed in range(2)]
    cycle.append((np.eye(301) + np.roll(np.eye(301), 1, axis=0)) / 2)
    expected = np.linalg.norm(reduce(np.matmul, cycle) - 1 / 301, 2)
    assert_allclose(Topology.from_matrices(cycle).sigma, expected, rtol=1e-8)


def growth_of_drift(graph, mode):
    """Return the factor by which a cycle multiplies disagreement, with c and without gradients."""
    eye, gain = np.eye(n := node_count(graph)), drift_gain(graph)
    state = np.kron(np.eye(2), eye - 1 / n)
    for H in graph.matrices:
        w, c = np.split(state, 2)
        pull = (H - eye) @ (w + c if mode == "diffusion" else w)
        state = np.vstack([w + c + pull, c + gain * pull])
    return abs(np.linalg.eigvals(state)).max()


@pytest.mark.parametrize("mode", ["diffusion", "consensus"])
def test_drift_correction_is_stable_on_cycles(mode):
    swings = [[0.02, 0.98], [0.98, 0.02]]
    graphs = [Topology.from_matrices(each) for each in ([swings] * 2, [LEFT, RIGHT, np.eye(3)])]
    for graph in graphs + [Topology.one_peer(n) for n in range(2, 65)]:
        assert growth_of_drift(graph, mode) < 1, graph
    assert drift_gain(Topology.one_peer(33)) == 1 / (2 * 11)


def test_a_fixed_graph_is_a_cycle_of_one_and_keeps_its_fingerprint_and_pickle():
    ring = Topology.ring(4)
    assert np.array_equal(ring.matrices, [ring.matrix])
    old = Topology.__new__(Topology)
    vars(old).update({name: vars(ring)[name] for name in ("_incoming", "_size", "_adjacent")})
    for each in (pickle.loads(pickle.dumps(old)), Topology.from_matrices([ring.matrix])):
        assert (fingerprint(each), each.sigma) == ("4d92a0c9f27cb2bf", ring.sigma)
    orders = [LEFT, RIGHT], [RIGHT, LEFT], [LEFT, RIGHT, RIGHT]
    assert len({fingerprint(Topology.from_matrices(each)) for each in orders}) == 3


@pytest.mark.parametrize(
    ("matrices", "message"),
    [
        ([], "one or more matrices"),
        (None, "one or more matrices"),
        (LEFT, r"matrices\[0\] must be a square matrix"),
        ([LEFT, np.eye(2)], r"sizes are \[2, 3\]"),
        ([LEFT, np.ones((3, 3))], r"matrices\[1\] is not doubly stochastic"),
        ([LEFT, LEFT], "disconnected"),
        ([[[0, 1], [1, 0]]] * 2, "product of the matrices has σ = 1"),
    ],
)
def test_bad_cycles_are_refused(matrices, message):
    with pytest.raises(InputError, match=message):
        Topology.from_matrices(matrices)


def test_the_command_counts_rounds_and_not_cycles(tmp_path):
    facts = described("one-peer", "--nodes", 32, "--plot", tmp_path / "graph.svg")
    assert facts["rounds to mix"].startswith("5 ")
    assert facts["cycle"].startswith("5 rounds, with at most 1 ")


def test_the_compiled_engine_refuses_a_changing_graph(tmp_path):
    for graph in ("one-peer", Topology.one_peer(4)):
        with pytest.raises(InputError, match="changes by round"):
            TVWClassifier(topology=graph).fit(np.eye(8), [0, 1] * 4)
    (rows := tmp_path / "rows.csv").write_text("x,y\n" + "1,0\n2,1\n" * 8)
    result = tvw("train", rows, "--topology", "one-peer", "--out", tmp_path / "out")
    assert (result.status, "'one-peer' changes by round" in result.err) == (2, True)

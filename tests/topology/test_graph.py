import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from torch_tvw import InputError, Topology
from torch_tvw._support.choices import TOPOLOGIES
from torch_tvw.topology.edge_list import topology_from
from torch_tvw.topology.graph import drift_gain, named_topology

seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)
graphs = st.builds(named_topology, st.sampled_from(TOPOLOGIES), st.integers(1, 40)) | st.builds(
    Topology.random, st.integers(1, 40), degree=st.floats(0.5, 50), seed=st.integers(0, 99)
)


@seeded
@given(graphs, st.integers(0, 99))
def test_every_graph_is_doubly_stochastic_mixes_and_keeps_the_mean(topology, seed):
    H = topology.matrix
    assert H.dtype == np.float64
    assert (H >= 0).all()
    assert_allclose([H.sum(axis=0), H.sum(axis=1)], 1, atol=1e-14)
    assert topology.sigma < 1
    values = np.random.default_rng(seed).normal(size=len(H))
    mixed = H.T @ values
    assert_allclose(mixed.mean(), values.mean(), atol=1e-14)
    assert mixed.std() <= topology.sigma * values.std() + 1e-14
    for i, row in enumerate(H):
        assert topology.neighbors(i) == [j for j in np.flatnonzero(row) if j != i]


@pytest.mark.parametrize("name", TOPOLOGIES)
def test_the_smallest_graphs_work(name):
    assert named_topology(name, 1).matrix.tolist() == [[1]]
    assert named_topology(name, 1).sigma == 0
    assert_allclose(named_topology(name, 2).matrix, 0.5)


@pytest.mark.parametrize("n", [3, 4, 20, 301, 1000])
def test_sigma_has_its_closed_form(n):
    assert Topology.ring(n).sigma == pytest.approx((1 + 2 * np.cos(2 * np.pi / n)) / 3, abs=1e-9)
    assert Topology.star(n).sigma == pytest.approx(1 - 1 / n, abs=1e-9)


def test_a_large_graphs_drift_gain_matches_a_dense_solver():
    topology = Topology.grid(400)
    least = np.linalg.eigvalsh(topology.matrix)[0]
    assert drift_gain(topology) == pytest.approx((1 + least) / (1 - least), abs=1e-9)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (Topology.ring(7), nx.cycle_graph(7)),
        (Topology.star(6), nx.star_graph(5)),
        (Topology.complete(5), nx.complete_graph(5)),
        (Topology.grid(12), nx.grid_2d_graph(3, 4)),
        (Topology.exponential(12), nx.circulant_graph(12, [1, 2, 4, 8])),
    ],
)
def test_named_graphs_are_networkxs_with_metropolis_weights(ours, theirs):
    adjacency = nx.to_numpy_array(theirs)
    sizes = adjacency.sum(axis=1) + 1
    weights = adjacency / np.maximum.outer(sizes, sizes)
    assert_allclose(ours.matrix, weights + np.diag(1 - weights.sum(axis=1)), atol=1e-15)
    assert_allclose(Topology.from_networkx(theirs).matrix, ours.matrix)


def test_a_seed_fixes_a_random_graph():
    first, again, other = (Topology.random(30, seed=seed).matrix for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).any()


def test_numbered_networkx_nodes_keep_their_numbers():
    assert Topology.from_networkx(nx.Graph([(2, 0), (2, 1)])).neighbors(2) == [0, 1]


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: Topology.from_edges(4, [(0, 1), (2, 3)]), "disconnected.*node 2"),
        (lambda: Topology.from_matrix(np.eye(2)), "disconnected"),
        (lambda: Topology.from_matrix([[0, 1], [1, 0]]), "σ = 1"),
        (lambda: Topology.from_matrix([[0.5, 0.25, 0.25]] * 3), "column 0 sums to 1.5"),
        (lambda: Topology.from_matrix([[1.5, -0.5], [-0.5, 1.5]]), "negative"),
        (lambda: Topology.from_matrix([[np.nan]]), "missing"),
        (lambda: Topology.from_matrix([1.0]), "square"),
        (lambda: Topology.from_edges(2, [(0, 2)]), "from 0 to 1"),
        (lambda: Topology.from_networkx(nx.DiGraph([(0, 1)])), "undirected"),
        (lambda: Topology.grid(0), "from 1 up"),
        (lambda: Topology.ring(2.5), "whole number"),
        (lambda: Topology.ring(3).neighbors(3), "no node 3"),
        (lambda: Topology(np.eye(1)), "constructor"),
    ],
)
def test_a_bad_graph_is_refused_with_the_reason(make, reason):
    with pytest.raises(InputError, match=reason):
        make()


@pytest.mark.parametrize(
    "content",
    [
        b"0 1\n1 2\n",
        b"My graph\nfrom to\n0.000e+00 1.000e+00\n1.0 2.0\n",
        b"# a path\n\n0\t1 {}\r\n2  1 # last",
        '"from";"to"\r\n"0";"1"\r\n1;2\r\n;\r\n'.encode("utf-16"),
        "source,target\n0, 1\n1, 2\n".encode("utf-8-sig"),
    ],
)
def test_an_edge_list_is_read_however_it_was_saved(tmp_path, content):
    (tmp_path / "edges").write_bytes(content)
    topology = topology_from(str(tmp_path / "edges"), None, 4)
    assert [topology.neighbors(i) for i in range(len(topology.matrix))] == [[1], [0, 2], [1]]


@pytest.mark.parametrize(
    ("content", "nodes", "reason"),
    [
        ("0 1\n1 2 0.5\n", None, "line 2"),
        ("#N/A,1\n0,1\n", None, "line 1"),
        ("0 1\n1 x\n", None, "line 2"),
        ("-1 -2\n0 1\n", None, "line 1"),
        ("1 2\n2 3\n", None, "node 0 of 4 has no edge"),
        ("0 999999999\n", None, "no edge"),
        ("0 1\n1 2\n", 2, "names node 2"),
        ("0 1\n2 3\n", None, "disconnected"),
        ("", None, "lists no edge"),
    ],
)
def test_a_bad_edge_list_is_refused(tmp_path, content, nodes, reason):
    (tmp_path / "edges").write_text(content)
    with pytest.raises(InputError, match=reason):
        topology_from(str(tmp_path / "edges"), nodes, 4)

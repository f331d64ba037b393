import numpy as np
import pytest

from tests.cli.runs import tvw
from tests.topology.described import described
from torch_tvw import Topology


@pytest.mark.parametrize(
    ("name", "sigma", "degrees"),
    [
        ("ring", "0.9674", "least 2, mean 2, most 2"),
        ("star", "0.9500", "least 1, mean 1.9, most 19"),
    ],
)
def test_the_printed_rounds_are_the_fewest_that_mix(name, sigma, degrees):
    facts = described(name, "--nodes", 20)
    assert (facts["σ"], facts["degrees"]) == (sigma, degrees)
    rounds, H = int(facts["rounds to mix"].split()[0]), getattr(Topology, name)(20).matrix
    left = [np.linalg.norm(np.linalg.matrix_power(H, k) - 1 / 20, 2) for k in (rounds - 1, rounds)]
    assert left[0] > 0.01 >= left[1]


@pytest.mark.parametrize(("nodes", "rounds"), [(1, "0"), (7, "1")])
def test_a_complete_graph_mixes_at_once(nodes, rounds):
    assert described("complete", "--nodes", nodes)["rounds to mix"].split()[0] == rounds


@pytest.mark.parametrize(
    ("graph", "ending", "start"),
    [("kite.txt", "png", b"\x89PNG"), ("star", "PDF", b"%PDF"), ("ring", "svg", b"<?xml")],
)
def test_a_graph_is_drawn_in_the_format_of_the_ending(tmp_path, monkeypatch, graph, ending, start):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "kite.txt").write_text("0 1\n1 2\n0 2\n2 3\n")
    assert described(graph, "--plot", f"graph.{ending}")["nodes"] == "4"
    assert (tmp_path / f"graph.{ending}").read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["circle"], "nor one of ring"),
        (["ring", "--nodes", 0], "--nodes must be a whole number from 1"),
        (["ring", "--nodes", 10**9], "or fewer"),
        (["ring", "--plot", "ring.txt"], "one of png, pdf, svg"),
        (["ring", "--plot", "absent/ring.png"], "a folder that exists"),
    ],
)
def test_bad_input_is_named(words, message):
    result = tvw("topology", *words)
    assert (result.status, message in result.err, result.out) == (2, True, "")

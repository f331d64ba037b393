"""All nodes' models pass through the ranks a few at a time, and the results don't show it."""

import hashlib
import json
import os
import signal
from datetime import timedelta

import numpy as np
import pytest
import safetensors.numpy
from numpy.testing import assert_allclose, assert_array_equal

from tests.cli.runs import coefficients, make_rows, model_bytes, summary, tvw, write_csv
from tests.exact import Exact
from torch_tvw import Topology
from torch_tvw.distributed.communicator import Purpose
from torch_tvw.distributed.partition import Partition
from torch_tvw.distributed.rendezvous import Rendezvous
from torch_tvw.training import evaluation

NODES, SIZE = 13, 50_000


def vector_of(node):
    random = np.random.default_rng(node)
    return random.normal(size=SIZE) * 10.0 ** random.integers(-8, 8, SIZE)


def add_up(rank):
    results = []
    for topology in (Topology.ring(NODES), Topology.star(NODES)):
        partition = Partition(topology, Rendezvous.of_group(None, timedelta(seconds=60)))
        with partition.communicator as communicator:
            total = communicator.sum_in_order([*map(vector_of, partition.nodes)], Purpose.MOMENTS)
        results.append((total, communicator.bytes_sent.total() / total.nbytes))
    return results


def test_a_sum_over_nodes_goes_in_their_order_and_costs_a_few_vectors(ranks):
    expected = sum(map(vector_of, range(NODES)))
    assert (expected != sum(map(vector_of, reversed(range(NODES))))).any()
    for (on_ring, vectors_sent), (on_star, _) in ranks.run(4, add_up):
        assert_array_equal(on_ring, expected)
        assert_array_equal(on_star, expected)
        assert vectors_sent < 5


def train_in_stacks_of_two(rank, words):
    evaluation.MAX_GATHERED = 2 * 6
    assert tvw("train", *words).status == 0


def test_the_streamed_files_are_those_that_all_models_at_once_give(ranks, tmp_path):
    data = write_csv(tmp_path / "rows.csv", *make_rows(classes=0))
    words = [data, "--loss", "squared", "--scale", "none", "--nodes", 7, "--epochs", 5, "--out"]
    assert tvw("train", *words, tmp_path / "whole").status == 0
    ranks.run(3, train_in_stacks_of_two, [*words, out := tmp_path / "streamed"], init=False)
    assert model_bytes(out) == model_bytes(tmp_path / "whole")
    assert_array_equal(coefficients(out), coefficients(out, "nodes").mean(axis=0))
    assert not list(out.glob(".*.part"))

    with safetensors.safe_open(path := out / "nodes.safetensors", "numpy") as file:
        metadata, tensors = file.metadata(), safetensors.numpy.load_file(path)
    assert path.read_bytes() == safetensors.numpy.save(tensors, metadata)
    description = json.loads(metadata["torch_tvw"])
    checksum = description.pop("sha256")
    parts = json.dumps(description, sort_keys=True).encode(), tensors["weight"], tensors["bias"]
    assert checksum == hashlib.sha256(b"".join(parts)).hexdigest()


def train_and_die_among_the_stacks(rank, words):
    evaluation.MAX_GATHERED = 2 * 6
    if rank == 1:
        evaluation.NodeScorer.add = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
    return tvw("train", *words).status


def test_a_rank_that_is_lost_meanwhile_leaves_the_survivors_models(ranks, tmp_path):
    data = write_csv(tmp_path / "rows.csv", *make_rows())
    words = [data, "--nodes", 6, "--epochs", 5, "--on-peer-loss", "continue", "--out"]
    assert tvw("train", *words, tmp_path / "whole").status == 0
    words.append(out := tmp_path / "out")
    assert ranks.outcomes(3, train_and_die_among_the_stacks, words, init=False)[::2] == [0, 0]
    kept = coefficients(tmp_path / "whole", "nodes")[[0, 1, 4, 5]]
    assert_array_equal(coefficients(out, "nodes"), kept)
    assert_allclose(coefficients(out), kept.mean(axis=0), rtol=1e-12)
    assert (summary(out)["rows"], summary(out)["lost"][0]["nodes"]) == (400, [2, 3])
    assert not list(out.glob(".*.part"))


def test_many_nodes_are_scored_on_a_sample_and_the_model_on_all_rows(tmp_path, monkeypatch):
    X, y = make_rows(6000)
    words = ["train", write_csv(tmp_path / "rows.csv", X, y), "--scale", "none", "--lam", 0.01]
    words += ["--nodes", 6, "--epochs", 1, "--out"]
    assert "estimated" not in tvw(*words, tmp_path / "all").out
    monkeypatch.setattr(evaluation, "MAX_PRODUCTS", 0)
    monkeypatch.setattr(evaluation, "SAMPLE_ROWS", 1500)
    out = tmp_path / "sample"
    assert "estimated on 1,500 rows" in tvw(*words, out).out

    exact = Exact(X, y, "hinge", 0.01)
    of_nodes = [exact.value(model) for model in coefficients(out, "nodes")]
    assert_allclose(summary(tmp_path / "all")["node_objectives"], of_nodes, rtol=1e-9)
    assert_allclose(summary(out)["node_objectives"], of_nodes, rtol=0.01)
    assert summary(out)["objective"] == pytest.approx(exact.value(coefficients(out)), rel=1e-9)

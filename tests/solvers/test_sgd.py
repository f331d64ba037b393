from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from tests.solvers.transcription import transcription
from torch_tvw import Topology
from torch_tvw.distributed.partition import Partition
from torch_tvw.objective.losses import make_loss
from torch_tvw.objective.problem import Problem
from torch_tvw.objective.rows import Rows
from torch_tvw.solvers.sgd.engine import CompiledEngine
from torch_tvw.solvers.sgd.settings import Settings
from torch_tvw.solvers.sgd.shards import split_rows
from torch_tvw.topology.graph import drift_gain

TASKS = [("squared", 1)] + [(x, k) for x in ("hinge", "squared-hinge", "logistic") for k in (1, 3)]
PAPER = Settings(radius=0.6)
TUNED = Settings(0.9, 0.08, 20.0, row_limit=2.0, gossip_every=7, correct_drift=True)
DAMPED = replace(TUNED, bias_step=0.2)
IRREGULAR = Topology.from_edges(5, [(0, 1), (0, 2), (0, 3), (1, 2), (3, 4)])
DIRECTED = Topology.from_matrix(0.6 * np.eye(3) + 0.4 * np.roll(np.eye(3), 1, axis=0))


def make_problem(loss, outputs, width=11, rows=43, weighted=False, layout=np.asarray, bias=True):
    random = np.random.default_rng(width)
    features = random.normal(size=(rows, width)) * (random.random((rows, width)) < 0.5)
    features[3] = 0
    scores = features @ random.normal(size=(width, max(outputs, 2)))
    targets = scores[:, 0] if loss == "squared" else scores.argmax(axis=1)
    weights = random.uniform(0, 2, rows) if weighted else None
    return Problem.of(
        Rows(layout(features), targets, weights, bias=bias), make_loss(loss, outputs), 0.1
    )


def start(problem, topology, settings, threads=1):
    partition = Partition(topology)
    shards = split_rows(problem.rows.targets, len(partition.nodes), "shuffle", 5, partition.nodes)
    return CompiledEngine(
        problem.rows, settings.rule(problem, topology), partition, shards, threads
    ), shards


def check(problem, topology, settings, steps=60):
    engine, shards = start(problem, topology, settings)
    engine.run(steps)
    expected = transcription(problem, topology, settings, shards, steps)
    assert_allclose(engine.iterates(), expected.iterates, atol=1e-10, rtol=0)
    assert_allclose(engine.averages(), expected.averages, atol=1e-10, rtol=0)
    assert_allclose(engine.errors().mean() / steps, expected.nce[-1], atol=1e-10, rtol=0)
    return expected


@pytest.mark.parametrize("mode", ["diffusion", "consensus"])
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array], ids=["dense", "sparse"])
@pytest.mark.parametrize(("loss", "outputs"), TASKS)
def test_every_node_follows_the_papers_recursion(loss, outputs, layout, mode):
    for settings, weighted in [(PAPER, False), (TUNED, True), (DAMPED, True)]:
        problem = make_problem(loss, outputs, weighted=weighted, layout=layout)
        for topology in [*map(Topology.ring, (1, 2, 3, 5)), IRREGULAR]:
            check(problem, topology, replace(settings, mode=mode))


@pytest.mark.parametrize("settings", [PAPER, TUNED])
def test_the_projection_is_active_in_those_runs(settings):
    problem = make_problem("squared", 1)
    bounded = check(problem, IRREGULAR, settings)
    _, shards = start(problem, IRREGULAR, settings)
    free = transcription(problem, IRREGULAR, replace(settings, radius=np.inf), shards, 60)
    assert np.abs(bounded.averages - free.averages).max() > 0.01


@pytest.mark.parametrize("width", [1, 7, 8, 9, 16, 31])
def test_rows_of_any_width_and_float32(width):
    for outputs in (1, 9, 20, 27):
        problem = make_problem("logistic", outputs, width, layout=np.float32)
        check(problem, IRREGULAR, TUNED)


def test_a_directed_matrix_is_read_by_columns():
    check(make_problem("squared", 1), DIRECTED, PAPER)


def test_a_bipartite_graph_takes_a_smaller_drift_gain():
    topology = Topology.from_edges(6, [(i, j) for i in range(3) for j in range(3, 6)])
    assert drift_gain(topology) == pytest.approx(1 / 3)
    check(make_problem("squared", 1), topology, TUNED)


def test_without_a_bias_it_stays_zero():
    expected = check(make_problem("hinge", 3, bias=False), IRREGULAR, TUNED)
    assert not expected.averages[..., -1].any()


def test_long_stretches_without_a_round_keep_their_precision():
    check(make_problem("squared-hinge", 1), Topology.ring(1), Settings(radius=0.05), steps=3000)


@pytest.mark.parametrize("mode", ["diffusion", "consensus"])
def test_threads_pauses_and_reloads_change_no_bit(mode):
    problem, topology = make_problem("logistic", 3, 40, 500), Topology.random(7)
    settings = replace(TUNED, mode=mode)
    whole, _ = start(problem, topology, settings)
    whole.run(45_000)
    for threads in (2, 3):
        engine, _ = start(problem, topology, settings, threads)
        for stop in (1, 6, 7, 13, 5000, 45_000):
            saved, done = engine.state_dict(), engine.done
            engine, _ = start(problem, topology, settings, threads)
            engine.load_state_dict(done, saved)
            engine.run(stop)
        assert_array_equal(engine.averages(), whole.averages())

"""A real Trainer against the paper: weights, and curves read back from the event files."""

import os
import warnings
from datetime import timedelta

import numpy as np
import pytest
import torch
import torch.distributed as dist
from numpy.testing import assert_allclose
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.lightning.kit import Kit, launch, own_average
from tests.streams import FEATURES, Streams, matrix, refusal
from torch_tvw import DivergenceError, InputError, Topology

CASES = [
    ("ring", {}, {}),
    ("star", {"mode": "consensus"}, {"loss": "hinge"}),
    ("star", {"gossip_every": 3, "correct_drift": True}, {"loss": "logistic", "outputs": 3}),
]
EVERY = 4


def reference(streams):
    return np.linspace(-1, 1, streams.outputs * (FEATURES + 1)).reshape(streams.outputs, -1)


def fit(kit, rank, folder, streams, **options):
    target = torch.tensor(reference(streams))
    flat = torch.cat([target[:, :-1].flatten(), target[:, -1]])
    monitor = kit.tvw.NetworkMonitor(flat, log_every_n_steps=EVERY)
    logger = kit.pl.loggers.TensorBoardLogger(folder, name="", version="")
    (probe, iterates), model = kit.iterates(), kit.model(streams)
    trainer = kit.trainer(monitor, probe, logger=logger, **options)
    trainer.fit(model, iter(streams.batches(rank)))
    last = {name: value.item() for name, value in trainer.callback_metrics.items()}
    return iterates[-1], own_average(trainer), matrix(model), last


def assert_follows_paper(results, folder, streams, H, **options):
    paper = streams.paper(H, reference=reference(streams), **options)
    iterates, averages, trained, last = zip(*results, strict=True)
    assert_allclose(iterates, paper.iterates, rtol=0, atol=1e-10)
    assert_allclose(averages, paper.averages, rtol=0, atol=1e-10)
    assert_allclose(trained, [paper.averages.mean(axis=0)] * len(H), rtol=0, atol=1e-10)
    events = EventAccumulator(str(folder)).Reload()
    for name in ("nce", "msd", "disagreement", "lr"):
        curve, points = getattr(paper, name), events.Scalars(f"network/{name}")
        assert [point.step for point in points] == list(range(EVERY, streams.steps + 1, EVERY))
        # An event file holds float32.
        assert_allclose([p.value for p in points], curve[EVERY - 1 :: EVERY], rtol=1e-7, atol=1e-14)
        assert_allclose([each[f"network/{name}"] for each in last], curve[-1], rtol=0, atol=1e-10)


def every_case(kit, rank, folder):
    nodes, results = dist.get_world_size(), []
    for index, (graph, options, problem) in enumerate(CASES):
        strategy = kit.tvw.GossipStrategy(graph, **options)
        streams = Streams(nodes, **problem)
        results.append(fit(kit, rank, folder / str(index), streams, strategy=strategy))
    return results


@pytest.mark.parametrize(
    ("package", "nodes"),
    [*(("pytorch_lightning", nodes) for nodes in (1, 2, 3, 5)), ("lightning.pytorch", 3)],
)
def test_every_rank_and_every_curve_follows_the_paper(ranks, tmp_path, package, nodes):
    by_rank = launch(ranks, nodes, package, tmp_path, [every_case])["every_case"]
    for index, (graph, options, problem) in enumerate(CASES):
        results, H = [each[index] for each in by_rank], getattr(Topology, graph)(nodes).matrix
        folder = tmp_path / "every_case" / str(index)
        assert_follows_paper(results, folder, Streams(nodes, **problem), H, **options)


def test_one_device_needs_no_strategy(kit, tmp_path):
    assert_follows_paper([fit(kit, 0, tmp_path, Streams(1))], tmp_path, Streams(1), [[1]])


def far_rank_waits(kit, rank, _):
    """Rank 2 holds its second batch until rank 0, two hops away, has finished its own."""
    store, streams = dist.group.WORLD.get_group_store(), Streams(4)

    def hold(trainer, _):
        if (rank, trainer.global_step) == (2, 1):
            store.wait(["rank 0 is in its third batch"], timedelta(seconds=20))
        if (rank, trainer.global_step) == (0, 2):
            store.set("rank 0 is in its third batch", "")

    trainer = kit.trainer(kit.callback(on_train_batch_start=hold), kit.tvw.NetworkMonitor())
    trainer.fit(kit.model(streams), iter(streams.batches(rank)))
    return trainer.global_step


def wrong_graph(kit, rank, _):
    trainer = kit.trainer(strategy=kit.tvw.GossipStrategy(Topology.ring(3)))
    return refusal(trainer.fit, kit.model(Streams(4)), iter(Streams(4).batches(rank)))


def test_no_step_waits_for_the_whole_world_and_the_graph_must_fit_it(ranks, package, tmp_path):
    results = launch(ranks, 4, package, tmp_path, [far_rank_waits, wrong_graph])
    assert results["far_rank_waits"] == [24] * 4
    assert all("3 nodes, but the world size is 4" in each for each in results["wrong_graph"])


def diverge(rank):
    kit, streams = Kit("pytorch_lightning"), Streams(2, steps=40)
    if rank == 1:
        streams.inputs[5] = np.nan
    strategy = kit.tvw.GossipStrategy(gossip_every=40)
    kit.trainer(strategy=strategy).fit(kit.model(streams), iter(streams.batches(rank)))


def test_a_rank_that_diverges_tells_its_neighbours_why(ranks):
    neighbour, diverged = ranks.outcomes(2, diverge)
    assert isinstance(diverged, DivergenceError)
    assert "Rank 1 stopped with DivergenceError" in str(neighbour)


def test_a_run_too_short_for_the_periodic_check_still_returns_no_nan(kit):
    streams = Streams(1, steps=3)
    streams.inputs[1] = np.nan
    with pytest.raises(DivergenceError):
        kit.trainer().fit(kit.model(streams), iter(streams.batches(0)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"topology": "torus"}, "must be one of ring"),
        ({"mode": "push"}, "mode must be"),
        ({"gossip_evry": 2}, "no option gossip_evry"),
        ({"ddp_comm_hook": os.getpid}, "no option ddp_comm_hook"),
    ],
)
def test_the_strategy_refuses_bad_options_at_once(kit, options, message):
    with pytest.raises(InputError, match=message):
        kit.tvw.GossipStrategy(**options)


def distance_after_a_flip(kit, step_horizon, average_horizon):
    """Return the trained model's distance from the truth, whose sign changes at step 200."""
    truth, generator = torch.linspace(-1, 1, 5), torch.Generator().manual_seed(0)
    inputs = torch.randn(300, 4, 5, generator=generator)
    model = kit.tvw.LinearModel(5, loss="squared", lam=1e-2, max_lr=0.1, horizon=step_horizon)
    trainer = kit.trainer(kit.tvw.TimeWeightedAveraging(horizon=average_horizon), averaging=False)
    trainer.fit(model, ((x, x @ truth * (1 if t < 200 else -1)) for t, x in enumerate(inputs)))
    return (model.linear.weight + truth).norm() / truth.norm()


def test_a_horizon_follows_a_drift_and_one_that_only_half_has_draws_a_warning(kit):
    warnings.filterwarnings("error", "TVW has horizon")
    assert distance_after_a_flip(kit, 20, 20) < 0.05 < 0.8 < distance_after_a_flip(kit, None, None)
    for step, average in ((20, None), (None, 20), (20, 30)):
        with pytest.warns(match=f"TVW has horizon={step}, but TimeWeighted.* horizon={average}"):
            distance_after_a_flip(kit, step, average)

"""A checkpoint resumes on another number of ranks, another graph, or one device."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist
from numpy.testing import assert_allclose
from torch.utils.data import DataLoader

from tests.lightning.kit import Kit, launch, own_average
from tests.lightning.problems import Rows, saved
from tests.streams import Streams, matrix
from torch_tvw import Topology

STEPS, OLD_STEPS = 6, 8  # In an epoch, after the checkpoint and before it.
DRIFT = {"gossip_every": 2, "correct_drift": True}
RELEASED = [Path(__file__).with_name(f"checkpoint_format_{each}.ckpt") for each in (1, 2)]
# Where a checkpoint is saved, and the epochs of the three that are then left.
POINTS = {
    "epoch end": ({}, 2),
    "validation end": ({"save_on_train_epoch_end": False}, 2),
    "last batch": ({"every_n_train_steps": OLD_STEPS}, 2),
    "mid-epoch": ({"every_n_train_steps": 7}, 3),
}
ADAM = {
    "gossip": {"compression": "int8"},
    "methods": {"configure_optimizers": lambda self: torch.optim.Adam(self.parameters())},
}


def fit(kit, rank, *callbacks, steps=STEPS, path=None, gossip=DRIFT, graph="ring", **options):
    """Return the Trainer, the node's iterate and average at the start, and our warnings."""
    streams, start = Streams(dist.get_world_size() if dist.is_initialized() else 1, steps), []
    if dist.is_initialized():
        options.setdefault("strategy", kit.tvw.GossipStrategy(graph, **gossip))
    probe = kit.callback(on_train_start=lambda t, m: start.extend([matrix(m), own_average(t)]))
    model = kit.model(streams, **options.pop("methods", {}))
    trainer = kit.trainer(probe, kit.tvw.NetworkMonitor(log_every_n_steps=1), *callbacks, **options)
    with warnings.catch_warnings(record=True, action="always") as said:
        batches = streams.batches(rank)
        trainer.fit(model, Rows(batches), DataLoader(batches[:1], None), ckpt_path=path)
    return (
        trainer,
        start,
        [str(each.message) for each in said if "bit for bit" in str(each.message)],
    )


def moment(trainer):
    return trainer.optimizers[0].state_dict()["state"][0]["exp_avg"].numpy().copy()


def save(kit, rank, folder):
    for name, (when, _) in POINTS.items():
        saver = kit.pl.callbacks.ModelCheckpoint(folder, name, **when)
        trainer, *_ = fit(kit, rank, saver, steps=OLD_STEPS, graph="star")
    nce = trainer.callback_metrics["network/nce"].item()
    saver = kit.pl.callbacks.ModelCheckpoint(folder, "adam")
    trainer, *_ = fit(kit, rank, saver, **ADAM)
    return folder, nce, moment(trainer)


@pytest.fixture(scope="module")
def saves(ranks, tmp_path_factory):
    """The folder, NCE and Adam's moment of each rank, by the number of nodes."""
    return {
        nodes: launch(
            ranks, nodes, "pytorch_lightning", tmp_path_factory.mktemp("a"), [save], init=nodes > 1
        )["save"]
        for nodes in (1, 3)
    }


def resume(rank, package, folder):
    """Resume from each point, with shorter epochs and with longer ones."""
    warnings.simplefilter("ignore")
    kit, path = Kit(package), folder / "epoch end.ckpt"
    trainer, start, said = fit(kit, rank, path=path, max_epochs=2)
    result = {"start": start, "said": said, "end": own_average(trainer)}
    finished, *_ = fit(kit, rank, path=path)
    sums = finished.callbacks[2].state_dict()
    result |= {"finished": matrix(finished.lightning_module)}
    result |= {"nce": sums["error_sum"] / sums["error_count"], "counts": {}}
    for point in POINTS:
        for steps in (5, 11):
            path = folder / f"{point}.ckpt"
            trainer, *_ = fit(kit, rank, steps=steps, path=path, max_epochs=3)
            result["counts"][point, steps] = trainer.global_step, trainer.current_epoch
    return result


def going_on(iterate, average, nodes):
    """Return the averages after steps 9 to 14 on a ring, from one point and with no drift term."""
    streams, ring = Streams(nodes, STEPS), Topology.ring(nodes).matrix
    gain = min(0.5, (1 + (least := np.linalg.eigvalsh(ring)[0])) / max(1 - least, 1e-9))
    w, averages = np.tile(iterate, (nodes, 1)), np.tile(average, (nodes, 1))
    drift, elapsed = np.zeros_like(w), 0.0
    for t, inputs, targets in zip(range(9, 15), streams.inputs, streams.targets, strict=True):
        u, rate = np.column_stack([inputs, np.ones(nodes)]), 2 / (streams.lam * (t + 1))
        slopes = 2 * ((w * u).sum(axis=1, keepdims=True) - targets)
        w, elapsed = w - rate * (slopes * u + streams.lam * w - drift), elapsed + rate
        w *= np.minimum(1, streams.radius / np.linalg.norm(w, axis=1, keepdims=True))
        if t % 2 == 0:
            w, drift, elapsed = ring @ w, drift + gain * (ring @ w - w) / elapsed, 0.0
        averages += 2 / (t + 2) * (w - averages)
    return averages[:, None]


@pytest.mark.parametrize(
    ("old", "new", "package"),
    [
        (3, 2, "pytorch_lightning"),
        (3, 4, "lightning.pytorch"),
        (3, 1, "lightning.pytorch"),
        (1, 2, "pytorch_lightning"),
    ],
)
def test_nodes_go_on_from_the_saved_mean_with_its_counts(ranks, saves, old, new, package):
    folder, nce, _ = saves[old][0]
    results = ranks.run(new, resume, package, folder, init=new > 1)
    paper = Streams(old, OLD_STEPS).paper(Topology.star(old).matrix, **DRIFT)
    iterate, average = paper.iterates.mean(axis=0), paper.averages.mean(axis=0)
    counts = {
        (point, steps): (OLD_STEPS - (point == "mid-epoch") + left * steps, 3)
        for point, (_, left) in POINTS.items()
        for steps in (5, 11)
    }
    for result, end in zip(results, going_on(iterate, average, new), strict=True):
        assert_allclose(result["start"], [iterate, average], rtol=0, atol=1e-10)
        assert_allclose(result["end"], end, rtol=0, atol=1e-10)
        assert_allclose(result["finished"], average, rtol=0, atol=1e-10)
        assert result["nce"] == pytest.approx(nce)
        assert result["counts"] == counts
    (warning,) = (each for result in results for each in result["said"])
    assert f"a node count of {old}, and now it is {new}" in warning


def on_a_ring_of_three(rank, folder):
    warnings.simplefilter("ignore")
    kit, result = Kit("pytorch_lightning"), {}
    for path in (folder / "epoch end.ckpt", *RELEASED):
        trainer, _, said = fit(kit, rank, path=path, max_epochs=2)
        result[path.name] = own_average(trainer), said
    trainer, *_ = fit(kit, rank, path=folder / "mid-epoch.ckpt", steps=OLD_STEPS)
    moments = []
    probe = kit.callback(on_train_start=lambda trainer, _: moments.append(moment(trainer)))
    int8, *_ = fit(kit, rank, probe, path=folder / "adam.ckpt", graph="star", max_epochs=2, **ADAM)
    _, ddp, said = fit(kit, rank, path=folder / "epoch end.ckpt", max_epochs=2, strategy="ddp")
    return result, trainer.global_step, (moments[0], own_average(int8)), (ddp, said)


def test_another_graph_or_ddp_on_the_same_ranks_also_after_either_release(ranks, saves):
    folder = saves[3][0][0]
    ends, steps, int8, ddp = zip(*ranks.run(3, on_a_ring_of_three, folder), strict=True)
    paper = Streams(3, OLD_STEPS).paper(Topology.star(3).matrix, **DRIFT)
    released = Streams(3, OLD_STEPS).paper(Topology.star(3).matrix, **DRIFT | {"gossip_every": 3})
    for name, old in zip(ends[0], [paper, released, released], strict=True):
        averages, said = zip(*(each[name] for each in ends), strict=True)
        expected = going_on(old.iterates.mean(axis=0), old.averages.mean(axis=0), 3)
        assert_allclose(averages, expected, rtol=0, atol=1e-10, err_msg=name)
        assert [len(each) for each in said] == [1, 0, 0]
        assert "on another graph" in said[0][0]
    assert steps == (OLD_STEPS,) * 3  # Each rank's loader kept its place.

    for first_moment, average in int8:
        assert_allclose(first_moment, np.mean([each[2] for each in saves[3]], axis=0))
        # Adam's six steps are 1e-3 long, so copies that were out of step would show.
        assert_allclose(average, saved(folder / "adam.ckpt"), rtol=0, atol=6e-3)
    for start, _ in ddp:
        assert_allclose(start, [paper.iterates.mean(axis=0), paper.averages.mean(axis=0)])
    assert [len(said) for _, said in ddp] == [1, 0, 0]

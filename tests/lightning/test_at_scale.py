"""One-peer, int8, lazy steps and `every` together, under a Trainer."""

from itertools import islice

import numpy as np
import torch
from numpy.testing import assert_allclose, assert_array_equal

from tests.lightning.kit import launch, own_average
from tests.lightning.problems import Rows, saved
from tests.paper import ball
from tests.simulation import simulate
from tests.streams import matrix
from torch_tvw import L2Ball, Topology

NODES, FEATURES, STEPS, BREAK = 3, 260, 26, 11  # Two blocks, and both counts inside a window.
LAM, RADIUS, START = 0.5, 0.6, 0.01
STEP = {"max_lr": 0.3, "max_lr_hold": 4, "lazy_steps": 3}
GOSSIP = {"gossip_every": 3, "compression": "int8", "correct_drift": True}
INPUTS = np.random.default_rng(0).normal(size=(STEPS, NODES, FEATURES)) / 16
TARGETS = 8 * INPUTS[..., :3].sum(axis=2) + np.arange(NODES)


def fit(kit, rank, folder, path=None):
    model = kit.tvw.LinearModel(
        FEATURES, loss="squared", lam=LAM, projection=L2Ball(RADIUS), **STEP
    )
    for parameter in model.double().parameters():
        torch.nn.init.constant_(parameter, START)
    inputs, targets = (torch.tensor(each[:, rank]) for each in (INPUTS, TARGETS))
    batches = list(zip(inputs.split(1), targets.split(1), strict=True))
    trainer = kit.trainer(
        kit.tvw.TimeWeightedAveraging(every=3),
        kit.pl.callbacks.ModelCheckpoint(
            folder, "{step}", every_n_train_steps=BREAK, save_top_k=-1
        ),
        kit.tvw.NetworkMonitor(log_every_n_steps=4),
        averaging=False,
        strategy=kit.tvw.GossipStrategy("one-peer", **GOSSIP),
        val_check_interval=7,
    )
    trainer.fit(model, Rows(batches), Rows(batches[:1]), ckpt_path=path, weights_only=True)
    trainer.save_checkpoint(folder / "end.ckpt")
    return np.concatenate([own_average(trainer), matrix(model), saved(folder / "end.ckpt")])


def resumed(kit, rank, folder):
    return fit(kit, rank, folder), fit(kit, rank, folder, folder / f"step={BREAK}.ckpt")


def gradient(t, w):
    u = np.column_stack([INPUTS[t - 1], np.ones(NODES)])
    return 2 * ((w * u).sum(axis=1) - TARGETS[t - 1])[:, None] * u


def test_a_fit_that_ends_inside_a_window_follows_the_simulation_and_resumes(ranks, tmp_path):
    start, matrices = np.full(FEATURES + 1, START), Topology.one_peer(NODES).matrices
    steps = simulate(
        gradient, start, matrices, LAM, project=ball(RADIUS), every=3, **STEP, **GOSSIP
    )
    averages = next(islice(steps, STEPS - 1, None)).averages
    results = launch(ranks, NODES, "pytorch_lightning", tmp_path, [resumed])["resumed"]
    for own, (unbroken, again) in zip(averages, results, strict=True):
        assert_allclose(unbroken, [own, *[averages.mean(axis=0)] * 2], rtol=0, atol=1e-10)
        assert_array_equal(again, unbroken)

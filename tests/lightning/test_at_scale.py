"""One-peer, int8, lazy steps and `every` together, under a Trainer."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from tests.gossip import test_hook_at_scale as plain
from tests.lightning import test_polishing as polishing
from tests.lightning.kit import launch, own_average
from tests.lightning.test_checkpoints import Rows
from tests.streams import matrix
from torch_tvw import L2Ball


def pieces(kit, *callbacks, **options):
    strategy = kit.tvw.GossipStrategy("one-peer", gossip_every=3, **plain.INT8, **plain.DRIFT)
    averaging = kit.tvw.TimeWeightedAveraging(every=3)
    return kit.trainer(averaging, *callbacks, averaging=False, strategy=strategy, **options)


def fit(kit, rank, folder, path=None):
    options = {"lam": plain.LAM, "projection": L2Ball(plain.RADIUS), **plain.CEILING}
    model = kit.tvw.LinearModel(plain.FEATURES, loss="squared", lazy_steps=3, **options).double()
    for parameter in model.parameters():
        torch.nn.init.constant_(parameter, 0.01)
    inputs, targets = (torch.tensor(each[:, rank]) for each in (plain.INPUTS, plain.TARGETS))
    batches = list(zip(inputs.split(1), targets.split(1), strict=True))
    saver = kit.pl.callbacks.ModelCheckpoint(
        folder, "{step}", every_n_train_steps=plain.BREAK, save_top_k=-1
    )
    monitor = kit.tvw.NetworkMonitor(log_every_n_steps=4)
    trainer = pieces(kit, saver, monitor, val_check_interval=7)
    trainer.fit(model, Rows(batches), Rows(batches[:1]), ckpt_path=path, weights_only=True)
    trainer.save_checkpoint(folder / "end.ckpt")
    trainer.strategy.barrier()
    return np.concatenate(
        [own_average(trainer), matrix(model), polishing.saved(folder / "end.ckpt")]
    )


def resumed(kit, rank, folder):
    return fit(kit, rank, folder), fit(kit, rank, folder, folder / f"step={plain.BREAK}.ckpt")


def polished(kit, rank, folder):
    trainer = pieces(kit, kit.tvw.Polishing(polishing.TOL), use_distributed_sampler=True)
    trainer.fit(polishing.model(kit, lazy_steps=3), polishing.loader())
    return polishing.outcome(trainer)[0]


@pytest.fixture(scope="module")
def results(ranks, tmp_path_factory):
    folder = tmp_path_factory.mktemp("scale")
    return launch(ranks, plain.NODES, "pytorch_lightning", folder, [resumed, polished])


def test_a_fit_that_ends_inside_a_window_follows_the_simulation_and_resumes(results):
    averages = plain.simulated("one-peer", plain.EVERYTHING).averages
    for own, (unbroken, again) in zip(averages, results["resumed"], strict=True):
        assert_allclose(unbroken, [own, *[averages.mean(axis=0)] * 2], rtol=0, atol=1e-10)
        assert_array_equal(again, unbroken)


def test_the_polish_follows_lazy_steps(results):
    assert max(results["polished"]) <= polishing.TOL

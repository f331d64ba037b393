"""Preconditioned gossip on pretend GPUs, against NumPy."""

import torch
from numpy.testing import assert_allclose

from tests.gpu.machine import no_host_sync
from tests.preconditioned import BATCH, LAM, NODES, Run, shard, simulated
from torch_tvw import suggest_settings

CASE = "one-peer", {"mode": "consensus", "correct_drift": True, "compression": "int8", "horizon": 9}


def train(rank):
    settings = suggest_settings(
        *map(torch.tensor, shard(rank)),
        loss="logistic",
        lam=LAM,
        batch_size=BATCH,
        precondition=True,
        transform=torch.Tensor.cuda,
    )
    run = Run(rank, "logistic", settings, *CASE, device="cuda")
    with no_host_sync():
        run.train()  # It goes past the first look at the ball.
    return settings, run.end()


def test_it_follows_numpy_and_no_step_makes_the_host_wait(ranks):
    settings, ends = zip(*ranks.run(NODES, train, gpus=NODES), strict=True)
    assert_allclose(ends, simulated("logistic", settings[0], *CASE), rtol=0, atol=1e-10)

"""`tvw train --accelerator gpu` on pretend GPUs, against the same run on the CPU."""

import json
import os
from types import SimpleNamespace
from unittest.mock import patch

import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from pytorch_lightning.loops import _TrainingEpochLoop

from tests.cli.runs import coefficients, make_rows, summary, tvw, write_csv
from tests.gpu import nccl
from tests.gpu.machine import no_host_sync
from torch_tvw import DivergenceError, load_model
from torch_tvw.solvers.polish.torch_passes import TorchPasses
from torch_tvw.solvers.solve import Gossip

# For each job: its file, its --accelerator, and each rank's CUDA_VISIBLE_DEVICES.
JOBS = {
    "cpu": ("rows.csv", "cpu", ["0,1", "0,1"]),
    "srun": ("rows.csv", "gpu", ["0,1", "0,1"]),
    "one GPU a task": ("rows.svm", "gpu", ["1", "0"]),
    "sparse on the cpu": ("rows.svm", "cpu", ["", ""]),
    "polished": ("rows.svm", "gpu", ["0,1", "0,1"]),
    "polished on the cpu": ("rows.svm", "cpu", ["", ""]),
    "plain": ("counts.csv", "gpu", ["0,1", "0,1"]),
    "plain on the cpu": ("counts.csv", "cpu", ["", ""]),
    "crowded": ("rows.csv", "gpu", ["1,0", "1"]),
    "auto": ("rows.csv", "auto", ["0,1", ""]),
    "missing": ("rows.csv", "gpu", ["0,1", ""]),
    "fault": ("rows.csv", "gpu", ["0,1", "0,1"]),
    "local": ("rows.csv", "gpu", ["0,1"]),
}


def train(folder, name, rank):
    """Run one job, in whose steps only the pauses may wait for an NCCL rank's GPU."""
    file, accelerator, visible = JOBS[name]
    advance, pause = _TrainingEpochLoop.advance, Gossip.pause

    def watched_advance(loop, *args):
        device = loop.trainer.strategy.root_device
        facts = {"device": str(device), "interfaces": nccl.INTERFACES}
        (folder / f"{name}-{loop.trainer.global_rank}.json").write_text(json.dumps(facts))
        if name == "fault" and rank == 1 and loop.global_step == 2:
            raise DivergenceError("A planted fault.")
        if name == "crowded":
            return advance(loop, *args)
        with no_host_sync():
            return advance(loop, *args)

    def free_pause(*args):
        torch.cuda.set_sync_debug_mode("default")
        return pause(*args)

    nccl.CALLS.clear()
    nccl.INTERFACES.clear()
    words = ["--engine", "lightning", "--accelerator", accelerator, "--nodes", 2]
    words += ["--batch-size", 10, "--timeout", 20, "--out", folder / name]
    plain = ["--loss", "poisson", "--lam", 0, "--weight", "w", "--target", "label"]
    words += plain if name.startswith("plain") else ["--epochs", 2, "--gossip-every", 1]
    words += (
        ["--loss", "logistic", "--lam", 0.1, "--tol", 1e-9] if name.startswith("polished") else []
    )
    with (
        patch.dict(os.environ, CUDA_VISIBLE_DEVICES=visible[rank]),
        patch.object(_TrainingEpochLoop, "advance", watched_advance),
        patch.object(Gossip, "pause", free_pause),
        patch.object(TorchPasses, "on_device", wraps=TorchPasses.on_device) as on_device,
    ):
        result = tvw("train", folder / file, *words)
    polished_on = {call.args[0] for call in on_device.call_args_list}
    return SimpleNamespace(**vars(result), calls=+nccl.CALLS, polished_on=polished_on)


def train_all(rank, folder):
    del os.environ["LOCAL_RANK"], os.environ["LOCAL_WORLD_SIZE"]  # srun sets neither.
    results = {}
    if rank == 0:  # First, as it forks.
        with patch.dict(os.environ, NCCL_SOCKET_IFNAME="eth0"):
            del os.environ["RANK"]
            results["local"] = train(folder, "local", 0)
    return results | {name: train(folder, name, rank) for name in JOBS if name != "local"}


@pytest.fixture(scope="module")
def jobs(ranks, tmp_path_factory):
    folder = tmp_path_factory.mktemp("jobs")
    X, y = make_rows(60, classes=3)
    write_csv(folder / "rows.csv", X, y)
    pd.read_csv(folder / "rows.csv").assign(w=range(60)).to_csv(folder / "counts.csv", index=False)
    lines = (f"{y[i]} {1 + i % 7}:{X[i, 0]} {200 - i}:{X[i, 1]}\n" for i in range(60))
    (folder / "rows.svm").write_text("".join(lines))
    return folder, ranks.run(2, train_all, folder, gpus=2, init=False)


def noted(folder, name, fact):
    return [json.loads((folder / f"{name}-{rank}.json").read_text())[fact] for rank in range(2)]


@pytest.mark.parametrize(
    ("name", "twin", "devices", "uses_nccl"),
    [
        ("srun", "cpu", ["cuda:0", "cuda:1"], True),
        ("local", "cpu", ["cuda:0", "cuda:1"], True),
        ("one GPU a task", "sparse on the cpu", ["cuda:0", "cuda:0"], True),
        ("crowded", "cpu", ["cuda:0", "cuda:0"], False),
        ("auto", "cpu", ["cpu", "cpu"], False),
    ],
)
def test_the_ranks_agree_on_their_gpus_and_give_the_cpus_model(
    jobs, name, twin, devices, uses_nccl
):
    folder, results = jobs
    assert results[0][name].status == 0, results[0][name].err
    assert noted(folder, name, "device") == devices
    # One group for Lightning and one for gossip, and as all ranks are here, both on loopback.
    assert noted(folder, name, "interfaces") == [["=lo"] * 2 * uses_nccl] * 2
    ours, theirs = (coefficients(folder / each, "nodes") for each in (name, twin))
    assert_allclose(ours, theirs, rtol=0, atol=1e-12)
    assert abs(theirs).max() > 0.01


def test_the_polish_runs_on_each_ranks_gpu_and_ends_where_the_cpus_does(jobs):
    folder, results = jobs
    assert [each["polished"].polished_on for each in results] == [{"cuda:0"}, {"cuda:1"}]
    ours, theirs = folder / "polished", folder / "polished on the cpu"
    assert summary(ours)["gap"] <= 1e-9
    assert_allclose(coefficients(ours), coefficients(theirs), atol=2e-4)  # √(2 · gap · f/λ)


def test_a_weighted_plain_fit_on_gpus_has_the_cpus_estimates_and_covariance(jobs):
    folder, results = jobs
    assert [each["plain"].polished_on for each in results] == [{"cuda:0"}, {"cuda:1"}]
    ours, theirs = folder / "plain", folder / "plain on the cpu"
    assert_allclose(coefficients(ours), coefficients(theirs), rtol=1e-7)
    assert_allclose(load_model(ours).covariance, load_model(theirs).covariance, rtol=1e-7)


def test_a_host_without_a_gpu_is_named_by_all(jobs):
    first, second = (each["missing"] for each in jobs[1])
    assert (first.status, second.status) == (1, 2)
    assert "Rank 1 failed: torch finds no CUDA GPU" in first.err


def test_groups_are_destroyed_after_a_run_and_aborted_after_a_fault(jobs):
    for results in jobs[1]:
        for name, status, endings in (("srun", 0, (2, 0)), ("fault", 1, (0, 2))):
            calls = results[name].calls
            assert (results[name].status, (calls["shutdown"], calls["abort"])) == (status, endings)

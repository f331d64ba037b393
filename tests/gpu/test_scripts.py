"""The plain loop and the Trainer on pretend GPUs, against the paper."""

import atexit
import os
import warnings
from unittest.mock import patch

import numpy as np
import pytest
import torch
import torch.distributed as dist
from lightning_fabric.utilities.distributed import _destroy_dist_connection
from numpy.testing import assert_allclose
from torch.utils.data import DataLoader

from tests.gossip.loops import OPTIONS, assert_follows_paper, train, train_on_gpu
from tests.gpu.nccl import CALLS
from tests.lightning.kit import Kit, own_average
from tests.ranks import Died
from tests.streams import Streams, matrix, refusal
from torch_tvw import TVW, GossipHook, Topology
from torch_tvw.gossip.transports import open_transport

STAR, PAIR = Topology.star(3), Topology.ring(2)
BACKENDS = {"nccl": True, None: True, "cpu:gloo,cuda:nccl": True, "gloo": False}  # Is it NCCL?
STEPS = dict.fromkeys(BACKENDS, 4) | {"nccl": 34}  # Past the first look for divergence.


def start_group(backend):
    """Make a new default group. The store outlives the last, so it gets new keys."""
    store = dist.TCPStore(os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"]))
    rank, size = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    dist.init_process_group(
        backend, store=dist.PrefixStore(str(backend), store), rank=rank, world_size=size
    )


def plain_loops(rank):
    runs = {}
    for backend, nccl in BACKENDS.items():
        start_group(backend)
        torch.cuda.set_device(0)  # As in a script that never thinks of GPUs.
        CALLS.clear()
        runs[backend, "cpu"] = train(rank, Streams(3, steps=2), STAR), +CALLS
        torch.cuda.set_device(rank)
        for index, options in enumerate(OPTIONS):
            CALLS.clear()
            result = train_on_gpu(rank, STAR, STEPS[backend], may_sync=not nccl, **options)
            runs[backend, index] = result, +CALLS
        if backend == "nccl":
            group = dist.new_group([1, 2])
            runs["subgroup"] = rank and train_on_gpu(rank - 1, PAIR, 4, group=group)
        dist.destroy_process_group()
    return runs


@pytest.fixture(scope="module")
def loops(ranks):
    runs = ranks.run(3, plain_loops, gpus=3, init=False)
    return {name: [each[name] for each in runs] for name in runs[0]}


@pytest.mark.parametrize("index", range(len(OPTIONS)))
@pytest.mark.parametrize("backend", BACKENDS)
def test_gpu_weights_follow_the_paper_and_nccl_never_makes_the_host_wait(loops, backend, index):
    results, calls = zip(*loops[backend, index], strict=True)
    assert_follows_paper(results, Streams(3, STEPS[backend]), STAR, **OPTIONS[index])
    rounds = STEPS[backend] // OPTIONS[index].get("gossip_every", 1) if BACKENDS[backend] else 0
    assert [each["send"] for each in calls] == [rounds * len(STAR.neighbors(i)) for i in range(3)]
    assert {(each["shutdown"], each["abort"]) for each in calls} == {(BACKENDS[backend], 0)}


@pytest.mark.parametrize("backend", BACKENDS)
def test_cpu_weights_need_no_gpu_whatever_the_group(loops, backend):
    results, calls = zip(*loops[backend, "cpu"], strict=True)
    assert_follows_paper(results, Streams(3, steps=2), STAR)
    assert not any(calls)


def test_a_subgroup_follows_the_paper(loops):
    assert_follows_paper(loops["subgroup"][1:], Streams(2, steps=4), PAIR)


def hooked(**options):
    optimizer = TVW([torch.ones(2, device="cuda", requires_grad=True)], lam=1)
    return optimizer, GossipHook(PAIR, **options).register(optimizer)


def faults(rank):
    def fail_and_remove():
        _, hook = hooked()
        try:
            raise KeyError("the script's own")
        finally:
            hook.remove()

    def diverge():
        optimizer = TVW([torch.full((1,), torch.nan, device="cuda", requires_grad=True)], lam=1)
        for _ in range(64):
            optimizer.step()

    seen = {"continue": refusal(hooked, on_peer_loss="continue"), "NaN": refusal(diverge)}
    seen["finally"] = refusal(fail_and_remove), CALLS.pop("abort", 0)

    transports = []

    def open_and_keep(*arguments):
        transports.append(open_transport(*arguments))
        return transports[-1]

    with patch("torch_tvw.gossip.mixer.open_transport", open_and_keep):
        _, hook = hooked()
    transports[-1].start(1, [1 - rank])
    hook.remove()
    seen["in flight"] = CALLS.pop("abort", 0)

    optimizer, hook = hooked()
    optimizer.step()
    dist.barrier()
    if rank:
        os._exit(1)
    atexit._clear()
    atexit.register(_destroy_dist_connection)  # As Lightning does when it makes the group.
    seen["lost"] = [refusal(optimizer.step) for _ in range(2)], CALLS.pop("abort", 0)
    hook.remove()
    atexit._run_exitfuncs()
    return seen | {"at exit": CALLS["abort"], "destroyed": CALLS["shutdown"]}


def test_after_any_fault_the_groups_are_aborted_and_never_destroyed(ranks):
    seen, dead = ranks.outcomes(2, faults, gpus=2)
    assert isinstance(dead, Died), dead
    assert "needs gloo" in seen["continue"]
    assert "DivergenceError: The weights stopped being finite by step 32" in seen["NaN"]
    assert seen["finally"] == ('KeyError: "the script\'s own"', 1)
    (first, again), aborts = seen["lost"]
    assert first == again
    assert first.startswith(
        "PeerLostError: Rank 0 lost one of its neighbours, ranks [1], at step 2"
    )
    assert (seen["in flight"], aborts, seen["at exit"], seen["destroyed"]) == (1, 1, 1, 0)


def fits(rank, folder):
    warnings.simplefilter("ignore")
    kit, streams = Kit("pytorch_lightning"), Streams(2, steps=6)
    # A resumed hook copies its state to the GPU in its first step.
    watch = kit.callback(
        on_train_batch_end=lambda *_: torch.cuda.set_sync_debug_mode("error"),
        on_train_epoch_end=lambda *_: torch.cuda.set_sync_debug_mode("default"),
    )
    batches = DataLoader(streams.batches(rank), batch_size=None)

    def fit(options, epochs, checkpoint=None):
        strategy = kit.tvw.GossipStrategy(PAIR, **options)
        trainer = kit.trainer(watch, accelerator="gpu", strategy=strategy, max_epochs=epochs)
        trainer.fit(kit.model(streams), batches, ckpt_path=checkpoint)
        return trainer

    runs = []
    for options in OPTIONS:
        first = fit(options, 1)
        first.save_checkpoint(path := folder / "first.ckpt")
        trainers = first, fit(options, 2), fit(options, 2, path)
        runs.append([own_average(first), *(matrix(each.lightning_module) for each in trainers)])
    return runs, CALLS["send"]


def test_a_trainer_follows_the_paper_and_resumes_with_no_host_sync_in_a_step(ranks, tmp_path):
    runs, sends = zip(*ranks.run(2, fits, tmp_path, gpus=2), strict=True)
    assert sends == (4 * (6 + 3),) * 2
    for options, of_ranks in zip(OPTIONS, zip(*runs, strict=True), strict=True):
        paper = Streams(2, steps=6).paper(PAIR.matrix, **options)
        for rank, (average, model, unbroken, resumed) in enumerate(of_ranks):
            assert_allclose(average, paper.averages[rank], rtol=0, atol=1e-10)
            assert_allclose(model, paper.averages.mean(axis=0), rtol=0, atol=1e-10)
            assert np.array_equal(resumed, unbroken)

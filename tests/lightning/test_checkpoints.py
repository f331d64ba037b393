import os
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.utils.data import DataLoader, TensorDataset

from tests.lightning.kit import Kit, launch, own_average
from tests.lightning.problems import Rows
from tests.streams import Streams, matrix, refusal
from torch_tvw import L2Ball, Topology

STORED = [Path(__file__).with_name(f"checkpoint_format_{each}.ckpt") for each in (1, 2)]
STREAMS, H = Streams(3, steps=8), Topology.star(3).matrix
DRIFT = {"gossip_every": 3, "correct_drift": True}


def shuffled(rank, **options):
    rows = TensorDataset(
        *(torch.tensor(a[:, rank]).flatten(0, -2) for a in (STREAMS.inputs, STREAMS.targets))
    )
    return DataLoader(rows, batch_size=2, shuffle=True, **options)


def noisy_forward(self, inputs):
    noise = torch.randn_like(inputs) + np.random.normal() if self.training else 0
    return self.linear(self.norm(inputs + noise))


def noisy_run(kit, rank, loader, saving, ckpt_path=None, gossip=True, **options):
    """Train with shuffling, noise and BatchNorm, and return all that must repeat exactly."""
    for seed in (torch.manual_seed, np.random.seed):
        seed(rank if ckpt_path is None else 99)
    model = kit.model(STREAMS, forward=noisy_forward)
    model.norm = torch.nn.BatchNorm1d(3)
    if gossip:
        options["strategy"] = kit.tvw.GossipStrategy("star", **DRIFT)
    seen = []
    probe = kit.callback(on_train_batch_end=lambda _, m: seen.append(state_of(m)))
    saver = kit.pl.callbacks.ModelCheckpoint(filename="{step}", save_top_k=-1, **saving)
    monitor = kit.tvw.NetworkMonitor(log_every_n_steps=1)
    trainer = kit.trainer(probe, saver, monitor, **{"max_epochs": 3} | options)
    trainer.fit(model, loader(), shuffled(rank), ckpt_path=ckpt_path, weights_only=True)
    counts = [trainer.global_step, trainer.callback_metrics["network/nce"]]
    return np.concatenate([seen[-1], state_of(model), counts])


def state_of(module):
    return np.concatenate([each.flatten() for each in module.state_dict().values()])


def break_and_resume(kit, rank, folder, gossip=True):
    def seeded():
        return shuffled(rank, generator=torch.Generator().manual_seed(rank))

    two_batches = {"limit_train_batches": 2, "max_steps": 6}
    cases = {
        "epoch end": (lambda: shuffled(rank), 4, {}, {}),
        "validation end": (lambda: shuffled(rank), 4, {"save_on_train_epoch_end": False}, {}),
        "last batch": (lambda: shuffled(rank), 8, {"every_n_train_steps": 4}, {}),
        "max_steps": (lambda: shuffled(rank), 4, {}, {"max_steps": 11}),
        "sampler": (
            lambda: shuffled(slice(None)),
            2,
            {},
            {"use_distributed_sampler": True} | two_batches,
        ),
        "own generator": (seeded, 8, {}, {}),
        "mid-epoch": (lambda: Rows(list(seeded())), 5, {"every_n_train_steps": 5}, {}),
    }
    ends = {}
    for name, (loader, step, saving, options) in cases.items():
        ends[name] = [
            noisy_run(kit, rank, loader, saving | {"dirpath": to}, start, gossip, **options)
            for to, start in [
                (folder / name, None),
                (folder / "b", folder / name / f"step={step}.ckpt"),
            ]
        ]
    return ends


def fit(kit, rank, *callbacks, ckpt_path=None, **options):
    model, strategy = kit.model(STREAMS), kit.tvw.GossipStrategy("star", **DRIFT)
    trainer = kit.trainer(*callbacks, strategy=strategy, **options)
    trainer.fit(model, DataLoader(STREAMS.batches(rank), batch_size=None), ckpt_path=ckpt_path)
    return trainer, model


def twice_through():
    """The paper's run over two epochs of `STREAMS`."""
    streams = Streams(3, steps=STREAMS.steps)
    streams.inputs, streams.wanted = (
        np.tile(a, (2, 1, 1)) for a in (streams.inputs, streams.wanted)
    )
    streams.steps *= 2
    return streams.paper(H, **DRIFT)


def save_every_way(kit, rank, folder):
    savers = [
        kit.pl.callbacks.ModelCheckpoint(folder, "whole"),
        kit.pl.callbacks.ModelCheckpoint(
            folder, "weights", save_weights_only=True, every_n_epochs=0, every_n_train_steps=8
        ),
    ]
    trainer, _ = fit(kit, rank, *savers)
    trainer.save_checkpoint(folder / "after.ckpt")
    # Only rank 0 needs the file.
    after = folder / ("after.ckpt" if rank == 0 else "on another host")
    resumed = [fit(kit, rank, ckpt_path=path, max_epochs=2)[0] for path in (after, *STORED)]
    whole = folder / "whole.ckpt"
    return {
        "folder": folder,
        "resumed": [own_average(each) for each in resumed],
        "finished": matrix(fit(kit, rank, ckpt_path=whole)[1]),
        "refusals": {
            "weights-only": refusal(fit, kit, rank, ckpt_path=folder / "weights.ckpt"),
            "FileNotFoundError": refusal(fit, kit, rank, ckpt_path=folder / "missing.ckpt"),
        },
    }


def save_on_exception(kit, rank, folder):
    def fail(trainer, _):
        if (rank, trainer.global_step) == (1, 10):
            raise ZeroDivisionError

    saver = kit.pl.callbacks.ModelCheckpoint(folder, save_last=True, save_on_exception=True)
    error = refusal(fit, kit, rank, saver, kit.callback(on_train_batch_start=fail), max_epochs=2)
    return error, own_average(fit(kit, rank, ckpt_path=folder / "last.ckpt", max_epochs=2)[0])


@pytest.fixture(scope="module")
def results(ranks, package, tmp_path_factory):
    scenarios = [break_and_resume, save_every_way, save_on_exception]
    return launch(ranks, 3, package, tmp_path_factory.mktemp("checkpoints"), scenarios)


def unequal(ends):
    return [
        name for name, (unbroken, resumed) in ends.items() if not np.array_equal(unbroken, resumed)
    ]


def test_a_resumed_run_equals_the_unbroken_one_bit_for_bit_on_every_rank(results):
    assert [unequal(ends) for ends in results["break_and_resume"]] == [[], [], []]


def test_so_it_does_on_one_device_without_the_strategy(kit, tmp_path):
    assert unequal(break_and_resume(kit, 0, tmp_path, gossip=False)) == []


@pytest.mark.parametrize("name", ["whole", "weights", "after"])
def test_every_checkpoint_gives_the_trained_model(results, kit, name):
    path = results["save_every_way"][0]["folder"] / f"{name}.ckpt"
    trained = STREAMS.paper(H, **DRIFT).averages.mean(axis=0)
    state = torch.load(path, weights_only=True)["state_dict"]
    assert_allclose(matrix(state.values()), trained, rtol=0, atol=1e-10)
    model = kit.tvw.LinearModel.load_from_checkpoint(path, weights_only=True)
    assert_allclose(matrix(model), trained, rtol=1e-6)
    assert model.configure_optimizers().defaults["projection"] == L2Ball(STREAMS.radius)


def test_one_saved_after_fit_resumes_and_so_does_one_of_each_format(results):
    for each, expected in zip(results["save_every_way"], twice_through().averages, strict=True):
        assert_allclose(each["resumed"], [expected] * 3, rtol=0, atol=1e-10)


def test_resuming_a_finished_run_leaves_the_trained_model(results):
    for each in results["save_every_way"]:
        assert_allclose(each["finished"], STREAMS.paper(H, **DRIFT).averages.mean(axis=0))


def test_what_cannot_be_resumed_is_refused_on_every_rank(results):
    for each in results["save_every_way"]:
        assert all(reason in message for reason, message in each["refusals"].items())


def test_saving_on_an_exception_neither_hangs_nor_spoils_the_last_checkpoint(results):
    errors, averages = zip(*results["save_on_exception"], strict=True)
    assert all("ZeroDivisionError" in each for each in errors)
    assert_allclose(averages, twice_through().averages, rtol=0, atol=1e-10)


def test_one_device_saves_its_average_in_a_weights_only_checkpoint(kit, tmp_path):
    saver = kit.pl.callbacks.ModelCheckpoint(tmp_path, save_weights_only=True)
    kit.trainer(saver).fit(kit.model(Streams(1)), iter(Streams(1).batches(0)))
    state = torch.load(saver.best_model_path, weights_only=True)["state_dict"]
    assert_allclose(matrix(state.values()), Streams(1).paper([[1]]).averages[0])


class OwnRows:
    """A loader that can be made before the ranks are."""

    def __iter__(self):
        return iter(Streams(2).batches(torch.distributed.get_rank()))


def start_ranks(_, package, name):
    for variable in ("RANK", "LOCAL_RANK", "WORLD_SIZE", "MASTER_PORT", "GROUP_RANK"):
        del os.environ[variable]
    del os.environ["TORCHELASTIC_RUN_ID"], os.environ["TORCHELASTIC_USE_AGENT_STORE"]
    warnings.simplefilter("ignore")
    kit = Kit(package)
    model = kit.model(Streams(2))
    trainer = kit.trainer(kit.tvw.NetworkMonitor(log_every_n_steps=24), strategy=name, devices=2)
    trainer.fit(model, OwnRows())
    nce = trainer.callback_metrics["network/nce"].item()
    return matrix(model), nce, refusal(trainer.fit, model, OwnRows())


@pytest.mark.parametrize(
    ("package", "name"),
    [("pytorch_lightning", "gossip_spawn"), ("lightning.pytorch", "gossip_fork")],
)
def test_the_parent_of_started_ranks_gets_the_trained_model(ranks, package, name):
    ((trained, nce, second_fit),) = ranks.run(1, start_ranks, package, name, init=False, limit=200)
    paper = Streams(2).paper(Topology.ring(2).matrix)
    assert_allclose(trained, paper.averages.mean(axis=0), rtol=1e-6)
    assert nce == pytest.approx(paper.nce[-1])
    assert "ckpt_path" in second_fit

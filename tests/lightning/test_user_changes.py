"""What users do to a module, its optimizers and its checkpoints, on one device and under gossip."""

import os
import signal
from importlib import import_module
from unittest.mock import patch

import numpy as np
import pytest
import torch
import torch.distributed as dist
from numpy.testing import assert_allclose
from torch.utils.data import DataLoader

from tests.lightning.kit import launch, own_average
from tests.lightning.problems import HALF, Rows, loader, paper, problem, trainer_with
from tests.streams import matrix, refusal


def swap_optimizers(kit, rank, folder):
    def swap(trainer, _):
        if trainer.global_step in (4, HALF):
            trainer.strategy.setup_optimizers(trainer)
        if trainer.global_step == HALF:
            trainer.save_checkpoint(folder / "swapped.ckpt")

    whole = trainer_with(kit, kit.callback(on_train_batch_end=swap))
    whole.fit(kit.model(problem()), Rows(problem().batches(rank)))
    resumed = trainer_with(kit)
    rows = Rows(problem().batches(rank))
    resumed.fit(kit.model(problem()), rows, ckpt_path=folder / "swapped.ckpt")
    return own_average(whole), own_average(resumed)


def step_a_hidden_optimizer(kit, rank, _):
    def step(self, batch, batch_idx):
        self.manual_backward(kit.tvw.LinearModel.training_step(self, batch, batch_idx))
        torch.optim.SGD(self.parameters()).step()

    model = kit.model(problem(), training_step=step)
    model.automatic_optimization = False
    trainer = trainer_with(kit, averaging=not dist.is_initialized())
    return refusal(trainer.fit, model, loader(rank, 0, 2)), matrix(model)


def edit(kit, rank, folder):
    """Set the bias to 7 in each way. Return the iterate and average that the next fit has."""

    def note(trainer, module):
        seen.append((matrix(module), own_average(trainer)))

    def on_load(self, checkpoint):
        checkpoint["state_dict"]["linear.bias"].fill_(7)

    seen, model = [], kit.model(problem())
    first = trainer_with(kit, kit.callback(on_train_start=note))
    first.fit(model, loader(rank, 0, HALF))
    first.save_checkpoint(folder / "plain.ckpt")
    model.load_state_dict({"linear.bias": torch.tensor([7.0])}, strict=False)
    first.save_checkpoint(folder / "edited.ckpt")
    first.test(model, loader(rank, 0, 1), verbose=False)
    first.fit_loop.max_epochs = 2
    first.fit(model, loader(rank, 0, 1))
    if rank == 0:
        on_load(None, checkpoint := torch.load(folder / "plain.ckpt"))
        torch.save(checkpoint, folder / "by hand.ckpt")
    ways = {"plain": {"on_load_checkpoint": on_load}, "edited": {}, "by hand": {}}
    for name, methods in ways.items():
        trainer_with(kit, kit.callback(on_train_start=note), max_epochs=2).fit(
            kit.model(problem(), **methods), loader(rank, 0, 1), ckpt_path=folder / f"{name}.ckpt"
        )
    return seen[1:]


def drop_and_rename(kit, rank, folder):
    def on_save(self, checkpoint):
        state = checkpoint["state_dict"]
        del state["dropped"], state["dropped_frozen"]
        state["old name"] = state.pop("linear.weight")
        checkpoint["table"] = torch.ones(10_000)

    def on_load(self, checkpoint):
        checkpoint["state_dict"]["linear.weight"] = checkpoint["state_dict"].pop("old name")

    def build():
        model = kit.model(problem(), on_save_checkpoint=on_save, on_load_checkpoint=on_load)
        model.strict_loading = False
        for name in ("dropped", "dropped_frozen", "frozen"):
            weights = torch.full([100_000 + len(name)], float(name == "frozen"))
            model.register_parameter(name, torch.nn.Parameter(weights, name == "dropped"))
        return model

    saver = kit.pl.callbacks.ModelCheckpoint(folder, "saved")
    trainer_with(kit, saver).fit(build(), loader(rank, 0, HALF))
    trainer = trainer_with(kit, max_epochs=2)
    trainer.fit(build(), loader(rank, HALF), ckpt_path=folder / "saved.ckpt")
    averages = trainer.callbacks[0].state_dict()["averages"]
    average = matrix([averages["linear.weight"], averages["linear.bias"]])
    return (folder / "saved.ckpt").stat().st_size, average


def odd_buffers(kit, rank, folder):
    def grow(self, *_):
        self.cache = torch.zeros(len(self.cache) + 1 + rank)
        self.own += 1

    def build():
        model = kit.model(problem(), on_train_batch_start=grow)
        model.register_buffer("cache", torch.zeros(rank), persistent=False)
        model.register_buffer("own", torch.full([2 + rank], float(rank)))
        model.register_buffer("coo", torch.eye(3)[: 1 + rank].to_sparse())
        model.register_buffer("csr", torch.ones(3, 3).triu(rank).to_sparse_csr())
        return model

    saver = kit.pl.callbacks.ModelCheckpoint(folder, "saved")
    trainer_with(kit, saver).fit(build(), loader(rank, 0, HALF), loader(rank, 0, 1))
    trainer, model = trainer_with(kit, max_epochs=2), build()
    trainer.test(build(), loader(rank, 0, 1), ckpt_path=folder / "saved.ckpt", verbose=False)
    trainer.fit(model, loader(rank, HALF), ckpt_path=folder / "saved.ckpt")
    trainer.test(model, loader(rank, 0, 1), verbose=False)
    return matrix(model), model.own.tolist(), model.coo._nnz(), model.csr._nnz()


def tune(kit, rank, folder):
    """Return the trained model without tuning, and with each way to tune."""

    def run(*callbacks, before=lambda tuner, model: None):
        model = kit.model(
            problem(),
            val_dataloader=lambda self: loader(rank, 0, 1),
            configure_optimizers=lambda self: torch.optim.SGD(self.parameters(), 0.05, 0.5),
            train_dataloader=lambda self: DataLoader(problem().batches(rank)[:4], batch_size=None),
        )
        model.batch_size = 1
        trainer = kit.trainer(*callbacks, default_root_dir=folder, max_epochs=2)
        before(import_module(f"{kit.pl.__name__}.tuner").Tuner(trainer), model)
        trainer.fit(model)
        return matrix(model)

    options = {"num_training_steps": 3, "update_attr": False}
    ends = [
        run(),
        run(before=lambda tuner, model: tuner.lr_find(model, num_training=3, update_attr=False)),
        run(kit.pl.callbacks.LearningRateFinder(**options)),
    ]
    if not dist.is_initialized():  # Lightning finds no batch size for several ranks.
        ends.append(run(before=lambda tuner, model: tuner.scale_batch_size(model, max_trials=2)))
    return ends


def lazy(kit, rank, _):
    model = kit.model(problem(), forward=lambda self, x: self.linear(x))
    model.linear = torch.nn.LazyLinear(1)
    (probe, iterates), monitor = kit.iterates(), kit.tvw.NetworkMonitor(torch.zeros(4))
    first = kit.callback(on_before_backward=lambda t, m: iterates or iterates.append(matrix(m)))
    trainer = trainer_with(kit, first, probe, monitor)
    trainer.fit(model, loader(rank))
    return iterates, own_average(trainer)


def requeue(kit, rank, folder):
    """Signal the last rank alone, in the middle of a step, and resume from what is saved."""

    def interrupt(trainer, _):
        if rank == trainer.world_size - 1 and trainer.global_step == 4:
            os.kill(os.getpid(), signal.SIGUSR1)

    slurm = import_module(f"{kit.pl.__name__}.plugins.environments").SLURMEnvironment
    size, calls = problem().nodes, []
    job = {"SLURM_JOB_ID": 1, "SLURM_NTASKS": size, "SLURM_NTASKS_PER_NODE": size}
    job |= {"SLURM_PROCID": rank, "SLURM_LOCALID": rank, "SLURM_NODEID": 0}
    scontrol = f"{kit.pl.__name__}.trainer.connectors.signal_connector.call"
    with patch.dict(os.environ, {k: str(v) for k, v in job.items()}), patch(scontrol, calls.append):
        probe = kit.callback(on_before_optimizer_step=interrupt)
        first = trainer_with(kit, probe, plugins=[slurm()], default_root_dir=folder)
        first.fit(kit.model(problem()), Rows(problem().batches(rank)))
    resumed = trainer_with(kit, default_root_dir=folder)
    resumed.fit(kit.model(problem()), Rows(problem().batches(rank)), ckpt_path="hpc")
    return calls, own_average(first), own_average(resumed)


SCENARIOS = [
    swap_optimizers,
    step_a_hidden_optimizer,
    edit,
    drop_and_rename,
    odd_buffers,
    tune,
    lazy,
    requeue,
]


@pytest.fixture(
    scope="module",
    params=[(1, "lightning.pytorch"), (3, "pytorch_lightning")],
    ids=["one device", "gossip"],
)
def results(request, ranks, tmp_path_factory):
    (nodes, package), folder = request.param, tmp_path_factory.mktemp("changes")
    return launch(ranks, nodes, package, folder, SCENARIOS, init=nodes > 1) | {"nodes": nodes}


def assert_papers_averages(results, averages):
    assert_allclose(averages, paper(results["nodes"]).averages, rtol=0, atol=1e-10)


def test_a_new_optimizer_takes_over_the_count_the_gossip_and_the_average(results):
    for averages in zip(*results["swap_optimizers"], strict=True):
        assert_papers_averages(results, averages)


def test_steps_that_nobody_sees_are_refused_and_their_weights_kept(results):
    for message, weights in results["step_a_hidden_optimizer"]:
        assert "InputError: The weights changed in this epoch" in message
        assert weights.all()


def test_an_edit_holds_and_the_rest_goes_on_from_each_node(results):
    half = paper(results["nodes"], HALF)
    for rank, seen in enumerate(results["edit"]):
        expected = np.array([half.iterates[rank], half.averages[rank]])
        expected[..., -1] = 7
        assert_allclose(seen, [expected] * 4, rtol=0, atol=1e-10)


def test_dropped_weights_are_not_saved_frozen_ones_once_and_renamed_ones_resume(results):
    sizes, averages = zip(*results["drop_and_rename"], strict=True)
    nodes, frozen, table, random_state = results["nodes"], 8 * 100_000, 4 * 10_000, 20_000
    drift_terms = 8 * 100_000 * nodes * (nodes > 1)  # Like an optimizer's state, they cover all.
    assert 0 < sizes[0] - frozen - table - drift_terms < nodes * random_state + 10_000
    assert_papers_averages(results, averages)


def test_sparse_and_unequal_buffers_stay_each_ranks_own(results):
    whole = paper(results["nodes"])
    for rank, (trained, own, coo, csr) in enumerate(results["odd_buffers"]):
        assert_allclose(trained, whole.averages.mean(axis=0), rtol=0, atol=1e-10)
        assert (own, coo, csr) == ([rank + 24] * (2 + rank), 1 + rank, [6, 3, 1][rank])


def test_tuning_leaves_no_trace(results):
    for untuned, *tuned in results["tune"]:
        assert untuned.all()
        assert_allclose(tuned, [untuned] * len(tuned), rtol=0, atol=1e-12)


def test_a_lazy_module_is_alike_on_all_ranks_after_one_step_and_is_averaged(results):
    for iterates, average in results["lazy"]:
        assert_allclose(iterates[1], results["lazy"][0][0][1])
        assert_allclose(average, np.average(iterates, axis=0, weights=range(1, 26)))


def test_the_requeue_signal_saves_once_at_a_step_from_which_all_resume(results):
    calls, first, resumed = zip(*results["requeue"], strict=True)
    assert [each for own in calls for each in own] == [["scontrol", "requeue", "1"]]
    assert_papers_averages(results, first)
    assert_papers_averages(results, resumed)

"""Beside Lightning's own callbacks, loggers and signals, and beside what does not belong."""

import csv
import os
import signal
import warnings

import pytest
import torch
from numpy.testing import assert_allclose
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

from tests.lightning.kit import Kit, launch
from tests.streams import Streams, matrix, refusal
from torch_tvw import TVW, GossipHook, InputError, PeerLostError, Topology

STREAMS = Streams(2, steps=6)


def loader(rank):
    return DataLoader(STREAMS.batches(rank), batch_size=None)


def stop_early(kit, rank, folder):
    callbacks = kit.pl.callbacks
    saver = callbacks.ModelCheckpoint(folder, monitor="val_loss")
    stopper = callbacks.EarlyStopping("network/nce", min_delta=1e9, patience=2)
    monitors = callbacks.LearningRateMonitor("step"), kit.tvw.NetworkMonitor(log_every_n_steps=3)
    logger = kit.pl.loggers.CSVLogger(folder, name="", version="")
    trainer = kit.trainer(
        saver, stopper, *monitors, logger=logger, max_epochs=9, log_every_n_steps=1
    )
    trainer.fit(model := kit.model(STREAMS), loader(rank), loader(rank))
    trainer.test(model, loader(rank), ckpt_path="best", verbose=False)
    best = torch.load(saver.best_model_path, weights_only=True)["state_dict"]
    return trainer.global_step, matrix(model), matrix(best.values()), folder / "metrics.csv"


def two_optimizers(kit, rank, _):
    def step(self, batch, batch_idx):
        self.zero_grad()
        self.manual_backward(kit.tvw.LinearModel.training_step(self, batch, batch_idx))
        for optimizer in self.optimizers():
            optimizer.step()

    def configure(self):
        return [TVW([each], STREAMS.lam) for each in self.parameters()]

    model = kit.model(STREAMS, training_step=step, configure_optimizers=configure)
    model.automatic_optimization = False
    probe, iterates = kit.iterates()
    kit.trainer(probe).fit(model, loader(rank))
    return iterates[-1]


def misuse(kit, rank, _):
    def with_scheduler(self):
        optimizer = TVW(self.parameters(), 1)
        return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 1)]

    def with_hook(self):
        GossipHook(Topology.ring(2)).register(optimizer := TVW(self.parameters(), 1))
        return optimizer

    def wrap(self, stage):
        self.linear = DistributedDataParallel(self.linear)

    mistakes = {
        "scheduler": {"configure_optimizers": with_scheduler},
        "already registered": {"configure_optimizers": with_hook},
        "wrapped in DistributedDataParallel": {"setup": wrap},
    }
    models = {reason: kit.model(STREAMS, **methods) for reason, methods in mistakes.items()}
    return {k: refusal(kit.trainer().fit, model, loader(rank)) for k, model in models.items()}


def under_ddp(kit, rank, _):
    kit.trainer(strategy="ddp").fit(model := kit.model(STREAMS), loader(0))
    return matrix(model)


@pytest.fixture(scope="module")
def results(ranks, package, tmp_path_factory):
    scenarios = [stop_early, two_optimizers, under_ddp, misuse]
    return launch(ranks, 2, package, tmp_path_factory.mktemp("company"), scenarios)


def test_all_ranks_stop_early_together_and_test_the_best_checkpoint(results):
    for steps, tested, best, _ in results["stop_early"]:
        assert steps == 3 * STREAMS.steps
        assert_allclose(tested, best)


def test_the_step_size_reaches_any_logger(results):
    with results["stop_early"][0][-1].open() as file:
        rows = list(csv.DictReader(file))
    rates = [2 / (STREAMS.lam * (t + 1)) for t in range(1, 19)]
    assert_allclose([float(row["lr-TVW"]) for row in rows if row["lr-TVW"]], rates)
    assert_allclose([float(row["network/lr"]) for row in rows if row["network/lr"]], rates[2::3])


def test_each_of_several_optimizers_gossips_its_own_parameters(results):
    paper = STREAMS.paper(Topology.ring(2).matrix, project=lambda w: w)
    assert_allclose(results["two_optimizers"], paper.iterates, rtol=1e-10)


def test_averaging_also_serves_plain_ddp(results):
    alone = Streams(2, steps=6)
    alone.nodes, alone.inputs, alone.wanted = 1, alone.inputs[:, :1], alone.wanted[:, :1]
    assert_allclose(results["under_ddp"], [alone.paper([[1]]).averages[0]] * 2)


def test_misuse_is_caught(results):
    for reason, message in (item for each in results["misuse"] for item in each.items()):
        assert message.startswith("InputError")
        assert reason in message


def test_the_callback_twice_is_refused(kit):
    class Another(kit.tvw.TimeWeightedAveraging):  # Lightning itself refuses two of one class.
        pass

    with pytest.raises(InputError, match="has TimeWeightedAveraging twice"):
        kit.trainer(Another()).fit(kit.model(STREAMS), loader(0))


def terminate_rank_one(rank, package):
    def terminate(trainer, _):
        if (rank, trainer.global_step) == (1, 2):
            os.kill(os.getpid(), signal.SIGTERM)

    warnings.simplefilter("ignore")
    kit = Kit(package)
    kit.trainer(kit.callback(on_train_batch_start=terminate)).fit(kit.model(STREAMS), loader(rank))


def test_sigterm_on_one_rank_stops_them_all(ranks, package):
    other, signalled = ranks.outcomes(2, terminate_rank_one, package, limit=50)
    assert type(signalled).__name__ == "SIGTERMException"
    assert "Rank 1 stopped with SIGTERMException" in str(other)


def die_before_a_collective(rank):
    def die(trainer, _):
        if (rank, trainer.global_step) == (1, 3):
            os.kill(os.getpid(), signal.SIGKILL)

    warnings.simplefilter("ignore")
    kit = Kit("pytorch_lightning")
    callbacks = kit.callback(on_train_batch_end=die), kit.tvw.NetworkMonitor(log_every_n_steps=3)
    trainer = kit.trainer(*callbacks, strategy=kit.tvw.GossipStrategy(gossip_every=2))
    trainer.fit(kit.model(STREAMS), loader(0))


def test_a_rank_that_is_killed_during_a_collective_is_named(ranks):
    first, _, last = ranks.outcomes(3, die_before_a_collective, limit=50)
    for error in (first, last):
        assert isinstance(error, PeerLostError)
        assert "lost its neighbour, rank 1" in str(error)

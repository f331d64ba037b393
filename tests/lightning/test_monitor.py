from unittest.mock import patch

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import (
    SESSION_START_INFO_TAG,
    parse_session_start_info_plugin_data,
)
from torch import nn
from torch.utils.data import DataLoader

from tests.lightning.kit import launch, own_average
from tests.streams import Streams, matrix
from torch_tvw import TVW, InputError, Topology
from torch_tvw.lightning import monitor


def constant_module(kit, outputs):
    """Return a module that is not a `LinearModel`, and whose outputs are all 0.5."""

    class Constant(kit.pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.weight = nn.Parameter(torch.zeros(1))

        def forward(self, inputs):
            return torch.full((len(inputs), *outputs), 0.5)

        def training_step(self, batch):
            return self.weight.sum()

        def configure_optimizers(self):
            return TVW(self.parameters(), lam=1)

    return Constant()


def nce(kit, module, batch, **options):
    trainer = kit.trainer(kit.tvw.NetworkMonitor(log_every_n_steps=1, **options))
    trainer.fit(module, iter([batch]))
    return trainer.callback_metrics["network/nce"].item()


@pytest.mark.parametrize(
    ("outputs", "targets", "expected"),
    [
        ([1], [1.5, 3.5], (1 + 9) / 2),
        ([], [[1.5], [3.5]], (1 + 9) / 2),
        ([2], [[0.5, 1.5], [2.5, 0.5]], (1 + 4) / 4),
        ([3], [0, 2], (0.5**2 + 2 * 1.5**2) / 3),
    ],
)
def test_outputs_and_targets_are_matched_one_to_one(kit, outputs, targets, expected):
    batch = torch.zeros(2, 1), torch.tensor(targets)
    assert nce(kit, constant_module(kit, outputs), batch) == pytest.approx(expected)


@pytest.mark.parametrize("batch", [(torch.zeros(2), torch.zeros(2)), {"x": torch.zeros(2)}])
def test_any_other_batch_asks_for_an_error_function(kit, batch):
    with pytest.raises(InputError, match="error=lambda module, batch"):
        nce(kit, constant_module(kit, [2]), batch)
    assert nce(kit, constant_module(kit, [2]), batch, error=lambda *_: torch.tensor([1, 4])) == 2.5


def test_a_module_serves_as_the_reference(kit):
    streams = Streams(1)
    target, _ = streams.model()
    trainer = kit.trainer(kit.tvw.NetworkMonitor(target, log_every_n_steps=streams.steps))
    trainer.fit(kit.model(streams), iter(streams.batches(0)))
    paper = streams.paper([[1]], reference=matrix(target))
    assert_allclose(trainer.callback_metrics["network/msd"], paper.msd[-1])


def test_watching_changes_neither_dropout_nor_batch_norm(kit):
    def fit(*callbacks):
        torch.manual_seed(0)
        model = kit.model(Streams(1), forward=lambda self, x: self.linear(self.front(x)))
        model.front = nn.Sequential(nn.BatchNorm1d(3), nn.Dropout())
        batches = [(torch.randn(4, 3), torch.randn(4)) for _ in range(3)]
        kit.trainer(*callbacks).fit(model, iter(batches))
        return np.concatenate([each.flatten() for each in model.state_dict().values()])

    assert np.array_equal(fit(), fit(kit.tvw.NetworkMonitor()))


@pytest.mark.parametrize(
    ("reference", "averaging", "message"),
    [(torch.zeros(3), True, "3 weights, but the module has 4"), (None, False, "Add TimeWeighted")],
)
def test_a_monitor_that_cannot_measure_says_so_before_training(kit, reference, averaging, message):
    trainer = kit.trainer(kit.tvw.NetworkMonitor(reference), averaging=averaging)
    with pytest.raises(InputError, match=message):
        trainer.fit(kit.model(Streams(1)), iter(Streams(1).batches(0)))
    assert trainer.global_step == 0


def test_nce_can_come_from_every_third_batch(kit):
    streams = Streams(1)
    trainer = kit.trainer(kit.tvw.NetworkMonitor(log_every_n_steps=24, measure_every=3))
    trainer.fit(kit.model(streams), iter(streams.batches(0)))
    errors = np.diff(streams.paper([[1]]).nce * np.arange(1, 25), prepend=0)
    assert_allclose(trainer.callback_metrics["network/nce"], errors[::3].mean())


def mistakes(module, batch):
    return (module(batch[0]) - batch[1]).abs()


def noisy_on_most_steps(self, inputs):
    noise = self.training * (torch.rand(()) < self.global_step)
    return self.linear(self.backbone(inputs) + noise)


def frozen(*layers):
    return nn.Sequential(nn.Linear(3, 3), *layers, nn.Tanh()).requires_grad_(False)


def shift_in_training(self, *_):
    self.backbone.train(self.global_step >= 3)


BACKBONES = {  # Its layers, its module's methods, and its passes in two epochs of six steps.
    "frozen": (frozen, {}, 12 + 2),
    "in evaluation mode": (lambda: frozen(nn.BatchNorm1d(3), nn.Dropout()).eval(), {}, 12 + 2),
    "dropout": (lambda: frozen(nn.Dropout()), {}, 24),
    "batch norm": (lambda: frozen(nn.BatchNorm1d(3, affine=False)), {}, 24),
    "trained": (lambda: frozen().requires_grad_(), {}, 24),
    "rare noise": (frozen, {"forward": noisy_on_most_steps}, 24),
    "scaled scores": (frozen, {"forward": lambda s, x: 2 * s.linear(s.backbone(x))}, 24 + 2),
    "a change of mode": (
        lambda: frozen(nn.Dropout()).eval(),
        {"on_train_batch_end": shift_in_training},
        24 - 2,
    ),
}


@pytest.mark.parametrize("error", [None, mistakes])
@pytest.mark.parametrize("name", BACKBONES)
@pytest.mark.parametrize("package", ["lightning.pytorch"])
def test_a_backbone_runs_once_a_step_where_that_changes_nothing(kit, name, error):
    make, methods, expected_passes = BACKBONES[name]

    def fit(**more):
        torch.manual_seed(0)
        forward = {"forward": lambda self, inputs: self.linear(self.backbone(inputs))}
        model, passes = kit.model(Streams(1), **forward | methods | more), []
        model.backbone = make()
        model.backbone.register_forward_hook(lambda *_: passes.append(None))
        batches = DataLoader([(torch.randn(4, 3), torch.randn(4, 1)) for _ in range(6)], None)
        trainer = kit.trainer(
            kit.tvw.NetworkMonitor(log_every_n_steps=1, error=error), max_epochs=2
        )
        trainer.fit(model, batches)
        return (
            trainer.callback_metrics["network/nce"].item(),
            matrix(model.linear).tolist(),
            len(passes),
        )

    # Nothing is known of another training_step, so the monitor makes its own pass.
    *apart, passes_apart = fit(training_step=lambda *args: kit.tvw.LinearModel.training_step(*args))
    assert (*fit(), passes_apart) == (*apart, expected_passes, 24)


def measured_by_hand(kit, rank, folder, graph):
    """Return the node's NCE and MSD, where node 1 has twenty times the others' targets."""
    streams, errors = Streams(3), []
    streams.targets[:, 1] *= 20

    def measure(self, batch, batch_idx):
        scores = own_average(self.trainer) @ np.append(batch[0], 1)
        errors.append((scores.item() - batch[1].item()) ** 2)

    trainer = kit.trainer(
        kit.tvw.NetworkMonitor(torch.ones(4), log_every_n_steps=streams.steps),
        strategy=kit.tvw.GossipStrategy(graph, gossip_every=2),
        logger=kit.pl.loggers.TensorBoardLogger(folder, name="", version=""),
    )
    trainer.fit(kit.model(streams, on_train_batch_start=measure), iter(streams.batches(rank)))
    return np.mean(errors), np.square(own_average(trainer) - 1).sum()


def noisy_node(kit, rank, folder):
    each = measured_by_hand(kit, rank, folder / "each", "star")
    with patch.object(monitor, "MAX_NODE_CURVES", 2):  # In place of 17 ranks.
        return each, measured_by_hand(kit, rank, folder / "extremes", Topology.ring(3))


def test_tensorboard_shows_each_node_and_the_network_among_the_hyperparameters(
    ranks, package, tmp_path
):
    each, extremes = np.swapaxes(
        launch(ranks, 3, package, tmp_path, [noisy_node])["noisy_node"], 0, 1
    )
    expected = {
        "each": {f"{rank}": own for rank, own in enumerate(each)},
        "extremes": {
            "best": extremes.min(0),
            "median": np.median(extremes, 0),
            "worst": extremes.max(0),
        },
    }
    shown = {}
    for run, curves in expected.items():
        events = EventAccumulator(str(tmp_path / "noisy_node" / run)).Reload()
        tags = [tag for tag in events.Tags()["scalars"] if tag.startswith("nodes/")]
        assert {tag: events.Scalars(tag)[-1].value for tag in tags} == pytest.approx(
            {
                f"nodes/{measure}/{name}": value
                for name, values in curves.items()
                for measure, value in zip(("nce", "msd"), values, strict=True)
            }
        )
        session = events.PluginTagToContent("hparams")[SESSION_START_INFO_TAG]
        shown[run] = parse_session_start_info_plugin_data(session).hparams
    assert each[1, 0] > 20 * max(each[0, 0], each[2, 0])
    assert shown["each"]["gossip/topology"].string_value == "star"
    assert "nodes=3, edges=3" in shown["extremes"]["gossip/topology"].string_value
    numbers = [
        shown["each"][name].number_value for name in ("gossip/ranks", "gossip/gossip_every", "lam")
    ]
    assert numbers == [3, 2, 0.5]

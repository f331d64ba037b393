import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn

from tests.streams import Streams, matrix
from torch_tvw import TVW, InputError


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

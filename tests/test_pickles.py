"""Modules that version 1 pickled whole, with our objects among their attributes."""

from pathlib import Path

import pytest
import torch
from pytorch_lightning import Trainer

from torch_tvw.lightning import LinearModel, TimeWeightedAveraging

pytestmark = pytest.mark.filterwarnings("ignore:::.*lightning.*")


def stored():
    """A Linear after two steps of (w − t)² at λ = 2, and a `LinearModel` that is not trained."""
    return torch.load(Path(__file__).with_name("modules-v1.pickle"), weights_only=False)


def test_a_module_with_its_average_optimizer_and_hook_goes_on():
    model, iterates = stored()[0], [0.0]
    for t in (1, 2, 3):
        iterates.append(iterates[-1] - (4 * iterates[-1] - 2 * t) / (t + 1))

    def assert_average_of(count):
        total = sum(t * w for t, w in enumerate(iterates[:count], 1))
        with model.average.applied():
            assert model.weight.item() == pytest.approx(2 * total / (count * (count + 1)))

    assert_average_of(3)
    model.hook.register(model.optimizer)
    model.optimizer.zero_grad()
    (model.weight - 3).square().sum().backward()
    model.optimizer.step()
    model.average.update()
    model.hook.remove()
    assert_average_of(4)
    assert model.hook.state_dict()["step"] == model.average.state_dict()["step"] == 3


def fitted(model, averaging, **options):
    trainer = Trainer(
        accelerator="cpu", devices=1, callbacks=[averaging], max_epochs=1, barebones=True, **options
    )
    trainer.fit(model, torch.utils.data.DataLoader([(torch.ones(1), 3.0)] * 20))
    return model.linear.weight.item(), model.linear.bias.item()


def fit_stored(_):
    model = stored()[1]
    return fitted(model, model.averaging, strategy=model.strategy)


def test_a_lightning_module_with_its_callback_and_strategy_trains(ranks):
    fresh = fitted(LinearModel(1, loss="squared", lam=2.0), TimeWeightedAveraging())
    assert ranks.run(1, fit_stored, init=False) == [pytest.approx(fresh)]

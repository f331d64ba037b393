"""Mistakes that are named before any training is wasted."""

import pytest
import torch

from tests.lightning.kit import PLUGINS, Kit
from tests.streams import Streams
from torch_tvw import TVW, InputError, suggest_settings

STREAMS = Streams(1, steps=2)


def fit(kit, *callbacks, model=None, **options):
    trainer = kit.trainer(*callbacks, **options)
    trainer.fit(model or kit.model(STREAMS), iter(STREAMS.batches(0)))
    return trainer


def test_company_that_cannot_work_is_refused(kit):
    callbacks = kit.pl.callbacks
    for other in (callbacks.EMAWeightAveraging(), callbacks.StochasticWeightAveraging(0.1)):
        with pytest.raises(InputError, match=f"{type(other).__name__} and .* overwrite"):
            fit(kit, other)
    with pytest.raises(InputError, match="lr_find has nothing to find"):
        fit(kit, callbacks.LearningRateFinder())
    without_forward = kit.model(STREAMS, forward=kit.pl.LightningModule.forward)
    with pytest.raises(InputError, match=r"no forward.*error=lambda"):
        fit(kit, kit.tvw.NetworkMonitor(), model=without_forward)


def test_a_piece_of_the_other_package_names_the_right_import(kit, package):
    other = Kit(next(each for each in PLUGINS if each != package)).tvw
    with pytest.raises(ValueError, match=r"for lightning\.pytorch from torch_tvw\.lightning\.py"):
        kit.trainer(strategy=other.GossipStrategy())
    with pytest.warns(match=f"is for .* comes from {package}") as caught:
        fit(kit, other.TimeWeightedAveraging(), other.NetworkMonitor(), averaging=False)
    assert sum("comes from" in str(each.message) for each in caught) == 2


def test_suggested_settings_can_be_hyperparameters(kit):
    class Model(kit.pl.LightningModule):
        def __init__(self, **settings):
            super().__init__()
            self.save_hyperparameters()
            self.w = torch.nn.Parameter(torch.ones(1))

        def training_step(self, batch, batch_idx):
            return self.w.square().sum()

        def configure_optimizers(self):
            return TVW(self.parameters(), lam=0.1, **self.hparams)

    settings = suggest_settings([[1.0]], [1.0], loss="squared", lam=0.1)
    fit(kit, model=Model(**settings)).save_checkpoint("saved.ckpt")
    assert Model.load_from_checkpoint("saved.ckpt", weights_only=True).hparams == settings


def test_weights_that_are_set_when_the_fit_starts_are_the_first_iterate(kit):
    def warm_start(self):
        torch.nn.init.ones_(self.linear.weight)

    fit(kit, model=(model := kit.model(STREAMS, on_train_start=warm_start)))
    paper = STREAMS.paper([[1]], w1=[[1.0, 1, 1, 0]])
    assert model.linear.weight.tolist()[0] == pytest.approx(paper.averages[0, 0, :3])

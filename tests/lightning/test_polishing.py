"""`Polishing` leaves the proven optimum in the module and in the last checkpoint."""

from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, WeightedRandomSampler

from tests.exact import Exact
from tests.lightning.kit import launch
from tests.lightning.problems import saved
from tests.linear.polish.problems import draw
from tests.streams import matrix
from torch_tvw import Box, InputError, L2Ball

EXACT = draw(0, "logistic", rows=61)  # Three ranks can't share these evenly.
TOL = 1e-8


def loader(rows=slice(None), **options):
    tensors = torch.tensor(EXACT.X[rows]), torch.tensor(EXACT.y[rows])
    return DataLoader(TensorDataset(*tensors), batch_size=8, **options)


def model(kit, methods=None, **options):
    kind = type("Model", (kit.tvw.LinearModel,), methods or {})
    return kind(6, loss="logistic", lam=EXACT.lam, max_lr=0.1, **options)


def outcome(trainer, *paths):
    gap = trainer.callback_metrics["network/gap"].item()
    return gap, [matrix(trainer.lightning_module.linear), *map(saved, paths)]


def padded_and_dropped(kit, rank, folder):
    keeper = kit.pl.callbacks.ModelCheckpoint(folder, save_last=True)
    callbacks = kit.tvw.Polishing(TOL), kit.tvw.TimeWeightedAveraging(), keeper
    trainer = kit.trainer(*callbacks, averaging=False, use_distributed_sampler=True, max_epochs=2)
    trainer.fit(model(kit, projection=L2Ball(9.0)), loader(shuffle=True, drop_last=True))
    trainer.save_checkpoint(folder / "after.ckpt")
    assert len(list(folder.iterdir())) == 3
    return outcome(trainer, *folder.iterdir())


def unequal_private_shards(kit, rank, folder):
    keeper = kit.pl.callbacks.ModelCheckpoint(folder, every_n_train_steps=3)
    trainer = kit.trainer(kit.tvw.Polishing(TOL), keeper, max_epochs=4)
    trainer.fit(model(kit), loader(np.split(np.argsort(EXACT.y), [5, 45])[rank]))
    return outcome(trainer, keeper.best_model_path)


def resumed_with_no_steps_left(kit, rank, folder):
    first = kit.trainer(kit.pl.callbacks.ModelCheckpoint(folder))
    first.fit(model(kit), loader(slice(rank, None, 3)))
    keeper = kit.pl.callbacks.ModelCheckpoint(folder, save_last=True)
    trainer = kit.trainer(kit.tvw.Polishing(TOL), keeper)
    trainer.fit(
        model(kit),
        loader(slice(rank, None, 3)),
        ckpt_path=first.checkpoint_callback.best_model_path,
    )
    return outcome(trainer, keeper.last_model_path)


def under_ddp_without_an_average(kit, rank, folder):
    trainer = kit.trainer(
        kit.tvw.Polishing(TOL), averaging=False, strategy="ddp", use_distributed_sampler=True
    )
    trainer.fit(model(kit), loader())
    return outcome(trainer)


def after_lazy_steps_and_int8(kit, rank, folder):
    options = {"gossip_every": 3, "compression": "int8", "correct_drift": True}
    trainer = kit.trainer(
        kit.tvw.TimeWeightedAveraging(every=3),
        kit.tvw.Polishing(TOL),
        averaging=False,
        strategy=kit.tvw.GossipStrategy("one-peer", **options),
        use_distributed_sampler=True,
    )
    trainer.fit(model(kit, lazy_steps=3), loader())
    return outcome(trainer)


def test_every_rank_and_the_last_checkpoints_hold_the_optimum_of_all_rows(ranks, package, tmp_path):
    scenarios = (
        padded_and_dropped,
        unequal_private_shards,
        resumed_with_no_steps_left,
        under_ddp_without_an_average,
        after_lazy_steps_and_int8,
    )
    for name, results in launch(ranks, 3, package, tmp_path, scenarios).items():
        gap, (first, *_) = results[0]
        assert EXACT.gap(first) <= gap <= TOL, name
        for _, models in results:
            assert_array_equal(models, [first] * len(models), name)


class Endless(IterableDataset):
    def __iter__(self):
        while True:
            yield from zip(torch.tensor(EXACT.X), torch.tensor(EXACT.y), strict=True)


def test_a_frozen_backbone_on_an_endless_stream(kit, tmp_path):
    def forward(self, inputs):
        return self.linear(self.backbone(inputs))

    module = model(
        kit,
        {
            "forward": forward,
            "on_train_epoch_end": lambda self: self.log("score", 1.0 + self.current_epoch),
        },
    )
    layers = torch.nn.Linear(6, 6).double(), torch.nn.Dropout(), torch.nn.Tanh()
    module.backbone = torch.nn.Sequential(*layers).requires_grad_(False)
    keeper = kit.pl.callbacks.ModelCheckpoint(tmp_path, monitor="score", save_last="link")
    trainer = kit.trainer(kit.tvw.Polishing(TOL), keeper, limit_train_batches=1, max_epochs=2)
    trainer.fit(module, DataLoader(Endless(), batch_size=61))
    gap, (polished, last, best) = outcome(trainer, keeper.last_model_path, keeper.best_model_path)
    features = module.backbone.eval()(torch.tensor(EXACT.X)).numpy()
    assert Exact(features, EXACT.y, "logistic", EXACT.lam).gap(polished) <= gap <= TOL
    assert_array_equal(last, polished)
    assert not np.allclose(best, polished)


@pytest.mark.parametrize(("mode", "files"), [("max", 1), ("min", 2)])
def test_under_a_monitored_score_the_newest_file_is_polished(kit, tmp_path, mode, files):
    module = model(
        kit, {"on_train_epoch_end": lambda self: self.log("score", 1.0 * self.global_step)}
    )
    keeper = kit.pl.callbacks.ModelCheckpoint(tmp_path / "kept", monitor="score", mode=mode)
    kit.trainer(kit.tvw.Polishing(), keeper, max_epochs=2).fit(module, loader())
    assert len(list((tmp_path / "kept").iterdir())) == files
    assert_array_equal(
        saved(keeper.last_model_path or keeper.best_model_path), matrix(module.linear)
    )


def scored_files(kit, rank, folder):
    """Return each file's name, score and weights, and the polished model."""
    keeper = kit.pl.callbacks.ModelCheckpoint(
        folder, "{epoch}-{val_loss:.6f}", monitor="val_loss", save_top_k=2, save_last="link"
    )
    trainer = kit.trainer(
        kit.tvw.Polishing(TOL),
        keeper,
        max_epochs=3,
        enable_progress_bar=True,
        default_root_dir=folder,
    )
    trainer.fit(module := model(kit), rows := loader(slice(rank, None, 2)), rows)
    assert {str(each) for each in folder.iterdir()} == {
        *keeper.best_k_models,
        keeper.last_model_path,
    }
    files = [(Path(k).stem, float(v), saved(k)) for k, v in keeper.best_k_models.items()]
    return files, [saved(keeper.best_model_path), saved(keeper.last_model_path)], matrix(module)


def test_a_polished_file_is_named_and_ranked_by_its_own_score(ranks, package, tmp_path):
    for files, best_and_last, polished in launch(ranks, 2, package, tmp_path, [scored_files])[
        "scored_files"
    ]:
        assert_array_equal(best_and_last, [polished] * 2)
        for epoch, (name, score, weights) in zip((1, 2), files, strict=True):
            margins = (2 * EXACT.y - 1) * (EXACT.X @ weights[0, :-1] + weights[0, -1])
            assert score == pytest.approx(np.logaddexp(0, -margins).mean())
            assert name == f"epoch={epoch}-val_loss={score:.6f}"


@pytest.mark.parametrize(
    "schedule",
    [
        {"max_epochs": 2},
        {"max_epochs": 2, "val_check_interval": 0.5},
        {"max_epochs": 3, "check_val_every_n_epoch": 2},
        {"max_epochs": 2, "max_steps": 11},
    ],
)
def test_every_score_and_name_is_that_of_the_polished_model(kit, tmp_path, schedule):
    def keepers():
        name, keeper = "{val_loss:.6f}", kit.pl.callbacks.ModelCheckpoint
        return keeper(tmp_path / "a", name, monitor="val_loss"), keeper(tmp_path / "b", name)

    start = None
    for _ in "a new run", "a resumed one, with no steps left":
        stopper = kit.pl.callbacks.EarlyStopping("val_loss", patience=9, strict=False)
        trainer = kit.trainer(kit.tvw.Polishing(TOL), stopper, *(both := keepers()), **schedule)
        trainer.fit(module := model(kit), loader(), loader(), ckpt_path=start)
        score = Exact(EXACT.X, EXACT.y, "logistic", 0).value(matrix(module))
        seen = trainer.callback_metrics["val_loss"], stopper.best_score, both[0].best_model_score
        assert [each.item() for each in seen] == pytest.approx([score] * 3, rel=1e-4)
        for path in (each.best_model_path for each in both):
            assert Path(path).stem.startswith(f"val_loss={score:.6f}"[:-2])
            assert EXACT.gap(saved(path)) <= TOL
        start = both[1].best_model_path


def test_a_linear_model_takes_the_lam_with_the_least_validation_loss(kit):
    train, held_out, lams = slice(30), slice(30, None), [1.0, 0.03, 1e-5]
    trainer = kit.trainer(kit.tvw.Polishing(TOL, lam=lams))
    trainer.fit(module := model(kit, projection=L2Ball(0.1)), loader(train), loader(held_out))
    problems = [Exact(EXACT.X[train], EXACT.y[train], "logistic", lam) for lam in lams]
    loss = Exact(EXACT.X[held_out], EXACT.y[held_out], "logistic", 0).value
    best = min(problems, key=lambda each: loss(each.optimum()))
    assert trainer.callback_metrics["network/lam"] == best.lam == 0.03
    assert best.gap(matrix(module)) <= TOL


def test_a_sampler_with_replacement_draws_a_warning(kit):
    with pytest.warns(UserWarning, match="one such draw"):
        kit.trainer(kit.tvw.Polishing()).fit(
            model(kit), loader(sampler=WeightedRandomSampler([1.0] * 61, 16))
        )


def test_what_it_would_not_minimize_is_refused_before_training(kit):
    trainable = model(kit)
    trainable.backbone = torch.nn.Linear(6, 6)
    refusals = {
        "no L2Ball": model(kit, projection=Box(-1, 1)),
        "penalize is False": model(kit, penalize=False),
        "training_step is overridden": model(
            kit, {"training_step": lambda self, batch: self(batch[0]).sum()}
        ),
        "not TVW": model(
            kit, {"configure_optimizers": lambda self: torch.optim.SGD(self.parameters())}
        ),
        "other weights train": trainable,
        "returns what one call": model(
            kit, {"forward": lambda self, inputs: 2 * self.linear(inputs)}
        ),
    }
    for message, module in refusals.items():
        trainer = kit.trainer(kit.tvw.Polishing())
        with pytest.raises(InputError, match=message):
            trainer.fit(module, loader())
        assert trainer.global_step == 0


def test_a_ball_that_lacks_the_optimum_is_refused_and_the_trained_model_stays(kit):
    module = model(kit, projection=L2Ball(0.1))
    with pytest.raises(InputError, match="outside the L2Ball"):
        kit.trainer(kit.tvw.Polishing()).fit(module, loader())
    assert 0 < np.linalg.norm(matrix(module.linear)) <= 0.1

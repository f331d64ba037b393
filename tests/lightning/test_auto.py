"""`max_lr="auto"` chooses what `suggest_settings` would, and leaves no other trace."""

import copy
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.exact import Exact
from tests.lightning.kit import launch
from tests.lightning.problems import Rows
from tests.streams import matrix, refusal
from torch_tvw import Box, InputError, L2Ball, suggest_settings
from torch_tvw.lightning.loaders import SAMPLE_ROWS

STORED = Path(__file__).with_name("checkpoint_auto_format_1.ckpt")
WIDTH, LAM = 24, 1e-2
RANDOM = np.random.default_rng(0)
# As on a network's features, a few directions hold nearly all of the second moment.
Z = RANDOM.normal(size=(240, WIDTH))
X = torch.tensor(Z @ (np.eye(WIDTH) + 3 * RANDOM.normal(size=(WIDTH, 2)) @ np.eye(2, WIDTH)).T + 1)
AMOUNTS = torch.tensor(Z[:, 2:8].sum(axis=1) + RANDOM.normal(size=len(Z)))
CLASSES = torch.tensor((Z[:, 2:5] + 0.5 * RANDOM.normal(size=(len(Z), 3))).argmax(axis=1))


def loader(rows=slice(None), batch_size=8, **options):
    return DataLoader(TensorDataset(X[rows], CLASSES[rows]), batch_size, **options)


def model(kit, backbone=None, **options):
    class Probe(kit.tvw.LinearModel):
        def forward(self, inputs):
            return self.linear(self.backbone(inputs))

    options = {"outputs": 3, "loss": "logistic", "lam": LAM, "max_lr": "auto"} | options
    if backbone is None:
        return kit.tvw.LinearModel(WIDTH, **options).double()
    probe = Probe(WIDTH, **options)
    probe.backbone = backbone.requires_grad_(False)
    return probe.double()


def settings_of(trainer):
    group = trainer.optimizers[0].param_groups[0]
    return {key: group[key] for key in ("max_lr", "max_lr_hold", "projection", "preconditioner")}


def numbers(settings):
    scales = settings["preconditioner"]["scales"]
    return [settings["max_lr"], settings["max_lr_hold"], settings["projection"].radius, *scales]


def suggested(features, batch_size=8, targets=CLASSES):
    options = {"loss": "logistic", "lam": LAM, "batch_size": batch_size, "precondition": True}
    return suggest_settings(features, targets, **options)


@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
@pytest.mark.parametrize(
    ("loss", "targets"),
    [
        ("hinge", AMOUNTS > 0),
        ("squared-hinge", CLASSES),
        ("logistic", CLASSES),
        ("squared", AMOUNTS),
    ],
)
@pytest.mark.parametrize("package", ["pytorch_lightning"])
def test_every_loss_ends_nearer_the_optimum_than_with_the_plain_suggestion(
    kit, loss, targets, sparse
):
    def gap(**settings):
        module = model(kit, loss=loss, outputs=3 if targets is CLASSES else 1, **settings)
        batches = [
            (x.to_sparse() if sparse else x, y)
            for x, y in zip(X.split(24), targets.split(24), strict=True)
        ]
        kit.trainer(max_epochs=15).fit(module, DataLoader(batches, None))
        return Exact(X.numpy(), targets.numpy() * 1, loss, LAM).gap(matrix(module))

    assert gap() < gap(**suggest_settings(X, targets, loss=loss, lam=LAM, batch_size=24)) / 2


def random_stream(kind):
    """Return batches that draw from the global generator as they are read, in each form."""

    class Noisy(TensorDataset):
        def __getitem__(self, index):
            return X[index] + torch.randn(WIDTH) + np.random.normal(), CLASSES[index]

    rows = DataLoader(Noisy(X), 8, shuffle=True)
    return {
        "shuffled": lambda: rows,
        "own generator": lambda: loader(shuffle=True, generator=torch.Generator().manual_seed(1)),
        "workers": lambda: DataLoader(Noisy(X), 80, True, num_workers=1, persistent_workers=True),
        "stateful": lambda: Rows(list(rows)),
        "stream": lambda: (batch for _ in range(12) for batch in rows),  # Longer than a sample.
        "short stream": lambda: (batch for batch in rows),
    }[kind]()


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *(
            (kind, {"max_epochs": 2})
            for kind in ("shuffled", "own generator", "workers", "stateful")
        ),
        ("stream", {}),
        ("short stream", {}),
        ("stream", {"limit_train_batches": 3, "max_epochs": 4}),
    ],
)
@pytest.mark.parametrize("package", ["lightning.pytorch"])
def test_the_run_is_the_one_that_its_settings_give(kit, kind, options):
    def fit(**settings):
        for seed in (torch.manual_seed, np.random.seed):
            seed(0)
        # A stream's first batches are drawn early, so only the others can share the generator.
        noise = nn.Identity() if "stream" in kind else nn.Dropout()
        module = model(kit, nn.Sequential(nn.BatchNorm1d(WIDTH), noise), **settings)
        (trainer := kit.trainer(**options)).fit(module, random_stream(kind))
        state = [each.flatten() for each in module.state_dict().values()]
        return settings_of(trainer), np.concatenate([*state, torch.rand(1), [trainer.global_step]])

    settings, automatic = fit()
    assert_array_equal(automatic, fit(**settings)[1])


def test_the_sample_is_bounded_and_comes_from_all_over_sorted_rows(kit):
    class Sorted(TensorDataset):
        def __getitem__(self, index):
            read.append(index)
            return X[index % len(X)], 0

    read, rows = [], 10 * SAMPLE_ROWS
    (trainer := kit.trainer(max_steps=1)).fit(model(kit), DataLoader(Sorted(torch.zeros(rows)), 32))
    assert len(read) == SAMPLE_ROWS + 32
    assert np.histogram(read, bins=4, range=(0, rows))[0].min() > SAMPLE_ROWS / 8
    # The ball is that of three classes, though the sample has one.
    assert settings_of(trainer)["projection"] == suggested(X)["projection"]


def unequal_ranks_behind_a_backbone(kit, rank, folder):
    torch.manual_seed(rank)
    module = model(kit, nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.Dropout(0.01)))
    rows = np.split(np.argsort(CLASSES.numpy()), [40, 170])[rank]
    trainer = kit.trainer(kit.tvw.Polishing(1e-6), accumulate_grad_batches=2)
    trainer.fit(module, loader(rows, batch_size=8 + rank))
    features = module.backbone.eval()(X)
    gap = Exact(features.numpy(), CLASSES.numpy(), "logistic", LAM).gap(matrix(module.linear))
    return settings_of(trainer), suggested(features[rows], 2 * (8 + rank), CLASSES[rows]), gap


def under_ddp(kit, rank, _):
    trainer = kit.trainer(strategy="ddp", use_distributed_sampler=True)
    trainer.fit(model(kit), loader())
    return settings_of(trainer), suggested(X[rank::3], 24, CLASSES[rank::3])


def on_one_device_of_one_rank(kit, rank, _):
    if rank == 1:
        (trainer := kit.trainer(strategy="auto", devices=1)).fit(model(kit), loader())
    return rank == 1 and settings_of(trainer)


def resume(kit, rank, folder):
    def fit(path=None):
        torch.manual_seed(rank if path is None else 99)
        strategy = kit.tvw.GossipStrategy(
            "one-peer", gossip_every=2, correct_drift=True, compression="int8"
        )
        saver = kit.pl.callbacks.ModelCheckpoint(folder, "{epoch}", save_top_k=-1)
        trainer = kit.trainer(saver, strategy=strategy, max_epochs=2, precision="bf16-mixed")
        rows = random_stream("shuffled")
        trainer.fit(module := model(kit).float(), rows, ckpt_path=path, weights_only=True)
        return matrix(module), settings_of(trainer)

    return fit(), fit(folder / "epoch=0.ckpt")


def one_rank_cannot_read(kit, rank, _):
    batches = [(X[:8], CLASSES[:8] + 100 * (rank == 1))]
    return refusal(kit.trainer().fit, model(kit), iter(batches))


@pytest.fixture(scope="module")
def results(ranks, package, tmp_path_factory):
    scenarios = [
        unequal_ranks_behind_a_backbone,
        under_ddp,
        on_one_device_of_one_rank,
        resume,
        one_rank_cannot_read,
    ]
    return launch(ranks, 3, package, tmp_path_factory.mktemp("auto"), scenarios)


@pytest.mark.parametrize("name", ["unequal_ranks_behind_a_backbone", "under_ddp"])
def test_all_ranks_get_the_suggestion_for_their_features_and_their_steps_rows(results, name):
    for settings, expected, *_ in results[name]:
        assert settings == results[name][0][0]
        assert_allclose(numbers(settings), numbers(expected), rtol=1e-6)


def test_one_device_does_not_wait_for_the_scripts_other_ranks(results):
    assert_allclose(
        numbers(results["on_one_device_of_one_rank"][1]), numbers(suggested(X)), rtol=1e-6
    )


def test_the_polish_follows(results):
    assert all(gap <= 1e-6 for *_, gap in results["unequal_ranks_behind_a_backbone"])


def test_a_resumed_run_keeps_the_settings_and_equals_the_unbroken_one(results):
    for (unbroken, chosen), (resumed, kept) in results["resume"]:
        assert kept == chosen
        assert_array_equal(resumed, unbroken)
        assert Exact(X.numpy(), CLASSES.numpy(), "logistic", LAM).gap(resumed) < 0.5


def test_a_rank_that_cannot_read_its_sample_stops_all_and_keeps_its_cause(results):
    first, failed, last = results["one_rank_cannot_read"]
    assert "class indices run from 0 to 2" in failed
    assert first == last
    assert "no training batches from rank 1" in first


def test_a_checkpoint_and_a_second_fit_keep_the_settings_and_a_new_run_chooses_again(kit):
    (trainer := kit.trainer()).fit(module := model(kit), loader())
    chosen, louder = settings_of(trainer), DataLoader(TensorDataset(3 * X, CLASSES), 8)
    trainer.save_checkpoint("saved.ckpt")
    trainer.fit_loop.max_epochs = 2
    trainer.fit(module, louder)
    assert settings_of(trainer) == chosen
    loaded = kit.tvw.LinearModel.load_from_checkpoint("saved.ckpt", weights_only=True)
    assert copy.deepcopy(loaded).configure_optimizers().defaults.items() >= chosen.items()
    assert loaded.hparams_initial["auto/max_lr"] == chosen["max_lr"]
    (trainer := kit.trainer()).fit(loaded, louder)
    assert settings_of(trainer)["max_lr"] < chosen["max_lr"] / 2


def test_a_stored_checkpoint_resumes_with_its_settings(kit):
    (trainer := kit.trainer(max_epochs=2)).fit(model(kit), loader(), ckpt_path=STORED)
    stored = torch.load(STORED, weights_only=True)["torch_tvw_settings"]["settings"]
    (unbroken := kit.trainer(max_epochs=2)).fit(model(kit, **stored), loader())
    assert_allclose(matrix(trainer.lightning_module), matrix(unbroken.lightning_module), atol=1e-10)


def test_suggested_settings_are_saved_whole_and_logged_short(kit, tmp_path):
    settings, logger = suggested(X), kit.pl.loggers.CSVLogger(tmp_path, name="", version="")
    (trainer := kit.trainer(logger=logger)).fit(model(kit, **settings), loader())
    trainer.save_checkpoint("saved.ckpt", weights_only=True)
    loaded = kit.tvw.LinearModel.load_from_checkpoint("saved.ckpt", weights_only=True)
    assert loaded.configure_optimizers().defaults.items() >= settings.items()
    assert (tmp_path / "hparams.yaml").stat().st_size < 400


def test_a_given_ball_or_hold_stays(kit):
    given = {"projection": L2Ball(99.0), "max_lr_hold": 7}
    (trainer := kit.trainer()).fit(model(kit, **given), loader())
    assert settings_of(trainer).items() >= given.items()


def test_what_it_cannot_choose_for_is_refused(kit):
    for name, value in (("lazy_steps", 2), ("projection", Box(-1, 1)), ("preconditioner", {})):
        with pytest.raises(InputError, match=f"auto.*can't work with.*{name}"):
            model(kit, **{name: value})
    (trainable := model(kit, nn.Linear(WIDTH, WIDTH))).requires_grad_()
    with pytest.raises(InputError, match="only `linear` trains"):
        kit.trainer().fit(trainable, loader())
    with pytest.raises(InputError, match="no training batches from rank 0"):
        kit.trainer().fit(model(kit), iter([]))
    with pytest.raises(InputError, match="give the DataLoader a batch_size"):
        kit.trainer().fit(model(kit), loader(batch_size=None))
    with pytest.raises(InputError, match="without a Trainer use suggest_settings"):
        model(kit).configure_optimizers()
    (fixed := kit.trainer()).fit(model(kit, max_lr=0.01), loader())
    fixed.save_checkpoint("fixed.ckpt")
    with pytest.raises(InputError, match="Resume with the max_lr that the run had"):
        kit.trainer().fit(model(kit), loader(), ckpt_path="fixed.ckpt")

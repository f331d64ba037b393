"""`Polishing(head=...)` gives any module the head that an exact solver finds for its features."""

import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from numpy.testing import assert_array_equal
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import DataLoader, Dataset, TensorDataset
from torchmetrics import Accuracy

from tests.exact import Exact
from tests.lightning.kit import launch
from tests.streams import matrix
from torch_tvw import TVW, InputError

LAM, TOL = 0.02, 1e-7
_RANDOM = np.random.default_rng(0)
X = torch.tensor(_RANDOM.normal(size=(91, 4)))
Y = (X[:, :3] + torch.tensor(_RANDOM.normal(size=(91, 3)))).argmax(dim=1)
WEIGHTS = torch.tensor(_RANDOM.exponential(size=91))
TRAIN, HELD_OUT = slice(61), slice(61, None)


def loader(rows=TRAIN, **options):
    return DataLoader(TensorDataset(X[rows], Y[rows], WEIGHTS[rows]), batch_size=8, **options)


def network(kit, loss=lambda scores, batch: F.cross_entropy(scores, batch[1]), **methods):
    class Network(kit.pl.LightningModule):
        def __init__(self):
            super().__init__()
            torch.manual_seed(0)
            self.body = nn.Sequential(nn.Linear(4, 6), nn.BatchNorm1d(6), nn.Tanh(), nn.Dropout())
            self.fc = nn.Linear(6, 3)

        def training_step(self, batch, batch_idx):
            self.log("train_loss", value := loss(self.fc(self.body(batch[0])), batch))
            return value

        def validation_step(self, batch):
            self.log("val_loss", F.cross_entropy(self.fc(self.body(batch[0])), batch[1]))

        def configure_optimizers(self):
            return torch.optim.AdamW(self.parameters(), lr=0.01)

    return type("Network", (Network,), methods)().double()


def polishing(kit, tol=TOL, **options):
    return kit.tvw.Polishing(tol, **{"head": "fc", "loss": "logistic", "lam": LAM} | options)


def fit(kit, module, *callbacks, rows=None, held_out=None, **options):
    trainer = kit.trainer(*callbacks, **{"averaging": False} | options)
    trainer.fit(module, rows or loader(), held_out)
    return trainer


def exact(module, rows=TRAIN, lam=LAM, **options):
    features = module.body.double().eval()(X[rows]).detach().numpy()
    return Exact(features, Y[rows].numpy(), "logistic", lam, **{"free_bias": True} | options)


def assert_proven(trainer, **options):
    module, gap = trainer.lightning_module, trainer.callback_metrics["network/gap"].item()
    assert exact(module, **options).gap(matrix(module.fc)) - 1e-12 <= gap <= TOL


@pytest.fixture
def strict(kit):
    warnings.filterwarnings("error", message=".*Polishing")


def trained_backbones(kit, rank, folder):
    """Return the saved models of runs whose backbones train, with BatchNorm."""
    tvw = {"configure_optimizers": lambda self: TVW(self.parameters(), lam=LAM, max_lr=0.1)}
    states = []
    for strategy, module in {"ddp": network(kit), "gossip": network(kit, **tvw)}.items():
        saver = kit.pl.callbacks.ModelCheckpoint(folder / strategy)
        options = {"strategy": strategy, "averaging": strategy == "gossip"}
        rows = loader(shuffle=True, drop_last=True)
        trainer = fit(
            kit, module, polishing(kit), saver, rows=rows, use_distributed_sampler=True, **options
        )
        assert_proven(trainer)
        state = torch.load(saver.best_model_path, weights_only=True)["state_dict"]
        torch.testing.assert_close(state, module.state_dict(), rtol=0, atol=0)
        states.append(matrix(module.fc))
    return states


def other_backbones(kit, rank, folder):
    with pytest.raises(InputError, match="backbones differ once they train"):
        fit(kit, network(kit), polishing(kit))
    module = network(kit)
    module.body.requires_grad_(False)  # BatchNorm's statistics still follow each rank's rows.
    with pytest.raises(InputError, match=r"backbones differ: 'body\.1\.running_mean' of rank 1"):
        fit(kit, module, polishing(kit), rows=loader(slice(rank, 60, 2)))


def test_ranks_prove_one_head_behind_one_backbone(ranks, package, tmp_path):
    results = launch(ranks, 2, package, tmp_path, [trained_backbones, other_backbones])
    assert_array_equal(*results["trained_backbones"])


def test_weights_of_rows_and_classes_an_l1_term_and_a_penalized_bias(kit, strict):
    classes = torch.tensor([1.0, 3.0, 0.5], dtype=torch.float64)

    def loss(scores, batch):
        return (batch[2] * F.cross_entropy(scores, batch[1], classes, reduction="none")).mean()

    options = {"class_weight": classes, "sample_weight": lambda batch: batch[2], "l1": 0.01}
    trainer = fit(kit, network(kit, loss), polishing(kit, penalize_bias=True, **options))
    assert_proven(trainer, weights=(WEIGHTS * classes[Y])[TRAIN].numpy(), l1=0.01, free_bias=False)


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
@pytest.mark.parametrize(
    "loss",
    [
        lambda scores, batch: F.cross_entropy(scores, batch[1], label_smoothing=0.1),
        lambda scores, batch: F.cross_entropy(scores, batch[1], torch.tensor([1.0, 1.5, 1.0])),
        lambda scores, batch: F.cross_entropy(scores / 2, batch[1]),
        lambda scores, batch: F.cross_entropy(scores, batch[1]) + 1,
    ],
)
def test_another_loss_draws_a_warning_before_training(kit, strict, loss, precision):
    module = network(kit, loss).float()
    nn.init.zeros_(module.fc.weight), nn.init.zeros_(module.fc.bias)
    rows = DataLoader(TensorDataset(X.float(), Y), batch_size=16)
    with pytest.raises(UserWarning, match=r"Polishing.*training_step"):
        fit(kit, module, polishing(kit), rows=rows, precision=precision)
    assert not module.fc.weight.any()


@pytest.mark.parametrize(
    ("options", "loss"),
    [
        ({"loss": "squared"}, lambda scores, batch: F.mse_loss(scores, batch[0][:, :3])),
        (
            {"loss": "binary-cross-entropy", "targets": lambda batch: batch[0][:, :3] > 0},
            lambda scores, batch: F.binary_cross_entropy_with_logits(
                scores, (batch[0][:, :3] > 0).double()
            ),
        ),
        (
            {"loss": "poisson", "targets": lambda batch: batch[0][:, :3].abs()},
            lambda scores, batch: F.poisson_nll_loss(scores, batch[0][:, :3].abs()),
        ),
        (
            {"class_weight": "balanced", "targets": None},
            lambda scores, batch: F.cross_entropy(
                scores, batch[1], 1 / Y[TRAIN].bincount().double()
            ),
        ),
    ],
)
def test_torchs_own_form_of_a_loss_draws_none(kit, strict, options, loss):
    callback = polishing(kit, 1e-3, **{"targets": lambda batch: batch[0][:, :3]} | options)
    assert fit(kit, network(kit, loss), callback).callback_metrics["network/gap"] <= 1e-3


def test_the_trial_steps_leave_no_trace_also_under_manual_optimization(kit, strict):
    def step(self, batch):
        scores = self.fc(self.body(batch[0]))
        self.accuracy(scores, batch[1])
        self.optimizers().zero_grad()
        self.manual_backward(F.cross_entropy(scores, batch[1]))
        self.optimizers().step()

    modules = []
    for callbacks in [], [polishing(kit)]:
        modules.append(module := network(kit, training_step=step))
        module.automatic_optimization, module.accuracy = (
            False,
            Accuracy("multiclass", num_classes=3),
        )
        trainer = fit(kit, module, *callbacks, rows=loader(shuffle=True))
    assert_proven(trainer)
    plain, polished = modules
    torch.testing.assert_close(plain.body.state_dict(), polished.body.state_dict(), rtol=0, atol=0)
    assert plain.accuracy.metric_state == polished.accuracy.metric_state


def test_a_token_level_head_on_padded_dictionaries(kit, strict):
    def pad(rows):
        pieces = zip(*((X[each], Y[each]) for each in rows), strict=True)
        inputs, labels = (nn.utils.rnn.pad_sequence([*each], True, -100) for each in pieces)
        return {"inputs": inputs, "labels": labels}

    def step(self, batch, batch_idx):
        labels = batch.pop("labels")
        return {"loss": F.cross_entropy(self.fc(self.body(batch["inputs"])).mT, labels)}

    module = network(kit, training_step=step)
    del module.body[1]
    sequences = torch.arange(61).tensor_split([3, 11, 12, 30, 37, 50])
    rows = DataLoader(sequences, batch_size=3, collate_fn=pad)
    assert_proven(fit(kit, module, polishing(kit), rows=rows))


def test_a_compiled_module_under_mixed_precision(kit, strict):
    module, rows = network(kit).float(), DataLoader(TensorDataset(X.float(), Y), batch_size=13)
    compiled = torch.compile(module, backend="eager")
    trainer = fit(kit, compiled, polishing(kit, 1e-4), rows=rows, precision="bf16-mixed")
    with torch.autocast("cpu", torch.bfloat16), torch.no_grad():
        features = torch.cat([module.body.eval()(inputs) for inputs, _ in rows]).double()
    problem = Exact(features.numpy(), Y.numpy(), "logistic", LAM, free_bias=True)
    assert problem.gap(matrix(module.fc)) <= trainer.callback_metrics["network/gap"] <= 1e-4


def test_augmentation_draws_a_warning(kit):
    class Noisy(Dataset):
        def __len__(self):
            return len(X)

        def __getitem__(self, index):
            return X[index] + torch.randn(4) / 100, Y[index]

    with pytest.warns(UserWarning, match="augments.*one draw"):
        fit(kit, network(kit), polishing(kit), rows=DataLoader(Noisy(), 8), max_epochs=0)


@pytest.mark.parametrize("lam", [[10.0, 1e-6, 0.02], "auto"])
def test_a_probe_without_training_chooses_lam_and_is_logged_and_saved(kit, strict, tmp_path, lam):
    saver = kit.pl.callbacks.ModelCheckpoint(tmp_path, "{val_loss:.5f}", monitor="val_loss")
    stopper = kit.pl.callbacks.EarlyStopping("val_loss")
    logger = kit.pl.loggers.TensorBoardLogger(tmp_path)
    options = {"max_epochs": 0, "logger": logger, "enable_progress_bar": True}
    module, held_out = network(kit), loader(HELD_OUT)
    callbacks = polishing(kit, lam=lam), saver, stopper
    trainer = fit(kit, module, *callbacks, held_out=held_out, **options)
    metrics = {name: value.item() for name, value in trainer.callback_metrics.items()}
    assert_proven(trainer, lam=metrics["network/lam"])

    held_out_loss = exact(module, HELD_OUT, lam=0).value
    losses = {each: held_out_loss(exact(module, lam=each).optimum()) for each in (10, 0.02, 1e-6)}
    score = held_out_loss(matrix(module.fc))
    assert score <= 1.01 * min(losses.values()) < max(losses.values())
    seen = metrics["val_loss"], saver.best_model_score.item(), stopper.best_score.item()
    assert seen == pytest.approx([score] * 3)
    assert saver.best_model_path.endswith(f"val_loss={score:.5f}.ckpt")

    events = EventAccumulator(logger.log_dir).Reload()
    for name in "network/gap", "network/objective", "network/lam":
        assert events.Scalars(name)[-1].value == pytest.approx(metrics[name])
    objective = [point.value for point in events.Scalars("network/objective")]
    assert len(objective) > 2
    optimum = exact(module, lam=metrics["network/lam"]).value(matrix(module.fc))
    assert objective[-1] == pytest.approx(optimum)
    (again,) = trainer.validate(network(kit), held_out, ckpt_path=saver.best_model_path)
    assert again["val_loss"] == pytest.approx(score)


def test_an_earlier_checkpoint_that_scores_better_stays_best_and_draws_a_warning(kit, tmp_path):
    saver = kit.pl.callbacks.ModelCheckpoint(tmp_path, monitor="val_loss")
    module, held_out = network(kit), loader(HELD_OUT)
    with pytest.warns(UserWarning, match="earlier checkpoint scores better.*last.ckpt"):
        trainer = fit(
            kit, module, polishing(kit, lam=100.0), saver, held_out=held_out, max_epochs=9
        )
    polished = trainer.callback_metrics["val_loss"].item()
    for path, score in {"best": saver.best_model_score, saver.last_model_path: polished}.items():
        (scores,) = trainer.validate(module, held_out, ckpt_path=path, verbose=False)
        assert scores["val_loss"] == pytest.approx(float(score))
    assert saver.best_model_score < polished


@pytest.mark.parametrize(
    ("options", "loss"),
    [
        ({}, lambda scores, y: F.cross_entropy(scores, y, torch.tensor([1, 1, 9.0]).double())),
        (
            {"loss": "binary-cross-entropy", "targets": lambda b: F.one_hot(b[1], 3).double()},
            lambda scores, y: F.binary_cross_entropy_with_logits(
                scores, F.one_hot(y, 3).double(), pos_weight=torch.tensor([1, 1, 9.0])
            ),
        ),
    ],
)
def test_a_weight_is_found_on_a_class_that_comes_late(kit, options, loss):
    module = network(kit, lambda scores, batch: loss(scores, batch[1]))
    by_class = loader(torch.cat([Y.argsort(), torch.arange(8)]))  # Class 2 starts a batch.
    with pytest.warns(UserWarning, match="Polishing.*training_step") as caught:
        fit(kit, module, polishing(kit, **options), rows=by_class, max_epochs=0)
    assert sum("training_step does" in str(each.message) for each in caught) == 1


def test_a_loss_or_a_hook_that_only_training_has_draws_a_warning(kit):
    def smoothing(self, batch):
        scores = self.fc(self.body(batch[0]))
        return F.cross_entropy(scores, batch[1], label_smoothing=0.3 * self.training)

    def scaling(self, batch, batch_idx):
        batch[0].div_(3)

    for message, methods in {
        "training_step does": {"training_step": smoothing},
        "on_train_batch_start changes the batch": {"on_train_batch_start": scaling},
    }.items():
        with pytest.warns(UserWarning, match=message):
            fit(kit, network(kit, **methods), polishing(kit), max_epochs=0)


def test_choosing_lam_leaves_the_lists_of_a_validation_step_alone(kit):
    def validation_step(self, batch):
        self.targets.append(batch[1])
        self.scores.append(self.fc(self.body(batch[0])))

    module = network(kit, validation_step=validation_step, targets=[])  # One is the class's.
    module.scores, options = [], {"max_epochs": 0, "num_sanity_val_steps": 0}
    fit(kit, module, polishing(kit, lam=[0.1, 0.01]), held_out=loader(HELD_OUT), **options)
    assert torch.equal(torch.cat(module.targets), Y[HELD_OUT])
    assert len(module.scores) == len(module.targets)


def test_a_callback_that_would_overwrite_the_head_is_refused(kit):
    with pytest.raises(InputError, match="WeightAveraging would overwrite the head"):
        fit(kit, network(kit), polishing(kit), kit.pl.callbacks.WeightAveraging())


def test_mistakes_are_refused_before_training(kit):
    tied, unused, normed = network(kit), network(kit), network(kit)
    nn.utils.parametrizations.weight_norm(normed.fc)
    tied.embedding = nn.Embedding(3, 6)
    tied.embedding.weight, unused.other = tied.fc.weight, nn.Linear(6, 3)
    refusals = {
        r"last ones are \['body.0', 'fc'\]": (network(kit), {"head": "body"}),
        "shares its weights with 'embedding'": (tied, {}),
        "pruned or parametrized": (normed, {}),
        "did not call 'other'": (unused, {"head": "other"}),
        "this fit has no validation": (network(kit), {"lam": "auto"}),
        "targets have the shape": (network(kit), {"targets": lambda batch: batch[0]}),
        "class_weight must be": (network(kit), {"class_weight": [1, 2]}),
        "Polishing needs a LinearModel": (network(kit), dict.fromkeys(["head", "loss", "lam"])),
    }
    for message, (module, options) in refusals.items():
        trainer = kit.trainer(polishing(kit, **options), averaging=False)
        with pytest.raises(InputError, match=message):
            trainer.fit(module, loader())
        assert trainer.global_step == 0
    with pytest.raises(InputError, match="Polishing twice"):
        fit(kit, network(kit), polishing(kit), polishing(kit))
    arguments = {
        "needs loss and lam": {"lam": None},
        "only with head": {"head": None},
        "a function of a batch": {"targets": "labels"},
        "lam must be": {"lam": "best"},
    }
    for message, options in arguments.items():
        with pytest.raises(InputError, match=message):
            polishing(kit, **options)

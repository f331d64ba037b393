import csv

import numpy as np
import pytest
import torch
import yaml
from sklearn.datasets import load_iris
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.preprocessing import scale
from torch.utils.data import DataLoader, TensorDataset

from tests.streams import matrix
from torch_tvw import InputError, suggest_settings

X = torch.randn(32, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
ROWS = DataLoader(TensorDataset(X, X[:, 0] > 0), batch_size=8)
OPTIONS = {"loss": "logistic", "lam": 0.01, "max_lr": 0.1}


def test_it_reaches_the_exact_solvers_optimum_and_reports_its_scores(kit):
    X, y = load_iris(return_X_y=True)
    X, lam = scale(X), 0.1
    with_ones = np.column_stack([X, np.ones(len(X))])
    exact = LogisticRegression(C=1 / (lam * len(X)), fit_intercept=False, tol=1e-10)
    exact.fit(with_ones, y)
    settings = suggest_settings(X, y, loss="logistic", lam=lam, batch_size=len(X))
    model = kit.tvw.LinearModel(4, 3, loss="logistic", lam=lam, **settings)
    trainer, batch = kit.trainer(), (torch.tensor(X), torch.tensor(y))
    trainer.fit(model, iter([batch] * 200))

    (scores,) = trainer.predict(model, iter([batch[0]]))
    assert np.allclose(scores, exact.decision_function(with_ones), atol=0.02)
    (metrics,) = trainer.test(model, iter([batch]), verbose=False)
    assert metrics["test_accuracy"] == pytest.approx(np.mean(scores.argmax(1).numpy() == y))
    assert metrics["test_loss"] == pytest.approx(log_loss(y, scores.softmax(1)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lam": 0}, "lam must be"),
        ({"features": 0}, "features must be"),
        ({"loss": "huber"}, "loss must be"),
        ({"max_lr": -1}, "max_lr must be"),
        ({"features": 2}, "2 features, but the inputs have shape"),
    ],
)
def test_bad_options_and_rows_are_refused(kit, options, message):
    with pytest.raises(InputError, match=message):
        kit.tvw.LinearModel(**{"features": 3, "lam": 1} | options)(torch.zeros(5, 3))


def test_it_logs_its_hyperparameters_and_its_training_loss(kit, tmp_path):
    class Data(kit.pl.LightningDataModule):
        def __init__(self, features=("age", "rent", "rooms")):  # The model has this name too.
            super().__init__()
            self.save_hyperparameters()

        def train_dataloader(self):
            return ROWS

    logger = kit.pl.loggers.CSVLogger(tmp_path, name="", version="")
    trainer = kit.trainer(logger=logger, log_every_n_steps=1, accumulate_grad_batches=2)
    trainer.fit(kit.tvw.LinearModel(3, **OPTIONS), Data(["age", "rent", "rooms"]))
    assert yaml.safe_load((tmp_path / "hparams.yaml").read_text()).items() >= OPTIONS.items()
    with (tmp_path / "metrics.csv").open() as file:
        first, second = (float(row["train_loss"]) for row in csv.DictReader(file))
    assert second < first == pytest.approx(np.log(2))


def test_a_batch_of_none_is_skipped(kit):
    (trainer := kit.trainer()).fit(kit.tvw.LinearModel(3, **OPTIONS), iter([*ROWS, None]))
    assert trainer.global_step == len(ROWS)


def test_a_subclass_may_log_a_training_loss_of_its_own(kit):
    class Model(kit.tvw.LinearModel):
        def training_step(self, batch, batch_idx):
            self.log("train_loss", 7.0, prog_bar=True)
            return super().training_step(batch, batch_idx)

    (trainer := kit.trainer()).fit(Model(3, **OPTIONS), ROWS)
    assert trainer.callback_metrics["train_loss"] == 7


@pytest.mark.filterwarnings("ignore:.*(deprecated|TorchScript)")
def test_a_trained_model_scripts_traces_and_exports(kit):
    kit.trainer().fit(model := kit.tvw.LinearModel(3, **OPTIONS), ROWS)
    model.to_torchscript("scripted.pt")
    rows = {"inputs": {0: torch.export.Dim("rows")}}
    exported = torch.export.export(model, (X[:4],), dynamic_shapes=rows).module()
    traced = model.to_torchscript(method="trace", example_inputs=X[:4])
    for each in (torch.jit.load("scripted.pt"), traced, exported):
        assert np.allclose(each(X).detach(), np.column_stack([X, np.ones(32)]) @ matrix(model).T)


@pytest.mark.parametrize("package", ["lightning.pytorch"])
def test_a_compiled_model_trains_is_watched_and_is_polished_as_the_plain_one(kit):
    class Model(kit.tvw.LinearModel):
        def forward(self, inputs):
            return super().forward(inputs.tanh())

    def fit(prepare):
        model = Model(3, **OPTIONS | {"loss": "squared"})
        trainer = kit.trainer(kit.tvw.NetworkMonitor(log_every_n_steps=1), kit.tvw.Polishing())
        trainer.fit(prepare(model), DataLoader(TensorDataset(X, X[:, 0]), batch_size=2))
        return trainer.callback_metrics, matrix(model).tolist()

    def backend(graph, _):
        graphs.append(graph)
        return graph.forward

    graphs = []
    assert fit(lambda model: torch.compile(model, backend=backend, fullgraph=True)) == fit(
        lambda model: model
    )
    assert 1 <= len(graphs) <= 3


def test_subclasses_load_from_their_own_checkpoints(kit):
    class Named(kit.tvw.LinearModel):
        def __init__(self, width=2, lam=1.0):
            super().__init__(width, **OPTIONS | {"lam": lam})
            self.save_hyperparameters()

    class PassingOn(kit.tvw.LinearModel):
        def __init__(self, width=2, **options):
            super().__init__(width, loss="logistic", **options)
            self.save_hyperparameters()

    class Silent(kit.tvw.LinearModel):
        def __init__(self, **options):
            super().__init__(3, 1, loss="logistic", **options)

    class Transparent(kit.tvw.LinearModel):
        def __init__(self, *args, **options):
            super().__init__(*args, **options)

    rest = {"lam": 0.01, "max_lr": 0.1}
    for model in (Named(3, 0.01), PassingOn(3, **rest), Silent(**rest), Transparent(3, **OPTIONS)):
        (trainer := kit.trainer()).fit(model, ROWS)
        trainer.save_checkpoint("saved.ckpt")
        for kind in (type(model), kit.tvw.LinearModel)[: 1 + (type(model) is Silent)]:
            loaded = kind.load_from_checkpoint("saved.ckpt", weights_only=True)
            assert np.allclose(matrix(loaded), matrix(model))
            assert loaded.hparams.items() >= (OPTIONS | {"features": 3}).items()


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        ({"x": X, "y": X[:, 0]}, r"\(inputs, targets\).* a dict with the keys \['x', 'y'\]"),
        ((X, X, X, X), r"a tuple of \(Tensor, Tensor, Tensor, Tensor\)"),
        ((X, X[:, 0] > 0, X), "one weight for each row"),
        ((X, X[:, 0] > 0, -torch.arange(32)), "from 0 up, one for each row, but row 1 has -1"),
        ([X, ["yes"] * 32], r"a list of \(Tensor, list\)"),
        (X[:2], "but got a Tensor"),
        (({"pixels": X}, X[:, 0]), "The inputs are a dict"),
        ((X[0], X[0, 0]), "give the DataLoader a batch_size"),
    ],
)
def test_what_is_wrong_with_a_batch_is_named(kit, batch, message):
    for stage, callbacks in (("fit", []), ("fit", [kit.tvw.NetworkMonitor()]), ("validate", [])):
        with pytest.raises(InputError, match=message):
            getattr(kit.trainer(*callbacks), stage)(
                kit.tvw.LinearModel(3, **OPTIONS), iter([batch])
            )

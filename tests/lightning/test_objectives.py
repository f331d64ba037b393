"""`LinearModel` with weights, several labels and counts."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import accuracy_score, log_loss, mean_poisson_deviance
from torch.utils.data import DataLoader, TensorDataset

from tests.exact import Exact
from tests.lightning.kit import launch
from tests.linear.polish.weighted import LAM, expected_models
from tests.linear.targets import WEIGHTS, X, Y
from tests.streams import matrix
from torch_tvw import InputError

CLASSES = Y["classes"]
BALANCED = WEIGHTS / np.bincount(CLASSES, WEIGHTS)[CLASSES]
OPTIONS = {"loss": "logistic", "lam": LAM, "max_lr": 0.5, "class_weight": "balanced"}

pytestmark = pytest.mark.parametrize("package", ["pytorch_lightning"])


def loader(target, rows=slice(None), batch_size=20, weighted=True):
    arrays = (X, Y[target], WEIGHTS)[: 2 + weighted]
    return DataLoader(TensorDataset(*(torch.tensor(each[rows]) for each in arrays)), batch_size)


def own_rows(rank):
    """Sorted by class, so that no rank could weigh its rows by itself."""
    return np.split(np.argsort(CLASSES), 2)[rank]


def one_step(kit, rank, folder):
    model, batch = (
        kit.tvw.LinearModel(3, 3, **OPTIONS),
        next(iter(loader("classes", own_rows(rank), 120))),
    )
    kit.trainer(strategy="ddp", averaging=False).fit(model, iter([batch]))
    return matrix(model)


def polished(kit, rank, folder):
    model, rows = kit.tvw.LinearModel(3, 3, **OPTIONS), loader("classes", own_rows(rank), 50)
    trainer = kit.trainer(kit.tvw.Polishing(1e-8, penalize_bias=False), kit.tvw.NetworkMonitor())
    trainer.fit(model, rows, rows)
    return matrix(model), trainer.validate(model, rows, verbose=False)[0]


def test_weights_count_over_all_ranks_in_a_step_in_validation_and_in_the_polish(
    ranks, package, tmp_path
):
    results = launch(ranks, 2, package, tmp_path, (one_step, polished))
    rows, shares = np.column_stack([X, np.ones(len(X))]), BALANCED / BALANCED.sum()
    gradient = (shares[:, None] * (1 / 3 - np.eye(3)[CLASSES])).T @ rows
    assert_allclose(results["one_step"], [-0.5 * gradient] * 2, atol=1e-12)
    for model, scores in results["polished"]:
        assert_allclose(model, expected_models()[1], atol=1e-4)
        chances = torch.tensor(rows @ model.T).softmax(dim=1).numpy()
        assert scores["val_loss"] == pytest.approx(log_loss(CLASSES, chances, sample_weight=shares))
        right = accuracy_score(CLASSES, chances.argmax(axis=1), sample_weight=shares)
        assert scores["val_accuracy"] == pytest.approx(right)


def test_a_weighted_run_resumes_and_reloads_with_its_weights(kit):
    def fit(epochs, checkpoint=None):
        model, trainer = kit.tvw.LinearModel(3, 3, **OPTIONS), kit.trainer(max_epochs=epochs)
        trainer.fit(model, loader("classes"), ckpt_path=checkpoint)
        trainer.save_checkpoint(f"{epochs}.ckpt")
        return model

    first, unbroken = fit(1), fit(2)
    assert_array_equal(matrix(fit(2, "1.ckpt")), matrix(unbroken))
    loaded = kit.tvw.LinearModel.load_from_checkpoint("1.ckpt", weights_only=True)
    scores = [
        kit.trainer().test(each, loader("classes"), verbose=False) for each in (first, loaded)
    ]
    assert scores[1][0] == pytest.approx(scores[0][0])
    with pytest.warns(UserWarning, match="this model has seen none"):
        kit.trainer().test(kit.tvw.LinearModel(3, 3, **OPTIONS), loader("classes"), verbose=False)


def test_a_compiled_model_and_a_subclass_weigh_as_the_plain_one(kit):
    class Passing(kit.tvw.LinearModel):
        def training_step(self, batch, batch_idx):
            return super().training_step(batch, batch_idx)

    class Forgetful(kit.tvw.LinearModel):
        def on_train_batch_start(self, batch, batch_idx):
            pass

    def fit(kind, prepare=lambda model: model):
        model = kind(3, loss="squared", lam=LAM, max_lr=0.1)
        kit.trainer().fit(prepare(model), loader("gamma"))
        return matrix(model)

    plain = fit(kit.tvw.LinearModel)
    assert_array_equal(fit(Passing), plain)
    compiled = fit(kit.tvw.LinearModel, lambda m: torch.compile(m, backend="eager", fullgraph=True))
    assert_array_equal(compiled, plain)
    with pytest.raises(InputError, match=r"Call super\(\) there"):
        fit(Forgetful)


def test_auto_takes_shorter_steps_under_unequal_weights(kit):
    rare = X[:, 0] + X[:, 1] > 2.5
    model = kit.tvw.LinearModel(
        3, loss="squared-hinge", lam=LAM, max_lr="auto", class_weight="balanced"
    )
    kit.trainer(max_epochs=10).fit(
        model, DataLoader(TensorDataset(torch.tensor(X), torch.tensor(rare)), 20)
    )
    classes = rare.astype(int)
    exact = Exact(X, classes, "squared-hinge", LAM, weights=1 / np.bincount(classes)[classes])
    assert exact.gap(matrix(model)) < 0.2


def test_several_labels_need_binary_cross_entropy(kit):
    rows, options = loader("labels", weighted=False), {"lam": LAM, "max_lr": "auto"}
    with pytest.raises(InputError, match='Use the loss "binary-cross-entropy"'):
        (trainer := kit.trainer()).fit(kit.tvw.LinearModel(3, 3, loss="logistic", lam=LAM), rows)
    assert trainer.global_step == 0
    model = kit.tvw.LinearModel(3, 3, loss="binary-cross-entropy", **options)
    (trainer := kit.trainer(max_epochs=3)).fit(model, rows)
    right = (model(torch.tensor(X)) > 0).numpy() == Y["labels"]
    assert trainer.test(model, rows, verbose=False)[0]["test_accuracy"] == pytest.approx(
        right.mean()
    )
    assert right.mean() > 0.72
    kit.trainer(kit.tvw.Polishing(1e-8)).fit(model, loader("labels"))
    assert_allclose(matrix(model), expected_models()[2], atol=1e-4)


def test_counts_are_polished_and_scored_by_their_deviance(kit):
    model = kit.tvw.LinearModel(3, loss="poisson", lam=LAM, max_lr=0.05)
    (trainer := kit.trainer(kit.tvw.Polishing(1e-8))).fit(model, loader("poisson"))
    assert_allclose(matrix(model), expected_models()[4], atol=1e-4)
    means = model(torch.tensor(X)).exp().detach()
    deviance = mean_poisson_deviance(Y["poisson"], means, sample_weight=WEIGHTS)
    (scores,) = trainer.test(model, loader("poisson"), verbose=False)
    assert scores == pytest.approx({"test_loss": deviance / 2})
    with pytest.raises(InputError, match="no safe step for the poisson loss"):
        kit.tvw.LinearModel(3, loss="poisson", lam=LAM, max_lr="auto")

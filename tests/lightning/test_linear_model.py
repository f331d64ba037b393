import numpy as np
import pytest
import torch
from sklearn.datasets import load_iris
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.preprocessing import scale

from torch_tvw import InputError, suggest_settings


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

"""`tvw evaluate` gives scikit-learn's measures."""

import json

import numpy as np
import pytest
from scipy.special import softmax
from sklearn import metrics

from tests.cli.models import model_file
from tests.cli.runs import tvw
from tests.data.files import csv_text, write

RANDOM = np.random.default_rng(0)
# Few values, so that many scores tie.
X = RANDOM.integers(-2, 3, (200, 2))
WEIGHT = np.array([[1, 0.5], [-1, 0.25], [0, -1]])
NOISY = X @ WEIGHT.T + RANDOM.normal(size=(200, 3))


def evaluate(folder, labels, outputs, loss):
    text = csv_text([[*row, label] for row, label in zip(X, labels, strict=True)], "aby")
    model = model_file(folder, text, np.c_[WEIGHT[:outputs], np.zeros(outputs)], loss)
    return json.loads(tvw("evaluate", model, folder / "data", "--json").out)


@pytest.mark.parametrize(("outputs", "loss"), [(1, "hinge"), (3, "hinge"), (3, "logistic")])
def test_a_classifiers_measures_equal_scikit_learns(tmp_path, outputs, loss):
    scores = X @ WEIGHT[:outputs].T
    if outputs == 1:
        labels, predicted = (NOISY[:, 0] > 1) * 1, (scores[:, 0] > 0) * 1
        auc = metrics.roc_auc_score(labels, scores[:, 0])
    else:
        labels, predicted = NOISY.argmax(axis=1), scores.argmax(axis=1)
        ranked = softmax(scores, axis=1) if loss == "logistic" else scores
        auc = metrics.roc_auc_score(np.eye(3)[labels], ranked)
    more = (
        {"log_loss": pytest.approx(metrics.log_loss(labels, ranked))} if loss == "logistic" else {}
    )
    assert evaluate(tmp_path, labels, outputs, loss) == more | {
        "rows": 200,
        "accuracy": pytest.approx(metrics.accuracy_score(labels, predicted)),
        "balanced_accuracy": pytest.approx(metrics.balanced_accuracy_score(labels, predicted)),
        "auc": pytest.approx(auc),
        "classes": [str(label) for label in np.unique(labels)],
        "confusion": metrics.confusion_matrix(labels, predicted).tolist(),
    }


def test_a_regressions_measures_equal_scikit_learns(tmp_path):
    assert evaluate(tmp_path, NOISY[:, 0], 1, "squared") == {
        "rows": 200,
        "rmse": pytest.approx(metrics.root_mean_squared_error(NOISY[:, 0], X @ WEIGHT[0])),
        "r2": pytest.approx(metrics.r2_score(NOISY[:, 0], X @ WEIGHT[0])),
    }


@pytest.fixture
def model(tmp_path):
    return model_file(tmp_path, "x,y\n-1,cat\n1,dog\n", [[1, 0]])


def test_the_report_has_true_classes_in_rows(tmp_path, model):
    result = tvw("evaluate", model, write(tmp_path, "y,x\ndog,-1\ndog,2\ndog,3\ndog,4\n"))
    assert result.out.splitlines() == [
        "rows               4",
        "accuracy           0.7500",
        "balanced accuracy  0.7500",
        "AUC                undefined, as all labels are alike",
        "",
        "true \\ predicted  cat  dog",
        "cat                 0    0",
        "dog                 1    3",
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [("x,y\n1,dog.\n", 'never saw the label "dog."'), ("x\n1\n", 'lacks the label column "y"')],
)
def test_a_file_that_cannot_be_scored_is_refused(tmp_path, model, text, message):
    result = tvw("evaluate", model, write(tmp_path, text))
    assert (result.status, result.out) == (2, "")
    assert message in result.err

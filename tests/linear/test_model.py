"""A model applies to raw data, survives its file, and refuses files that are not its own."""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors.numpy
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.linear_model import LogisticRegression

from tests.data.files import csv_text, dense, load, write
from torch_tvw import InputError, load_model
from torch_tvw.linear.model import model_from_scaled, scaled_coefficients
from torch_tvw.linear.model_file import save_model, save_nodes

RAW = np.random.default_rng(0).normal([10, -3, 0], [5, 0.1, 100], (30, 3))
NUMBERS = csv_text([[*row, index % 3] for index, row in enumerate(RAW.tolist())], "abcy")
COEFFICIENTS = np.random.default_rng(1).normal(size=(3, 4))


@pytest.fixture
def saved(tmp_path):
    encoding, _ = load(tmp_path, NUMBERS, scale="standard")
    save_model(tmp_path / "model.safetensors", model_from_scaled(encoding, "hinge", COEFFICIENTS))
    return tmp_path / "model.safetensors"


@pytest.mark.parametrize("scale", ["standard", "maxabs", "rows", "none"])
def test_raw_data_of_any_kind_gets_the_scores_of_the_scaled_features(tmp_path, scale):
    encoding, data = load(tmp_path, NUMBERS, scale=scale, regression=True)
    save_model(
        tmp_path / "model.safetensors", model_from_scaled(encoding, "squared", COEFFICIENTS[:1])
    )
    model = load_model(tmp_path)
    expected = dense(data) @ COEFFICIENTS[0, :-1] + COEFFICIENTS[0, -1]
    frame = pd.DataFrame(RAW, columns=["A", "b ", "c"]).assign(other="x").iloc[:, ::-1]
    for given in (
        RAW,
        RAW.tolist(),
        sparse.coo_matrix(RAW),
        frame,
        pd.DataFrame(RAW),
        tmp_path / "data",
    ):
        assert_allclose(model.predict(given), expected, rtol=1e-5, atol=1e-5)


def test_the_files_tensors_apply_to_raw_values(saved):
    tensors = safetensors.numpy.load_file(saved)
    scaled = (RAW - RAW.mean(axis=0)) / RAW.std(axis=0)
    expected = scaled @ COEFFICIENTS[:, :-1].T + COEFFICIENTS[:, -1]
    assert_allclose(RAW @ tensors["weight"].T + tensors["bias"], expected)
    assert_array_equal(load_model(saved).predict(RAW), expected.argmax(axis=1))


def test_every_nodes_model_is_folded_alike(tmp_path, saved):
    encoding, _ = load(tmp_path, NUMBERS, scale="standard")
    save_nodes(tmp_path / "nodes", encoding, np.stack([COEFFICIENTS, 2 * COEFFICIENTS]), [0, 3])
    nodes, model = safetensors.numpy.load_file(tmp_path / "nodes"), load_model(saved)
    assert_allclose(nodes["weight"], [model.weight, 2 * model.weight])
    assert_allclose(nodes["bias"], [model.bias, 2 * model.bias])
    with pytest.raises(InputError, match="one model for each node"):
        load_model(tmp_path / "nodes")


def test_saving_again_gives_the_same_bytes(tmp_path, saved):
    save_model(tmp_path / "again", load_model(saved))
    assert (tmp_path / "again").read_bytes() == saved.read_bytes()


def test_a_reference_keeps_its_scores_under_another_scaling(tmp_path, saved):
    model = load_model(saved)
    encoding, data = load(
        tmp_path, csv_text([[1, 2, 3, 0], [4, 6, 9, 1], [0, 1, 0, 2]], "ABCy"), scale="auto"
    )
    coefficients = scaled_coefficients(model, encoding)
    expected = [[1, 2, 3], [4, 6, 9], [0, 1, 0]] @ model.weight.T + model.bias
    assert_allclose(
        data.features @ coefficients[:, :-1].T + coefficients[:, -1], expected, rtol=1e-5
    )


@pytest.mark.parametrize(
    ("options", "what"),
    [
        ({"ignore": ("a",)}, "columns, such as .a."),
        ({"positive": "1"}, "classes"),
        ({"scale": "rows"}, "scaling"),
    ],
)
def test_a_reference_for_another_problem_is_refused(tmp_path, saved, options, what):
    with pytest.raises(InputError, match=f"differ in their {what}"):
        scaled_coefficients(load_model(saved), load(tmp_path, NUMBERS, **options)[0])


@pytest.mark.parametrize(
    ("labels", "positive", "expected"),
    [
        (["-1", "+1"], None, [-1, 1]),
        (["False", "True"], None, [False, True]),
        (["Cat", "dog"], None, ["Cat", "dog"]),
        (["1", "2"], "2", ["not 2", "2"]),
    ],
)
def test_predictions_compare_equal_to_the_labels_as_pandas_reads_them(
    tmp_path, labels, positive, expected
):
    encoding, _ = load(
        tmp_path, csv_text(list(zip([-1, 1], labels, strict=True)), "xy"), positive=positive
    )
    predicted = model_from_scaled(encoding, "hinge", np.array([[1.0, 0]])).predict([[-2], [2]])
    assert_array_equal(predicted, np.array(expected), strict=True)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (RAW[0], r"pass \[row\]"),
        (RAW[:, :2], "has 2 columns"),
        (sparse.csr_array(RAW[:, :2]), "has 2 columns"),
        (pd.DataFrame({"a": [1], "b": [2]}), 'lacks the column "c"'),
        ([[1, 2, 3], [1, np.inf, 3]], 'row 2: column "b" holds inf'),
        ([[1, "two", 3]], 'row 1: column "b" holds "two"'),
    ],
)
def test_data_that_does_not_fit_the_model_is_refused(saved, given, message):
    with pytest.raises(InputError, match=message):
        load_model(saved).predict(given)


def test_no_rows_give_no_predictions(saved):
    assert load_model(saved).predict(np.empty((0, 3))).shape == (0,)


DAMAGE = {
    "cut short": (lambda content: content[:-9], "damaged"),
    "a weight changed": (lambda content: content[:-1] + b"\x01", "checksum"),
    "a name changed": (lambda content: content.replace(b'\\"a\\"', b'\\"z\\"'), "checksum"),
    "empty": (lambda content: b"", "damaged"),
    "a table": (lambda content: NUMBERS, "not a model file"),
    "foreign": (lambda content: safetensors.numpy.save({"weight": RAW}), "another program"),
    "newer": (
        lambda content: safetensors.numpy.save(
            {}, {"torch_tvw": json.dumps({"format_version": 4})}
        ),
        "Upgrade torch-tvw",
    ),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_or_foreign_file_gets_a_clear_error(tmp_path, saved, damage):
    change, message = DAMAGE[damage]
    with pytest.raises(InputError, match=message):
        load_model(write(tmp_path, change(saved.read_bytes()), "other"))


def test_a_file_of_format_version_1_still_opens():
    # It scores size − 2 + (−5 for blue, 5 for red), and was trained with a mean size of 3.
    model = load_model(Path(__file__).with_name("model-v1.safetensors"))
    frame = pd.DataFrame({"colour": ["red", "blue", "blue", "green"], "size": [0, 6, 8, None]})
    with pytest.warns(UserWarning, match='categories that the model lacks.*"green"'):
        assert model.predict(frame).tolist() == ["yes", "no", "yes", "yes"]


def test_a_model_pickled_in_version_1_still_predicts():
    pickled = pickle.loads(Path(__file__).with_name("model-v1.pickle").read_bytes())
    stored = load_model(Path(__file__).with_name("model-v1.safetensors"))
    frame = pd.DataFrame({"colour": ["red", "blue", "blue"], "size": [0, 6, 8]})
    assert pickled.predict(frame).tolist() == ["yes", "no", "yes"]
    assert (repr(pickled), pickled.classes) == (repr(stored), stored.classes)


def test_a_file_of_format_version_2_still_opens():
    # It scores v[0] − v[1] + (1 for zip 00501, −1 for 10115) + 2 for the word "good" alone.
    model = load_model(Path(__file__).with_name("model-v2.safetensors"))
    frame = pd.DataFrame({"v": [[3, 1], [0, 4]], "zip": [501, 10115], "note": ["Good!", None]})
    assert_allclose(model.decision_function(frame), [5, -5])
    assert model.feature_names[:5] == ["v[0]", "v[1]", "zip=10115", "zip=00501", "note#0"]


def test_scores_and_probabilities_are_scikit_learns(tmp_path, saved):
    for labels in (np.arange(30) % 2, np.arange(30) % 3):
        exact = LogisticRegression().fit(RAW, labels)
        encoding, _ = load(tmp_path, csv_text(np.c_[RAW, labels].tolist(), "abcy"))
        model = model_from_scaled(encoding, "logistic", np.c_[exact.coef_, exact.intercept_])
        assert_allclose(model.decision_function(RAW), exact.decision_function(RAW), strict=True)
        assert_allclose(model.predict_proba(RAW), exact.predict_proba(RAW), strict=True)
    with pytest.raises(InputError, match="--loss logistic"):
        load_model(saved).predict_proba(RAW)


def test_a_category_that_pandas_reads_as_missing_is_warned_of(tmp_path):
    encoding, _ = load(tmp_path, "wall,y\n" + "None,1\nBrick,2\n" * 3, regression=True)
    model = model_from_scaled(encoding, "squared", np.array([[2.0, 1, 0]]))
    with pytest.warns(UserWarning, match='"wall" has missing cells.*keep_default_na=False'):
        model.predict(pd.read_csv(tmp_path / "data"))
    with warnings.catch_warnings(action="error"):
        assert model.predict(pd.read_csv(tmp_path / "data", keep_default_na=False))[0] == 1

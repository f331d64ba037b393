"""Scaling equals scikit-learn's, and `auto` chooses from the data alone."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import datasets, impute, preprocessing

from tests.data.files import csv_text, dense, load
from torch_tvw.data.loading import load_training
from torch_tvw.data.options import ReadOptions, Recipe
from torch_tvw.data.readers import streams

SCALERS = {
    "auto": preprocessing.scale,
    "standard": preprocessing.scale,
    "maxabs": preprocessing.maxabs_scale,
    "rows": preprocessing.normalize,
    "none": np.asarray,
}


def libsvm_text(features):
    content = io.BytesIO()
    datasets.dump_svmlight_file(features, np.arange(len(features)) % 2, content)
    return content.getvalue()


def table_text(features):
    return csv_text([[*row, index % 2] for index, row in enumerate(features.tolist())])


@pytest.mark.parametrize("text", [table_text, libsvm_text])
@pytest.mark.parametrize("scale", SCALERS)
def test_scaling_over_many_blocks_equals_scikit_learns(tmp_path, monkeypatch, scale, text):
    monkeypatch.setattr(streams, "BLOCK_BYTES", 8192)
    random = np.random.default_rng(0)
    features = random.normal([0, -50, 0, 0], [1, 9, 1e-3, 0], (2000, 4))
    features[random.random(features.shape) < 0.3] = 0
    features[:, 3] = 0.1
    _, data = load(tmp_path, text(features), scale=scale)
    assert_allclose(dense(data), SCALERS[scale](features), rtol=1e-6, atol=1e-12)
    assert data.features.dtype == np.float32
    assert data.features.flags.c_contiguous


def test_a_small_spread_around_a_large_mean_survives(tmp_path):
    features = 1e9 + np.random.default_rng(0).normal(size=(50, 2))
    _, data = load(tmp_path, table_text(features), scale="standard")
    assert_allclose(data.features, preprocessing.scale(features - 1e9), atol=1e-5)


def test_missing_values_are_filled_with_the_mean_before_scaling(tmp_path):
    features = np.random.default_rng(0).normal(3, 2, (40, 2))
    features[::3, 1] = np.nan
    _, data = load(tmp_path, table_text(features), scale="standard")
    expected = preprocessing.scale(impute.SimpleImputer().fit_transform(features))
    assert_allclose(data.features, expected, atol=1e-6)


@pytest.mark.parametrize(("scale", "chosen"), [("auto", "rows"), ("maxabs", "maxabs")])
def test_wide_sparse_data_stays_sparse(tmp_path, scale, chosen):
    features = np.zeros((20, 5000))
    features[np.arange(20), np.arange(20) % 3] = np.arange(20) - 4
    features[0, -1] = 3
    encoding, data = load(tmp_path, libsvm_text(features), scale=scale)
    assert (encoding.scale, data.features.nnz) == (chosen, 20)
    assert_allclose(dense(data), SCALERS[chosen](features), rtol=1e-6)


@pytest.mark.parametrize("name", ["iris", "breast_cancer", "diabetes", "digits", "wine"])
def test_a_sample_is_scikit_learns_data_set(name):
    recipe = Recipe(scale="none", regression=name == "diabetes")
    _, data = load_training([f"sample:{name}"], ReadOptions(), recipe)
    features, targets = getattr(datasets, f"load_{name}")(return_X_y=True)
    assert_array_equal(data.features, features.astype(np.float32))
    assert_array_equal(data.targets, targets)

"""Parquet and .npz files give what the same rows give as CSV."""

import gzip
import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from pyarrow import parquet
from scipy import sparse

from tests.data.files import dense, load, npz
from torch_tvw import InputError

X = np.float32([[1, 0, 2.5], [0, 0, 0], [4, -5, 0]])
Y = np.array(["b", "a", "b"])


def parts(matrix):
    names = ("data", "indices", "indptr", "shape", "format")
    return {name: getattr(matrix, name) for name in names}


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_frame_gives_the_same_rows_as_parquet_and_as_csv(tmp_path, pack):
    frame = pd.DataFrame(
        {
            "count": pd.array([1, None, 3, 300] * 3, "Int64"),
            "ratio": np.float32([0.5, 1.5, np.nan, 2] * 3),
            "digits": ["01", "02", None, "01"] * 3,
            "city": pd.Categorical(["Oslo", None, "Rome", "Oslo"] * 3),
            "member": [True, False, False] * 4,
            "when": pd.date_range("2024-01-01", periods=12, freq="7h", tz="UTC"),
            "nothing": None,
            "label": [True, False] * 6,
        },
        index=np.arange(12) ** 2 % 5,
    )
    expected = load(tmp_path, frame.to_csv(index=False), scale="auto")
    encoding, data = load(tmp_path, pack(frame.to_parquet()), scale="auto")
    assert data.features.shape == (12, 10)
    assert_array_equal(data.features, expected[1].features)
    assert_array_equal(data.targets, [1, 0] * 6)
    assert encoding.notes == expected[0].notes


def test_a_parquet_column_of_unequal_lists_is_left_out(tmp_path):
    content = io.BytesIO()
    parquet.write_table(pa.table({"tags": [[1], [2, 3]], "x": [5, 6], "y": [0, 1]}), content)
    assert_array_equal(load(tmp_path, content.getvalue())[1].features, [[5], [6]])


@pytest.mark.parametrize(
    "content",
    [
        npz(X=X, y=Y),
        npz(np.savez_compressed, data=np.asfortranarray(X, ">f8"), target=Y.astype(bytes)[:, None]),
        npz(**parts(sparse.csr_array(X)), y=Y),
        npz(**parts(sparse.csc_array(X)), y=Y),
    ],
    ids=["plain", "other names and types", "csr", "csc"],
)
def test_npz_arrays_are_read(tmp_path, content):
    encoding, data = load(tmp_path, content)
    assert_array_equal(dense(data), X)
    assert_array_equal(np.array(encoding.classes)[data.targets.astype(int)], Y)


REFUSALS = {
    "no labels": (npz(X=X), "no array y"),
    "no matrix": (npz(rows=X, y=Y), 'no matrix X.*"rows", "y"'),
    "too few labels": (npz(X=X, y=Y[:2]), "X has 3 rows"),
    "objects, which need pickle": (npz(X=X, y=Y.astype(object)), "cannot be read as .npz"),
    "index past the shape": (npz(**parts(sparse.csr_array(X)) | {"shape": (3, 2)}, y=Y), "sparse"),
    "infinity": (npz(X=np.where(X == 4, np.inf, X), y=Y), "row 3: column 1 holds inf"),
    "npz cut short": (npz(X=X, y=Y)[:-30], "cannot be read as .npz"),
    "npz with a piece missing": (npz(X=X, y=Y)[:90] + npz(X=X, y=Y)[99:], "cannot be read as .npz"),
    "parquet cut short": (pd.DataFrame(X, columns=[*"abc"]).to_parquet()[:-30], "whole Parquet"),
}


@pytest.mark.parametrize("fault", REFUSALS)
def test_a_broken_binary_file_is_refused_with_the_cause(tmp_path, fault):
    content, message = REFUSALS[fault]
    with pytest.raises(InputError, match=message):
        load(tmp_path, content)

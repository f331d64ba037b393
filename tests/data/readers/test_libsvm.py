"""LIBSVM files read as scikit-learn reads them, in any form, with one base and width a model."""

import bz2
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from tests.data.files import dense, load, write
from torch_tvw import InputError
from torch_tvw.data.loading import load_labelled
from torch_tvw.data.options import ReadOptions
from torch_tvw.data.readers import streams

CLEAN = "+1 1:0.5 3:2\n-1 2:-1e-1\n-1\n+1 1:4 2:5 3:6\n"
FEATURES = np.float32([[0.5, 0, 2], [0, -0.1, 0], [0, 0, 0], [4, 5, 6]])

FORMS = {
    "clean": CLEAN,
    "bzip2": bz2.compress(CLEAN.encode()),
    "comments": "# made: today, by hand\n" + CLEAN.replace("\n", " # café 9:9\n"),
    "query ids": CLEAN.replace("1 ", "1 qid:7 "),
    "crlf": CLEAN.replace("\n", " \r\n"),
    "tabs and empty lines": CLEAN.replace(" ", "\t ").replace("\n", "\n \n"),
    "utf-16": CLEAN.encode("utf-16"),
    "unsorted": CLEAN.replace("1:4 2:5 3:6", "3:6 1:4 2:5"),
    "from zero": CLEAN.replace("1:", "0:").replace("2:", "1:").replace("3:", "2:"),
    "labels spelled in two ways": CLEAN.replace("+1", "1.0", 1),
    "labels 0 and 1": CLEAN.replace("-1 ", "0 ").replace("-1\n+", "0\n+"),
    "signed values": CLEAN.replace(":4", ":+4."),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_rows(tmp_path, form):
    _, data = load(tmp_path, FORMS[form])
    assert_array_equal(data.features, FEATURES)
    assert_array_equal(data.targets, [1, 0, 0, 1])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 4000000000:1", "index 4000000000 is past the limit"),
        ("1 99999999999999999999:1", "past the limit"),
        ("1 2:1 2:3", "index 2 stands twice"),
        ("1 -2:1", "not a pair"),
        ("1 1.5:1", "not a pair"),
        ("1 2:", "not a pair"),
        ("1 2: 3:4", "not a pair"),
        ("1 2:3:4", "not a pair"),
        ("1 7", "not a pair"),
        ("1 2:0,5", "not a pair"),
        ("1 2:nan", "not a pair"),
        ("1 2:1e999", "too large"),
        ("1,2 2:1", "label"),
    ],
)
def test_a_broken_line_is_refused_by_its_number(tmp_path, line, message):
    with pytest.raises(InputError, match=f"line 6: .*{message}"):
        load(tmp_path, f"{CLEAN}\n{line}\n{CLEAN}")


@pytest.mark.parametrize(
    ("training", "test", "row", "left_out"),
    [
        ("0 0:1 2:1\n1 1:1\n", "1 1:7\n", [0, 7, 0], False),
        ("0 1:1 3:1\n1 2:1\n", "1 2:7\n", [0, 7, 0], False),
        ("0 1:1 3:1\n1 2:1\n", "1 0:5 2:7 9:5\n", [0, 7, 0], True),
        ("0 1:1 3:1\n1 2:1\n", "1\n", [0, 0, 0], False),
    ],
)
def test_a_test_file_takes_its_base_and_width_from_training(
    tmp_path, training, test, row, left_out
):
    encoding, _ = load(tmp_path, training)
    data = load_labelled(write(tmp_path, test), ReadOptions(), encoding)
    assert_array_equal(dense(data), [row])
    assert any("left out 2" in note for note in data.notes) == left_out


def test_a_table_with_times_of_day_is_not_taken_for_libsvm(tmp_path):
    _, data = load(tmp_path, "2024-01-31 10:30,5,yes\n2024-02-01 11:45,6,no\n")
    assert_array_equal(data.features, [[5], [6]])


@settings(derandomize=True, max_examples=30, deadline=None, database=None)
@given(st.integers(0, 999), st.integers(2, 80), st.sampled_from([1, 7, 3000]), st.booleans())
def test_what_scikit_learn_writes_reads_back(tmp_path_factory, seed, rows, width, from_zero):
    matrix = sparse.random(rows, width, min(0.5, 5 / width), "lil", random_state=seed)
    matrix[0, 0] = matrix[-1, -1] = -2.5
    targets = np.random.default_rng(seed).normal(size=rows)
    content = io.BytesIO()
    dump_svmlight_file(matrix.tocsr(), targets, content, zero_based=from_zero)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(streams, "BLOCK_BYTES", 512)
        encoding, data = load(tmp_path_factory.getbasetemp(), content.getvalue(), regression=True)
    assert_allclose(dense(data), matrix.toarray(), rtol=1e-6)
    assert_allclose(data.targets, targets)
    assert encoding.sparse == (width == 3000)
    if encoding.sparse:
        assert data.features.has_canonical_format
        assert (data.features.dtype, data.features.indices.dtype) == (np.float32, np.int32)

"""Past a limit, a file is refused with the limit and a way out."""

import gzip

import pytest

from tests.data.files import csv_text, load
from torch_tvw import InputError
from torch_tvw.data.readers import limits, streams

TABLE = csv_text([[row % 3, f"c{row % 8}", f"class {row % 6}"] for row in range(600)], "acy")


@pytest.mark.parametrize(
    ("limit", "value", "message"),
    [
        ("MAX_COLUMNS", 2, "3 columns, and the limit is 2"),
        ("MAX_CLASSES", 5, "limit of 5 classes"),
        ("MAX_CATEGORIES", 7, '"c" has 8 categories, and the limit is 7.*--ignore'),
        ("MAX_FILE_BYTES", 1000, "unpacks to more than"),
    ],
)
def test_a_table_past_a_limit_is_refused(tmp_path, monkeypatch, limit, value, message):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(InputError, match=message):
        load(tmp_path, TABLE)


def test_an_endless_line_is_refused(tmp_path):
    piece = gzip.compress(b"1" * (1 << 20))
    with pytest.raises(InputError, match="line 3: the line is longer than the limit of 64 MiB"):
        load(tmp_path, gzip.compress(b"x,y\n1,0\n") + piece * 70)


def test_a_file_that_unpacks_beyond_reason_is_refused_before_its_end(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FREE_BYTES", 1 << 20)
    monkeypatch.setattr(streams, "BLOCK_BYTES", 1 << 18)
    cut_short = gzip.compress(b"1,0\n2,1\n" * (1 << 20))[:-20]
    with pytest.raises(InputError, match="unpacks to more than"):
        load(tmp_path, cut_short)


def test_standardizing_very_wide_sparse_data_is_refused_before_it_is_dense(tmp_path):
    text = "1 99000000:1\n0 1:1\n" * 50_000
    with pytest.raises(InputError, match=r"Standardizing .* GiB of memory.*--scale rows"):
        load(tmp_path, text, scale="standard")
    assert load(tmp_path, text, scale="auto")[1].features.shape == (100_000, 99_000_000)


def test_a_value_beyond_float32_needs_scaling(tmp_path):
    with pytest.raises(InputError, match="--scale standard"):
        load(tmp_path, "1e60,0\n-1e60,1\n")
    assert load(tmp_path, "1e60,0\n-1e60,1\n", scale="standard")[1].features.tolist() == [[1], [-1]]

"""Each column is used as numbers, made one-hot or left out, and the notes say which."""

import datetime
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.data.files import csv_text, dense, load, write
from torch_tvw import InputError
from torch_tvw.data.encoding import Encoding
from torch_tvw.data.loading import load_labelled, load_training
from torch_tvw.data.options import ReadOptions, Recipe

ROWS = range(60)
DAYS = [
    datetime.datetime(2023, 12, 20, 8, 5) + datetime.timedelta(row * 33, row * 60) for row in ROWS
]
DATE_STYLES = [
    "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y/%m/%d", "%d %b %Y", "%B %d, %Y", "%d-%b-%y",
    "%Y%m%d", "%Y-%m", "%b %Y", "%Y-%m-%dT%H:%M:%S.%f+01:00", "%m/%d/%Y %I:%M %p", "%A, %d %B %Y",
    "%a, %d %b %Y %H:%M:%S GMT", "%a %b %d %H:%M:%S %Y", "%d. März %Y", "%Y年%m月%d日", "%H:%M",
]  # fmt: skip


def with_column(name, cells):
    rows = [[row % 7, f'"{cell}"', row % 2] for row, cell in enumerate(cells)]
    return csv_text(rows, ["x", name, "y"])


@pytest.mark.parametrize(
    ("name", "cells", "treatment", "width"),
    [
        ("colour", ["red", "Red ", "red.", "blue", ""] * 12, "one-hot", 3),
        ("children", ["0", "1", "2", "3+"] * 15, "one-hot", 4),
        ("term", ["36 months", "60 months"] * 30, "one-hot", 2),
        ("site", [f"Market {row % 4 + 10}" for row in ROWS], "one-hot", 4),
        ("remark", [f"call {row}" if row < 25 else "none" for row in ROWS], "one-hot, without", 1),
        ("name", [f"Person {row}" for row in ROWS], "left out as identifiers", 0),
        ("ticket", [f"PC {row}" if row % 4 else row for row in ROWS], "left out as identifiers", 0),
        ("CUSTOMERID", [row**3 for row in ROWS], "left out as identifiers", 0),
        ("account", [5000 + row * 7 % 60 for row in ROWS], "left out as identifiers", 0),
        ("", ROWS, "left out as identifiers", 0),
        ("id", [10**18 + row for row in ROWS], "left out as identifiers", 0),
        ("seat", [f"{row % 25}{'ABCDE'[row % 5]}" for row in ROWS], "one-hot", 25),
        ("amount_paid", [row**3 for row in ROWS], "numbers", 1),
        ("store_id", [row % 9 for row in ROWS], "numbers", 1),
        ("x2", ROWS, "numbers", 1),
        ("salary", [45000 + row**3 // 20 % 997 * 9 for row in ROWS], "numbers", 1),
        ("OrderDate", [45000 + row % 29 for row in ROWS], "left out as dates", 0),
        ("OrderDate", [45000 + row % 9 for row in ROWS], "one-hot", 9),
        ("month", [f"2024-{row % 12 + 1:02}" for row in ROWS], "one-hot", 12),
        ("exported", ["2024-05-01"] * 60, "left out as dates", 0),
        ("zip", ["02134", "10115", "60311", "2134"] * 15, "one-hot", 4),
        ("serial", [f"{row**2:05}" for row in ROWS], "left out as identifiers", 0),
        ("hours", ["08", "7.5", "12"] * 20, "numbers", 1),
        ("id", [min(row, 55) ** 3 for row in ROWS], "left out as identifiers", 0),
        ("Unnamed: 0", [row % 25 for row in ROWS], "left out as identifiers", 0),
        ("account", [5000 + min(row, 58) for row in ROWS], "left out as identifiers", 0),
        ("created_at", [1_700_000_000 + row**3 for row in ROWS], "left out as dates", 0),
        ("spare", ["", "NA"] * 30, "left out as empty", 0),
        *[
            ("when", [day.strftime(style) for day in DAYS], "left out as dates", 0)
            for style in DATE_STYLES
        ],
    ],
)
def test_a_column_is_treated_by_its_kind(tmp_path, name, cells, treatment, width):
    encoding, data = load(tmp_path, with_column(name, cells))
    assert data.features.shape == (60, 1 + width)
    title = f'"{name}"' if name else "2"
    assert any(note.startswith(treatment) and title in note for note in encoding.notes)


def test_a_first_column_that_numbers_unnamed_rows_is_left_out(tmp_path):
    rows = [[row + 1, row % 2, row % 5, 999 if row == 3 else 2.5] for row in ROWS]
    encoding, data = load(tmp_path, csv_text(rows, delimiter=" \t"), target="2", missing=("999",))
    assert_array_equal(data.features, [[row % 5, 2.5] for row in ROWS])
    assert encoding.notes == (
        "label: column 2",
        "numbers: columns 3, 4 (if codes, say --categorical)",
        "left out as identifiers or free text: column 1 "
        "(keep with --numeric, --categorical or --text)",
        "missing numbers filled with the mean: column 4",
    )


@pytest.mark.parametrize("style", ["{} kg", "{}%", "${}", "{} €", "{}m2"])
def test_numbers_with_one_unit_are_numbers(tmp_path, style):
    encoding, data = load(tmp_path, with_column("size", [style.format(row / 4) for row in ROWS]))
    assert_array_equal(data.features[:, 1], np.arange(60) / 4)
    plain = load_labelled(write(tmp_path, with_column("size", [7])), ReadOptions(), encoding)
    assert plain.features[0, 1] == 7
    with pytest.raises(InputError, match='line 2: column "size" holds "7 lb"'):
        load_labelled(write(tmp_path, with_column("size", ["7 lb"])), ReadOptions(), encoding)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([row % 2 if row != 40 else "one" for row in ROWS], 'line 42: .* holds "one".*--ignore'),
        ([row / 4 if row % 2 else "unknown" for row in ROWS], "line 2: .*--missing unknown"),
        ([f"{row} kg" if row != 9 else "9 lb" for row in ROWS], 'line 11: .*numbers in "kg"'),
        ([f"{row} {'kg' if row % 2 else 'lb'}" for row in ROWS], 'line 2: .* holds "0 lb"'),
    ],
)
def test_words_in_a_column_of_numbers_are_an_error_with_the_line(tmp_path, cells, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, with_column("size", cells))
    assert load(tmp_path, with_column("size", cells), ignore=("size",))[0].width == 1


@pytest.mark.parametrize(
    ("cell", "codes"),
    [("", ()), ("NA", ()), (" n/a", ()), ("?", ()), ("NaN", ()), ("#N/A", ()),
     ("999.0", ("999",)), ("-0.1", ("-.1",)), ("Unknown", ("unknown",)), ("inf", ("inf",))],
)  # fmt: skip
def test_a_missing_number_gets_trainings_mean_in_later_files_too(tmp_path, cell, codes):
    encoding, data = load(tmp_path, with_column("size", [1, cell, 2, 6]), missing=codes)
    assert_array_equal(data.features[:, 1], [1, 3, 2, 6])
    later = load_labelled(write(tmp_path, with_column("size", [cell, 50])), ReadOptions(), encoding)
    assert_array_equal(later.features[:, 1], [3, 50])


def test_a_category_that_training_lacked_sets_nothing_and_is_noted(tmp_path):
    encoding, _ = load(tmp_path, with_column("size", ["1", "2", "large", "small"] * 5))
    data = load_labelled(
        write(tmp_path, with_column("size", ["2.0", "3"])), ReadOptions(), encoding
    )
    assert_array_equal(data.features[:, 1:], [[0, 1, 0, 0], [0, 0, 0, 0]])
    assert data.notes[0].endswith('in 1 of the rows: "3"')


@pytest.mark.parametrize(
    ("categories", "rows", "sparse"), [(5, 20, False), (900, 5400, False), (1500, 4500, True)]
)
def test_numbers_are_standardized_and_categories_stay_0_or_1(tmp_path, categories, rows, sparse):
    codes = np.arange(rows) % categories
    encoding, data = load(tmp_path, with_column("zip", [f"z{c:04}" for c in codes]), scale="auto")
    numbers = np.arange(rows) % 7
    assert encoding.sparse == sparse
    assert_allclose(dense(data)[:, 0], (numbers - numbers.mean()) / numbers.std(), atol=1e-6)
    assert_array_equal(dense(data)[:, 1:], np.eye(categories, dtype=bool)[codes])


def test_an_encoding_read_back_from_json_encodes_alike(tmp_path):
    encoding, data = load(tmp_path, with_column("c", ["a", "", "b", "a"] * 3), scale="standard")
    again = Encoding.from_json(json.loads(json.dumps(encoding.to_json())))
    assert_array_equal(
        load_labelled(str(tmp_path / "data"), ReadOptions(), again).features, data.features
    )


def test_a_lone_column_of_serial_numbers_is_kept(tmp_path):
    _, data = load(tmp_path, csv_text([[row, row // 30] for row in ROWS]))
    assert_array_equal(data.features.T, [ROWS])


def test_a_table_with_nothing_to_learn_from_says_what_was_left_out(tmp_path):
    with pytest.raises(InputError, match=r'no column to learn from.*free text: "name"'):
        load(tmp_path, with_column("name", [f"user{row}" for row in ROWS]), ignore=("x",))


def test_consecutive_years_are_a_feature(tmp_path):
    lines = [f"{year},{year % 7 / 3},{year / 50}" for year in range(1950, 2020)]
    (tmp_path / "years.csv").write_text("\n".join(["year,rain,warmth", *lines]))
    encoding, _ = load_training(
        [str(tmp_path / "years.csv")], ReadOptions(), Recipe(regression=True)
    )
    assert encoding.width == 2

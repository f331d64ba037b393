"""A stray quote never joins rows, and a cell that rightly spans lines stays one."""

import csv
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tests.data.files import csv_text, load
from torch_tvw.data.readers import streams

SEEDED = settings(derandomize=True, max_examples=60, deadline=None, database=None)


def rows_with(notes, column, count=24):
    rows = [[row % 7, row % 2] for row in range(count)]
    for index, row in enumerate(rows):
        row.insert(column, notes.get(index, f"note {index}"))
    header = ["x", "y"]
    header.insert(column, "note")
    return [header, *rows]


def check(folder, text, count=24):
    encoding, data = load(folder, text, target="y", ignore=("note",))
    assert_array_equal(data.features[:, 0], [row % 7 for row in range(count)])
    return encoding.notes[-1]


@SEEDED
@given(
    notes=st.dictionaries(st.integers(0, 23), st.text('"" a', max_size=4), max_size=4),
    column=st.integers(0, 2),
)
def test_between_tabs_no_quote_costs_a_row(tmp_path_factory, notes, column):
    check(tmp_path_factory.getbasetemp(), csv_text(rows_with(notes, column), delimiter="\t"))


@SEEDED
@given(
    notes=st.dictionaries(st.integers(0, 23), st.text('\n\n", a', max_size=6), max_size=4),
    column=st.integers(0, 2),
    delimiter=st.sampled_from(",\t;"),
)
def test_cells_that_a_writer_quoted_stay_whole(tmp_path_factory, notes, column, delimiter):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(rows_with(notes, column))
    check(tmp_path_factory.getbasetemp(), text.getvalue())


@pytest.mark.parametrize("column", [0, 2])
@pytest.mark.parametrize(
    ("cell", "said"),
    [('"so', "quote on line 2 and 1,999 more"), ('"a\n"', "join line 2 and 1,999")],
)
def test_quotes_at_the_ends_of_blocks_are_judged_alike(tmp_path, monkeypatch, column, cell, said):
    monkeypatch.setattr(streams, "BLOCK_BYTES", 1001)
    rows = rows_with(dict.fromkeys(range(0, 4000, 2), cell), column, 4000)
    assert said in check(tmp_path, csv_text(rows, delimiter="\t"), 4000)

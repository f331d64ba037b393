"""`tvw predict` writes one CSV row for each input row, however the columns come."""

import csv
import io
import json
import zlib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, softmax

from tests.cli.models import model_file
from tests.cli.runs import launch, tvw
from tests.data.files import csv_text, write

TRAINING = "id,sold,size,colour\n1,Yes,1.5,red\n2,No,2,blue\n3,No,4,red\n4,Yes,4.5,blue\n"
# size − 2, and −5 for blue or 5 for red.
COEFFICIENTS = [[1, -5, 5, -2]]


@pytest.fixture
def model(tmp_path):
    return model_file(tmp_path, TRAINING, COEFFICIENTS, "logistic", target="sold")


def read(result):
    assert result.status == 0, result.err
    return pd.read_csv(io.StringIO(result.out))


@pytest.mark.parametrize(
    "text",
    [
        "id,sold,size,colour\n7,,0.5,red\n8,perhaps,,blue\n",
        "COLOUR;extra;Size\nRed;x;0,5\nblue;y;NA\n",
        "Si ze,colour_\n0.5,red\n,blue\n",
        "Today's orders\n\nsize,colour,\n0.5,red,\n\n?,blue,\n",
        "7,Yes,0.5,red\n8,No,,blue\n",
        "7,Yes,0.5,red,\n8,No,,blue,\n",
        "7,0.5,red\n8,,blue\n",
        "0.5 red\nNA blue\n",
    ],
)
def test_columns_are_matched_by_name_or_else_by_position(tmp_path, model, text):
    table = read(tvw("predict", model, write(tmp_path, text), "--scores"))
    assert list(table) == ["prediction", "score", "probability_No", "probability_Yes"]
    assert table.prediction.tolist() == ["Yes", "No"]
    assert_allclose(table.score, [3.5, -4])
    assert_allclose(table.iloc[:, 2:], expit([[-3.5, 3.5], [4, -4]]))


@pytest.mark.parametrize("text", ["size,colour\n9,blue\n", "9,blue\n", "colour size\nblue 9"])
def test_a_single_row_is_predicted(tmp_path, model, text):
    assert tvw("predict", model, write(tmp_path, text)).out == "prediction\nYes\n"


def test_the_decimal_mark_of_training_settles_a_doubtful_number(tmp_path):
    model = model_file(tmp_path, "a;b;y\n0,5;1;1\n2;2;2\n", [[1, 1, 0]], "squared")
    assert (
        tvw("predict", model, write(tmp_path, "a;b\n1.250;1,250\n")).out == "prediction\n1251.25\n"
    )


@pytest.mark.parametrize("loss", ["hinge", "logistic"])
def test_many_classes_have_a_score_each_and_only_logistic_has_probabilities(tmp_path, loss):
    model = model_file(tmp_path, "1 1:1\n2 2:1\n3 2:2\n", [[1, 0, 0], [0, 1, 0], [0, 0, 1]], loss)
    table = read(tvw("predict", model, write(tmp_path, "1:900\n9 2:2\n1\n"), "--scores"))
    scores = [[900, 0, 1], [0, 2, 1], [0, 0, 1]]
    assert table.prediction.tolist() == [1, 2, 3]
    assert_allclose(table[["score_1", "score_2", "score_3"]], scores)
    expected = softmax(scores, axis=1) if loss == "logistic" else np.empty((3, 0))
    assert_allclose(table.filter(like="probability"), expected)


@pytest.mark.parametrize(
    ("label", "written"),
    [("=SUM(A1)", "'=SUM(A1)"), ("@cmd", "'@cmd"), ("-2+3", "'-2+3"), ("+x", "'+x"),
     ("-1", "-1"), ("+1.0", "+1.0"), ("-1e3", "-1e3"), ("a, b", "a, b"), ("a;=b", "a;=b")],
)  # fmt: skip
def test_formulas_are_written_as_text_and_numbers_as_numbers(tmp_path, label, written):
    training = csv_text([[1, f'"{label}"'], [-1, "other"]], "xy")
    model = model_file(tmp_path, training, [[1, 0]], positive=label)
    result = tvw("predict", model, tmp_path / "data")
    assert list(csv.reader(io.StringIO(result.out))) == [
        ["prediction"],
        [written],
        [f"not {label}"],
    ]


def test_what_was_unknown_is_said_on_standard_error(tmp_path, model):
    result = tvw("predict", model, write(tmp_path, "size,colour\n9,green\n,\n0,blue\n"))
    assert result.out == "prediction\nYes\nYes\nNo\n"
    assert '"green"' in result.err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("size,color\n1,red\n", 'lacks the column "colour"'),
        ("1,2,3,4,5,6\n", "has 6 columns"),
        ("size,colour\n1,red\n2,red\nbig,red\n", 'line 4: column "size" holds "big"'),
        ("7,0.5,red,\n8,1,blue,\n9,2,red,\n", "every line ends in a delimiter"),
        ("1 1:0.5\n", "trained on a table"),
    ],
)
def test_bad_input_writes_no_prediction(tmp_path, model, text, message):
    result = tvw("predict", model, write(tmp_path, text))
    assert (result.status, result.out) == (2, "")
    assert message in result.err


def test_labels_are_written_in_utf_8_under_any_locale(tmp_path):
    model = model_file(tmp_path, "x,y\n1,да\n-1,нет\n", [[-1, 0]])
    result = launch(
        "predict", model, tmp_path / "data", env={"PYTHONIOENCODING": "ascii"}, encoding="utf-8"
    )
    assert result.out == "prediction\nда\nнет\n"


@pytest.mark.parametrize(
    ("text", "scores"),
    [
        ("size,colour\n,\n9,blue\n\n,\n", [1, 2, 1]),
        (",\n9,blue\n0,red\n", [1, 2, 3]),
        ("size,colour\n1,red\n2,red\n3,Total\n", [4, 5, 1]),
        ('size\tcolour\tnote\n1\tred\t"a\n2\tred\tb\n3\tred\t24"\n', [4, 5, 6]),
    ],
)
def test_empty_rows_totals_and_stray_quotes_are_rows(tmp_path, model, text, scores):
    assert_allclose(read(tvw("predict", model, write(tmp_path, text), "--scores")).score, scores)


def test_a_blank_line_is_a_row_of_a_single_column(tmp_path):
    model = model_file(tmp_path, "x,y\n1,1\n3,2\n", [[1, 0]], "squared")
    result = tvw("predict", model, write(tmp_path, 'x\n\n5\n""\n7\n\n'))
    assert read(result).prediction.tolist() == [2, 5, 2, 7]


@pytest.mark.parametrize(
    ("text", "noted"),
    [("note\nwin now\ncall me\n", False), ('y note\n1 "win now"\n0 "call me"\n', False),
     ("win now\ncall me\n", True)],
)  # fmt: skip
def test_blanks_in_a_lone_column_of_text_part_no_cells(tmp_path, text, noted):
    weights = np.zeros((1, 2**18 + 1))
    weights[0, zlib.crc32(b"win") % 2**18] = 1
    model = model_file(tmp_path, "y,note\n1,a b\n0,c d\n", weights, target="y")
    result = tvw("predict", model, write(tmp_path, text))
    assert (result.out, "--header" in result.err) == ("prediction\n1\n0\n", noted)


def test_a_last_category_named_total_is_evaluated(tmp_path):
    model = model_file(tmp_path, "kind,y\nTotal,1\nA,0\nTotal,1\nA,0\n", [[-1, 1, 0]])
    result = tvw("evaluate", model, write(tmp_path, "kind,y\nA,0\nA,0\nTotal,1\n"), "--json")
    assert json.loads(result.out)["confusion"] == [[2, 0], [0, 1]]


def test_kept_columns_are_copied_as_typed_and_never_run(tmp_path, model):
    typed = ["007", "1.50", "NA", "", "-", "-1,234.5", "1e3", "a;=b", "two\nlines", str(10**20 + 1)]
    run = ["=1+1", "@x", "-2+3", "\t+cmd"]
    text = csv_text(
        [["+2.0", "red", f'"{cell}"'] for cell in typed + run], ["size", "colour", "=id"]
    )
    result = tvw("predict", model, write(tmp_path, text), "--keep", "=ID", "1")
    assert list(csv.reader(io.StringIO(result.out))) == [
        ["'=id", "size", "prediction"],
        *([cell, "+2.0", "Yes"] for cell in typed + [f"'{cell}" for cell in run]),
    ]
    assert 'no column "x" for --keep' in tvw("predict", model, tmp_path / "data", "--keep", "x").err


def test_a_kept_column_with_the_name_of_a_result_is_pointed_out(tmp_path, model):
    path = write(tmp_path, "score,size,colour\n9,0.5,red\n")
    assert 'named "score"' in tvw("predict", model, path, "--keep", "score", "--scores").err
    assert not tvw("predict", model, path, "--keep", "score").err

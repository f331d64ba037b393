"""Labels of any spelling become classes, and what cannot be a class is refused by name."""

from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.data.files import csv_text, load, write
from torch_tvw import InputError
from torch_tvw.data.loading import load_labelled, load_training
from torch_tvw.data.options import ReadOptions, Recipe


def labelled(labels):
    return csv_text([[row % 3 + 0.5, label] for row, label in enumerate(labels)], ["x", "y"])


@pytest.mark.parametrize(
    ("labels", "classes", "targets"),
    [
        (["+1", "-1", "1.0"], ("-1", "+1"), [1, 0, 1]),
        (["10", "9", "02"], ("02", "9", "10"), [2, 1, 0]),
        (["Yes", "no", " YES "], ("no", "Yes"), [1, 0, 1]),
        (["a", "A", "a"], ("A", "a"), [1, 0, 1]),
        (["NA", "EU", "NA"], ("EU", "NA"), [1, 0, 1]),
        (["-", "+", "-"], ("+", "-"), [1, 0, 1]),
        (["none", "some", "none"], ("none", "some"), [0, 1, 0]),
        (
            ["10000000000000001", "10000000000000000"],
            ("10000000000000000", "10000000000000001"),
            [1, 0],
        ),
    ],
)
def test_classes_rise_and_keep_their_first_spelling(tmp_path, labels, classes, targets):
    encoding, data = load(tmp_path, labelled(labels))
    assert encoding.classes == classes
    assert encoding.outputs == (3 if len(classes) == 3 else 1)
    assert_array_equal(data.targets, targets)


def test_positive_sets_one_class_against_the_rest(tmp_path):
    encoding, data = load(tmp_path, labelled(["1.0", "2.0", "3.0"]), positive="2")
    assert (encoding.classes, encoding.outputs) == (("not 2.0", "2.0"), 1)
    assert_array_equal(data.targets, [0, 1, 0])


@pytest.mark.parametrize("target", ["y", " Y ", "1"])
def test_the_target_is_named_in_any_case_or_by_position(tmp_path, target):
    _, data = load(tmp_path, "y,x\n0,5\n1,6\n", target=target)
    assert_array_equal(data.features, [[5], [6]])


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (["a", "a"], {}, 'single class: every label is "a"'),
        (["a", "b"], {"positive": "c"}, 'no label "c" for --positive. Give one of "a", "b"'),
        (["a", "b"], {"target": "z"}, 'no column "z" for --target.*"x", "y"'),
        (["a", "b"], {"target": "3"}, "position from 1 to 2"),
        (["a", "b"], {"ignore": ("y",)}, "--ignore names the label column"),
        (["", "", "?"], {}, "no row has a label"),
        ([0, 1, 0, "l", 1], {}, 'line 5: the label is "l"'),
        (np.linspace(0, 1, 50), {}, "continuous.*--loss squared"),
        ([f"user{n}" for n in range(50)], {}, "identifiers.*--target"),
        ([1.5, "tall", 2.5], {"regression": True}, 'line 3: column "y" holds "tall"'),
    ],
)
def test_labels_that_cannot_be_learned_are_refused(tmp_path, labels, options, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, labelled(labels), **options)


@pytest.mark.parametrize(
    ("gap", "options"),
    [("", {}), ("NA", {}), ("?", {}), ("", {"regression": True}), ("n/a", {"regression": True}),
     ("999", {"regression": True, "missing": ("999",)})],
)  # fmt: skip
def test_rows_without_a_label_are_skipped_and_counted(tmp_path, gap, options):
    text = f"x,c,y\n1,red,0\nlost,rare,{gap}\n3,red,1\n100,red,{gap}\n"
    encoding, data = load(tmp_path, text, scale="standard", **options)
    later = load_labelled(str(tmp_path / "data"), ReadOptions(), encoding)
    for rows, notes in ((data, encoding.notes), (later, later.notes)):
        assert_array_equal(rows.features, [[-1, 1], [1, 1]])
        assert_array_equal(rows.targets, [0, 1])
        assert "skipped 2 of 4 rows" in notes[-1]
        assert notes[-1].endswith("line 3)")


def test_sparse_rows_without_a_label_are_skipped(tmp_path):
    _, data = load(tmp_path, "1 1:1\n1:7 2:7\n0 2:3\n")
    assert_array_equal(data.features, [[1, 0], [0, 3]])


@pytest.mark.parametrize(
    ("labels", "amounts"),
    [
        ([110_000 + 10_000 * (row % 19) for row in range(95)], True),
        ([1950 + row % 40 for row in range(400)], True),
        ([row % 12 for row in range(120)] + [12, 13, 14], True),
        ([row % 12 / 2 for row in range(120)], True),
        ([3 + row % 6 for row in range(60)], False),
        ([1 + row % 26 for row in range(130)], False),
        ([f"{row % 15 * 7:03}" for row in range(90)], False),
    ],
)
def test_amounts_are_classes_only_if_the_loss_is_given(tmp_path, labels, amounts):
    text = labelled(labels)
    with pytest.raises(InputError, match="--loss squared") if amounts else nullcontext():
        load(tmp_path, text)
    for insisting in ({"loss_given": True}, {"column_rules": 1}):
        assert len(load(tmp_path, text, **insisting)[0].classes) == len(set(labels))


@pytest.mark.parametrize("positive", [None, "big"])
def test_a_label_that_training_never_saw_is_reported_by_name(tmp_path, positive):
    encoding, _ = load(tmp_path, labelled(["big", "small"]), positive=positive)
    test = write(tmp_path, labelled(["BIG", "small.", "big."]))
    with pytest.raises(
        InputError, match=r'line 3: training never saw the labels "small\.", "big\."'
    ):
        load_labelled(test, ReadOptions(), encoding)


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("absent.csv", "no file absent.csv"),
        ("absent*.csv", "no data file matches"),
        ("sample:irs", "one of .*iris"),
    ],
)
def test_a_path_that_is_not_data_is_refused(path, message):
    with pytest.raises(InputError, match=message):
        load_training([path], ReadOptions(), Recipe())


def test_a_given_loss_is_obeyed_even_if_no_number_recurs(tmp_path):
    text = labelled([row / 7 for row in range(80)])
    assert len(load(tmp_path, text, loss_given=True)[0].classes) == 80

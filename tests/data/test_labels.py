"""Labels of any spelling become classes, and what cannot be a class is refused by name."""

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
        (["a", "", "b"], {}, "line 3: the row has no label"),
        (["yes", "no", "NA"], {}, 'line 4: the label is "NA"'),
        (["cat", "?", "dog"], {}, 'line 3: the label is "\\?"'),
        ([0, 1, 0, "l", 1], {}, 'line 5: the label is "l"'),
        (np.linspace(0, 1, 50), {}, "continuous.*--loss squared"),
        ([f"user{n}" for n in range(50)], {}, "identifiers.*--target"),
        ([1.5, "tall", 2.5], {"regression": True}, 'line 3: column "y" holds "tall"'),
        (
            [1.5, 999, 2.5],
            {"regression": True, "missing": ("999",)},
            "line 3: the row has no label",
        ),
    ],
)
def test_labels_that_cannot_be_learned_are_refused(tmp_path, labels, options, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, labelled(labels), **options)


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
    [("absent.csv", "no file absent.csv"), (".", "is a folder"), ("sample:irs", "one of .*iris")],
)
def test_a_path_that_is_not_data_is_refused(path, message):
    with pytest.raises(InputError, match=message):
        load_training([path], ReadOptions(), Recipe())

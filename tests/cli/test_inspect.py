"""`tvw inspect` names a model's weights, as they were on the scaled features."""

import json
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

from tests.cli.models import model_file
from tests.cli.runs import tvw
from tests.data.files import load
from torch_tvw.linear.model import Model, without_statistics
from torch_tvw.linear.model_file import save_model

TRAINING = "size,colour,sold\n1000,red,Yes\n3000,blue,No\n5000,red,No\n9000,blue,Yes\n"


def test_the_largest_weights_on_the_scaled_features_come_first(tmp_path):
    model = model_file(tmp_path, TRAINING, [[-3, 0, 2, 1]], scale="standard")
    assert [line.split() for line in tvw("inspect", model).out.splitlines()[-4:]] == [
        ["largest", "weights", "for", "Yes,", "against", "No"],
        ["-3", "size"],
        ["+2", "colour=red"],
        ["+1", "(bias)"],
    ]
    described = json.loads(tvw("inspect", model, "--json").out)
    assert described["feature_names"] == ["size", "colour=blue", "colour=red"]
    assert_allclose([*described["weight"][0], *described["bias"]], [-3, 0, 2, 1])


def test_each_of_many_classes_has_its_list_and_no_name_steers_the_terminal(tmp_path):
    model = model_file(tmp_path, "a 1:1\nb\x7f 2:1\nc 2:2\n", [[1, 0, 0], [0, 4, 0], [0, 0, 1]])
    assert "largest weights for b\\x7f\n          +4  2\n" in tvw("inspect", model).out


def test_a_model_without_its_scales_is_shown_on_raw_features(tmp_path):
    encoding, _ = load(tmp_path, "x,y\n0,0\n8,1\n", scale="standard")
    model = Model(without_statistics(encoding), "hinge", np.array([[0.25]]), np.array([-1.0]))
    save_model(tmp_path / "model.safetensors", model)
    shown = tvw("inspect", tmp_path).out
    assert "lacks the scales" in shown
    assert "+0.25  x" in shown


def test_a_model_of_version_1_is_described():
    result = tvw("inspect", Path(__file__).parents[1] / "linear/model-v1.safetensors")
    assert "+5  colour=red" in result.out


def test_hashed_words_are_explained(tmp_path):
    (data := tmp_path / "notes.csv").write_text("note,y\n" + "so good,1\nso bad,0\n" * 4)
    assert tvw("train", data, "--text", "note", "--out", tmp_path / "run").status == 0
    assert "note#N stands for the words that hash to N" in tvw("inspect", tmp_path / "run").out
    assert "hash" not in tvw("inspect", model_file(tmp_path, TRAINING, [[-3, 0, 2, 1]])).out

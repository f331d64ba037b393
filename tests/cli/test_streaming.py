"""`tvw predict` and `tvw evaluate` go through many blocks as they would through one."""

import json

import numpy as np
import pytest
from sklearn.metrics import r2_score, roc_auc_score

from tests.cli.runs import coefficients, make_rows, tvw, write_csv
from torch_tvw._support import allocator
from torch_tvw.data.readers import streams


@pytest.fixture
def trained(tmp_path, monkeypatch):
    def train(classes, loss):
        X, y = make_rows(5000, classes)
        data = write_csv(tmp_path / "rows.csv", X, y)
        assert tvw("train", data, "--loss", loss, "--out", tmp_path / "run").status == 0
        monkeypatch.setattr(streams, "BLOCK_BYTES", 4096)
        monkeypatch.setattr(allocator, "SPOOL_MEMORY", 4096)
        monkeypatch.setattr(allocator, "SMALL_ARRAY", 4096)
        w = coefficients(tmp_path / "run")
        return (tmp_path / "run", data), X @ w[:, :-1].T + w[:, -1], y

    return train


def test_classes_are_predicted_and_judged_over_all_blocks(trained):
    words, scores, y = trained(3, "hinge")
    assert tvw("predict", *words).out.split()[1:] == [*map(str, scores.argmax(axis=1))]
    measures = json.loads(tvw("evaluate", *words, "--json").out)
    assert measures["accuracy"] == np.mean(scores.argmax(axis=1) == y)
    areas = [roc_auc_score(y == k, scores[:, k]) for k in range(3)]
    assert measures["auc"] == pytest.approx(np.mean(areas), abs=1e-6)


def test_amounts_are_judged_over_all_blocks(trained):
    words, scores, y = trained(0, "squared")
    assert json.loads(tvw("evaluate", *words, "--json").out)["r2"] == pytest.approx(
        r2_score(y, scores[:, 0]), abs=1e-6
    )


def test_a_late_fault_says_how_much_was_written(trained):
    (model, data), _, _ = trained(2, "hinge")
    data.write_text(data.read_text() + "1,2,three,4,5,1\n")
    result = tvw("predict", model, data)
    written = len(result.out.split()) - 1
    assert (result.status, 0 < written < 5000) == (2, True)
    assert "line 5002" in result.err.replace(",", "")
    assert f"only the first {written:,} rows" in result.err

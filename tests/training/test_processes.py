import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.cli.runs import (
    coefficients,
    curves,
    forked,
    launch,
    logistic_gap,
    make_rows,
    model_bytes,
    summary,
    tvw,
    write_csv,
)


@pytest.mark.parametrize(
    ("classes", "words", "counts"),
    [
        (2, "--nodes 5", (2, 3)),
        (3, "--nodes 7 --topology random --mode consensus --on-peer-loss continue", (3,)),
    ],
)
def test_the_model_is_the_same_bit_for_bit_on_any_number_of_processes(
    tmp_path, classes, words, counts
):
    data = write_csv(tmp_path / "rows.csv", *make_rows(classes=classes))
    command = ["train", data, "--epochs", 20, *words.split(), "--out"]
    assert tvw(*command, tmp_path / "1").status == 0
    for processes in counts:
        out = tmp_path / str(processes)
        result = forked(*command, out, "--processes", processes)
        assert (result.status, result.out.count("objective  ")) == (0, 1), result.err
        assert model_bytes(out) == model_bytes(tmp_path / "1")
        assert summary(out)["objective"] == pytest.approx(summary(tmp_path / "1")["objective"])
        assert summary(out)["bytes_between_processes"] > 0
        for name, points in curves(tmp_path / "1").items():
            assert curves(out)[name] == pytest.approx(points, rel=1e-5)


@pytest.mark.parametrize(
    ("classes", "words", "run"),
    [(2, "--loss squared-hinge --class-weight balanced", launch), (3, "--mode consensus", forked)],
)
def test_the_lightning_engine_gives_the_compiled_model_up_to_rounding(
    tmp_path, classes, words, run
):
    data = write_csv(tmp_path / "rows.csv", *make_rows(100, classes))
    command = ["train", data, "--epochs", 3, "--nodes", 3, "--gossip-every", 2, *words.split()]
    assert tvw(*command, "--out", tmp_path / "a").status == 0
    result = run(*command, "--out", tmp_path / "b", "--engine", "lightning", "--batch-size", 1)
    assert result.status == 0, result.err
    ours, theirs = (coefficients(tmp_path / name, "nodes") for name in "ab")
    assert_allclose(theirs, ours, atol=1e-10, rtol=0)
    for name, points in curves(tmp_path / "a").items():
        assert curves(tmp_path / "b")[name] == pytest.approx(points, rel=1e-5)


def test_private_shards_reach_the_pooled_optimum_on_any_number_of_processes(tmp_path):
    X, y = make_rows(2400)
    order = np.argsort(np.where(np.arange(2400) < 2000, -1, y), kind="stable")
    for node, rows in enumerate(np.split(order, [2000, 2020, 2380])):
        write_csv(tmp_path / f"part-{node}.csv", X[rows], y[rows])  # 100 to 1, and one class only
    command = ["train", tmp_path / "part-{node}.csv", "--loss", "logistic", "--out"]
    assert tvw(*command, tmp_path / "raw", "--scale", "none").status == 0
    assert logistic_gap(tmp_path / "raw", X, y, 1e-4) < 1e-2
    assert tvw(*command, tmp_path / "1").status == 0
    assert forked(*command, tmp_path / "3", "--processes", 3).status == 0
    assert model_bytes(tmp_path / "1") == model_bytes(tmp_path / "3")

    write_csv(tmp_path / "part-4.csv", X, y)
    assert "part-4.csv would not be read" in tvw(*command, tmp_path / "5").err

"""Rows beyond `--memory` give the same proof, and the cache never serves other rows."""

import errno
import os

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file

from tests.cli.runs import (
    coefficients,
    forked,
    logistic_gap,
    make_rows,
    model_bytes,
    summary,
    tvw,
    write_csv,
)
from torch_tvw._support import memory
from torch_tvw.training import inputs

X, Y = make_rows(30_000)
X, Y = X[np.argsort(Y, kind="stable")], np.sort(Y)  # The worst order for a shuffle by blocks.
OPTIONS = ["--loss", "logistic", "--lam", 0.01, "--scale", "none", "--nodes", 4, "--quiet"]
SMALL = ["--memory", "1M"]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rows")
    dump_svmlight_file(X, Y, str(folder / "rows.svm"), zero_based=False)
    return {"dense": write_csv(folder / "rows.csv", X, Y), "sparse": folder / "rows.svm"}


def train(data, out, *words, run=tvw):
    result = run("train", data, *OPTIONS, *words, "--out", out, "--overwrite")
    assert result.status == 0, result.err
    return summary(out)


@pytest.fixture
def parses(monkeypatch):
    calls, parse = [], inputs.load_training
    monkeypatch.setattr(inputs, "load_training", lambda *a: calls.append(a) or parse(*a))
    return calls


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_rows_on_disk_reach_the_proven_optimum_and_leave_no_file(
    files, kind, tmp_path, monkeypatch
):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    spilled = train(files[kind], tmp_path / "disk", *SMALL, "--tol", 1e-6)
    assert (spilled["spilled"], spilled["shuffled_by_blocks"], spilled["converged"]) == (True,) * 3
    assert logistic_gap(tmp_path / "disk", X, Y, 0.01) <= spilled["gap"] + 1e-9 <= 1.01e-6
    held = train(files[kind], tmp_path / "memory", "--tol", 1e-6)
    assert (held["spilled"], held["shuffled_by_blocks"]) == (False, False)
    assert spilled["train_score"] == pytest.approx(held["train_score"], abs=1e-3)
    assert not [*scratch.iterdir()]


def test_gossip_by_blocks_is_near_a_full_shuffle_on_a_sorted_file(files, tmp_path):
    train(files["dense"], tmp_path, *SMALL, "--epochs", 3)
    assert logistic_gap(tmp_path, X, Y, 0.01) < 1e-3


def test_a_spilled_model_depends_on_neither_the_memory_nor_the_processes(files, tmp_path):
    train(files["sparse"], tmp_path / "one", *SMALL)
    train(files["sparse"], tmp_path / "two", "--memory", "700K", "--processes", 2, run=forked)
    assert summary(tmp_path / "two")["spilled"]
    assert model_bytes(tmp_path / "one") == model_bytes(tmp_path / "two")


def test_rows_spill_by_default_where_the_machine_has_no_room(files, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "memory_bytes", lambda: 1 << 20)
    assert train(files["dense"], tmp_path)["spilled"]


@pytest.mark.parametrize(
    "words",
    [
        ["--holdout", 0.2],
        ["--lam", "auto"],
        ["--class-weight", "balanced"],
        ["--split", "by-label"],
    ],
)
def test_other_options_give_the_same_optimum_on_disk(files, tmp_path, words):
    words = [*words, "--tol", 1e-8, "--test", files["dense"]] if "--holdout" not in words else words
    on_disk = train(files["dense"], tmp_path / "disk", *words, *SMALL)
    in_memory = train(files["dense"], tmp_path / "memory", *words)
    assert on_disk["spilled"]
    assert on_disk["objective"] == pytest.approx(in_memory["objective"], rel=1e-3)
    assert on_disk["test_score"] == pytest.approx(in_memory["test_score"], abs=3e-3)


@pytest.mark.parametrize(("first", "then"), [(SMALL, []), ([], SMALL)])
def test_a_resumed_run_keeps_its_shuffle_when_the_memory_changes(files, tmp_path, first, then):
    train(files["dense"], tmp_path / "whole", *first, "--epochs", 2, "--paper")
    train(files["dense"], tmp_path / "halves", *first, "--epochs", 1, "--paper")
    then = then or ["--memory", "1G"]
    config = tmp_path / "halves" / "config.yaml"
    result = tvw(
        "train", "--config", config, "--resume", "--epochs", 2, *then, "--out", config.parent
    )
    assert result.status == 0, result.err
    assert summary(tmp_path / "halves")["spilled"] != bool(first)
    assert np.array_equal(coefficients(tmp_path / "whole"), coefficients(tmp_path / "halves"))


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_a_named_cache_is_reused(files, kind, tmp_path, parses):
    for name in ("first", "second"):
        train(files[kind], tmp_path / name, *SMALL, "--cache", tmp_path / "cache")
    assert len(parses) == 1
    assert model_bytes(tmp_path / "first") == model_bytes(tmp_path / "second")
    train(files[kind], tmp_path / "cached", "--cache", tmp_path / "cache")
    train(files[kind], tmp_path / "plain")
    assert len(parses) == 2
    assert model_bytes(tmp_path / "cached") == model_bytes(tmp_path / "plain")


def test_a_cache_is_not_reused_for_other_rows_or_options_or_when_damaged(tmp_path, parses):
    data, cache = write_csv(tmp_path / "rows.csv", *make_rows()), tmp_path / "cache"

    def model(*words):
        train(data, tmp_path / "run", "--cache", cache, *words)
        return coefficients(tmp_path / "run")

    first, stamp = model(), data.stat()
    data.write_text(data.read_text().translate(str.maketrans("23", "32")))
    os.utime(data, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    assert not np.allclose(first, second := model())
    (file,) = cache.iterdir()
    whole = file.read_bytes()
    for damaged in (whole[:100] + b"\1\2" + whole[102:], whole[:-5], whole[5000:], b""):
        file.write_bytes(damaged)
        assert np.array_equal(model(), second)
    assert model("--ignore", "a").shape == (1, 5)
    assert len(parses) == 7


def test_a_fault_leaves_nothing_in_a_named_cache(tmp_path):
    (data := tmp_path / "rows.csv").write_text("x,y\n1,0\n2,1\n3\n")
    assert tvw("train", data, "--cache", tmp_path / "cache", "--out", tmp_path / "run").status == 2
    assert not [*(tmp_path / "cache").iterdir()]


@pytest.mark.parametrize("named", [False, True])
def test_a_full_disk_is_named_with_the_way_out(files, tmp_path, monkeypatch, named):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "pwrite", full)
    monkeypatch.setattr(os, "posix_fallocate", full, raising=False)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    words = ["--cache", tmp_path / "cache"] * named
    result = tvw("train", files["dense"], *SMALL, *words, "--out", tmp_path / "run")
    assert result.status != 0
    assert all(part in result.err for part in ("No space left", str(tmp_path), "--cache"))
    assert not [*tmp_path.rglob("*.rows")]


@pytest.mark.parametrize("size", ["lots", "0", "-1G", "12", "nanG"])
def test_a_size_that_is_none_is_refused(files, tmp_path, size):
    result = tvw("train", files["dense"], f"--memory={size}", "--out", tmp_path)
    assert result.status == 2
    assert "--memory" in result.err


def test_a_test_sets_cache_is_replaced_when_training_changes(tmp_path):
    test = write_csv(tmp_path / "test.csv", *make_rows(seed=9))
    for seed in range(2):
        data = write_csv(tmp_path / "rows.csv", *make_rows(seed=seed))
        words = ["--scale", "standard", "--test", test, "--cache", tmp_path / "cache"]
        train(data, tmp_path / "run", *words)
        assert len([*(tmp_path / "cache").iterdir()]) == 2

"""A process parses no more than it must, and the model doesn't show who parsed what."""

import fcntl
import time
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest

from tests.cli.runs import (
    children,
    finish,
    forked,
    launch,
    make_rows,
    model_bytes,
    started,
    summary,
    tvw,
    wait_until,
    write_csv,
)
from torch_tvw import load_model

# Each process writes down the data files that it opens.
WATCHER = """
import os, sys
def note(event, arguments):
    if event == "open" and str(arguments[0]).endswith(".csv"):
        with open(os.environ["OPENED"], "a") as log:
            print(os.getpid(), os.path.basename(arguments[0]), file=log)
sys.addaudithook(note)
"""


def readers(tmp_path, *words):
    """Train on two processes, and return those that opened each file."""
    (tmp_path / "sitecustomize.py").write_text(WATCHER)
    env = {"OPENED": str(tmp_path / "opened"), "PYTHONPATH": str(tmp_path)}
    result = launch("train", *words, "--processes", 2, "--out", tmp_path / "two", env=env)
    assert result.status == 0, result.err
    assert tvw("train", *words, "--out", tmp_path / "one").status == 0
    assert model_bytes(tmp_path / "one") == model_bytes(tmp_path / "two")
    opened = pd.read_csv(tmp_path / "opened", sep=" ", names=["process", "file"])
    return opened.groupby("file").process.agg(frozenset)


def test_one_process_parses_a_file_for_all(tmp_path):
    data = write_csv(tmp_path / "rows.csv", *make_rows())
    assert len(readers(tmp_path, data, "--nodes", 4)["rows.csv"]) == 1


@pytest.fixture
def table():
    X, y = make_rows(8000)
    colours = np.array(["red", "green", "blue", "grey"])[np.arange(8000) // 2100]
    table = pd.DataFrame(X, columns=[*"abcde"]).assign(colour=colours, label=y)
    return table.sort_values("label", kind="stable")


def write_parts(folder, table):
    folder.mkdir()
    for part in range(8):
        table[1000 * part :][:1000].to_csv(folder / f"part-{part}.csv", index=False)
    return folder


def test_each_process_reads_the_parts_of_its_own_nodes(tmp_path, table):
    who = readers(tmp_path, write_parts(tmp_path / "parts", table), "--nodes", 4)
    assert [len(processes) for processes in who] == [1] * 8
    assert [*who] == [who.iloc[0]] * 4 + [who.iloc[-1]] * 4
    assert who.iloc[0] != who.iloc[-1]


def test_dealt_parts_give_the_columns_and_the_optimum_of_one_table(tmp_path, table):
    table.to_csv(tmp_path / "whole.csv", index=False)
    write_parts(tmp_path / "parts", table)
    for name in ("whole.csv", "parts"):
        words = ["--loss", "logistic", "--tol", 1e-9, "--out", tmp_path / f"{name}.run"]
        assert tvw("train", tmp_path / name, "--nodes", 4, *words).status == 0
    whole, parts = (load_model(tmp_path / f"{name}.run") for name in ("whole.csv", "parts"))
    assert whole.feature_names == parts.feature_names
    assert np.allclose(whole.decision_function(table), parts.decision_function(table), atol=5e-3)
    assert summary(tmp_path / "parts.run")["rows"] == len(table)


@pytest.mark.parametrize("others", [["NA"], [""], ["ok", "NA"]])
def test_a_missing_label_is_missing_in_every_part(tmp_path, table, others):
    labels = [*np.resize(["ok", "failed"], 4000), *np.resize(others, 4000)]
    parts = write_parts(tmp_path / "parts", table.assign(label=labels))
    result = tvw("train", parts, "--nodes", 2, "--out", tmp_path / "run")
    assert result.status == 0, result.err
    assert load_model(tmp_path / "run").classes == ("failed", "ok")
    assert summary(tmp_path / "run")["rows"] == 4000 + 2000 * ("ok" in others)


def test_a_rank_locks_its_cache_only_once_the_ranks_before_it_have(tmp_path, table):
    words = ["train", write_parts(tmp_path / "parts", table), "--processes", 2, "--overwrite"]
    words += ["--cache", tmp_path / "cache", "--out", tmp_path / "run"]
    assert forked(*words).status == 0
    files = sorted((tmp_path / "cache").iterdir())
    with ExitStack() as stack:
        for file in (locks := [stack.enter_context(open(file)) for file in files]):
            fcntl.flock(file, fcntl.LOCK_EX)
        process = stack.enter_context(started(*words))

        def waiting():
            opened = {file.path for rank in children(process) for file in rank.open_files()}
            return opened & {*map(str, files)}

        wait_until(waiting)
        time.sleep(0.3)
        assert len(waiting()) == 1
        for file in locks:
            file.close()
        assert finish(process).status == 0

"""A run goes on with other processes than it began with, or with a host whose disk is empty."""

import os
import shutil
import signal
from itertools import chain

import numpy as np
import pytest
from numpy.testing import assert_allclose
from safetensors.numpy import load_file

from tests.cli.runs import coefficients, make_rows, model_bytes, summary, tvw, write_csv
from tests.exact import Exact
from tests.ranks import Died
from tests.training.scenes import SHORT, STORED, into, models, train_and_die_writing, write_cases
from torch_tvw._support.signals import Interrupted
from torch_tvw.cli.summary import describe
from torch_tvw.training.checkpoints import Checkpointing

STOPPED = 128 + signal.SIGINT


@pytest.fixture
def data(tmp_path):
    return write_csv(tmp_path / "rows.csv", *make_rows(classes=3))


@pytest.fixture
def cases(data, tmp_path):
    return write_cases(data, tmp_path)


def train_until(rank, commands, iterations=None):
    """Run each command to its next checkpoint of gossip (0), or of so many `iterations`."""
    write = Checkpointing.write

    def write_and_stop(self, checkpoint):
        write(self, checkpoint)
        if checkpoint.step and not checkpoint.stored and checkpoint.iterations == iterations:
            raise Interrupted(signal.SIGINT, "Stopped.")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Checkpointing, "write", write_and_stop)
        return [
            tvw("train", *(str(word).replace("{rank}", str(rank)) for word in words))
            for words in commands
        ]


def run(ranks, size, commands, iterations=None, status=None):
    """Return what all ranks printed as errors, once each has ended with the expected status."""
    if size == 1:
        results = train_until(0, commands, iterations)
    else:
        results = [*chain(*ranks.run(size, train_until, commands, iterations, init=False))]
    for result in results:
        assert result.status == (status or (0 if iterations is None else STOPPED)), result.err
    return [result.err for result in results]


def files(out):
    return {path.name: path.read_bytes() for path in out.glob("checkpoints/*")}


def ranks_with_files(out):
    return sorted(int(name.split("-")[3].split(".")[0]) for name in files(out))


def test_resizing_in_gossip_and_in_the_polish_changes_no_bit(ranks, cases, tmp_path):
    commands = cases[1]
    commands[2] += ["--lam", "auto", "--holdout", 0.2]
    run(ranks, 1, into(tmp_path / "whole", commands))
    first = into(tmp_path / "resized", commands, "--resume", "--checkpoint-every", 1)
    # From here on the checkpoints tell the nodes.
    later = [[*w[: w.index("--nodes")], *w[w.index("--nodes") + 2 :]] for w in first]
    for size, words, iterations in [(3, first, 0), (2, later, 2), (3, later, 3), (1, later, 4)]:
        run(ranks, size, words, iterations)
        for out in (tmp_path / "resized").iterdir():
            assert ranks_with_files(out) == list(range(size))
    run(ranks, 2, later)
    assert models(tmp_path / "resized") == models(tmp_path / "whole")
    for i in map(str, range(len(commands))):
        whole, resized = summary(tmp_path / "whole" / i), summary(tmp_path / "resized" / i)
        assert (resized["gap"], resized["rejoined"]) == (whole["gap"], False)


def test_a_kill_in_the_first_write_after_a_resize_leaves_the_old_set(ranks, data, tmp_path):
    words = [
        data,
        "--epochs",
        3,
        "--checkpoint-every",
        1,
        "--mode",
        "consensus",
        "--resume",
        "--out",
    ]
    run(ranks, 1, [[*words, tmp_path / "whole"]])
    words.append(out := tmp_path / "out")
    run(ranks, 3, [words], 0)
    old = files(out)
    outcomes = ranks.outcomes(
        2, train_and_die_writing, words, "step-300-rank-1.safetensors", init=False
    )
    assert isinstance(outcomes[1], Died)
    assert old.items() < files(out).items()
    refused = tvw("train", *words, "--processes", 5)
    assert (refused.status, "keeps its nodes, so start 4 at most" in refused.err) == (2, True)
    run(ranks, 1, [words])
    assert model_bytes(out) == model_bytes(tmp_path / "whole")
    assert list(files(out)) == ["step-450-rank-0.safetensors"]


def test_a_run_of_format_1_goes_on_with_more_processes(ranks, tmp_path):
    for name in ("one", "two"):
        shutil.copytree(STORED / "run-v1", tmp_path / name)
    words = [STORED / "run-v1/rows.csv", "--config", STORED / "run-v1/config.yaml", "--epochs", 6]
    run(ranks, 1, [[*words, "--resume", "--out", tmp_path / "one"]])
    run(ranks, 2, [[*words, "--resume", "--out", tmp_path / "two"]])
    assert model_bytes(tmp_path / "two") == model_bytes(tmp_path / "one")


def test_a_resize_finds_the_drift_that_each_new_link_must_drop_if_it_dies(ranks, data, tmp_path):
    common = [data, "--nodes", 6, "--epochs", 3, "--split", "by-label", "--resume"]
    common += ["--on-peer-loss", "continue", "--checkpoint-every", 1]
    commands = [
        [*common, "--gossip-every", 7],
        # The first checkpoint falls between a round's messages and its step.
        [*common, "--gossip-every", 101, "--mode", "consensus", "--topology", "star"],
    ]
    resized = into(tmp_path / "resized", commands)
    run(ranks, 1, resized, 0)
    run(ranks, 3, [*resized, *into(tmp_path / "whole", commands)])
    compared = 0
    for path in (tmp_path / "whole").glob("*/checkpoints/*"):
        found = load_file(tmp_path / "resized" / path.relative_to(tmp_path / "whole"))
        for name, shares in load_file(path).items():
            if name.startswith("drift_to_rank_"):
                assert_allclose(found[name], shares, atol=1e-9 * abs(shares).max())
                compared += bool(shares.any())
    assert compared == 6 + 4


@pytest.fixture
def on_own_disks(tmp_path):
    """Five nodes' own files, and a command that gives each rank its own folder."""
    X, y = make_rows()
    for node, rows in enumerate(np.array_split(np.argsort(y, kind="stable"), 5)):
        write_csv(tmp_path / f"part-{node}.csv", X[rows], y[rows])
    words = [tmp_path / "part-{node}.csv", *SHORT, "--tol", 1e-6, "--checkpoint-every", 1]
    return Exact(X, y, "hinge", 0.01), [*words, "--resume", "--out", tmp_path / "host-{rank}"]


def test_a_host_with_an_empty_disk_rejoins_the_polish(ranks, on_own_disks, tmp_path):
    exact, words = on_own_disks
    run(ranks, 3, [[*words, "--nodes", 5]], 4)
    shutil.rmtree(tmp_path / "host-0")

    os.rename(part := tmp_path / "part-0.csv", tmp_path / "kept.csv")
    write_csv(part, *make_rows(120, seed=1))
    errors = [result.err for (result,) in ranks.run(3, train_until, [words], init=False)]
    assert all("read other data" in error for error in errors), errors
    os.replace(tmp_path / "kept.csv", part)

    run(ranks, 3, [words], 6)
    run(ranks, 3, [words])  # Now from its own files, which hold no state of gossip.
    for host in range(3):
        out = tmp_path / f"host-{host}"
        assert exact.gap(coefficients(out)) <= summary(out)["gap"] <= 1e-6
        assert (summary(out)["rejoined"], summary(out)["nodes"]) == (True, 5)
        assert model_bytes(out) == model_bytes(tmp_path / "host-0")
    (error,) = run(ranks, 1, [[*words, "--epochs", 999]], status=2)
    assert "only its polish can go on" in error


def test_gossip_does_not_go_on_without_a_host_s_files(ranks, on_own_disks, tmp_path):
    words = [*on_own_disks[1], "--nodes", 5]
    run(ranks, 2, [words], 0)
    before = files(tmp_path / "host-0")
    (error,) = run(ranks, 1, [words], status=2)
    assert "rank 0 lacks the files of its nodes" in error
    assert files(tmp_path / "host-0") == before


def test_rows_on_disk_and_parts_that_are_dealt_whole_resize_too(ranks, tmp_path):
    X, y = make_rows(24_000)
    (parts := tmp_path / "parts").mkdir()
    for i, rows in enumerate(np.array_split(np.arange(len(y)), 6)):
        write_csv(parts / f"part-{i}.csv", X[rows], y[rows])
    common = [*SHORT, "--epochs", 2, "--tol", 1e-5, "--checkpoint-every", 1, "--resume"]
    commands = [[write_csv(tmp_path / "rows.csv", X, y), *common], [parts, *common]]
    run(ranks, 1, into(tmp_path / "whole", commands, "--memory", "1M"))
    run(ranks, 1, into(tmp_path / "resized", commands, "--memory", "1M"), 0)
    run(ranks, 3, into(tmp_path / "resized", commands, "--memory", "1M"), 3)
    in_memory = [tvw("train", *words) for words in into(tmp_path / "resized", commands)]
    assert models(tmp_path / "resized") == models(tmp_path / "whole")
    assert "each on one node" in in_memory[1].out
    assert "As before the resume, gossip shuffled the rows by blocks" in in_memory[0].out
    printed = describe(summary(tmp_path / "whole/0"))
    assert "on disk, and gossip shuffled them by blocks" in printed
    assert "may differ from a run in memory; the proof is the same" in printed

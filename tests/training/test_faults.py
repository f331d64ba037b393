"""Ranks that die, freeze, stay away or differ, as real processes of a launcher's job."""

import os
import signal
import sys
import threading
from contextlib import suppress

import numpy as np
import psutil
import pytest

from tests.cli.runs import (
    checkpoint_steps,
    children,
    finish,
    forked,
    is_alive,
    job_variables,
    logistic_gap,
    make_rows,
    started,
    summary,
    tvw,
    wait_for_training,
    wait_until,
    write_csv,
)
from tests.ranks import Died

ENDLESS = ["--epochs", 10**8, "--gossip-every", 100]


@pytest.fixture
def data(tmp_path):
    path = write_csv(tmp_path / "rows.csv", *make_rows())
    assert tvw("train", path, "--out", tmp_path / "warm", "--epochs", 1).status == 0  # Compiles.
    return path


def train_until_struck(rank, words, out, victims, blow):
    """Train, while each of `victims` sends itself `blow` once the run has a real checkpoint."""

    def strike():
        wait_until(lambda: any(checkpoint_steps(out)))
        (out.parent / f"victim-{os.getpid()}").touch()
        os.kill(os.getpid(), blow)

    if rank in victims:
        threading.Thread(target=strike, daemon=True).start()
    result = tvw("train", *words, "--out", out, "--checkpoint-every", 20)
    (out.parent / f"ended-{rank}").touch()
    if len(list(out.parent.glob("ended-*"))) + len(victims) == int(os.environ["WORLD_SIZE"]):
        for victim in out.parent.glob("victim-*") if blow == signal.SIGSTOP else ():
            with suppress(ProcessLookupError):
                os.kill(int(victim.name.removeprefix("victim-")), signal.SIGKILL)
    return result


@pytest.mark.parametrize(
    ("victim", "blow", "timeout", "reason"),
    [(0, signal.SIGKILL, 1000, "connection closed"), (2, signal.SIGSTOP, 5, "silent for 5 s")],
)
def test_every_rank_ends_and_names_the_lost_one(
    ranks, data, tmp_path, victim, blow, timeout, reason
):
    words = [data, *ENDLESS, "--timeout", timeout]
    results = ranks.outcomes(
        5, train_until_struck, words, tmp_path / "out", [victim], blow, init=False
    )
    assert isinstance(results.pop(victim), Died)
    for result in results:
        assert result.status == 1
        assert f"lost its neighbour, rank {victim}," in result.err
        assert reason in result.err
        assert "--resume" in result.err


@pytest.mark.parametrize(
    ("victim", "blow", "mode"), [(0, signal.SIGKILL, "diffusion"), (2, signal.SIGSTOP, "consensus")]
)
def test_survivors_reach_the_optimum_of_their_own_rows(ranks, tmp_path, data, victim, blow, mode):
    X, y = make_rows(900)
    shards = np.split(np.argsort(y, kind="stable"), [100, 400, 450, 500, 800])  # Two a process.
    for node, rows in enumerate(shards):
        write_csv(tmp_path / f"part-{node}.csv", X[rows], y[rows])
    words = [tmp_path / "part-{node}.csv", "--nodes", 6, "--loss", "logistic", "--lam", 0.03]
    words += ["--scale", "none", "--on-peer-loss", "continue", "--timeout", 5, "--mode", mode]
    words += ["--tol", "none"]
    out = tmp_path / "out"
    results = ranks.outcomes(3, train_until_struck, words, out, [victim], blow, init=False)
    del results[victim], shards[2 * victim : 2 * victim + 2]
    assert [result.status for result in results] == [0, 0]
    kept = np.concatenate(shards)
    assert logistic_gap(out, X[kept], y[kept], 0.03) < 1e-3 < 0.02 < logistic_gap(out, X, y, 0.03)
    (loss,) = summary(out)["lost"]
    assert (loss["rank"], loss["nodes"]) == (victim, [2 * victim, 2 * victim + 1])
    assert 0 < loss["step"] < summary(out)["steps"]
    printed = "".join(result.out for result in results)
    assert printed.count(f"rank {victim} (nodes") == printed.count("stayed connected") == 1


def test_when_the_graph_falls_apart_the_largest_part_gives_the_model(ranks, data, tmp_path):
    (tmp_path / "path.txt").write_text("0 1\n1 2\n2 3\n")
    words = [data, "--topology", tmp_path / "path.txt", "--on-peer-loss", "continue"]
    words += ["--gossip-every", 200]
    out = tmp_path / "out"
    ranks.outcomes(4, train_until_struck, words, out, [1], signal.SIGKILL, init=False)
    top, part = summary(out), summary(out / "parts" / "from-rank-0")
    assert (top["ranks"], part["ranks"]) == ([2, 3], [0])
    assert top["graph_fell_apart"]
    assert [(each["rank"], each["failed"]) for each in top["lost"]] == [(0, False), (1, True)]


def test_a_rank_that_thaws_and_finishes_first_leaves_the_majority_alone(data, tmp_path):
    out = tmp_path / "out"
    words = ["train", data, "--processes", 3, "--nodes", 3, "--on-peer-loss", "continue"]
    words += ["--epochs", 200, "--gossip-every", 10, "--checkpoint-every", 1, "--out", out]
    with started(*words, "--timeout", 5) as parent:
        wait_until(lambda: any(checkpoint_steps(out)))
        first, victim, last = children(parent)
        victim.suspend()
        links = {each: len(each.net_connections()) for each in (first, last)}
        wait_until(lambda: all(len(each.net_connections()) < n for each, n in links.items()))
        victim.resume()
        assert finish(parent).status == 0
    assert summary(out)["ranks"] == [0, 2]
    # The last checkpoint that all ranks hold is from before the loss.
    assert forked(*words, "--resume", "--checkpoint-every", 100).status == 0
    assert summary(out)["ranks"] == [0, 1, 2]
    assert not any(out.glob("parts/*"))


def train_with_an_odd_rank(rank, cases):
    results = []
    for words, odd_words in cases:
        if rank == 2 and odd_words == "version":
            import torch_tvw.training.run as training

            training.__version__, odd_words = "0.0.1", words
        if rank != 2 or odd_words is not None:
            results.append(tvw("train", *(odd_words if rank == 2 else words)))
    return results


def test_a_rank_that_differs_or_fails_at_the_start_is_named_by_all(ranks, data, tmp_path):
    other = write_csv(tmp_path / "other.csv", *make_rows(seed=1))
    words = ["--out", tmp_path / "out", "--timeout", 30]
    cases = {
        "Rank 2 failed: There is no file": ([data, *words], ["missing.csv", *words]),
        "Rank 2 read other data": ([data, *words], [other, *words]),
        "--lam: rank 0 has 0.0001, but rank 2 has 0.5": (
            [data, *words],
            [data, *words, "--lam", 0.5],
        ),
        "rank 2 has '0.0.1'": ([data, *words], "version"),
        "for rank 2, which never joined": ([data, *words, "--timeout", 1], None),
    }
    results = ranks.run(4, train_with_an_odd_rank, list(cases.values()), init=False)
    assert results.pop(2)[0].status == 2
    for of_rank in results:
        for message, result in zip(cases, of_rank, strict=True):
            assert result.status in (1, 2)
            assert message in result.err
    assert not (tmp_path / "out").exists()


def test_a_rank_zero_that_never_starts_is_named(data, monkeypatch):
    for name, value in job_variables(2)[1].items():
        if name != "NUMBA_NUM_THREADS":
            monkeypatch.setenv(name, value)
    result = tvw("train", data, "--timeout", 0.3)
    assert (result.status, "could not reach rank 0" in result.err) == (1, True)


def test_local_processes_use_loopback_and_a_killed_one_ends_the_run(data, tmp_path):
    with started("train", data, *ENDLESS, "--processes", 3, "--out", tmp_path / "out") as parent:
        wait_for_training(tmp_path / "out")
        ranks = children(parent)
        sockets = [
            s for each in (psutil.Process(parent.pid), *ranks) for s in each.net_connections()
        ]
        assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}
        ranks[1].kill()
        result = finish(parent)
    assert (result.status, result.err.count("tvw: ")) == (1, 1)
    assert "rank 1" in result.err
    assert not any(each.is_running() for each in ranks)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux ends a stopped orphan")
def test_killing_the_parent_leaves_no_child(data, tmp_path):
    with started("train", data, *ENDLESS, "--processes", 2, "--out", tmp_path / "out") as parent:
        wait_for_training(tmp_path / "out")
        ranks = children(parent)
        ranks[0].suspend()
        wait_until(lambda: ranks[0].status() == "stopped")
        parent.kill()
        finish(parent)  # The pipes close only when the last child has gone.
    wait_until(lambda: not any(is_alive(each) for each in ranks))

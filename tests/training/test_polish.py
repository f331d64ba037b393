"""`tvw train` ends proven, and keeps its promises through the polish."""

import shutil
from unittest.mock import patch

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.cli.runs import (
    checkpoint_steps,
    coefficients,
    curves,
    make_rows,
    model_bytes,
    summary,
    tvw,
    write_csv,
)
from tests.exact import Exact
from tests.ranks import Died
from tests.training.scenes import SHORT, STORED, die, interrupt, into, models, write_cases
from torch_tvw.distributed.communicator import RanksLost
from torch_tvw.distributed.gloo import GlooConnection
from torch_tvw.solvers.polish.solver import Polish


@pytest.fixture
def data(tmp_path):
    return write_csv(tmp_path / "rows.csv", *make_rows(classes=3))


def test_a_default_run_is_proven_on_shards_sorted_by_label(data, tmp_path):
    first, out = tmp_path / "first", tmp_path / "out"
    assert tvw("train", data, *SHORT, "--tol", 1e-6, "--out", first).status == 0
    result = tvw(
        "train",
        data,
        *SHORT,
        "--split",
        "by-label",
        "--nodes",
        20,
        "--reference",
        first,
        "--out",
        out,
    )
    facts, drawn, exact = summary(out), curves(out), Exact(*make_rows(classes=3), "hinge", 0.01)
    assert exact.gap(coefficients(out)) <= facts["gap"] <= facts["tol"] == 1e-3
    assert (facts["converged"], facts["warnings"], facts["rounds"]) == (True, [], 4)
    assert facts["objective"] == pytest.approx(exact.value(coefficients(out)), rel=1e-9)
    assert_array_equal(coefficients(out, "nodes"), [coefficients(out)] * 20)
    assert f"at most {facts['gap']:.1e}, proven" in result.out
    assert f"proven gap {facts['gap']:.1e}" in result.err
    last = facts["steps"] + 1 + facts["polish_iterations"]
    assert [drawn["gap"][last], drawn["objective"][last]] == pytest.approx(
        [facts["gap"], facts["objective"]]
    )
    assert drawn["msd"][last] < drawn["msd"][facts["steps"]] / 10


def test_regression_with_l1_has_exact_zeros(tmp_path):
    X, y = make_rows(classes=0)
    words = [write_csv(tmp_path / "rows.csv", X, y), *SHORT, "--loss", "squared", "--l1", 0.7]
    assert tvw("train", *words, "--epochs", 2, "--out", tmp_path).status == 0
    exact, model = Exact(X, y - y.mean(), "squared", 0.01, 0.7), coefficients(tmp_path)
    model[:, -1] -= y.mean()
    assert exact.gap(model) <= summary(tmp_path)["gap"] <= 1e-3
    assert_array_equal(model == 0, exact.optimum() == 0)
    assert (model == 0).any()


def test_the_cap_warns_and_a_resume_goes_on_to_the_unbroken_model(data, tmp_path):
    words = ["train", data, "--quiet", "--out"]
    result = tvw(*words, out := tmp_path / "out", "--max-iter", 2)
    assert (result.status, summary(out)["converged"]) == (0, False)
    assert f"2 iterations with a proven gap of {summary(out)['gap']:.2g}" in result.err
    assert tvw(*words, out, "--resume", "--tol", 1e-5).status == 0
    assert tvw(*words, tmp_path / "whole", "--tol", 1e-5).status == 0
    assert tvw("train", "--config", out / "config.yaml", "--out", tmp_path / "again").status == 0
    assert curves(out) == curves(tmp_path / "whole")
    assert tvw(*words, out, "--resume").status == 0  # It keeps its --tol, and has nothing to do.
    assert model_bytes(out) == model_bytes(tmp_path / "whole") == model_bytes(tmp_path / "again")
    assert tvw(*words, out, "--resume", "--epochs", 200).status == 0  # Also after more gossip.
    assert summary(out)["gap"] <= summary(out)["tol"] == 1e-5


def test_without_a_polish_a_run_says_that_it_is_unproven_and_when_it_is_bad(data, tmp_path):
    words = ["train", data, "--overwrite", "--out", tmp_path]
    for options in (["--epochs", 50], ["--tol", "none"], ["--radius", 50]):
        result = tvw(*words, *options)
        assert ("unproven" in result.out, "warning" in result.err) == (True, False)
        facts = summary(tmp_path)
        assert (facts["gap"], facts["tol"], facts["polish_iterations"]) == (None, None, 0)
    assert "worse than all zeros" in tvw(*words, "--paper", "--epochs", 1).err
    assert (
        "nodes disagree"
        in tvw(*words, "--split", "by-label", "--epochs", 1, "--gossip-every", 150).err
    )


def test_options_that_the_polish_cannot_serve_are_refused(data, tmp_path):
    refusals = {
        "--radius 3 --tol 1e-3": "does not keep to a ball",
        "--radius 3 --l1 0.1": "does not keep to a ball",
        "--l1 0.1 --tol none": "Only the polish",
        "--l1 0.1 --paper": "Only the polish",
        "--tol 0": "--tol must be a gap above 0",
        "--l1=-1": "--l1 must be",
        "--epochs 1 --gossip-every 999 --resume": "would never talk",
    }
    for options, message in refusals.items():
        result = tvw("train", data, *options.split(), "--out", tmp_path / "out")
        assert (result.status, message in result.err) == (2, True), result.err


def test_classes_that_no_plane_parts_from_the_rest_point_to_the_logistic_loss(tmp_path):
    X = make_rows()[0]
    data = write_csv(tmp_path / "bands.csv", X, np.argsort(np.argsort(X[:, 0])) // 100)
    assert "--loss logistic" in tvw("train", data, "--out", tmp_path / "out").out
    assert "--loss logistic" not in tvw("train", "sample:wine", "--out", tmp_path / "wine").out


def test_a_checkpoint_of_format_1_is_polished_only_if_asked(tmp_path, monkeypatch):
    shutil.copytree(STORED / "run-v1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    words = ["train", "rows.csv", "--loss", "logistic", "--nodes", 3, "--mode", "consensus"]
    assert tvw(*words, "--out", ".", "--resume").status == 0
    assert (summary(tmp_path)["gap"], summary(tmp_path)["steps"]) == (None, 30)
    assert tvw(*words, "--out", ".", "--resume", "--tol", 1e-6).status == 0
    assert summary(tmp_path)["gap"] <= 1e-6


def train_all(rank, commands, victim=None, blow=None):
    """Run the commands. The `victim` strikes itself in the fourth iteration of each polish."""
    iterate = Polish.iterate

    def struck(polish):
        if polish.iterations == 3:
            blow(polish)
        iterate(polish)

    if rank == victim:
        Polish.iterate = struck
    return [tvw("train", *words) for words in commands]


def cut_one_link(_):
    """Cut the link to rank 2, as the next message is about to take it."""
    send = GlooConnection.send

    def cut_and_send(connection, *message):
        if connection.peer == 2:
            GlooConnection.send = send
            connection.cut()
        return send(connection, *message)

    GlooConnection.send = cut_and_send


@pytest.fixture
def cases(data, tmp_path):
    return write_cases(data, tmp_path)


def test_processes_ctrl_c_and_a_kill_change_no_bit(ranks, cases, tmp_path):
    _, commands = cases
    assert [each.status for each in train_all(0, into(tmp_path / "one", commands))] == [0] * 3
    broken = into(tmp_path / "three", commands, "--resume", "--checkpoint-every", 2)
    for results in ranks.run(3, train_all, broken, 1, interrupt, init=False):
        assert [(r.status, "in the polish, at iteration 4" in r.err) for r in results] == [
            (130, True)
        ] * 3
    broken.append(into(tmp_path / "killed", commands[1:], "--resume", "--checkpoint-every", 2)[0])
    *survivors, victim = ranks.outcomes(3, train_all, broken[-1:], 2, die, init=False)
    assert isinstance(victim, Died)
    for (result,) in survivors:
        assert (result.status, "rank 2, in the polish" in result.err) == (1, True)
    assert checkpoint_steps(tmp_path / "killed/0") == [180 + 1 + 2] * 3
    ranks.run(3, train_all, broken, init=False)
    assert models(tmp_path / "three") == models(tmp_path / "one")
    assert models(tmp_path / "killed") == models(tmp_path / "one")[1:2]


def test_survivors_end_on_the_proven_optimum_of_their_own_rows(ranks, cases, tmp_path):
    wide, commands = cases
    words = into(tmp_path, commands[1:2], "--on-peer-loss", "continue")
    ranks.outcomes(3, train_all, words, 0, die, init=False)  # It is the tree's root.
    facts, kept = summary(tmp_path / "0"), Exact(wide.X[60:], wide.y[60:], "logistic", 0.01)
    assert (facts["ranks"], facts["rows"], facts["lost"][0]["rank"]) == ([1, 2], 240, 0)
    gradient = kept.smooth_part(coefficients(tmp_path / "0"))[1]
    assert np.sum(gradient**2) / 0.02 < 1e-6 * facts["objective"]  # That bounds f − f*.
    assert facts["gap"] <= 1e-8


def test_a_dead_link_is_gone_round_and_listed_and_ends_the_checkpoints(ranks, cases, tmp_path):
    commands = [[*cases[1][1], "--checkpoint-every", 1, "--on-peer-loss", "continue"]]
    ranks.run(3, train_all, into(tmp_path / "cut", commands), 0, cut_one_link, init=False)
    train_all(0, into(tmp_path / "one", commands))
    assert models(tmp_path / "cut") == models(tmp_path / "one")
    facts = summary(tmp_path / "cut/0")
    assert (facts["lost"], [link["ranks"] for link in facts["lost_links"]]) == ([], [[0, 2]])
    assert checkpoint_steps(tmp_path / "cut/0") == [180 + 1 + 3] * 3


def test_the_lightning_engine_is_polished_and_a_finished_run_resumes(ranks, data, tmp_path):
    words = [data, *SHORT, "--engine", "lightning", "--nodes", 2, "--epochs", 2, "--batch-size", 60]
    words += ["--resume", "--out", tmp_path / "out"]
    commands = [words, words, [*words, "--tol", 1e-2], [*words, "--tol", 1e-4]]
    for results in ranks.run(2, train_all, commands, init=False):
        assert [each.status for each in results] == [0] * 4, results
    exact = Exact(*make_rows(classes=3), "hinge", 0.01)
    assert exact.gap(coefficients(tmp_path / "out")) <= summary(tmp_path / "out")["gap"] <= 1e-4


def test_a_polish_leaves_the_lightning_engines_gossip_as_it_was(ranks, data, tmp_path):
    words = [data, *SHORT, "--engine", "lightning", "--nodes", 2, "--batch-size", 60, "--resume"]
    commands = [
        [*words, "--gossip-every", 1, "--epochs", epochs, "--tol", tol, "--out", tmp_path / name]
        for name, first in (("polished", 1e-3), ("plain", "none"))
        for epochs, tol in ((2, first), (4, "none"))
    ]
    ranks.run(2, train_all, commands, init=False)
    assert model_bytes(tmp_path / "polished") == model_bytes(tmp_path / "plain")


def test_survivors_of_a_resumed_polish_start_again_from_its_weights(data, tmp_path):
    words = ["train", data, *SHORT, "--resume", "--out", tmp_path]
    assert tvw(*words, "--max-iter", 2).status == 0
    saved = coefficients(tmp_path)
    with (
        patch.object(Polish, "iterate", side_effect=RanksLost),
        patch.object(Polish, "start", autospec=True, side_effect=Polish.start) as start,
    ):
        assert tvw(*words, "--max-iter", 3).status == 0
    assert_allclose(start.call_args.args[1], saved, atol=1e-12)

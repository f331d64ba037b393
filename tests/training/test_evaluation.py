"""--holdout, --lam auto and the summary's scores, against scikit-learn and across processes."""

from unittest.mock import patch

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import balanced_accuracy_score, log_loss, r2_score, roc_auc_score

from tests.cli.runs import (
    coefficients,
    logistic_gap,
    make_rows,
    model_bytes,
    summary,
    tvw,
    write_csv,
)
from tests.training.scenes import die, interrupt, into, models
from torch_tvw.solvers import cross_validation
from torch_tvw.solvers.cross_validation import fold_numbers, held_out_rows
from torch_tvw.training import run

RAW = ["--scale", "none"]
SCORES = [
    f"{rows}_{measure}"
    for rows in ("train", "test")
    for measure in ("score", "baseline", "balanced_accuracy", "auc")
]


def skewed_rows(classes=2):
    """Rows sorted by label, of which class 0 has few."""
    X, y = make_rows(900, classes)
    rows = np.flatnonzero((y > 0) | (np.arange(900) % 5 == 0))
    rows = rows[np.argsort(y[rows], kind="stable")]
    return X[rows], y[rows]


def held(y, sizes=None):
    sizes = sizes or [len(y)]
    return np.concatenate(held_out_rows(y, sizes, range(len(sizes)), 0.25, 0))


def train(data, out, *words):
    result = tvw("train", data, *RAW, *words, "--out", out)
    assert result.status == 0, result.err
    return result.out


def scores_of(out, X):
    return np.c_[X, np.ones(len(X))] @ coefficients(out).T


def write_shards(folder, X, y):
    """Return the path and sizes of five unequal shards, of which one has a single row."""
    parts = np.split(np.arange(len(y)), [1, 40, 150, 260])
    for node, rows in enumerate(parts):
        write_csv(folder / f"part-{node}.csv", X[rows], y[rows])
    return folder / "part-{node}.csv", [len(rows) for rows in parts]


@pytest.mark.parametrize(
    "words", [["--class-weight", "balanced"], ["--loss", "squared", "--l1", 0.1]]
)
def test_a_holdout_is_as_if_its_rows_were_in_a_test_file(tmp_path, words):
    X, y = make_rows(classes=0) if "squared" in words else skewed_rows()
    out, words = held(y), [*words, "--lam", "auto"]
    train(write_csv(tmp_path / "all.csv", X, y), tmp_path / "a", *words, "--holdout", 0.25)
    test = write_csv(tmp_path / "test.csv", X[out], y[out])
    train(
        write_csv(tmp_path / "rest.csv", X[~out], y[~out]), tmp_path / "b", *words, "--test", test
    )
    assert coefficients(tmp_path / "a").tolist() == coefficients(tmp_path / "b").tolist()
    for key in ("lam_path", "rows", "test_rows", "baseline", *SCORES):
        assert summary(tmp_path / "a")[key] == summary(tmp_path / "b")[key]


@pytest.mark.parametrize(("classes", "private"), [(2, False), (2, True), (3, False), (3, True)])
def test_the_scores_of_skewed_classes_are_scikit_learns(tmp_path, classes, private):
    X, y = skewed_rows(classes)
    data, sizes = write_csv(tmp_path / "rows.csv", X, y), None
    if private:
        data, sizes = write_shards(tmp_path, X, y)
    text = train(data, tmp_path, "--holdout", 0.25, "--loss", "logistic", "--nodes", 5)
    facts, out, commonest = summary(tmp_path), held(y, sizes=sizes), np.bincount(y).argmax()
    odds = np.exp(scores_of(tmp_path, X))
    odds = np.c_[np.ones(len(y)), odds] if classes == 2 else odds
    chances, guesses = odds / odds.sum(axis=1, keepdims=True), odds.argmax(axis=1)
    for name, rows in (("train", ~out), ("test", out)):
        truth = y[rows]
        assert facts[f"{name}_score"] == np.mean(guesses[rows] == truth)
        assert facts[f"{name}_baseline"] == np.mean(truth == commonest)
        balanced = balanced_accuracy_score(truth, guesses[rows])
        assert facts[f"{name}_balanced_accuracy"] == pytest.approx(balanced)
        auc = roc_auc_score(np.eye(classes)[truth], chances[rows])
        assert facts[f"{name}_auc"] == pytest.approx(auc, abs=0.01 if private else 1e-12)
    assert f"{facts['test_auc']:.4f} on {out.sum()} held-out rows" in text
    assert f"held-out rows (always the commonest class, {commonest})" in text


def test_even_classes_and_amounts_get_a_baseline_alone(tmp_path):
    assert "AUC" not in train("sample:iris", tmp_path / "iris")
    assert summary(tmp_path / "iris")["train_baseline"] == 1 / 3
    X, y = make_rows(classes=0)
    data = write_csv(tmp_path / "rows.csv", X, y)
    text = train(data, tmp_path, "--loss", "squared", "--holdout", 0.25, "--epochs", 3)
    facts, out = summary(tmp_path), held(y)
    mean = np.full(out.sum(), y[~out].mean())
    assert facts["test_baseline"] == pytest.approx(r2_score(y[out], mean))
    assert facts["test_score"] == pytest.approx(r2_score(y[out], scores_of(tmp_path, X[out])))
    assert f"(always the mean, {mean[0]:.6g})" in text


@pytest.mark.parametrize("free", [True, False])
def test_the_path_is_scikit_learns_cross_validation(tmp_path, free):
    X, y = (each[::6] for each in skewed_rows())
    words = ["--loss=logistic", f"--penalize-bias={not free}"]
    text = train(write_csv(tmp_path / "rows.csv", X, y), tmp_path, *words, "--lam=auto")
    facts, X = summary(tmp_path), X if free else np.c_[X, np.ones(len(y))]
    folds, expected = fold_numbers(y, [len(y)], range(1), 0), []
    for lam in facts["lam_path"]["lams"]:
        chances = np.empty(len(y))
        for out in folds == np.arange(5)[:, None]:
            solver = LogisticRegression(C=1 / (lam * np.sum(~out)), fit_intercept=free, tol=1e-8)
            chances[out] = solver.fit(X[~out], y[~out]).predict_proba(X[out])[:, 1]
        expected.append(log_loss(y, chances))
    assert facts["lam_path"]["losses"] == pytest.approx(expected, rel=0.02)
    assert facts["lam"] == facts["lam_path"]["lams"][np.argmin(expected)]
    assert "by the held-out loss on 5 folds" in text
    train(tmp_path / "rows.csv", tmp_path / "given", *words, "--lam", facts["lam"])
    assert model_bytes(tmp_path / "given") == model_bytes(tmp_path)


def test_the_path_crosses_the_flat_where_a_hinge_learns_only_the_bias(tmp_path):
    X = make_rows()[0] * [0.03, 30, 30, 30, 30]
    train(write_csv(tmp_path / "rows.csv", X, 1 * (X[:, 0] > 0.03)), tmp_path, "--lam", "auto")
    assert summary(tmp_path)["train_score"] > 0.97 > 0.8 > summary(tmp_path)["train_baseline"]


def test_a_config_chooses_again_and_a_resume_does_not(tmp_path, monkeypatch):
    data, out = write_csv(tmp_path / "rows.csv", *skewed_rows()), tmp_path / "out"
    words = ["--lam", "auto", "--holdout", 0.25]
    train(data, out, *words, "--max-iter", 2)
    train(data, tmp_path / "again", "--config", out / "config.yaml", "--max-iter", 1000)
    monkeypatch.delattr(run, "choose_lam")
    train(data, out, *words, "--resume")
    assert model_bytes(out) == model_bytes(tmp_path / "again")
    for key in ("lam", "lam_path", *SCORES):
        assert summary(out)[key] == summary(tmp_path / "again")[key]
    other = tvw("train", data, *RAW, *words, "--holdout", 0.5, "--resume", "--out", out)
    assert "had --holdout 0.25, not 0.5" in other.err


def test_what_cannot_be_judged_is_refused(tmp_path):
    data = write_csv(tmp_path / "rows.csv", make_rows(8)[0], np.arange(8) % 2)
    refusals = {
        "--holdout 20": "between 0 and 1",
        "--holdout 0": "between 0 and 1",
        "--holdout nan": "between 0 and 1",
        "--holdout 0.2 --test rows.csv": "Give one of them",
        "--holdout 0.01": "none of the 8 rows",
        "--holdout 0.75": "only 2 rows after --holdout",
        "--holdout 0.5 --lam auto": "makes 5 folds",
        "--lam auto --radius 2": "keep to no ball",
        "--lam best": "give --lam auto",
    }
    for options, message in refusals.items():
        result = tvw("train", data, *options.split(), "--out", tmp_path / "out")
        assert (result.status, message in result.err) == (2, True), result.err


def train_all(rank, commands, victim=None, blow=None):
    """Run the commands on one fold, as large files are. The `victim` strikes itself at λ = 0.3."""
    polish_nodes = cross_validation.polish_nodes

    def struck(plan, *args, **options):
        if (rank, plan.problem.penalty.lam) == (victim, 0.3):
            blow(plan)
        return polish_nodes(plan, *args, **options)

    with patch.multiple(cross_validation, polish_nodes=struck, ENOUGH_ROWS=10):
        return [tvw("train", *words) for words in commands]


@pytest.fixture
def commands(tmp_path):
    X, y = skewed_rows(3)
    common = [*RAW, "--nodes", 5, "--lam", "auto", "--holdout", 0.25, "--loss", "logistic"]
    return [
        [write_csv(tmp_path / "rows.csv", X, y), *common, "--split", "by-label"],
        [write_shards(tmp_path, X, y)[0], *common, "--class-weight", "balanced", "--l1", 0.001,
         "--positive", 0],
    ]  # fmt: skip


def test_processes_and_ctrl_c_change_no_bit(ranks, commands, tmp_path):
    train_all(0, into(tmp_path / "one", commands))
    broken = into(tmp_path / "three", commands, "--resume")
    for results in ranks.run(3, train_all, broken, 1, interrupt, init=False):
        assert [(r.status, "while choosing λ" in r.err) for r in results] == [(130, True)] * 2
    ranks.run(3, train_all, broken, init=False)
    assert models(tmp_path / "three") == models(tmp_path / "one")
    for name in "01":
        for key in ("lam_path", "test_rows", *SCORES):
            assert summary(tmp_path / "three" / name)[key] == summary(tmp_path / "one" / name)[key]


def test_a_peer_lost_on_the_path_stops_the_run_or_leaves_it_to_the_rest(ranks, commands, tmp_path):
    words = into(tmp_path / "stop", commands[1:])
    for (result,) in ranks.outcomes(3, train_all, words, 2, die, init=False)[:2]:
        assert (result.status, "rank 2, while choosing λ" in result.err) == (1, True)
    words = into(tmp_path, commands[1:], "--on-peer-loss", "continue")
    ranks.outcomes(3, train_all, words, 0, die, init=False)
    facts = summary(tmp_path / "0")
    assert (facts["ranks"], facts["lost"][0]["rank"], facts["converged"]) == ([1, 2], 0, True)
    assert facts["rows"] + facts["test_rows"] == len(skewed_rows(3)[1]) - 1


def test_gossip_alone_also_goes_on_without_a_peer_lost_on_the_path(ranks, tmp_path):
    X, y = make_rows()
    words = [write_csv(tmp_path / "rows.csv", X, y), *RAW, "--loss", "logistic", "--lam", "auto"]
    words += ["--nodes", 3, "--split", "contiguous", "--epochs", 300, "--on-peer-loss", "continue"]
    ranks.outcomes(3, train_all, into(tmp_path, [words]), 0, die, init=False)
    assert logistic_gap(tmp_path / "0", X[200:], y[200:], summary(tmp_path / "0")["lam"]) < 1e-3


def test_the_lightning_engine_gets_the_same_lam(ranks, commands, tmp_path):
    words = [*commands[0], "--nodes", 2, "--epochs", 1, "--tol", 1e-3]
    train_all(0, [[*words, "--out", tmp_path / "compiled"]])
    ranks.run(2, train_all, [[*words, "--engine=lightning", "--out", tmp_path / "out"]], init=False)
    ours, theirs = summary(tmp_path / "out"), summary(tmp_path / "compiled")
    assert (ours["lam_path"], ours["converged"]) == (theirs["lam_path"], True)
    assert ours["objective"] == pytest.approx(theirs["objective"], rel=1e-3)

import gzip
import json

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from safetensors.torch import load_file
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.svm import LinearSVC

from tests.cli.runs import (
    coefficients,
    curves,
    launch,
    logistic_gap,
    make_rows,
    model_bytes,
    summary,
    tvw,
    write_csv,
)
from tests.solvers.transcription import transcription
from torch_tvw import Topology
from torch_tvw.objective.losses import SquaredHinge
from torch_tvw.objective.problem import Problem
from torch_tvw.objective.rows import Rows
from torch_tvw.solvers.sgd.settings import Settings
from torch_tvw.solvers.sgd.shards import split_rows

X, Y = make_rows()


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_csv(tmp_path / "rows.csv", X, Y)


def train(data, out, *words):
    result = tvw("train", data, "--out", out, *words)
    assert result.status == 0, result.err
    return result


@pytest.mark.parametrize("split", ["shuffle", "contiguous", "by-label"])
def test_every_node_reaches_liblinears_optimum(data, tmp_path, split):
    train(data, tmp_path, "--scale", "none", "--lam", 1e-2, "--nodes", 7, "--split", split)
    exact = LinearSVC(loss="hinge", C=1 / (1e-2 * len(X)), tol=1e-8, max_iter=10**6).fit(X, Y)

    def objective(w):
        return np.maximum(0, 1 - (2 * Y - 1) * (X @ w[:-1] + w[-1])).mean() + 1e-2 / 2 * w @ w

    nodes = [objective(w[0]) for w in coefficients(tmp_path, "nodes")]
    assert max(nodes) / objective(np.append(exact.coef_, exact.intercept_)) < 1 + 1e-3
    report = summary(tmp_path)
    assert report["worst_node"] == {
        "node": np.argmax(nodes),
        "objective": pytest.approx(max(nodes)),
    }
    assert report["objective"] == pytest.approx(objective(coefficients(tmp_path)[0]))


def test_regression_centres_the_target_and_matches_ridge(tmp_path):
    X, y = make_rows(classes=0)
    data = write_csv(tmp_path / "rows.csv", X, y)
    train(data, tmp_path, "--loss", "squared", "--lam", 0.1, "--scale", "none", "--test", data)
    rows = np.column_stack([X, np.ones(len(X))])
    exact = Ridge(alpha=0.1 * len(X) / 2, fit_intercept=False).fit(rows, y - y.mean())
    assert_allclose(coefficients(tmp_path)[0], exact.coef_ + np.eye(6)[5] * y.mean(), atol=2e-3)
    scores = [summary(tmp_path)[key] for key in ("train_score", "test_score")]
    assert_allclose(scores, exact.score(rows, y - y.mean()), atol=1e-3)


def test_the_model_loads_into_torch_and_applies_to_raw_values(tmp_path):
    X, y = make_rows(classes=3)
    X = X * [1, 100, 0.01, 5, 1] + [0, 2000, 0, -3, 0]
    result = train(write_csv(tmp_path / "rows.csv", X, y), tmp_path, "--loss", "logistic", "--json")
    linear = torch.nn.Linear(5, 3, dtype=torch.float64)
    linear.load_state_dict(load_file(tmp_path / "model.safetensors"))
    accuracy = np.mean(linear(torch.tensor(X)).argmax(dim=1).numpy() == y)
    assert accuracy == pytest.approx(json.loads(result.out)["train_score"])
    scaled = (X - X.mean(axis=0)) / X.std(axis=0)
    exact = LogisticRegression(C=1 / (1e-4 * len(X))).fit(scaled, y)
    assert accuracy == pytest.approx(exact.score(scaled, y), abs=0.005)


@pytest.mark.parametrize("mode", ["diffusion", "consensus"])
def test_with_paper_the_nodes_and_the_curves_are_the_papers(data, tmp_path, mode):
    common = ["--scale", "none", "--lam", 0.05, "--loss", "squared_hinge", "--epochs", 2]
    train(data, tmp_path / "first", *common)
    reference = tmp_path / "first" / "model.safetensors"
    train(
        data, tmp_path, *common, "--paper", "--radius", 1, "--mode", mode, "--reference", reference
    )

    problem = Problem.of(Rows(X, Y), SquaredHinge(), 0.05)
    shards = split_rows(Y, 4, "shuffle", 0, range(4))
    expected = transcription(
        problem, Topology.ring(4), Settings(1.0, mode=mode), shards, 300,
        reference=coefficients(tmp_path / "first"),
    )  # fmt: skip
    assert_allclose(coefficients(tmp_path, "nodes"), expected.averages, atol=1e-10, rtol=0)
    logged = curves(tmp_path)
    assert logged.pop("objective")[300] == pytest.approx(summary(tmp_path)["objective"])
    assert set(logged) == {"nce", "msd", "disagreement", "lr"}
    for name, points in logged.items():
        steps = np.array(list(points))
        assert len(steps) > 10
        assert_allclose(list(points.values()), getattr(expected, name)[steps - 1], rtol=1e-6)


def test_the_summary_tells_what_happened_and_where_the_files_are(data, tmp_path):
    result = tvw("train", data, "--test", data, "--epochs", 4, "--gossip-every", 10)
    (folder,) = (tmp_path / "runs").iterdir()
    for words in ("objective", "test rows", "worst node", "σ = 0.3333", "23 kB", folder.name):
        assert words in result.out
    assert summary(folder)["bytes_sent"] == 60 * 8 * 6 * 8  # rounds, messages, numbers, bytes
    assert "Training: 100%" in result.err
    names = {path.name for path in folder.glob("[!.]*")}
    assert names == {"model.safetensors", "nodes.safetensors", "summary.json", "config.yaml",
                     "tensorboard", "checkpoints"}  # fmt: skip


def test_quiet_prints_nothing(data, tmp_path):
    result = train(data, tmp_path, "--quiet", "--epochs", 1)
    assert result.out == result.err == ""


def test_the_saved_config_repeats_the_run_and_the_command_line_overrides_it(data, tmp_path):
    train("rows.csv", "a", "--positive", 0, "--ignore", 2, "--lam", 1e-5, "--epochs", 2, "--paper")
    for out, words in {"b": [], "c": ["--seed", 1]}.items():
        assert tvw("train", *words, "--config", "a/config.yaml", "--out", out).status == 0
    assert model_bytes(tmp_path / "a") == model_bytes(tmp_path / "b") != model_bytes(tmp_path / "c")


def test_a_config_is_read_as_a_command_line_is(data, tmp_path):
    text = "data: nowhere.csv\npositive: 0\ngossip-every: 3\nlam: 1e-2\nignore: [2, e]\nquiet: yes"
    (tmp_path / "run.yaml").write_text(text)
    assert train(data, "a", "--config", "run.yaml").out == ""
    train(
        data,
        "b",
        "--positive",
        0,
        "--gossip-every",
        3,
        "--lam",
        0.01,
        "--ignore",
        2,
        "--ignore",
        "e",
    )
    assert model_bytes(tmp_path / "a") == model_bytes(tmp_path / "b")


def test_a_quoted_null_in_a_config_is_text(data, tmp_path):
    data.write_text(data.read_text().replace(",", "~").replace("e~label", "e~null"))
    train(data, "a", "--delimiter", "~", "--target", "null", "--epochs", 1)
    assert tvw("train", "--config", "a/config.yaml", "--out", "b").status == 0
    assert (tmp_path / "a/config.yaml").read_text() == (tmp_path / "b/config.yaml").read_text()


def test_libsvm_and_compression_give_the_same_model(data, tmp_path):
    lines = (
        f"{y} " + " ".join(f"{j}:{x!r}" for j, x in enumerate(row, 1))
        for row, y in zip(X.tolist(), Y, strict=True)
    )
    (tmp_path / "rows.gz").write_bytes(gzip.compress("\n".join(lines).encode()))
    for source, out in [(data, "a"), ("rows.gz", "b")]:
        train(source, out, "--scale", "none", "--loss", "logistic", "--epochs", 3)
    assert_allclose(coefficients(tmp_path / "a"), coefficients(tmp_path / "b"), atol=1e-12)


def test_a_sample_trains_with_no_options(data, tmp_path):
    train("sample:breast_cancer", tmp_path)
    assert summary(tmp_path)["train_score"] > 0.98


def test_balanced_classes_reach_the_weighted_optimum(tmp_path):
    keep = (Y == 0) | (np.arange(len(Y)) % 8 == 0)
    data = write_csv(tmp_path / "rows.csv", X[keep], Y[keep])
    train(data, tmp_path, "--loss", "logistic", "--scale", "none", "--class-weight", "balanced")
    assert logistic_gap(tmp_path, X[keep], Y[keep], 1e-4, 1 / np.bincount(Y[keep])[Y[keep]]) < 1e-3


def test_an_earlier_run_is_kept_unless_overwrite_is_given(data, tmp_path):
    out = tmp_path / "out"
    train(data, out, "--epochs", 2)
    (out / ".notes.part").write_text("mine")
    before = model_bytes(out)
    refused = tvw("train", data, "--out", out)
    assert (refused.status, "--overwrite" in refused.err) == (2, True)
    assert tvw("train", "missing.csv", "--out", out, "--overwrite").status == 2
    assert model_bytes(out) == before
    train(data, out, "--epochs", 1, "--overwrite")
    assert model_bytes(out) != before
    assert max(curves(out)["nce"]) == 150
    assert (out / ".notes.part").read_text() == "mine"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("rows.csv --lam 0", "λ = 0 needs a likelihood"),
        ("rows.csv --lam -1", "--lam must be"),
        ("rows.csv --lam nan", "--lam must be"),
        ("rows.csv --lam much", "--lam must be a number, not much"),
        ("rows.csv --nodes 601", "only 600 rows"),
        ("rows.csv --nodes 2000000000", "20,000 or fewer"),
        ("rows.csv --nodes 0", "--nodes must be a whole number"),
        ("rows.csv --nodes 2 --processes 3", "only 2 nodes"),
        ("rows.csv --topology split.txt", "disconnected"),
        ("rows.csv --topology torus", "ring, star"),
        ("rows.csv --loss huber", "hinge, squared-hinge"),
        ("rows.csv --batch-size 8", "--engine lightning"),
        ("rows.csv --engine lightning --nodes 3 --processes 2", "one node in each process"),
        ("rows.csv --paper --gossip-every 5", "every step"),
        ("rows.csv --epochs 1 --gossip-every 151", "never talk"),
        ("rows.csv --epoch 1", "--epoch"),
        ("rows.csv --out rows.csv/run", "not a folder"),
        ("rows.csv --test missing.csv", "missing.csv"),
        ("rows.csv --config missing.yaml", "missing.yaml"),
        ("rows.csv --config split.txt", "option: value"),
        ("rows.csv --resume", "no run on rows.csv"),
        ("missing.csv", "missing.csv"),
        ("single.csv", "class"),
        ("--nodes 2", "Name the data"),
        ("--ignore a rows.csv", "before --ignore"),
        ("--resume --out old", "--config old/config.yaml"),
        ("prices.csv --loss squared", 'needs plain numbers. Remove "$"'),
        ("prices.csv --loss squared --target sold", "Choose a --loss for classes"),
    ],
)
def test_bad_input_gets_one_message_before_training(data, tmp_path, words, message):
    (tmp_path / "split.txt").write_text("0 1\n2 3\n")
    (tmp_path / "prices.csv").write_text("area,sold,price\n1.5,yes,$150\n2.5,no,$170\n1.5,no,$9\n")
    write_csv(tmp_path / "single.csv", X, 0 * Y)
    result = tvw("train", *words.split())
    assert (result.status, result.out, result.err.count("tvw: ")) == (2, "", 1)
    assert message in result.err
    assert not (tmp_path / "runs").exists()


def test_weights_that_overflow_are_reported_with_the_cure(data, tmp_path):
    result = tvw("train", data, "--paper", "--loss", "squared", "--radius", 1e300, "--lam", 1e-9)
    assert result.status == 1
    assert "stopped being finite" in result.err
    assert "--radius" in result.err
    assert not list(tmp_path.glob("runs/*/model.safetensors"))


def test_help_and_a_run_in_one_process_never_import_torch(data):
    def imports(*words):
        lines = launch(*words, env={"PYTHONPROFILEIMPORTTIME": "1"}).err.splitlines()
        return {line.rpartition("|")[2].strip() for line in lines}

    assert not imports("train", "--help") & {"numpy", "torch"}
    assert imports("train", data, "--epochs", 1) & {"numba", "torch", "sklearn"} == {"numba"}

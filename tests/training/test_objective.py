"""The command minimizes what its options say: a free bias, weights, counts, amounts and λ = 0."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import yaml
from numpy.testing import assert_allclose
from sklearn import metrics
from sklearn.linear_model import GammaRegressor, LogisticRegression, PoissonRegressor, Ridge

from tests.cli.runs import coefficients, curves, forked, model_bytes, summary, tvw
from tests.training.scenes import die
from torch_tvw import load_model
from torch_tvw.solvers.polish.likelihood import MaximumLikelihood
from torch_tvw.training.checkpoints import saved_metadata

ROWS, NUMBERS = 300, ["age", "dose"]
EXACT = ["--scale", "none", "--tol", 1e-9, "--lam", 0.01]
FAMILIES = {
    "logistic": sm.families.Binomial(),
    "squared": sm.families.Gaussian(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}


def table(loss="logistic"):
    """Two columns of numbers that float32 holds exactly, weights, and a target for the loss."""
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"age": random.integers(160, 640, ROWS) / 8})
    rows["dose"], rows["w"] = random.integers(0, 64, ROWS) / 16, random.gamma(2, 3, ROWS).round(2)
    scores = (rows.age - 50) / 30 + rows.dose / 3 - 1
    targets = {
        "logistic": (scores + random.logistic(size=ROWS) > 0) * 1,
        "squared": scores + random.normal(size=ROWS),
        "poisson": random.poisson(np.exp(scores)),
        "gamma": random.gamma(3, np.exp(scores) * 100),
    }
    return rows.assign(y=targets[loss])


def save(folder, rows, cuts=()):
    """Write one file, or private shards that end at these rows."""
    for node, part in enumerate(np.split(np.arange(len(rows)), cuts)):
        rows.iloc[part].to_csv(folder / f"rows-{node}.csv", index=False)
    return folder / ("rows-{node}.csv" if cuts else "rows-0.csv")


def train(out, *words, run=tvw):
    result = run("train", *words, "--out", out)
    assert result.status == 0, result.err
    return result


@pytest.mark.parametrize(
    ("loss", "exact"),
    [
        ("logistic", LogisticRegression(C=1 / (0.01 * ROWS), solver="newton-cholesky", tol=1e-12)),
        ("squared", Ridge(alpha=0.01 * ROWS / 2)),
        ("poisson", PoissonRegressor(alpha=0.01, solver="newton-cholesky", tol=1e-12)),
        ("gamma", GammaRegressor(alpha=0.01, solver="newton-cholesky", tol=1e-12)),
    ],
)
def test_weighted_shards_with_a_free_bias_reach_scikit_learns_model(tmp_path, loss, exact):
    rows = table(loss).sort_values("w")  # So that no shard's mean weight is near the whole's.
    data = save(tmp_path, rows, [20, 150, 170])
    train(tmp_path / "run", data, *EXACT, "--loss", loss, "--weight", "w", "--penalize-bias", "no")
    exact.fit(rows[NUMBERS], rows.y, sample_weight=rows.w / rows.w.mean())
    expected = np.append(exact.coef_, exact.intercept_)
    assert_allclose(coefficients(tmp_path / "run")[0], expected, rtol=1e-3)
    assert min(curves(tmp_path / "run")["gap"].values()) <= 1e-9


@pytest.mark.parametrize(
    ("loss", "more"),
    [
        ("logistic", ["--class-weight", "balanced", "--l1", 0.01, "--holdout", 0.2]),
        ("poisson", ["--lam", "auto", "--memory", "1K"]),
        ("gamma", ["--lam", 0]),
    ],
)
def test_weighted_shards_give_the_same_bits_on_any_processes_and_from_a_cache(tmp_path, loss, more):
    data = save(tmp_path, table(loss), [20, 150, 170])
    words = [data, "--loss", loss, "--weight", "w", *more]
    train(tmp_path / "three", *words, "--processes", 3, run=forked)
    for out in ("parsed", "cached"):
        train(tmp_path / out, *words, "--cache", tmp_path / "cache")
        assert model_bytes(tmp_path / out) == model_bytes(tmp_path / "three")


@pytest.mark.parametrize("more", [["--loss", "poisson"], ["--loss", "poisson", "--lam", 0]])
def test_a_polish_without_gossip_resumes_to_the_same_bits(tmp_path, more):
    data = save(tmp_path, table("poisson"))
    words = [data, "--exposure", "w", "--tol", 1e-9, *more]
    train(tmp_path / "whole", *words)
    train(out := tmp_path / "cut", *words, "--max-iter", 1)
    assert not summary(out)["converged"]
    assert load_model(out).covariance is None
    train(out, *words, "--resume", "--processes", 2, run=forked)
    train(tmp_path / "again", "--config", out / "config.yaml")
    assert model_bytes(out) == model_bytes(tmp_path / "whole") == model_bytes(tmp_path / "again")
    assert (summary(out)["epochs"], saved_metadata(out)["format"]) == (0, 3)


def test_a_resumed_run_keeps_its_bias_and_its_config_repeats_it(tmp_path):
    words = [save(tmp_path, table()), "--loss", "logistic", "--lam", "auto"]
    train(out := tmp_path / "gossip", *words, "--epochs", 1)
    assert saved_metadata(out)["format"] == 2  # As 0.2 wrote it, with the bias penalized.
    train(out, *words, "--tol", 1e-3, "--resume")
    assert summary(out)["penalize_bias"]
    assert yaml.safe_load((out / "config.yaml").read_text())["penalize_bias"]
    train(tmp_path / "again", "--config", out / "config.yaml")
    assert model_bytes(out) == model_bytes(tmp_path / "again")
    changed = tvw("train", *words, "--penalize-bias", "no", "--resume", "--out", out)
    assert "had --penalize-bias yes, not no" in changed.err

    train(out := tmp_path / "polished", *words)
    assert not summary(out)["penalize_bias"]
    assert "has a free bias" in tvw("train", *words, "--tol", "none", "--resume", "--out", out).err


def test_a_costly_penalty_on_the_bias_gets_a_warning_unless_it_was_asked_for(tmp_path):
    rows = table()
    raw = [save(tmp_path, rows.assign(age=rows.age + 2000)), "--loss", "logistic", "--ignore", "w"]
    assert "--penalize-bias no" in train(tmp_path / "a", *raw, "--scale", "none").err
    assert "warning" not in train(tmp_path / "b", *raw).err
    assert "warning" not in train(tmp_path / "c", *raw, *EXACT, "--penalize-bias", "yes").err
    rare = save(tmp_path, rows.assign(y=(rows.w > 12) * 1).drop(columns="w"))
    assert "--penalize-bias no" in train(tmp_path / "d", rare, "--lam", 0.1, "--epochs", 5).err


@pytest.mark.parametrize("loss", FAMILIES)
def test_the_plain_fit_of_private_shards_has_statsmodels_table(tmp_path, loss):
    rows = table(loss)
    rows.insert(0, "ward", np.resize([10, 2, 9], ROWS).astype(float))
    rows.insert(0, "years", years := np.resize([0.5, 1, 2, 0.1], ROWS))
    rows["dose"] += 1e4 / 3  # Beyond float32.
    rows.loc[[3, 200], "age"] = rows.loc[7, "ward"] = rows.loc[9, "w"] = np.nan
    words = ["--loss", loss, "--lam", 0, "--weight", "w", "--categorical", "ward"]
    words += ["--exposure" if loss == "poisson" else "--ignore", "years"]
    result = train(out := tmp_path / "run", save(tmp_path, rows, [20, 150, 170]), *words)
    assert "node 0: skipped 3 of 20 rows, which have a missing cell\n" in result.out

    kept = rows.dropna()
    X = np.c_[kept.ward == 9, kept.ward == 10, kept[NUMBERS], np.ones(len(kept))]
    exposure = years[kept.index] if loss == "poisson" else None
    exact = sm.GLM(kept.y, X, FAMILIES[loss], exposure=exposure, var_weights=kept.w)
    exact = exact.fit(tol=1e-10, tol_criterion="params", use_t=loss in ("squared", "gamma"))
    described = json.loads(tvw("inspect", out, "--json").out)
    found = pd.DataFrame(described["coefficients"]).set_index("name")
    assert list(found.index) == ["ward=9", "ward=10", *NUMBERS, "(bias)"]
    assert_allclose(found, np.c_[exact.params, exact.bse, exact.conf_int(), exact.pvalues], 1e-6)
    assert_allclose(load_model(out).covariance, exact.cov_params(), rtol=1e-6)
    assert_allclose(
        load_model(out).predict(kept),
        exact.fittedvalues > 0.5 if loss == "logistic" else exact.fittedvalues,
        1e-6,
    )
    assert described["raw"]["fill"] == [None, None, *map(pytest.approx, kept[NUMBERS].mean())]
    (line,) = [line for line in tvw("inspect", out).out.splitlines() if line.startswith("age")]
    ratio = [] if loss == "squared" else [f"{np.exp(exact.params.iloc[2]):.4g}"]
    assert line.split()[6:7] == ratio


@pytest.mark.parametrize("loss", ["squared", "poisson", "gamma"])
def test_rows_of_weight_zero_change_no_estimate_error_or_score(tmp_path, loss):
    rows, words = table(loss), ["--loss", loss, "--lam", 0, "--weight", "w"]
    rows.loc[:149, "w"] = 0
    rows.loc[0, "age"] = 99_999  # Its mean overflows.
    train(tmp_path / "kept", save(tmp_path, rows[150:]), *words)
    shards = save(tmp_path, rows, [20, 100, 170])
    train(tmp_path / "all", shards, *words, "--processes", 2, run=forked)
    data, found = save(tmp_path, rows), []
    for out in (tmp_path / "kept", tmp_path / "all"):
        estimates = pd.DataFrame(json.loads(tvw("inspect", out, "--json").out)["coefficients"])
        rmse = json.loads(tvw("evaluate", out, data, "--json").out)["rmse"]
        found.append([*estimates.set_index("name").stack(), rmse, summary(out)["train_score"]])
    assert_allclose(*found, rtol=1e-6, equal_nan=False)


def test_the_plain_fit_names_collinear_and_separating_columns(tmp_path):
    rows, plain = table().drop(columns="w"), ["--loss", "logistic", "--lam", 0, "--target", "y"]
    result = train(tmp_path / "a", save(tmp_path, rows.assign(months=12 * rows.age)), *plain)
    assert "Left out column 'months' as collinear" in result.err
    errors = np.sqrt(load_model(tmp_path / "a").covariance.diagonal())
    exact = sm.Logit(rows.y, np.c_[rows[NUMBERS], np.ones(ROWS)]).fit(disp=False)
    assert_allclose(errors, np.insert(exact.bse.to_numpy(), 2, np.nan), rtol=1e-6)
    assert "collinear" in tvw("inspect", tmp_path / "a").out

    rows["site"] = np.where((rows.y == 0) & (rows.index < 20), "west", "east")
    result = tvw("train", save(tmp_path, rows), *plain, "--out", tmp_path / "b")
    assert (result.status, "separated by column 'site=west'" in result.err) == (2, True)


def test_class_weights_leave_no_covariance_and_do_not_weigh_the_scores(tmp_path):
    rows, out = table(), tmp_path / "run"
    words = ["--loss", "logistic", "--lam", 0, "--weight", "w", "--class-weight", "balanced"]
    train(out, data := save(tmp_path, rows), *words, "--test", data)
    model, found = load_model(out), summary(out)
    assert model.covariance is None
    accuracy = metrics.accuracy_score(rows.y, model.predict(rows), sample_weight=rows.w)
    chances = model.predict_proba(rows), np.full(ROWS, np.average(rows.y, weights=rows.w))
    expected = [accuracy, *(metrics.log_loss(rows.y, p, sample_weight=rows.w) for p in chances)]
    for name in ("train", "test"):
        measures = [found[f"{name}_{each}"] for each in ("score", "log_loss", "baseline_log_loss")]
        assert measures == pytest.approx(expected)


def test_counts_are_predicted_and_scored_with_their_exposure(tmp_path):
    rows, out = table("poisson"), tmp_path / "run"
    train(out, data := save(tmp_path, rows), "--loss", "poisson", "--exposure", "w")
    rates = load_model(out).predict(rows[NUMBERS])
    assert_allclose(np.array(tvw("predict", out, data).out.split()[1:], float), rates * rows.w)
    deviance, baseline = (
        metrics.mean_poisson_deviance(rows.y / rows.w, each, sample_weight=rows.w)
        for each in (rates, np.full(ROWS, rows.y.sum() / rows.w.sum()))
    )
    assert json.loads(tvw("evaluate", out, data, "--json").out)["deviance"] == pytest.approx(
        deviance
    )
    found = summary(out)
    assert (found["train_score"], found["train_baseline"]) == pytest.approx((deviance, baseline))
    without = tvw("evaluate", out, save(tmp_path, rows.drop(columns="w")))
    assert 'lacks the column "w", so it is taken as 1' in without.err


def test_a_row_without_its_exposure_keeps_its_place_among_the_predictions(tmp_path):
    data, out = save(tmp_path, table("poisson")), tmp_path / "run"
    train(out, data, "--loss", "poisson", "--exposure", "w")
    expected = tvw("predict", out, data).out
    data.write_text(data.read_text() + ",,,\n40,1,,2\n")
    result = tvw("predict", out, data)
    assert result.out.split() == [*expected.split(), "nan", "nan"]
    assert "the exposure is missing in 2 of the rows" in result.err
    assert 'line 303: column "w" holds no number' in tvw("evaluate", out, data).err


def train_and_lose_rank_1(rank, words):
    if rank == 1:
        MaximumLikelihood.iterate = die
    return tvw("train", *words)


def test_after_a_lost_rank_the_covariance_is_that_of_the_rows_that_are_left(ranks, tmp_path):
    rows, out = table("gamma").sort_values("w"), tmp_path / "run"
    words = [save(tmp_path, rows, [100, 200]), "--loss", "gamma", "--lam", 0, "--weight", "w"]
    words += ["--nodes", 3, "--on-peer-loss", "continue", "--out", out]
    first, _, last = ranks.outcomes(3, train_and_lose_rank_1, words, init=False)
    assert (first.status, last.status) == (0, 0)
    left = pd.concat([rows[:100], rows[200:]])
    exact = sm.GLM(
        left.y, np.c_[left[NUMBERS], np.ones(200)], FAMILIES["gamma"], var_weights=left.w
    )
    exact = exact.fit(tol=1e-10, tol_criterion="params")
    assert_allclose(load_model(out).covariance, exact.cov_params(), rtol=1e-6)


def test_binary_cross_entropy_fits_each_class_against_the_rest(tmp_path):
    rows = table("poisson").drop(columns="w")
    rows["y"] = rows.y.clip(0, 2)
    train(tmp_path / "run", save(tmp_path, rows), *EXACT, "--loss", "binary_cross_entropy")
    exact = LogisticRegression(C=1 / (0.01 * ROWS), solver="newton-cholesky", tol=1e-12)
    X = rows[NUMBERS]
    expected = [exact.fit(X, rows.y == label).predict_proba(X)[:, 1] for label in range(3)]
    assert_allclose(load_model(tmp_path / "run").predict_proba(X).T, expected, atol=1e-4)


def test_counts_under_the_default_loss_get_a_pointer(tmp_path):
    rows = table("poisson")
    assert "--loss poisson" in train(tmp_path / "a", save(tmp_path, rows)).out
    assert "poisson" not in train(tmp_path / "b", save(tmp_path, rows.assign(y=rows.index % 4))).out


@pytest.mark.parametrize(
    ("loss", "cell", "words", "message"),
    [
        ("logistic", ("w", -1), ["--weight", "w"], 'line 7: column "w" holds -1, but a weight'),
        ("logistic", ("w", np.nan), ["--weight", "w"], 'line 7: column "w" holds no number'),
        ("poisson", ("y", -2), [], 'line 7: column "y" holds -2, but the poisson loss'),
        ("poisson", ("w", 0), ["--exposure", "w"], 'line 7: column "w" holds 0, but an exposure'),
        ("gamma", ("y", 0), [], 'line 7: column "y" holds 0, but the gamma loss'),
        ("gamma", None, ["--exposure", "w"], "--exposure is for counts"),
        ("gamma", None, ["--weight", "y"], "--weight names the label column"),
        ("gamma", None, ["--tol", "none"], "Only the polish fits --loss gamma"),
        ("squared", None, ["--lam", 0, "--epochs", 2], "without any gossip. Leave out --epochs"),
        ("squared", None, ["--lam", 0, "--l1", 1], "needs no L1 penalty"),
        ("squared", None, ["--penalize-bias", "no", "--paper"], "Only the polish frees the bias"),
    ],
)
def test_bad_input_is_refused_with_its_place(tmp_path, loss, cell, words, message):
    rows = table(loss)
    if cell:
        rows.loc[5, cell[0]] = cell[1]
    result = tvw("train", save(tmp_path, rows), "--loss", loss, *words, "--out", tmp_path / "run")
    assert result.status == 2
    assert message in result.err


def test_weights_that_leave_one_class_are_refused_though_a_shard_may_have_one(tmp_path):
    rows = table().sort_values("y", ascending=False)
    train(tmp_path / "a", save(tmp_path, rows, [20, 250, 270]), "--weight", "w")
    data = save(tmp_path, rows.assign(w=rows.w * (rows.y == 0)), [20, 250, 270])
    result = tvw("train", data, "--weight", "w", "--out", tmp_path / "b")
    assert 'rows-0.csv, line 2: the weight is 0 in every row whose label is not "0"' in result.err


def test_the_plain_fit_takes_no_hidden_category_for_the_reference(tmp_path):
    rows = table().assign(w=["south", *np.resize(["east", "west"], ROWS - 1)])
    words = [save(tmp_path, rows, [20, 150, 170]), "--loss", "logistic", "--lam", 0]
    result = tvw("train", *words, "--out", tmp_path / "run")
    assert 'Some values of "w" stand in one row alone' in result.err


def test_a_stored_model_of_version_3_opens():
    """It was fitted to 1 and 3 claims in 2 years at a, and 6 and 6 in 1 and 2 years at b."""
    model = load_model(Path(__file__).parents[1] / "linear/model-v3.safetensors")
    assert_allclose(model.predict(pd.DataFrame({"site": ["a", "b"], "years": [3, 2]})), [3, 8])
    assert_allclose(model.covariance, [[1 / 4 + 1 / 12, -1 / 4], [-1 / 4, 1 / 4]])

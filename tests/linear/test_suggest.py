from itertools import count, islice

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from sklearn.datasets import load_digits
from sklearn.svm import LinearSVC
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from tests.paper import STEPPED_LOSSES
from tests.streams import matrix, refusal
from torch_tvw import TVW, InputError, TimeWeightedAverage, suggest_settings
from torch_tvw.objective.losses import Hinge, make_loss

GENERATOR = torch.Generator().manual_seed(0)
IMAGES = torch.rand(9000, 1, 2, 3, generator=GENERATOR)
CLASSES = torch.randint(3, (9000,), generator=GENERATOR)


def numbers(settings):
    return settings["max_lr"], settings["max_lr_hold"], settings["projection"].radius


def test_a_loader_of_images_gives_the_answer_of_its_rows_and_draws_nothing():
    loader, state = DataLoader(TensorDataset(IMAGES, CLASSES), 125), torch.get_rng_state()
    from_loader = suggest_settings(loader, loss="cross_entropy", lam=1e-3)
    from_rows = suggest_settings(
        IMAGES.flatten(1), CLASSES, loss="logistic", lam=1e-3, batch_size=125
    )
    assert numbers(from_loader) == pytest.approx(numbers(from_rows))
    assert torch.equal(torch.get_rng_state(), state)


def test_cross_entropy_has_two_outputs_for_two_classes():
    softmax, sigmoid = (
        suggest_settings(IMAGES, CLASSES % 2, loss=loss, lam=1)["max_lr"]
        for loss in ("cross_entropy", "logistic")
    )
    assert softmax == pytest.approx(sigmoid / 2)


def test_an_endless_stream_is_not_read_for_ever():
    class Endless(IterableDataset):
        def __iter__(self):
            while True:
                yield torch.ones(1000, 1), torch.ones(1000)

    settings = suggest_settings(DataLoader(Endless(), batch_size=None), loss="squared", lam=1)
    assert settings["max_lr"] == pytest.approx(1 / 4)


@pytest.mark.parametrize(
    ("loader", "message"),
    [
        (IMAGES, "y is missing"),
        (iter([(IMAGES, CLASSES)]), "not used up"),
        ([], "no batches"),
        ([{"x": IMAGES}], "not a pair"),
        ([(IMAGES, CLASSES), (IMAGES[..., :1], CLASSES)], "differ in size"),
    ],
)
def test_a_bad_loader_is_refused(loader, message):
    with pytest.raises(InputError, match=message):
        suggest_settings(loader, loss="hinge", lam=1)


@pytest.mark.parametrize("loss", ["poisson", "gamma"])
def test_a_loss_without_a_safe_step_is_sent_to_the_polish(loss):
    with pytest.raises(InputError, match=f"{loss} loss.*polish"):
        suggest_settings(IMAGES, CLASSES + 1, loss=loss, lam=1)


@pytest.mark.parametrize("shift", [0, 0.5, 100])
def test_the_spread_limits_a_bounded_slopes_step_unless_the_scores_would_swing_far(shift):
    X = np.random.default_rng(0).normal(size=(500, 20)) * np.r_[2, np.ones(19)] + shift
    with_ones = np.column_stack([X, np.ones(500)])
    top = np.linalg.eigvalsh(with_ones.T @ with_ones / 500)[-1]
    spread = np.linalg.eigvalsh(np.cov(X.T, bias=True))[-1]
    settings = suggest_settings(X, X[:, 0] > shift, loss="hinge", lam=1e-3, batch_size=10**9)
    assert settings["max_lr"] == pytest.approx(min(1 / spread, 16 / top), rel=1e-3)


def test_on_pixels_in_batches_it_is_near_the_best_constant_step():
    X, y = load_digits(return_X_y=True)
    X, lam = X / 16, 1e-3
    solver = LinearSVC(C=1 / (lam * len(X)), loss="hinge", tol=1e-2, max_iter=10**4, random_state=0)
    solver.fit(X, y)
    X, y = torch.tensor(X), torch.tensor(y)

    def objective(weight, bias):
        penalty = lam / 2 * (weight.square().sum() + bias.square().sum())
        return (Hinge(10).row_losses(X @ weight.T + bias, y).mean() + penalty).item()

    def excess(**settings):
        torch.manual_seed(0)
        model = torch.nn.Linear(64, 10, dtype=X.dtype)
        optimizer, average = TVW(model.parameters(), lam, **settings), TimeWeightedAverage(model)
        for rows in torch.cat([torch.randperm(len(X)) for _ in range(5)]).split(64):
            optimizer.zero_grad()
            Hinge(10).row_losses(model(X[rows]), y[rows]).mean().backward()
            optimizer.step()
            average.update()
        with average.applied():
            best = objective(torch.tensor(solver.coef_), torch.tensor(solver.intercept_))
            return objective(model.weight, model.bias) - best

    constant = min(excess(max_lr=2.0**power) for power in range(-2, 3))
    assert excess(**suggest_settings(X, y, loss="hinge", lam=lam, batch_size=64)) < 1.5 * constant


def preconditioned(X, y=None, **options):
    return suggest_settings(X, y, precondition=True, **{"loss": "hinge", "lam": 1e-3} | options)


def train(X, y, loss, lam, settings, epochs=5, batch_size=32):
    """Return the objective of a model with one output, after training on one node."""
    torch.manual_seed(0)
    X, y, loss = torch.tensor(X), torch.tensor(y), make_loss(loss)
    model = torch.nn.Linear(X.shape[1], 1, dtype=X.dtype)
    torch.nn.utils.vector_to_parameters(X.new_zeros(X.shape[1] + 1), model.parameters())
    optimizer, average = TVW(model.parameters(), lam, **settings), TimeWeightedAverage(model)
    for rows in torch.cat([torch.randperm(len(X)) for _ in range(epochs)]).split(batch_size):
        optimizer.zero_grad()
        loss.row_losses(model(X[rows]), y[rows]).mean().backward()
        optimizer.step()
        average.update()
    with average.applied():
        penalty = lam / 2 * np.square(matrix(model)).sum()
        return loss.row_losses(model(X), y).mean().item() + penalty


@pytest.mark.parametrize("loss", STEPPED_LOSSES)
def test_on_steep_features_a_preconditioner_ends_far_nearer_the_optimum(loss):
    random, lam = np.random.default_rng(0), 1e-2
    factors = random.normal(size=(2000, 40))
    y = np.sign(factors[:, 20:].sum(axis=1) + random.normal(size=2000))
    X = factors * np.maximum(np.geomspace(30, 1e-4, 40), 1) + 3
    with_ones = np.column_stack([X, np.ones(2000)])

    def objective(w):
        losses = make_loss(loss).values((with_ones @ w)[:, None], y[:, None])
        return losses.mean() + lam / 2 * w @ w

    def gradient(w):
        slopes = make_loss(loss).derivatives((with_ones @ w)[:, None], y[:, None])[0]
        return with_ones.T @ slopes[:, 0] / len(y) + lam * w

    best = scipy.optimize.minimize(objective, np.zeros(41), jac=gradient).fun
    plain, ours = (
        suggest_settings(X, y, loss=loss, lam=lam, batch_size=32, precondition=precondition)
        for precondition in (False, True)
    )
    excess = train(X, y, loss, lam, ours) / best - 1
    assert -1e-3 < excess < (train(X, y, loss, lam, plain) / best - 1) / 5


@pytest.mark.parametrize("loss", ["squared", "squared-hinge"])
@pytest.mark.parametrize("tails", ["Student's t", "rare columns", "a few outliers"])
def test_the_squared_losses_do_not_diverge_on_heavy_tails(loss, tails):
    random = np.random.default_rng(0)
    X = random.normal(size=(9001, 30))
    y = np.sign(X[:, 0] + random.normal(size=len(X)))
    if tails == "Student's t":
        X *= np.abs(random.standard_t(2, size=(len(X), 1)))
    elif tails == "rare columns":
        X[:, 5:] = 100.0 * (random.uniform(size=(len(X), 25)) < 3e-4)
    else:
        X[1:20:2] *= 300  # The evenly spaced rows, which are every other one, miss them all.
    settings = preconditioned(X, y, loss=loss, batch_size=64) | {"projection": None}
    assert train(X, y, loss, 1e-3, settings, epochs=2, batch_size=64) < 0.95  # Zeros have 1.


def test_wide_sparse_rows_give_the_settings_of_dense_ones_and_no_square_matrix():
    rows = scipy.sparse.random_array((200, 300), density=0.05, rng=0, format="csr")
    y = np.arange(200) % 2
    dense, sparse = preconditioned(rows.toarray(), y), preconditioned(rows, y)
    assert numbers(sparse) == pytest.approx(numbers(dense))
    rows.resize(200, 50_000)  # Its square would take 20 GB.
    assert numbers(preconditioned(rows, y)) == pytest.approx(numbers(dense), rel=0.05)


@pytest.mark.parametrize("rows", [np.zeros((5, 3)), np.ones((1, 1)), np.eye(2, 40)])
@pytest.mark.parametrize("loss", STEPPED_LOSSES)
def test_degenerate_rows_get_settings_that_train(rows, loss):
    y = np.ones(len(rows))
    assert train(rows, y, loss, 1e-3, preconditioned(rows, y, loss=loss), 100, 1) < 0.1


@pytest.mark.parametrize("as_loader", [False, True])
def test_a_transform_gives_the_settings_of_its_features(as_loader):
    backbone = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(6, 20), torch.nn.ReLU())
    images, classes = IMAGES[:1000], CLASSES[:1000]
    given = [DataLoader(TensorDataset(images, classes), 50)] if as_loader else [images, classes]
    ours = preconditioned(*given, transform=backbone, batch_size=50)
    expected = preconditioned(backbone(images), classes, batch_size=50)
    assert numbers(ours) == pytest.approx(numbers(expected), rel=1e-4)


def test_a_transform_sees_some_thousand_rows_from_all_over_a_loader_or_a_streams_first():
    def seen(batches):
        firsts = []

        def transform(inputs):
            assert not torch.is_grad_enabled()
            firsts.append(inputs["number"])
            return torch.ones(1000, 2)

        preconditioned(batches, transform=transform)
        return firsts

    class Stream:
        def __iter__(self):
            return (({"number": number}, torch.ones(1000)) for number in count())

    assert seen(list(islice(Stream(), 80))) == list(range(0, 80, 10))
    assert seen(Stream()) == list(range(8))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "resnet"}, "transform must be a function"),
        ({"transform": torch.sum}, "a row for each value of y"),
        ({"transform": lambda x: x / 0}, "NaN, infinity"),
        ({"transform": torch.sin, "y": CLASSES[:5]}, "Give one y a row"),
    ],
)
def test_a_bad_transform_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        preconditioned(IMAGES, **{"y": CLASSES} | options)


def fail_on_one_rank(rank):
    return refusal(preconditioned, [] if rank else [(IMAGES, CLASSES)])


def test_a_rank_whose_rows_are_refused_stops_the_others(ranks):
    first, second = ranks.run(2, fail_on_one_rank)
    assert "Rank 1 failed" in first
    assert "no batches" in second

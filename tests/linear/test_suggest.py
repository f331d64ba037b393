import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.svm import LinearSVC
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from torch_tvw import TVW, InputError, TimeWeightedAverage, suggest_settings
from torch_tvw.objective.losses import Hinge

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

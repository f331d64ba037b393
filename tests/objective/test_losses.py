"""Every loss in `LOSSES`, in every form, against its other forms and what the proof assumes.

A new loss needs no line here.
"""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from sklearn.metrics import hinge_loss, log_loss

from tests import paper
from torch_tvw import InputError, polish
from torch_tvw.kernels import losses as compiled
from torch_tvw.kernels import row_terms
from torch_tvw.kernels.compiler.jit import kernel
from torch_tvw.objective.losses import LOSSES, make_loss

ROWS, H = 400, 1e-5
every_loss = pytest.mark.parametrize(
    "loss", [make_loss(name, outputs) for name in LOSSES for outputs in (1, 3)], ids=repr
)


def draw(loss):
    """Return scores from tiny to huge, and desired outputs, both shaped (rows, outputs)."""
    random = np.random.default_rng(0)
    scores = random.normal(size=(ROWS, loss.outputs)) * np.geomspace(1e-3, 30, ROWS)[:, None]
    if loss.regression:
        desired = 3 * random.normal(size=scores.shape) * (random.random(scores.shape) < 0.9)
        desired = np.where(loss.is_valid(desired), desired, np.abs(desired) + 0.1)
        return scores if loss.bounded else scores / 30, desired
    return scores, loss.encode(random.integers(max(loss.outputs, 2), size=ROWS)).T.astype(float)


def nudged(scores):
    """Yield the scores with each output in turn a little higher, and a little lower."""
    for step in H * np.eye(scores.shape[1]):
        yield scores + step, scores - step


def in_the_polish(loss, scores, desired, multipliers=0.0, gamma=1.0):
    """Return the kernels' sum of losses, and their slopes and curvatures."""
    kept = np.zeros((4, loss.outputs, ROWS))
    kept[0], kept[3] = scores.T, np.transpose(multipliers)
    state = row_terms.RowState(loss.compiled, desired.T.copy(), *np.ones((2, ROWS)), *kept)
    out = np.empty((2, loss.outputs, ROWS))
    total = row_terms.take_step(state, 0, ROWS, row_terms.Move(0.0, gamma, -1.0, 0.0, 0.0), out)[0]
    return total, *out.transpose(0, 2, 1)


@kernel
def in_gossip(code, scores, desired, out):
    for i in range(len(out)):
        out[i] = compiled.slope(code, scores[i], desired[i])


@every_loss
def test_numpy_torch_and_both_kernels_agree(loss):
    scores, desired = draw(loss)
    values, (slopes, curvatures) = loss.values(scores, desired), loss.derivatives(scores, desired)

    tensors = torch.tensor(scores, requires_grad=True), torch.tensor(desired)
    (in_torch := loss.values(*tensors)).sum().backward()
    found = [in_torch, tensors[0].grad, *loss.derivatives(*tensors)]
    assert_allclose(torch.stack(found).detach(), [values, slopes, slopes, curvatures], atol=1e-13)

    given, out = loss.inverse_link(scores) if loss.coupled else scores, np.empty(scores.size)
    in_gossip(loss.compiled.code, given.flatten(), desired.flatten(), out)
    assert_allclose(out, slopes.ravel(), atol=1e-13)

    smoothing = () if loss.smooth else (np.random.default_rng(1).random(scores.shape), 0.3)
    total, *derivatives = in_the_polish(loss, scores, desired, *smoothing)
    expected = loss.smoothed(scores, desired, *smoothing) if smoothing else (slopes, curvatures)
    assert total == pytest.approx(values.sum(), rel=1e-13)
    assert_allclose(derivatives, expected, atol=1e-13)


@every_loss
def test_the_derivatives_are_the_finite_differences(loss):
    scores, desired = draw(loss)
    slopes, curvatures = loss.derivatives(scores, desired)
    for k, ends in enumerate(nudged(scores)):
        up, down = (loss.values(each, desired).sum(axis=1) for each in ends)
        assert_allclose((up - down) / (2 * H), slopes[:, k], atol=1e-6)
        up, down = (loss.derivatives(each, desired)[0][:, k] for each in ends)
        assert_allclose((up - down) / (2 * H), curvatures[:, k], atol=1e-6)


@every_loss
def test_each_bound_and_trait_is_true(loss):
    scores, desired = draw(loss)
    values, (slopes, curvatures) = loss.values(scores, desired), loss.derivatives(scores, desired)
    of_rows, moves = values.sum(axis=1), np.roll(scores, 7, axis=0)
    assert values.min() >= 0
    assert 0 <= curvatures.min() <= curvatures.max() <= loss.max_curvature
    above_tangent = (
        loss.values(scores + moves, desired).sum(axis=1) - of_rows - (slopes * moves).sum(axis=1)
    )
    assert above_tangent.min() >= -1e-11
    if loss.smooth and loss.bounded:
        assert (above_tangent <= loss.max_curvature / 2 * (moves**2).sum(axis=1) + 1e-11).all()
        assert ((slopes**2).sum(axis=1) <= loss.slope_factor**2 * of_rows + 1e-13).all()
    at_zero = loss.values(0 * scores, desired).sum(axis=1).mean()
    assert (
        at_zero <= loss.at_zero((desired**2).sum(axis=1).mean()) * (1 + 1e-14) or not loss.bounded
    )

    far = np.abs(loss.derivatives((1e3 if loss.bounded else 10) * scores, desired)[0]).max()
    assert loss.bounded_slope == (far < 10 * np.abs(slopes).max())
    assert loss.quadratic == (curvatures.min() == curvatures.max() > 0)
    moved = loss.derivatives(scores + np.eye(loss.outputs)[0], desired)[0]
    assert loss.coupled == (moved[:, 1:] != slopes[:, 1:]).any()
    if loss.probabilistic and (loss.coupled or loss.outputs == 1):
        chances, is_class = loss.inverse_link(scores), desired > 0
        is_class = is_class if loss.outputs > 1 else np.hstack([~is_class, is_class])
        assert_allclose(chances.sum(axis=1), 1)
        assert_allclose(-np.log(chances[is_class]), of_rows, atol=1e-12)


@every_loss
def test_the_best_constant_is_bracketed_and_its_slopes_are_affine(loss):
    desired = draw(loss)[1]
    try:
        best, step = loss.best_constant(desired.mean(axis=0), (desired**2).sum(axis=1).mean())
    except InputError:
        pytest.skip("it takes no free bias")
    for side in (-1, 1):
        scores = np.tile(best + side * step * np.eye(loss.outputs)[0], (ROWS, 1))
        slopes = loss.derivatives(scores, desired)[0][:, 0]
        assert side * slopes.mean() > 0
        assert_allclose(
            np.polyval(np.polyfit(desired[:, 0], slopes, 1), desired[:, 0]), slopes, atol=1e-12
        )


@pytest.mark.parametrize("name", [name for name in LOSSES if not LOSSES[name].smooth])
def test_a_smoothed_slope_gives_a_minorant(name):
    """The proof takes a(1 − ds) to lie below the loss, where a is the slope's size."""
    scores, desired = draw(loss := make_loss(name, 3))
    multipliers, others = np.random.default_rng(1).random(scores.shape), np.roll(scores, 7, axis=0)
    slopes, curvatures = loss.smoothed(scores, desired, multipliers, 0.3)
    assert (np.abs(slopes) + slopes * others <= loss.values(others, desired) + 1e-13).all()
    assert np.abs(slopes).max() <= 1
    assert 0 <= curvatures.min() <= curvatures.max() <= loss.max_curvature / 0.3
    up, down = (loss.smoothed(scores + h, desired, multipliers, 0.3)[0] for h in (H, -H))
    assert_allclose((up - down) / (2 * H), curvatures, atol=1e-6)


@every_loss
def test_the_polish_proves_no_more_than_scipy_finds(loss):
    random, desired = np.random.default_rng(2), draw(loss)[1]
    X = random.normal(size=(ROWS, 3)) + desired[:, :1]

    def objective(flat):
        model = flat.reshape(loss.outputs, -1)
        return (
            loss.values(X @ model[:, :-1].T + model[:, -1], desired).sum() / ROWS + flat @ flat / 20
        )

    linear = torch.nn.Linear(3, loss.outputs, dtype=torch.float64)
    gap = polish(linear, X, desired, loss=loss.name, lam=0.1, penalize_bias=True)
    ours = torch.column_stack([linear.weight, linear.bias]).detach().numpy().ravel()
    assert objective(ours) / minimize(objective, ours).fun - 1 <= gap <= 1e-3


def row_losses(name, scores, targets):
    return make_loss(name, scores.shape[1]).row_losses(scores, targets)


@pytest.mark.parametrize("outputs", [1, 3])
@pytest.mark.parametrize("loss", ["hinge", "squared-hinge", "logistic", "squared"])
def test_gradients_are_the_papers_slopes(loss, outputs):
    scores = torch.tensor([[1.0, -1, 0], [-1, 1, 40], [-40, 0.3, 2], [0, 0, 0]], dtype=float)
    scores = scores[:, :outputs].requires_grad_()
    targets = torch.tensor([1, -1, 1, -1] if outputs == 1 else [0, 1, 2, 1])
    wanted = targets[:, None].numpy() if outputs == 1 else 2 * np.eye(3)[targets] - 1
    row_losses(loss, scores, targets).sum().backward()
    slopes = [paper.slope(loss, s, d) for s, d in zip(scores.detach().numpy(), wanted, strict=True)]
    assert_allclose(scores.grad, slopes, atol=1e-14)


@pytest.mark.parametrize("labels", [[0, 1, 1], [-1.0, 1.0, 1.0], [[False], [True], [True]]])
def test_binary_losses_equal_scikit_learns_however_labels_are_spelt(labels):
    scores, targets = torch.tensor([[0.5], [2.0], [-0.25]], dtype=float), torch.tensor(labels)
    assert_allclose(row_losses("hinge", scores, targets).mean(), hinge_loss([0, 1, 1], scores))
    expected = log_loss([0, 1, 1], scores.sigmoid())
    assert_allclose(row_losses("logistic", scores, targets).mean(), expected)


@pytest.mark.parametrize(
    ("loss", "targets", "message"),
    [
        ("hinge", [1, 3], "run from 0 to 2"),
        ("hinge", [0, 1, 2], "do not match"),
        ("squared", [0.5, 1.0], "do not match"),
        ("no such loss", [0, 1], "loss must be one of"),
    ],
)
def test_targets_are_never_broadcast_or_guessed(loss, targets, message):
    with pytest.raises(InputError, match=message):
        row_losses(loss, torch.zeros(2, 3), torch.tensor(targets))


@pytest.mark.parametrize("targets", [[1, 2], [0, 2], [0.5, 1.0]])
def test_one_output_refuses_labels_that_are_not_two_classes(targets):
    with pytest.raises(InputError, match="0/1 or ±1"):
        row_losses("hinge", torch.zeros(2, 1), torch.tensor(targets))

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from sklearn.metrics import hinge_loss, log_loss

from tests.paper import slope
from torch_tvw import InputError
from torch_tvw._support.choices import LOSSES
from torch_tvw.losses import row_losses


@pytest.mark.parametrize("outputs", [1, 3])
@pytest.mark.parametrize("loss", LOSSES)
def test_gradients_are_the_papers_slopes(loss, outputs):
    scores = torch.tensor([[1.0, -1, 0], [-1, 1, 40], [-40, 0.3, 2], [0, 0, 0]], dtype=float)
    scores = scores[:, :outputs].requires_grad_()
    targets = torch.tensor([1, -1, 1, -1] if outputs == 1 else [0, 1, 2, 1])
    wanted = targets[:, None].numpy() if outputs == 1 else 2 * np.eye(3)[targets] - 1
    row_losses(loss, scores, targets).sum().backward()
    slopes = [slope(loss, s, d) for s, d in zip(scores.detach().numpy(), wanted, strict=True)]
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
        ("huber", [0, 1], "loss must be one of"),
    ],
)
def test_targets_are_never_broadcast_or_guessed(loss, targets, message):
    with pytest.raises(InputError, match=message):
        row_losses(loss, torch.zeros(2, 3), torch.tensor(targets))


@pytest.mark.parametrize("targets", [[1, 2], [0, 2], [0.5, 1.0]])
def test_one_output_refuses_labels_that_are_not_two_classes(targets):
    with pytest.raises(InputError, match="0/1 or ±1"):
        row_losses("hinge", torch.zeros(2, 1), torch.tensor(targets))

"""Held-out rows and folds are fair samples, and counts in bins give their AUC."""

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from torch_tvw.distributed.communicator import Communicator
from torch_tvw.linear.metrics import area_under_roc, binned_auc
from torch_tvw.solvers.cross_validation import FOLDS, fold_numbers, held_out_rows


@pytest.mark.parametrize("seed", range(5))
def test_every_class_of_a_sorted_file_gives_its_share(seed):
    counts = np.array([803, 171, 26])
    y = np.repeat(range(3), counts)
    (held,) = held_out_rows(y, [1000], range(1), 0.3, seed)
    assert held.sum() == 300
    assert np.abs(np.bincount(y[held]) - 0.3 * counts).max() < 2
    folds = fold_numbers(y, [1000], range(1), seed)
    for fold in range(FOLDS):
        assert np.abs(np.bincount(y[folds == fold]) - counts / FOLDS).max() <= 1
    assert (held != held_out_rows(y, [1000], range(1), 0.3, seed + 1)[0]).any()


def test_sorted_amounts_are_held_out_from_all_over():
    y = np.arange(2000.0)
    (held,) = held_out_rows(y, [2000], range(1), 0.25, 0)
    assert np.histogram(y[held], 4)[0] == pytest.approx([125] * 4, abs=30)


def test_tiny_files_give_the_share_together_and_each_keeps_a_row():
    y = np.tile([0, 0, 1, 1, 1], 400)
    held = np.concatenate(held_out_rows(y, [5] * 400, range(400), 0.2, 0))
    assert (held.sum(), y[held].mean()) == (400, pytest.approx(0.6, abs=0.08))
    masks = held_out_rows(y[:6], [1, 2, 3], range(3), 0.9, 0)
    assert [np.count_nonzero(~mask) for mask in masks] == [1, 1, 1]


SHAPES = {
    "plain": lambda s: s,
    "crowded at a margin": lambda s: 1e-5 * s - 1,
    "heavy tails": lambda s: np.sinh(5 * s),
    "ties": np.round,
    "constant": np.zeros_like,
}


@pytest.mark.parametrize("shape", SHAPES)
def test_the_auc_from_bins_is_scikit_learns(shape):
    random = np.random.default_rng(0)
    positive = random.random((4000, 1)) < 0.05
    scores = SHAPES[shape](random.normal(size=positive.shape) + positive)
    expected = roc_auc_score(positive, scores)
    sides = [(np.sort(scores[~positive]), np.sort(scores[positive]))]
    assert area_under_roc(sides) == pytest.approx(expected, abs=1e-12)
    assert binned_auc(sides, Communicator()) == pytest.approx(expected, abs=1e-3)

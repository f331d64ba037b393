"""No public function changes what it is given."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

from torch_tvw import (
    TVW,
    Box,
    GossipHook,
    L1Ball,
    L2Ball,
    Simplex,
    TimeWeightedAverage,
    Topology,
    TVWClassifier,
    TVWRegressor,
    polish,
    suggest_settings,
)


def untidy(kind, dtype=np.float64):
    """Return a matrix with unsorted indices, a repeated one and a stored zero."""
    entries = np.array([3, 1, 2, 0, 5, 4, 1, 2], dtype), [2, 0, 2, 1, 3, 1, 0, 3], [0, 3, 5, 7, 8]
    return kind(entries, shape=(4, 4))


def contents(thing):
    if scipy.sparse.issparse(thing):
        return [each.tolist() for each in (thing.data, thing.indices, thing.indptr)]
    return np.asarray(thing).tolist()


MATRICES = {
    "csr": lambda: untidy(scipy.sparse.csr_array),
    "csr of integers": lambda: untidy(scipy.sparse.csr_matrix, int),
    "csr of float32": lambda: untidy(scipy.sparse.csr_matrix, np.float32),
    "csc": lambda: untidy(scipy.sparse.csc_array),
    "dense": lambda: untidy(scipy.sparse.csr_array).toarray(),
    "frame": lambda: pd.DataFrame(untidy(scipy.sparse.csr_array).toarray()),
}


@pytest.mark.parametrize("name", MATRICES)
def test_rows_targets_and_weights_stay_as_they_are(name):
    given = X, y, weights = MATRICES[name](), np.array([1.0, 0, 1, 0]), np.array([1.0, 2, 3, 4])
    before = [contents(each) for each in given]
    suggest_settings(X, y, loss="hinge", lam=1, batch_size=2)
    polish(torch.nn.Linear(4, 1), X, y, loss="hinge", lam=1)
    for kind in (TVWClassifier, TVWRegressor):
        estimator = kind(nodes=2, epochs=1).fit(X, y, sample_weight=weights)
        estimator.partial_fit(X, y).score(X, y)
    assert [contents(each) for each in given] == before


@pytest.mark.parametrize("projection", [L2Ball(1), L1Ball(1), Box(0, 1), Simplex()])
def test_a_projection_leaves_its_point(projection):
    projection(point := torch.tensor([3.0, -2.0], dtype=torch.float64))
    assert point.tolist() == [3, -2]


def test_a_graph_neither_changes_nor_keeps_its_matrix():
    graph = Topology.from_matrix(given := np.full((2, 2), 0.5))
    assert given.tolist() == [[0.5, 0.5]] * 2
    given[:] = 0
    assert graph.matrix.tolist() == [[0.5, 0.5]] * 2


def test_a_loaded_state_is_not_trained_on():
    model = torch.nn.Linear(1, 1)
    optimizer, average = TVW(model.parameters(), 1), TimeWeightedAverage(model)
    parts = optimizer, GossipHook(Topology.ring(1)).register(optimizer), average
    before = repr(states := [part.state_dict() for part in parts])
    for part, state in zip(parts, states, strict=True):
        part.load_state_dict(state)
    optimizer.step()
    average.update()
    assert repr(states) == before

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from torch_tvw import Box, InputError, L1Ball, L2Ball, Simplex
from torch_tvw.projections import describe, from_description, project_in_place

# For each set: how far a point lies outside it, and max ⟨direction, y⟩ over all y inside.
SETS = [
    (L2Ball(2.0), lambda w: np.linalg.norm(w) - 2, lambda d: 2 * np.linalg.norm(d)),
    (L1Ball(2.0), lambda w: np.abs(w).sum() - 2, lambda d: 2 * np.abs(d).max()),
    (Box(-1.0, 3.0), lambda w: np.abs(w - 1).max() - 2, lambda d: np.maximum(-d, 3 * d).sum()),
    (Simplex(2.0), lambda w: max(-w.min(), abs(w.sum() - 2)), lambda d: 2 * d.max()),
]
every_set = pytest.mark.parametrize(("project", "excess", "support"), SETS, ids=lambda _: "")
points = st.lists(st.floats(-100, 100) | st.floats(-1, 1), min_size=1, max_size=12)


@every_set
@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(values=points)
def test_a_projection_is_feasible_idempotent_and_nearest(project, excess, support, values):
    point = torch.tensor(values, dtype=torch.float64)
    nearest = project(point)
    assert point.tolist() == values
    assert excess(nearest.numpy()) <= 1e-12
    assert_allclose(project(nearest), nearest, atol=1e-12)
    # p is nearest to x exactly when ⟨x − p, y − p⟩ ≤ 0 for every y in the set.
    outward = (point - nearest).numpy()
    assert support(outward) - outward @ nearest.numpy() <= 1e-9


@every_set
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_huge_point_lands_on_the_boundary_in_its_own_type(project, excess, support, dtype):
    pieces = [torch.tensor([[3e30], [-1e30]], dtype=dtype), torch.tensor(2e30, dtype=dtype)]
    assert project(pieces[0].flatten()).dtype == dtype
    project_in_place(project, pieces)
    assert abs(excess(np.array([*pieces[0].flatten().tolist(), pieces[1].item()]))) < 0.02


@every_set
def test_pieces_are_projected_as_one_vector(project, excess, support):
    whole = torch.linspace(-2, 4, 7, dtype=torch.float64)
    pieces = [whole[:6].reshape(3, 2).T.contiguous().T, whole[6:].clone()]
    project_in_place(project, pieces)
    assert_allclose(torch.cat([each.flatten() for each in pieces]), project(whole), atol=1e-14)


@every_set
def test_nan_is_passed_on_for_the_divergence_check(project, excess, support):
    assert project(torch.tensor([1.0, math.nan])).isnan().any()


@every_set
def test_a_projection_survives_as_plain_data(project, excess, support):
    assert from_description(describe(project)) == project


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [(L2Ball, [0]), (L1Ball, [-1]), (Simplex, [math.nan]), (Box, [2, 1]), (Box, [None, 1])],
)
def test_an_empty_set_is_refused(kind, arguments):
    with pytest.raises(InputError, match=kind.__name__):
        kind(*arguments)

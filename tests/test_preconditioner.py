"""A preconditioned TVW against NumPy, which forms the step's matrix in full."""

import copy
import json
from itertools import islice, product
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn

from tests.paper import STEPPED_LOSSES
from tests.preconditioned import (
    BATCH,
    FEATURES,
    GRAPHS,
    LAM,
    NODES,
    Run,
    shard,
    simulated,
    suggested,
    unpacked,
)
from tests.simulation import simulate
from tests.streams import matrix, refusal
from torch_tvw import TVW, Box, InputError, L2Ball, suggest_settings
from torch_tvw.objective.losses import LOSSES

STORED = Path(__file__).with_name("states_format_3.pt")
BREAK = 11
EVERYTHING = {"correct_drift": True, "gossip_every": 2, "compression": "int8"}
EVERYTHING |= {"horizon": 20, "every": 3}
CASES = [(loss, "star", {}) for loss in STEPPED_LOSSES] + [
    (loss, graph, options | {"mode": mode})
    for (loss, graph, options), mode in product(
        [
            ("logistic", "star", {"correct_drift": True}),
            ("hinge", "one-peer", {"gossip_every": 3}),
            ("squared", "one-peer", EVERYTHING),
        ],
        ["diffusion", "consensus"],
    )
]
RESUMED = CASES[-1]


def on_a_rank(rank):
    settings = {loss: suggested(rank, loss) for loss in STEPPED_LOSSES}
    ends = [Run(rank, loss, settings[loss], *rest).train().end() for loss, *rest in CASES]

    def resumed(state):
        """It starts from a guess, and takes the real settings and the horizon from the state."""
        loss, graph, options = RESUMED
        ball = {"projection": settings[loss]["projection"]}
        guess = ball | {"max_lr": 1.0, "preconditioner": settings["hinge"]["preconditioner"]}
        run = Run(rank, loss, guess, graph, options | {"horizon": None})
        with pytest.warns(match="goes on with the saved"):
            run.load(state)
        return run.train(BREAK).end()

    broken = Run(rank, RESUMED[0], settings[RESUMED[0]], *RESUMED[1:]).train(0, BREAK)
    state = broken.saved()
    broken.end()
    own = suggest_alone(
        *shard(rank), group=[torch.distributed.new_group([r]) for r in range(NODES)][rank]
    )
    return {
        "settings": settings,
        "ends": ends,
        "state": state,
        "resumed": resumed(state),
        "stored": resumed(torch.load(STORED, weights_only=True)[rank]),
        "own": own,
        "disagreement": refusal(
            Run,
            rank,
            "hinge",
            own | {"max_lr": 1, "max_lr_hold": 1, "projection": None},
            "star",
            {},
        ),
    }


def suggest_alone(X, y, loss="squared", lam=LAM, **options):
    return suggest_settings(X, y, loss=loss, lam=lam, precondition=True, **options)


@pytest.fixture(scope="module")
def results(ranks):
    by_rank = ranks.run(NODES, on_a_rank)
    return {name: [each[name] for each in by_rank] for name in by_rank[0]}


@pytest.mark.parametrize("index", range(len(CASES)))
def test_every_rank_follows_numpy(results, index):
    loss, graph, options = CASES[index]
    expected = simulated(loss, results["settings"][0][loss], graph, options)
    assert_allclose([ends[index] for ends in results["ends"]], expected, rtol=0, atol=1e-10)


def test_unequal_ranks_get_the_same_settings_which_are_those_of_the_pooled_rows(results):
    first, *others = results["settings"]
    assert others == [first] * (NODES - 1)
    rows = np.vstack([shard(node)[0] for node in range(NODES)])
    rows = np.column_stack([rows, np.ones(len(rows))])
    weights = np.ones(len(rows))
    for _ in range(2):
        e, vectors = np.linalg.eigh(rows.T * weights @ rows / weights.sum())
        floored = np.maximum(e, max(e[-17], 4 * LAM))
        weights = 1 + np.sum((rows @ vectors) ** 2 / floored, axis=1) / BATCH
    eta = LOSSES["hinge"].step_scale / weights.mean()
    directions, scales = unpacked(first["hinge"]["preconditioner"])
    scaling = np.eye(FEATURES + 1) + directions.T * (scales - 1) @ directions
    assert_allclose(
        first["hinge"]["max_lr"] * scaling, eta * vectors / floored @ vectors.T, atol=1e-5
    )


def test_a_subgroup_pools_its_own_rows_alone(results):
    for rank, own in enumerate(results["own"]):
        assert own["max_lr"] == pytest.approx(suggest_alone(*shard(rank))["max_lr"])


def test_a_run_resumes_bit_for_bit_and_so_does_a_stored_one_of_format_3(results):
    unbroken = [ends[-1] for ends in results["ends"]]
    assert np.array_equal(results["resumed"], unbroken)
    assert_allclose(results["stored"], unbroken, rtol=0, atol=1e-5)
    assert [results["state"][0][part]["format"] for part in ("optimizer", "average")] == [3, 3]


def test_ranks_must_agree_on_the_preconditioner(results):
    for message in results["disagreement"]:
        assert "disagree on preconditioner of parameter group 0" in message


ROWS, CLASSES = shard(0)
SETTINGS = suggest_alone(ROWS, CLASSES)


def first_step(linear, gradients, settings=SETTINGS):
    """Return how far a step from zero moves the trainable weights."""
    trainable = [each for each in linear.parameters() if each.requires_grad]
    for parameter, gradient in zip(trainable, gradients, strict=True):
        nn.init.zeros_(parameter)
        parameter.grad = gradient.to(parameter.dtype)
    TVW(linear.parameters(), LAM, **settings).step()
    return torch.column_stack(trainable).detach().double().numpy()


def curvature(settings=SETTINGS):
    directions, scales = unpacked(settings["preconditioner"])
    stretch = directions.T * (1 / scales - 1) @ directions
    return (np.eye(len(stretch)) + stretch) / settings["max_lr"]


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("frozen_bias", [False, True])
def test_a_layer_without_a_trainable_bias_inverts_its_own_block(frozen_bias, sparse):
    linear = nn.Linear(FEATURES, 2, bias=frozen_bias, dtype=torch.float64)
    linear.requires_grad_(False).weight.requires_grad_()
    gradient = torch.tensor(ROWS[:2])
    moved = first_step(linear, [gradient.to_sparse() if sparse else gradient])
    assert_allclose(moved, -np.linalg.solve(curvature()[:-1, :-1], ROWS[:2].T).T, atol=1e-7)


@pytest.mark.parametrize("setting", ["plain", "autocast", "medium precision"])
def test_float32_keeps_the_small_step_along_a_very_steep_direction(setting, request):
    rows = np.random.RandomState(0).normal(size=(256, 256)) + 1000
    settings = suggest_alone(rows, rows[:, 0])
    with_ones = np.column_stack([rows, np.ones(256)])
    gradients = torch.tensor(rows), torch.ones(256)
    if setting == "medium precision":
        request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
        torch.set_float32_matmul_precision("medium")
    with torch.autocast("cpu", enabled=setting == "autocast"):
        moved = first_step(nn.Linear(256, 256), gradients, settings | {"projection": None})
    mean = with_ones.mean(axis=0)
    expected = -with_ones @ np.linalg.solve(curvature(settings), mean)
    assert_allclose(moved @ mean, expected, rtol=0.15)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_mixed_precision_with_a_scaler_ends_near_float64(dtype):
    def trained(precise):
        linear = nn.Linear(FEATURES, 1, dtype=torch.float64 if precise else torch.float32)
        linear.load_state_dict({"weight": torch.zeros(1, FEATURES), "bias": torch.zeros(1)})
        optimizer = TVW(linear.parameters(), LAM, **suggest_alone(ROWS, CLASSES, batch_size=60))
        scaler = torch.amp.GradScaler("cpu", init_scale=2.0**20, enabled=not precise)
        X, y = (torch.tensor(each).to(linear.weight) for each in (ROWS, CLASSES))
        for _ in range(80):
            optimizer.zero_grad()
            with torch.autocast("cpu", dtype, enabled=not precise):
                loss = nn.functional.mse_loss(linear(X)[:, 0], y)
            scaler.scale(loss).backward()
            scaler.step(optimizer)
            scaler.update()
        return matrix(linear)

    assert_allclose(trained(precise=False), trained(precise=True), atol=0.01)


def test_it_is_plain_data_and_survives_a_copy_and_a_change_of_type():
    as_json = SETTINGS | {"preconditioner": json.loads(json.dumps(SETTINGS["preconditioner"]))}
    linear = nn.Linear(FEATURES, 1)
    start = matrix(linear)
    linear, optimizer = copy.deepcopy((linear, TVW(linear.parameters(), LAM, **as_json)))
    linear.double()
    optimizer.step()
    assert_allclose(matrix(linear), start - LAM * start @ np.linalg.inv(curvature()), atol=1e-8)


@pytest.mark.parametrize(("radius", "warnings"), [(0.01, 1), (100, 0)])
def test_a_ball_that_keeps_binding_draws_one_warning(radius, warnings, recwarn):
    linear = nn.Linear(FEATURES, 1)
    optimizer = TVW(linear.parameters(), LAM, **SETTINGS | {"projection": L2Ball(radius)})
    for _ in range(300):
        linear.weight.grad = torch.full_like(linear.weight, 0.1)
        optimizer.step()
    assert ["keep reaching the edge" in str(each.message) for each in recwarn] == [True] * warnings


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lazy_steps": 2}, "can't work with lazy_steps"),
        ({"projection": Box(0, 1)}, "Use an L2Ball"),
        ({"max_lr": None}, "scales max_lr"),
        ({"preconditioner": True}, "must be the one that suggest_settings"),
        ({"preconditioner": torch.eye(3)}, "must be the one that suggest_settings"),
        ({"preconditioner": SETTINGS["preconditioner"] | {"features": 3}}, "unchanged"),
        ({"preconditioner": SETTINGS["preconditioner"] | {"scales": [2.0] * 16}}, "unchanged"),
    ],
)
def test_what_is_not_sound_is_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        TVW(nn.Linear(FEATURES, 2).parameters(), LAM, **SETTINGS | options)


def test_the_group_must_train_one_linear_layer():
    model = nn.Sequential(nn.Linear(2, FEATURES), nn.Linear(FEATURES, 2))
    for wrong in (model, model[0]):
        with pytest.raises(InputError, match=f"one linear layer with {FEATURES} inputs"):
            TVW(wrong.parameters(), LAM, **SETTINGS)
    body = {"params": model[0].parameters(), "preconditioner": None}
    TVW([body, {"params": model[1].parameters()}], LAM, **SETTINGS).step()
    model[0].requires_grad_(False)
    optimizer = TVW(model.parameters(), LAM, **SETTINGS)
    optimizer.step()
    model.requires_grad_()
    with pytest.raises(InputError, match="freeze all other parameters"):
        optimizer.step()


def test_a_saved_preconditioner_is_refused_beside_another_projection():
    parameters = list(nn.Linear(FEATURES, 1).parameters())
    state = TVW(parameters, LAM, **SETTINGS).state_dict()
    with pytest.raises(InputError, match="Use an L2Ball"):
        TVW(parameters, LAM, projection=Box(0, 1)).load_state_dict(state)


@pytest.mark.parametrize("mode", ["diffusion", "consensus"])
@pytest.mark.parametrize("features", [4, FEATURES])
def test_drift_correction_leads_unlike_nodes_to_the_pooled_optimum(features, mode):
    """With 4 features, the step outside the directions falls while theirs stay."""
    rows = np.stack([shard(node)[0][:60, :features] + node for node in range(NODES)])
    targets = np.stack([shard(node)[1][:60] + 2.0 * node for node in range(NODES)])
    settings = suggest_alone(rows.reshape(-1, features), targets.ravel(), batch_size=60)
    rows = np.concatenate([rows, np.ones((NODES, 60, 1))], axis=2)
    hessians, pulls = rows.mT @ rows / 30, np.einsum("irf,ir->if", rows, targets) / 30
    best = np.linalg.solve(hessians.mean(0) + LAM * np.eye(features + 1), pulls.mean(0))

    def distance(correct_drift):
        steps = simulate(
            lambda _, w: np.einsum("ifg,ig->if", hessians, w) - pulls,
            np.zeros(features + 1),
            GRAPHS["star"].matrices,
            LAM,
            max_lr=settings["max_lr"] / NODES,  # Pooled rows don't tell a node's own curvature.
            preconditioner=unpacked(settings["preconditioner"]),
            mode=mode,
            gossip_every=4,
            correct_drift=correct_drift,
        )
        return np.abs(next(islice(steps, 1999, None)).iterates - best).max()

    assert distance(correct_drift=True) < distance(correct_drift=False) / 20

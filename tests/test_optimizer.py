import copy
import io

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from tests.paper import STEPPED_LOSSES
from tests.streams import Streams, average_matrix, matrix
from torch_tvw import TVW, Box, DivergenceError, InputError, L2Ball, TimeWeightedAverage


def weights(*values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize("ceiling", [{}, {"max_lr": 0.3}, {"max_lr": 0.3, "max_lr_hold": 4}])
@pytest.mark.parametrize("loss", STEPPED_LOSSES)
def test_one_node_follows_the_paper_without_a_hook(loss, ceiling):
    streams = Streams(1, loss=loss, outputs=3, ceiling=ceiling)
    model, optimizer = streams.model()
    paper, average = streams.paper([[1]], w1=matrix(model)), TimeWeightedAverage(model)
    rates = []
    for batch in streams.batches(0):
        rates.append(optimizer.param_groups[0]["lr"])
        streams.train(model, optimizer, average, [batch])
    assert_allclose(matrix(model), paper.iterates[0], atol=1e-12)
    assert_allclose(average_matrix(average), paper.averages[0], atol=1e-12)
    assert_allclose(rates, paper.lr)


def test_each_group_has_its_own_options_and_is_projected_as_one_vector():
    first, second, third = weights(0.0), weights(0.0), weights(8.0)
    groups = [{"params": [first, second]}, {"params": third, "lam": 4, "projection": Box(-9, 9)}]
    optimizer = TVW(groups, lam=1, projection=L2Ball(1))
    optimizer.step(lambda: (3 * first + 4 * second + 8 * third).backward())
    assert_allclose([first.item(), second.item(), third.item()], [-0.6, -0.8, -2])


def test_a_loss_may_hold_the_penalty_itself():
    ours, theirs = weights(1.0, 2.0), weights(1.0, 2.0)
    optimizers = TVW([ours], lam=3), TVW([theirs], lam=3, penalize=False)
    for _ in range(5):
        ours.grad, theirs.grad = ours.detach().cos(), theirs.detach().cos() + 3 * theirs.detach()
        for optimizer in optimizers:
            optimizer.step()
    assert_allclose(ours.tolist(), theirs.tolist())


def test_frozen_weights_stay_unused_ones_shrink_and_sparse_gradients_count():
    frozen, unused = torch.tensor([5.0]), weights(4.0)
    table = torch.nn.Embedding.from_pretrained(torch.ones(2, 1), freeze=False, sparse=True)
    optimizer = TVW([frozen, unused, table.weight], lam=1, max_lr=0.25, projection=L2Ball(4))
    optimizer.step(lambda: table(torch.tensor([1, 1])).sum().backward())
    assert [frozen.item(), unused.item(), *table.weight.flatten().tolist()] == [5, 3, 0.75, 0.25]


def test_a_group_added_later_joins_at_the_present_step():
    optimizer, late = TVW([weights(0.0)], lam=1), weights(4.0)
    optimizer.step()
    optimizer.step()
    optimizer.add_param_group({"params": [late]})
    optimizer.step()
    assert late.item() == 2


def test_state_loads_with_weights_only_and_keeps_the_projection():
    first, second = (TVW([weights(1.0)], np.float32(2), projection=lambda w: w + 7) for _ in "ab")
    first.step()
    torch.save(first.state_dict(), file := io.BytesIO())
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for optimizer in (second, copy.deepcopy(second)):
        optimizer.step()
        assert optimizer.param_groups[0]["params"][0].item() == pytest.approx(1 / 3 + 7)
    assert first.param_groups[0]["projection"] is not None


def test_a_state_without_its_count_or_from_a_later_release_is_refused():
    optimizer = TVW([weights(1.0)], lam=1)
    with pytest.raises(InputError, match="lacks its step count"):
        optimizer.load_state_dict(torch.optim.SGD([weights(1.0)]).state_dict())
    with pytest.raises(InputError, match="Upgrade"):
        optimizer.load_state_dict(optimizer.state_dict() | {"format": 4})


def test_schedulers_are_refused_before_the_weights_move():
    w = weights(1.0)
    stepped, plateau = TVW([w], lam=1), TVW([w], lam=1)
    torch.optim.lr_scheduler.StepLR(stepped, 10)
    scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(plateau, patience=0)
    scheduler.step(1.0)
    scheduler.step(2.0)
    for optimizer in (stepped, plateau):
        with pytest.raises(InputError, match="scheduler"):
            optimizer.step()
    assert w.item() == 1


def test_overflow_raises_an_error_that_names_the_cure():
    streams = Streams(1, steps=200, lam=1e-9)
    model, _ = streams.model()
    optimizer, average = TVW(model.parameters(), streams.lam), TimeWeightedAverage(model)
    with pytest.raises(DivergenceError, match="max_lr or a projection"), pytest.warns(match="long"):
        streams.train(model, optimizer, average, streams.batches(0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lam": 0}, "lam must be"),
        ({"lam": -1e-3}, "lam must be"),
        ({"lam": float("nan")}, "lam must be"),
        ({"max_lr": 0}, "max_lr must be"),
        ({"projection": 10.0}, "projection must be"),
        ({"projection": L2Ball}, "projection must be"),
        ({"horizon": 0}, "horizon must be"),
        ({"horizon": 3, "lazy_steps": 4}, "at least lazy_steps"),
        ({"lr": 0.1}, "Set max_lr"),
    ],
)
def test_bad_options_are_refused_in_any_group(options, message):
    with pytest.raises(InputError, match=message):
        TVW([{"params": [weights(1.0)], **options}], lam=1)


def test_a_projection_that_changes_the_length_is_named():
    with pytest.raises(InputError, match="same length"):
        TVW([weights(1.0, 2.0)], lam=1, projection=torch.sum).step()


@pytest.mark.parametrize(("option", "ours"), [("lr", "max_lr"), ("weight_decay", "lam")])
def test_another_optimizers_option_is_answered_with_ours(option, ours):
    with pytest.raises(InputError, match=f"takes no {option}.* Set {ours}"):
        TVW([weights(1.0)], **{option: 0.1})


def test_a_constant_schedule_changes_nothing_and_any_other_is_refused():
    first, second, third = weights(1.0), weights(1.0), weights(1.0)
    plain, scheduled, halving = (TVW([each], lam=1) for each in (first, second, third))
    scheduler = torch.optim.lr_scheduler.LambdaLR(scheduled, lambda _: 1)
    for _ in range(3):
        plain.step(lambda: first.cos().backward())
        scheduled.step(lambda: second.cos().backward())
        scheduler.step()
    assert first.item() == second.item()
    assert scheduled.state_dict() == plain.state_dict()
    scheduler = torch.optim.lr_scheduler.LambdaLR(halving, lambda step: 0.5**step)
    with pytest.raises(InputError, match="constant"):
        halving.step()


def test_an_option_that_a_saved_one_replaces_is_named():
    saved, optimizer = TVW([weights(1.0)], 1, max_lr=0.1), TVW([weights(1.0)], 1, max_lr=0.2)
    with pytest.warns(match=r"given max_lr=0\.2, but goes on with the saved max_lr=0\.1"):
        optimizer.load_state_dict(saved.state_dict())
    assert optimizer.param_groups[0]["lr"] == 0.1


@pytest.mark.parametrize(
    ("loss", "options", "scale", "warnings"),
    [
        ("hinge", {"lam": 1e-4}, 1, 1),
        ("logistic", {"lam": 1e-5}, 1, 1),
        ("hinge", {"lam": 1e-4, "max_lr": 0.1}, 1, 0),
        ("hinge", {"lam": 1e-4, "projection": L2Ball(1000)}, 1, 0),
        ("hinge", {"lam": 0.1}, 1, 0),
        ("squared", {"lam": 10}, 1000, 0),
    ],
)
def test_steps_that_are_far_too_long_draw_one_warning(loss, options, scale, warnings, recwarn):
    streams = Streams(1, steps=200, loss=loss)
    streams.targets = streams.targets * scale
    model, _ = streams.model()
    optimizer = TVW(model.parameters(), **options)
    streams.train(model, optimizer, TimeWeightedAverage(model), streams.batches(0))
    assert ["Set max_lr" in str(each.message) for each in recwarn] == [True] * warnings


@pytest.mark.parametrize("lazy_steps", [1, 4])
@pytest.mark.parametrize("ceiling", [{}, {"max_lr": 0.1, "max_lr_hold": 2}])
def test_the_step_size_stops_falling_at_the_horizon(ceiling, lazy_steps):
    optimizer = TVW([w := weights(1.0)], lam=0.5, horizon=6, lazy_steps=lazy_steps, **ceiling)
    for _ in range(12):
        optimizer.step()
    t = np.minimum(np.arange(1, 13), 6)
    rates = 0.1 * np.minimum(1, np.sqrt(2 / t)) if ceiling else 4 / (t + 1)
    assert optimizer.param_groups[0]["lr"] == pytest.approx(rates[-1])
    assert w.item() == pytest.approx(np.prod(1 - 0.5 * rates))


def test_with_a_horizon_the_trained_model_follows_a_truth_that_changes():
    def distance(horizon):
        torch.manual_seed(0)
        model, truth = torch.nn.Linear(10, 1), torch.linspace(-1, 1, 10)
        optimizer = TVW(model.parameters(), lam=1e-3, max_lr=0.05, horizon=horizon)
        average = TimeWeightedAverage(model, horizon=horizon)
        for step, x in enumerate(torch.randn(900, 4, 10)):
            optimizer.zero_grad()
            (model(x)[:, 0] - x @ (truth if step < 600 else -truth)).square().mean().backward()
            optimizer.step()
            average.update()
        with average.applied():
            return (model.weight + truth).square().sum().item()

    assert distance(horizon=100) < 0.01 < 3 < distance(horizon=None)

import math

import numpy as np
import pytest
import torch
from torch import nn

from torch_tvw import DivergenceError, InputError, TimeWeightedAverage


def scalar(value, dtype=torch.float64):
    model = nn.Linear(1, 1, bias=False, dtype=dtype)
    nn.init.constant_(model.weight, value)
    return model


def visit(model, average, values):
    for value in values:
        nn.init.constant_(model.weight, value)
        average.update()


def value_of(average):
    return average.state_dict()["averages"]["weight"].item()


def test_iterate_t_has_weight_t_and_the_first_counts():
    model = scalar(7)
    average = TimeWeightedAverage(model)
    visit(model, average, [1, -2, 5])
    assert value_of(average) == pytest.approx((7 + 2 * 1 - 3 * 2 + 4 * 5) / 10)


def test_the_average_of_bfloat16_weights_keeps_moving():
    model = scalar(1, torch.bfloat16)
    average = TimeWeightedAverage(model)
    visit(model, average, [1] * 999 + [2] * 1000)
    assert value_of(average) == pytest.approx(2 - (1000 * 1001) / (2000 * 2001), rel=1e-4)


def test_the_iterate_comes_back_exactly_after_an_exception():
    model = scalar(0)
    average = TimeWeightedAverage(model)
    visit(model, average, [math.pi])
    with pytest.raises(InputError, match="inside applied"), average.applied():
        average.update()
    assert model.weight.item() == math.pi
    assert average.state_dict()["step"] == 1


def test_applying_the_average_between_forward_and_backward_is_harmless():
    model = scalar(3)
    with torch.inference_mode():
        average = TimeWeightedAverage(model)
    visit(model, average, [2])
    loss = model.weight.square().sum()
    with torch.inference_mode(), average.applied():
        assert model.weight.item() == pytest.approx(7 / 3)
    loss.backward()
    assert model.weight.grad.item() == 4


def test_a_saved_state_is_a_copy_and_goes_on_where_it_was():
    model = scalar(1)
    unbroken = TimeWeightedAverage(model)
    visit(model, unbroken, [2, 3])
    state = unbroken.state_dict()
    visit(model, unbroken, [4])
    resumed = TimeWeightedAverage(model)
    resumed.load_state_dict(state)
    resumed.update()
    assert value_of(resumed) == value_of(unbroken)
    with pytest.raises(InputError, match="lacks its step count"):
        resumed.load_state_dict({"averages": state["averages"]})
    with pytest.raises(InputError, match="no such parameter"):
        TimeWeightedAverage(nn.Linear(2, 1)).load_state_dict(state)


def test_tied_weights_count_once_and_frozen_ones_join_when_unfrozen():
    model = nn.Sequential(scalar(1), scalar(1), scalar(1).requires_grad_(False))
    model[1].weight = model[0].weight
    average = TimeWeightedAverage(model)
    average.update()
    assert list(average.state_dict()["averages"]) == ["0.weight"]
    visit(model[2].requires_grad_(), average, [1, 6])
    assert average.state_dict()["averages"]["2.weight"].item() == pytest.approx(3)


def test_an_average_that_is_not_finite_is_never_applied():
    model = scalar(1)
    average = TimeWeightedAverage(model)
    visit(model, average, [math.inf])
    with pytest.raises(DivergenceError), average.applied():
        pass


def test_an_average_that_was_never_updated_does_not_hand_back_the_first_weights():
    model = torch.nn.Linear(1, 1, bias=False)
    average = TimeWeightedAverage(model)
    torch.nn.init.constant_(model.weight, 3.0)
    with pytest.warns(match=r"update\(\) was never called"), average.applied():
        assert model.weight.item() == 3


def test_reading_counts_an_unfinished_window_and_leaves_no_trace():
    average = TimeWeightedAverage(model := scalar(1.0), every=3)
    visit(model, average, [9.0, 9.0, 2.0, 9.0, 4.0])
    expected = (1 * 1 + (2 + 3 + 4) * 2 + (5 + 6) * 4) / 21
    with average.applied(), average.applied():
        assert model.weight.item() == pytest.approx(expected)
        state = average.state_dict()
    resumed = TimeWeightedAverage(other := scalar(-7.0), every=3)
    resumed.load_state_dict(state)
    assert resumed.state_dict()["averages"]["weight"].item() == pytest.approx(expected)
    for pair in ((model, average), (other, resumed)):
        visit(*pair, [5.0])
        assert pair[1].state_dict()["averages"]["weight"].item() == pytest.approx((19 + 90) / 28)


@pytest.mark.parametrize("every", [1, 3])
def test_a_horizon_stops_the_t_of_the_update_and_is_saved(every):
    values, expected = np.repeat([2.0, -1.0, 5.0, 3.0], 3), 7.0
    for step, value in enumerate(values, start=1):
        t = min(step, 5)
        expected = t / (t + 2) * expected + 2 / (t + 2) * value
    average = TimeWeightedAverage(model := scalar(7), every=every, horizon=5)
    visit(model, average, values[:7])
    resumed = TimeWeightedAverage(model, every=every)
    resumed.load_state_dict(average.state_dict())
    visit(model, resumed, values[7:])
    assert value_of(resumed) == pytest.approx(expected)
    with pytest.raises(InputError, match="horizon must be"):
        TimeWeightedAverage(model, horizon=0)

"""`lazy_steps` and `every` on one rank."""

from collections import Counter

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from torch_tvw import TVW, DivergenceError, InputError, L2Ball, TimeWeightedAverage


@pytest.mark.parametrize("options", [{}, {"max_lr": 0.3, "max_lr_hold": 4}, {"penalize": False}])
def test_for_the_same_gradients_a_window_ends_where_eager_steps_do(options):
    torch.manual_seed(0)
    eager, lazy, late = (torch.ones(3, dtype=torch.float64, requires_grad=True) for _ in range(3))
    optimizer = TVW([{"params": [eager]}, {"params": [lazy], "lazy_steps": 5}], 0.5, **options)
    for step in range(1, 21):
        if step == 8:  # A group that joins inside a window has a shorter first one.
            late.data.copy_(eager)
            optimizer.add_param_group({"params": [late], "lazy_steps": 5})
        eager.grad = lazy.grad = late.grad = torch.randn_like(eager) if step % 3 else None
        optimizer.step()
        if step % 5 == 0:
            for each in (lazy, late) if step > 8 else (lazy,):
                assert_close(each, eager, rtol=0, atol=1e-13)


def test_an_eager_state_is_as_it_was_released_and_a_lazy_one_finishes_its_window():
    weights = torch.ones(1, requires_grad=True)
    state = TVW([weights], 1.0).state_dict()
    assert (state["format"], "lazy_steps" in state["param_groups"][0]) == (1, False)
    optimizer = TVW([weights], 1.0, max_lr=0.1, lazy_steps=4)
    optimizer.step()
    optimizer.param_groups[0]["lazy_steps"] = 1
    resumed = TVW([weights], 1.0)
    resumed.load_state_dict(optimizer.state_dict())
    for _ in range(5):
        resumed.step()
    assert weights.item() == pytest.approx(0.9**6)


class Passes(TorchDispatchMode):
    """Counts the operators that are given a dense tensor of `size` entries and no sparse one."""

    def __init__(self, size):
        super().__init__()
        self.size, self.counts = size, Counter()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        tensors = [t for t in torch.utils._pytree.tree_leaves(args) if torch.is_tensor(t)]
        if any(t.numel() >= self.size for t in tensors) and not any(t.is_sparse for t in tensors):
            self.counts[operator.overloadpacket.__name__] += 1
        return operator(*args, **kwargs or {})


def test_the_steps_inside_a_window_touch_only_their_rows():
    torch.manual_seed(0)
    model = nn.EmbeddingBag(5000, 3, sparse=True)
    optimizer = TVW(model.parameters(), 0.1, max_lr=0.1, projection=L2Ball(0.1), lazy_steps=50)
    average, dense_steps = TimeWeightedAverage(model, every=50), []
    for step in range(1, 101):
        optimizer.zero_grad()
        model(torch.randint(5000, (2, 4))).sum().backward()
        with Passes(15000) as passes:
            optimizer.step()
            average.update()
        dense_steps += [step] * bool(passes.counts)
    assert dense_steps == [1, 50, 51, 100]
    assert model.weight.norm().item() == pytest.approx(0.1, rel=1e-4)


@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf])
def test_divergence_is_found_at_the_end_of_a_window(value):
    weights = torch.zeros(20_000, requires_grad=True)
    optimizer = TVW([weights], 1.0, max_lr=0.1, lazy_steps=10)
    for _ in range(39):
        optimizer.step()
    weights.data[12_345] = value
    with pytest.raises(DivergenceError, match="by step 40"):
        optimizer.step()


@pytest.mark.parametrize("count", [0, 2.5, None])
def test_a_window_is_a_whole_number_of_steps(count):
    with pytest.raises(InputError, match="lazy_steps"):
        TVW(nn.Linear(1, 1).parameters(), 1.0, lazy_steps=count)
    with pytest.raises(InputError, match="every"):
        TimeWeightedAverage(nn.Linear(1, 1), every=count)

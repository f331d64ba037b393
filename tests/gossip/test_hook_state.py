"""Saving and resuming in plain PyTorch, and the mistakes that are caught on the way."""

import io
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.nn.parallel import DistributedDataParallel

from tests.streams import Streams, average_matrix, matrix, refusal
from torch_tvw import GossipHook, InputError, TimeWeightedAverage, Topology

STORED = Path(__file__).with_name("states_format_1.pt")
STREAMS, GRAPH, BREAK = Streams(3), Topology.star(3), 10
DRIFT = {"gossip_every": 3, "correct_drift": True}
OPTIONS = [{}, DRIFT, DRIFT | {"mode": "consensus"}, DRIFT | {"on_peer_loss": "continue"}]
PARTS = ("model", "optimizer", "hook", "average")
KEPT = []  # A hook that is collected waits a moment for its neighbours to leave too.


class Run:
    """One rank's pieces. Those named in `early` are loaded before the hook is registered."""

    def __init__(self, rank, state=None, early=(), late=PARTS, graph=GRAPH, **options):
        KEPT.append(self)
        self.model, self.optimizer = STREAMS.model(seed=rank)
        self.hook, self.batches = GossipHook(graph, **options), STREAMS.batches(rank)
        self._load(state, early)
        self.hook.register(self.optimizer)
        self.average = TimeWeightedAverage(self.model)
        self._load(state, [part for part in late if part not in early])

    def _load(self, state, parts):
        for part in parts if state else ():
            getattr(self, part).load_state_dict(state[part])

    def train(self, start, stop=None):
        STREAMS.train(self.model, self.optimizer, self.average, self.batches[start:stop])
        if stop is None:
            self.hook.remove()
        return np.stack([matrix(self.model), average_matrix(self.average)])

    def saved(self):
        torch.save({part: getattr(self, part).state_dict() for part in PARTS}, file := io.BytesIO())
        return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def resume(rank):
    runs = []
    for options in OPTIONS:
        unbroken = Run(rank, **options)
        unbroken.train(0, BREAK)
        state = unbroken.saved()
        ends = [unbroken.train(BREAK)]
        for early in ((), ("model", "optimizer"), ("model", "optimizer", "hook")):
            ends.append(Run(rank, state, early, **options).train(BREAK))
        runs.append(ends)
    return runs


def register_again(rank):
    run = Run(rank, **DRIFT)
    run.train(0, BREAK)
    run.hook.remove()
    run.hook.register(run.optimizer)
    return run.train(BREAK)


def resume_stored(rank):
    return Run(rank, torch.load(STORED, weights_only=True)[rank], **DRIFT).train(BREAK)


def make_mistakes(rank):
    first = Run(rank, **DRIFT)
    first.train(0, BREAK)
    state = first.saved()

    def attempt(state=state, **options):
        return refusal(lambda: Run(rank, state, **DRIFT | options).train(BREAK))

    def wrap_first():
        model, optimizer = STREAMS.model()
        wrapper = DistributedDataParallel(model)
        GossipHook(GRAPH).register(optimizer)
        return wrapper

    def wrap_later():
        run = Run(rank)
        run.model = DistributedDataParallel(run.model)
        run.optimizer.step()

    anothers = state | {"hook": state["hook"] | {"rank": (rank + 1) % 3}}
    return {
        "on another graph": attempt(graph=Topology.ring(3)),
        "with drift correction on, and now it is off": attempt(correct_drift=False),
        "was given the state of rank": attempt(anothers),
        "step count is 0, but the hook's is 10": attempt(late=("model", "hook")),
        "step count is 10, but the hook's is 0": attempt(late=("model", "optimizer")),
        "wrapped in DistributedDataParallel": refusal(wrap_first),
        "Train the bare model": refusal(wrap_later),
    }


def load_model_too_early(rank):
    first = Run(rank)
    first.train(0, BREAK)
    run = Run(rank, first.saved(), early=["model"])
    return refusal(run.train, BREAK) if rank else None


def everything(rank):
    scenarios = resume, register_again, resume_stored, make_mistakes, load_model_too_early
    return {each.__name__: each(rank) for each in scenarios}


@pytest.fixture(scope="module")
def results(ranks):
    return ranks.run(3, everything)


def assert_ends_as_the_paper(ends):
    paper = STREAMS.paper(GRAPH.matrix, w1=matrix(STREAMS.model()[0]), **DRIFT)
    assert_allclose(ends, np.stack([paper.iterates, paper.averages], axis=1), rtol=0, atol=1e-10)


def test_a_resumed_run_equals_the_unbroken_one_in_any_order_of_loading(results):
    for unbroken, *resumed in (ends for each in results for ends in each["resume"]):
        assert all(np.array_equal(each, unbroken) for each in resumed)


def test_a_drift_term_kept_per_link_is_the_same_term(results):
    assert_ends_as_the_paper([each["resume"][-1][0] for each in results])


def test_a_removed_hook_goes_on_when_it_is_registered_again(results):
    assert_ends_as_the_paper([each["register_again"] for each in results])


def test_states_of_format_1_still_resume(results):
    assert_ends_as_the_paper([each["resume_stored"] for each in results])


def test_each_mistake_is_refused_with_its_reason(results):
    for reason, message in (item for each in results for item in each["make_mistakes"].items()):
        assert message.startswith("InputError")
        assert reason in message


def test_restored_weights_are_not_silently_replaced_by_rank_zeros(results):
    assert all("after register()" in each["load_model_too_early"] for each in results[1:])


def test_another_world_size_is_refused():
    with pytest.raises(InputError, match="world size of 3, and now it is 4"):
        GossipHook(Topology.ring(4)).load_state_dict(GossipHook(Topology.ring(3)).state_dict())


def test_a_hook_is_registered_once_and_an_optimizer_takes_one():
    (_, optimizer), (_, other) = STREAMS.model(), STREAMS.model()
    hook = GossipHook(Topology.ring(1)).register(optimizer)
    for again, target in ((hook, optimizer), (hook, other), (GossipHook(GRAPH), optimizer)):
        with pytest.raises(InputError, match="already registered"):
            again.register(target)
    hook.remove()
    optimizer.step()
    assert hook.state_dict()["step"] == 0
    assert GossipHook(Topology.ring(1)).register(optimizer).state_dict()["step"] == 1

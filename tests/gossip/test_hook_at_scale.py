"""Changing graphs, int8 messages, lazy steps and `every` on real ranks, against NumPy."""

import io
from contextlib import nullcontext
from itertools import islice, product
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist
from numpy.testing import assert_allclose

from tests.gpu.machine import no_host_sync
from tests.paper import ball
from tests.simulation import simulate
from tests.streams import Streams, average_matrix, matrix, refusal
from torch_tvw import TVW, GossipHook, InputError, L2Ball, TimeWeightedAverage, Topology
from torch_tvw._support.choices import MODES

STORED = Path(__file__).with_name("states_format_2.pt")
NODES, FEATURES, STEPS, BREAK = 3, 260, 26, 11  # Two blocks, and both counts inside a window.
LAM, RADIUS, CEILING = 0.5, 0.6, {"max_lr": 0.3, "max_lr_hold": 4}
ONE_WAY = 0.6 * np.eye(NODES) + 0.4 * np.roll(np.eye(NODES), 1, axis=1)
GRAPHS = {
    "star": Topology.star(NODES),
    "one-peer": Topology.one_peer(NODES),
    "directed": Topology.from_matrices([ONE_WAY, np.eye(NODES), Topology.one_peer(3).matrices[0]]),
}
INT8, DRIFT = {"compression": "int8"}, {"correct_drift": True}
LAZY = {"lazy_steps": 3, "every": 3, "gossip_every": 3}
EVERYTHING = INT8 | DRIFT | LAZY
CASES = [
    (graph, options | {"mode": mode})
    for (graph, options), mode in product(
        [
            *product(GRAPHS, [INT8]),
            *product(["one-peer", "directed"], [{}]),
            *product(["star", "one-peer"], [EVERYTHING, EVERYTHING | {"on_peer_loss": "continue"}]),
            ("one-peer", DRIFT | {"on_peer_loss": "continue"}),
            ("star", DRIFT | {"lazy_steps": 2, "gossip_every": 4, "every": 5}),
            ("one-peer", EVERYTHING | {"sparse": True}),
        ],
        MODES,
    )
]
RESUMED = [case for case in CASES if EVERYTHING.items() <= case[1].items()]
RANDOM = np.random.RandomState(0)
INPUTS = RANDOM.normal(size=(STEPS, NODES, FEATURES)) / 16
INPUTS[..., 3:] *= RANDOM.uniform(size=(STEPS, NODES, FEATURES - 3)) < 0.4
TARGETS = RANDOM.normal(size=(STEPS, NODES)) + np.arange(NODES)


class Run:
    def __init__(self, rank, graph, options, device="cpu", state=None):
        options = dict(options)
        self.model = torch.nn.Linear(FEATURES, 1, dtype=torch.float64).to(device)
        for parameter in self.model.parameters():
            torch.nn.init.constant_(parameter, 0.01)
        self.sparse = options.pop("sparse", False)
        lazy_steps, every = options.pop("lazy_steps", 1), options.pop("every", 1)
        self.optimizer = TVW(
            self.model.parameters(),
            LAM,
            projection=L2Ball(RADIUS),
            lazy_steps=lazy_steps,
            **CEILING,
        )
        self.hook = GossipHook(GRAPHS[graph], **options).register(self.optimizer)
        self.average = TimeWeightedAverage(self.model, every=every)
        self.parts = {k: vars(self)[k] for k in ("average", "hook", "model", "optimizer")}
        for name, part in self.parts.items() if state else ():
            part.load_state_dict(state[name])
        rows = (torch.tensor(each[:, rank]).to(device) for each in (INPUTS, TARGETS))
        self.rows = list(zip(*rows, strict=True))

    def train(self, start=0, stop=None):
        for inputs, target in self.rows[start:stop]:
            self.optimizer.zero_grad()
            (self.model(inputs) - target).square().sum().backward()
            if self.sparse:  # With each entry in two halves, as an embedding repeats a row.
                half = (self.model.weight.grad / 2).to_sparse()
                twice = half.indices().repeat(1, 2), half.values().repeat(2), half.shape
                self.model.weight.grad = torch.sparse_coo_tensor(*twice, check_invariants=True)
            self.optimizer.step()
            self.average.update()
        return self

    def end(self):
        self.hook.remove()
        return np.concatenate([matrix(self.model), average_matrix(self.average)])

    def saved(self):
        torch.save({k: part.state_dict() for k, part in self.parts.items()}, file := io.BytesIO())
        return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def simulated(graph, options):
    def gradient(t, w):
        u = np.column_stack([INPUTS[t - 1], np.ones(NODES)])
        dense = 2 * ((w * u).sum(axis=1) - TARGETS[t - 1])[:, None] * u
        return np.ma.array(dense, mask=u == 0) if sparse else dense

    sparse = "sparse" in options
    options = {k: v for k, v in options.items() if k not in ("on_peer_loss", "sparse")} | CEILING
    start, matrices = np.full(FEATURES + 1, 0.01), GRAPHS[graph].matrices
    steps = simulate(gradient, start, matrices, LAM, project=ball(RADIUS), **options)
    return next(islice(steps, STEPS - 1, None))


def assert_simulated(ends, case):
    last = simulated(*case)
    expected = np.stack([last.iterates, last.averages], axis=1)
    assert_allclose(ends, expected, rtol=0, atol=1e-10, err_msg=str(case))


def train_every_case(rank):
    runs = (Run(rank, *case).train() for case in CASES)
    return [(run.end(), run.hook.bytes_sent) for run in runs]


def resume(rank):
    pairs = []
    for case in RESUMED:
        unbroken = Run(rank, *case).train(0, BREAK)
        state = unbroken.saved()
        pairs.append(
            (unbroken.train(BREAK).end(), Run(rank, *case, state=state).train(BREAK).end())
        )
    return pairs


def resume_stored(rank):
    state = torch.load(STORED, weights_only=True)[rank]
    return Run(rank, *RESUMED[-1], state=state).train(BREAK).end()


def only_gossip(rank):
    """Return the weights after each round, from starts of very different sizes and types."""
    histories = []
    for graph, dtype in product(GRAPHS.values(), (torch.float64, torch.bfloat16)):
        weights = torch.zeros(700, dtype=dtype, requires_grad=True)
        optimizer = torch.optim.SGD([weights], lr=1.0)
        hook = GossipHook(graph, **INT8).register(optimizer)
        torch.manual_seed(rank)
        weights.data[:600] = torch.randn(600) * torch.logspace(-6, 1, 600)
        history = [weights.clone()]
        for _ in range(90):
            optimizer.step()
            history.append(weights.clone())
        hook.remove()
        histories.append(torch.stack(history).detach().double().numpy())
    return histories


def disagree(rank):
    return [
        refusal(Run, rank, "star", {"compression": "int8" if rank else None}),
        refusal(Run, rank, "star", {"lazy_steps": 2 if rank else 1, "gossip_every": 2}),
    ]


def everything(rank):
    scenarios = train_every_case, resume, resume_stored, only_gossip, disagree
    return {each.__name__: each(rank) for each in scenarios}


@pytest.fixture(scope="module")
def results(ranks):
    by_rank = ranks.run(NODES, everything)
    return {name: [each[name] for each in by_rank] for name in by_rank[0]}


@pytest.mark.parametrize("mode", MODES)
def test_without_its_options_the_simulation_is_the_paper(mode):
    streams, H = Streams(4), Topology.star(4).matrix
    options = {"mode": mode, "gossip_every": 3, **DRIFT}

    def gradient(t, w):
        u = np.column_stack([streams.inputs[t - 1], np.ones(4)])
        return 2 * ((w * u).sum(axis=1, keepdims=True) - streams.targets[t - 1]) * u

    steps = simulate(gradient, np.zeros(4), [H], 0.5, project=ball(streams.radius), **options)
    last = next(islice(steps, streams.steps - 1, None))
    assert_allclose(last.averages, streams.paper(H, **options).averages[:, 0], rtol=0, atol=1e-12)


def test_every_rank_follows_the_simulation(results):
    for case, *by_rank in zip(CASES, *results["train_every_case"], strict=True):
        assert_simulated([end for end, _ in by_rank], case)


def test_a_round_reaches_its_partners_alone_and_int8_sends_a_byte_a_weight(results):
    for case, *by_rank in zip(CASES, *results["train_every_case"], strict=True):
        payload = FEATURES + 1 + 2 * 2 if "compression" in case[1] else 8 * (FEATURES + 1)
        assert sum(sent for _, sent in by_rank) == simulated(*case).messages * (16 + payload)


def test_a_run_resumes_bit_for_bit_inside_a_window_and_a_cycle(results):
    assert all(np.array_equal(*pair) for pairs in results["resume"] for pair in pairs)


def test_states_of_format_2_still_resume(results):
    assert_simulated(results["resume_stored"], RESUMED[-1])


def test_compression_keeps_the_mean_and_its_error_dies_away(results):
    histories = np.array(results["only_gossip"]).transpose(1, 2, 0, 3)
    for wide, narrow in zip(histories[::2], histories[1::2], strict=True):
        mean = wide[0].mean(axis=0)
        assert np.abs(wide.mean(axis=1) - mean).max() < 1e-13
        assert np.abs(wide[-1] - mean).max() < 1e-8
        assert np.abs(narrow[-1] - mean).max() < 0.02 * np.abs(mean).max()


def test_ranks_must_agree_on_the_options(results):
    for compression, lazy_steps in results["disagree"]:
        assert "compression" in compression
        assert "lazy_steps" in lazy_steps


def train_on_gpus(rank):
    ends, gloo = [], dist.new_group(backend="gloo")
    for mode, group in zip((*MODES, MODES[0]), (None, None, gloo), strict=True):
        run = Run(rank, "one-peer", EVERYTHING | {"mode": mode, "group": group}, "cuda")
        with nullcontext() if group else no_host_sync():
            run.train()
        ends.append(run.end())
    return ends


def test_on_gpus_it_is_the_same_and_nccl_never_makes_the_host_wait(ranks):
    by_case = zip(*ranks.run(NODES, train_on_gpus, gpus=NODES), strict=True)
    for mode, ends in zip((*MODES, MODES[0]), by_case, strict=True):
        assert_simulated(ends, ("one-peer", EVERYTHING | {"mode": mode}))


def test_bad_options_are_refused():
    with pytest.raises(InputError, match="int8"):
        GossipHook(Topology.ring(1), compression="fp16")
    with pytest.raises(InputError, match="symmetric"):
        GossipHook(GRAPHS["directed"], correct_drift=True)
    optimizer = TVW([torch.zeros(1, requires_grad=True)], LAM, lazy_steps=4)
    with pytest.raises(InputError, match="a multiple of 4"):
        GossipHook(Topology.ring(1), gossip_every=6).register(optimizer)

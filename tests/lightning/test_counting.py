"""One optimizer step is one t, one round and one update of the average."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from tests.lightning.kit import launch, own_average
from tests.paper import algorithm_1, ball
from tests.streams import Streams
from torch_tvw import Topology

STREAMS, H = Streams(3, steps=12, loss="logistic"), Topology.star(3).matrix


def fit(kit, rank, model=None, batches=None, **options):
    """Return the node's average, and the counts of Lightning, optimizer, hook and average."""
    trainer = kit.trainer(
        kit.tvw.NetworkMonitor(), strategy=kit.tvw.GossipStrategy("star"), **options
    )
    trainer.fit(model or kit.model(STREAMS), iter(batches or STREAMS.batches(rank)))
    counts = {
        trainer.global_step,
        trainer.optimizers[0].param_groups[0].get("step", trainer.global_step),
        trainer.strategy.bytes_sent // message_bytes(trainer, rank),
        trainer.callbacks[0].state_dict()["step"],
    }
    return own_average(trainer), counts


def message_bytes(trainer, rank):
    weights = sum(each.nbytes for each in trainer.lightning_module.parameters())
    return (16 + weights) * len(Topology.star(3).neighbors(rank))


def singles(rank):
    return [(inputs.float(), targets) for inputs, targets in STREAMS.batches(rank)]


def manual_step(self, batch, batch_idx):
    optimizer = self.optimizers()
    optimizer.zero_grad()
    self.manual_backward(type(self).__base__.training_step(self, batch, batch_idx))
    optimizer.step()


def scaled(kit, rank, **methods):
    """Train under a GradScaler, with an overflow on rank 1 alone, at its fifth step."""

    def overflow(self):
        if (rank, self.global_step) == (1, 4):
            self.linear.weight.grad[0, 0] = torch.inf

    scaler = torch.amp.GradScaler("cpu", init_scale=8)
    plugin = kit.pl.plugins.MixedPrecision("16-mixed", "cpu", scaler)
    model = kit.model(STREAMS, on_after_backward=overflow, **methods)
    options = {"plugins": [plugin], "precision": None, "gradient_clip_val": 100}
    return (*fit(kit, rank, model, singles(rank), **options), scaler.get_scale())


def every_way(kit, rank, _):
    manual = kit.model(STREAMS, training_step=manual_step)
    manual.automatic_optimization = False
    each_twice = [batch for batch in STREAMS.batches(rank) for _ in range(2)]
    adam = {"configure_optimizers": lambda self: torch.optim.Adam(self.parameters())}
    mixed = {"precision": "bf16-mixed", "gradient_clip_val": 100}
    return {
        "accumulation": fit(kit, rank, batches=each_twice, accumulate_grad_batches=2),
        "manual": fit(kit, rank, manual),
        "clipping": fit(kit, rank, gradient_clip_val=1e-3),
        "bf16-mixed": fit(kit, rank, batches=singles(rank), **mixed),
        "bf16-true": fit(kit, rank, precision="bf16-true"),
        "overflow": scaled(kit, rank),
        "overflow with Adam": scaled(kit, rank, **adam),
    }


@pytest.fixture(scope="module")
def results(ranks, package, tmp_path_factory):
    by_rank = launch(ranks, 3, package, tmp_path_factory.mktemp("counting"), [every_way])
    by_rank = by_rank["every_way"]
    return {name: list(zip(*(each[name] for each in by_rank), strict=True)) for name in by_rank[0]}


def test_all_counts_agree_on_every_rank(results):
    assert {name: each[1] for name, each in results.items()} == dict.fromkeys(results, ({12},) * 3)


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [("accumulation", 1e-10), ("manual", 1e-10), ("bf16-mixed", 1e-2), ("bf16-true", 1e-2)],
)
def test_the_averages_are_the_papers(results, name, tolerance):
    assert_allclose(results[name][0], STREAMS.paper(H).averages, rtol=0, atol=tolerance)


def test_the_gradient_is_clipped_before_the_step(results):
    # So near zero, every gradient is far longer than the limit, and points along −d·u.
    U = np.concatenate([STREAMS.inputs, np.ones((12, 3, 1))], axis=2)
    U *= 1e-3 / np.linalg.norm(U, axis=2, keepdims=True)
    paper = algorithm_1(U, STREAMS.wanted, H, STREAMS.lam, loss="hinge", project=ball(0.6))
    assert_allclose(results["clipping"][0], paper.averages, rtol=0, atol=1e-8)


def test_a_rank_that_overflows_drops_its_gradient_but_counts_and_gossips(results):
    averages, _, scales = results["overflow"]
    kept = np.ones((12, 3))
    kept[4, 1] = 0
    assert scales == (8, 4, 8)
    assert_allclose(averages, STREAMS.paper(H, weights=kept).averages, rtol=0, atol=1e-3)
    assert not np.allclose(averages, STREAMS.paper(H).averages, rtol=0, atol=3e-3)

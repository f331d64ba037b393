"""Whatever the loader, `Polishing` counts each row once, or warns that it may not have."""

import warnings

import pytest
import torch
import torch.distributed as dist
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
    get_worker_info,
)

from tests.lightning.kit import Kit
from tests.lightning.problems import Rows
from tests.linear.polish.problems import draw
from tests.streams import matrix
from torch_tvw import polish

ROWS, TOL = 61, 1e-8  # Neither the ranks nor the batches share these evenly.
EXACT = draw(0, "logistic", rows=ROWS)
DATA = TensorDataset(torch.tensor(EXACT.X), torch.tensor(EXACT.y))


class Shuffle:
    """A user's own sampler, of indices that are tensors."""

    def __init__(self, indices=range(ROWS), count=None):
        self.indices, self.count = torch.tensor(indices), count or len(indices)

    def __iter__(self):
        return iter(self.indices[torch.randperm(len(self.indices))[: self.count]])

    def __len__(self):
        return self.count


class HalfAnEpoch(DistributedSampler):
    """It takes the same rows until its epoch is set, and then others."""

    def __iter__(self):
        return iter([*super().__iter__()][: len(self)])

    def __len__(self):
        return self.num_samples // 2


class Buckets:
    """A user's own batch sampler, which keeps the classes apart."""

    def __init__(self, sampler, batch_size, drop_last):
        self.sampler, self.batch_size, self.drop_last = sampler, batch_size, drop_last

    def __iter__(self):
        ordered = sorted(self.sampler, key=lambda index: EXACT.y[index])
        return iter(BatchSampler(ordered, self.batch_size, self.drop_last))

    def __len__(self):
        return len(BatchSampler(self.sampler, self.batch_size, self.drop_last))


class Stream(IterableDataset):
    """Every `step`th row, which the workers split among them."""

    def __init__(self, first=0, step=1):
        self.indices = range(first, ROWS, step)

    def __iter__(self):
        worker = get_worker_info()
        own = self.indices[worker.id :: worker.num_workers] if worker else self.indices
        return (DATA[index] for index in own)


def rows(**options):
    return DataLoader(DATA, **{"batch_size": 8} | options)


def fit(kit, loader, **options):
    """Return the true gap on all rows, the proven one, and any warnings about the loader."""
    module = kit.tvw.LinearModel(6, loss="logistic", lam=EXACT.lam, max_lr=0.1)
    trainer = kit.trainer(kit.tvw.Polishing(TOL), **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trainer.fit(module, loader)
    notes = [text for each in caught if (text := str(each.message)).startswith("The training load")]
    return EXACT.gap(matrix(module.linear)), trainer.callback_metrics["network/gap"].item(), notes


def exact_fits(rank, package):
    kit, size = Kit(package), dist.get_world_size()
    torch.manual_seed(rank)
    workers = {"num_workers": 2, "multiprocessing_context": "fork", "drop_last": True}
    dealt_by_lightning = {
        "a shuffled subset": rows(sampler=SubsetRandomSampler(range(ROWS))),
        "weights, no replacement": rows(sampler=WeightedRandomSampler(range(1, 62), ROWS, False)),
        "a user's sampler": rows(sampler=Shuffle(), drop_last=True),
        "persistent workers": rows(shuffle=True, persistent_workers=True, **workers),
        "a user's batch sampler": DataLoader(DATA, batch_sampler=Buckets(range(ROWS), 8, True)),
        "batches of indices": rows(
            sampler=BatchSampler(RandomSampler(DATA), 8, True), batch_size=None
        ),
    }
    dealt_by_hand = {
        "unequal seeds": rows(sampler=DistributedSampler(DATA, seed=rank, drop_last=True)),
        "a user's shards": rows(sampler=Shuffle(range(rank, ROWS, size)), drop_last=True),
        "all rows on all ranks": rows(sampler=RandomSampler(DATA, num_samples=20)),
        "a stream": DataLoader(Stream(rank, size), 8, drop_last=True),
        "a stream's workers": DataLoader(Stream(rank, size), 6, **workers),
    }
    return {
        name: fit(kit, loader, use_distributed_sampler=name in dealt_by_lightning)
        for name, loader in (dealt_by_lightning | dealt_by_hand).items()
    }


def test_the_proof_is_of_all_rows_under_any_sampler_without_replacement(ranks, package):
    for results in ranks.run(2, exact_fits, package):
        for name, (true_gap, proven_gap, notes) in results.items():
            assert true_gap <= proven_gap <= TOL, name
            assert not notes, name


def doubtful_fits(rank):
    kit, dealing = Kit("pytorch_lightning"), {"use_distributed_sampler": True}
    torch.manual_seed(rank)
    own = TensorDataset(*DATA[rank::2])
    fits = {
        "with replacement": (rows(sampler=WeightedRandomSampler([1.0] * ROWS, ROWS)), dealing),
        "leaves out some rows": (rows(sampler=Shuffle(count=32)), dealing),
        "some rows in each epoch": (rows(sampler=HalfAnEpoch(DATA)), dealing),
        "other rows on each rank": (DataLoader(own, 8), dealing),
        "to several ranks": (rows(sampler=Shuffle(range(20 * rank, 41 + 20 * rank))), {}),
        "beyond the Trainer's limit": (DataLoader(Stream(rank, 2), 8), {"limit_train_batches": 2}),
        "where it last stopped": (Rows([*DataLoader(own, 8)]), {"max_steps": 2}),
    }
    return {cause: fit(kit, loader, **options) for cause, (loader, options) in fits.items()}


def test_rows_that_are_in_doubt_draw_a_warning_with_the_cause(ranks):
    for results in ranks.run(2, doubtful_fits):
        for cause, (true_gap, proven_gap, notes) in results.items():
            assert true_gap > proven_gap, cause
            assert [cause in note for note in notes] == [True], cause


def polish_after_a_forked_fit(_, strategy):
    kit = Kit("pytorch_lightning")
    module = kit.tvw.LinearModel(6, loss="logistic", lam=EXACT.lam, max_lr=0.1)
    kit.trainer(strategy=strategy, devices=2, averaging=False).fit(module, rows())
    options = {"loss": "logistic", "lam": EXACT.lam, "penalize_bias": True}
    with pytest.warns(UserWarning, match="2 forked or spawned ranks.*polish runs alone"):
        polish(module.linear, EXACT.X, EXACT.y, **options)
    warnings.simplefilter("error")
    polish(torch.nn.Linear(6, 1), EXACT.X, EXACT.y, **options)


@pytest.mark.parametrize("strategy", ["gossip_fork", "ddp_fork"])
def test_polish_warns_when_the_ranks_that_fitted_its_layer_have_ended(ranks, strategy):
    ranks.run(1, polish_after_a_forked_fit, strategy, init=None)

"""Ranks with unequal data: the shortest count where lengths are known, and otherwise an error."""

import warnings

import pytest
from numpy.testing import assert_allclose
from torch.utils.data import DataLoader

from tests.lightning.kit import Kit, launch, own_average
from tests.streams import Streams, refusal
from torch_tvw import InputError, PeerLostError, Topology

STREAMS = Streams(3)


def sized(batches):
    return DataLoader(batches, batch_size=None)


def unequal_lengths(kit, rank, _):
    averages, validations = [], []
    probe = kit.callback(
        on_train_epoch_end=lambda trainer, _: averages.append(own_average(trainer)),
        on_validation_end=lambda trainer, _: validations.append(trainer.global_step),
    )
    batches = STREAMS.batches(rank) + STREAMS.batches(rank)[: [7, 0, 30][rank]]
    options = {"max_epochs": 2, "val_check_interval": 0.5, "num_sanity_val_steps": 0}
    trainer = kit.trainer(probe, reload_dataloaders_every_n_epochs=1, **options)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        trainer.fit(kit.model(STREAMS), sized(batches), sized(batches[: rank + 1]))
    ours = [str(each.message) for each in said if "shortest" in str(each.message)]
    return averages[0], validations, ours


def unusable_loaders(kit, rank, _):
    batches = STREAMS.batches(rank)
    loaders = (
        sized(batches[: 0 if rank == 2 else 5]),
        iter(batches) if rank == 1 else sized(batches),
    )
    return [refusal(kit.trainer().fit, kit.model(STREAMS), each) for each in loaders]


def streams_cut_by_a_limit(kit, rank, _):
    batches = STREAMS.batches(rank)
    trainers = kit.trainer(max_steps=6), kit.trainer(limit_train_batches=6)
    for trainer in trainers:
        trainer.fit(kit.model(STREAMS), iter(batches[: 6 + rank]), sized(batches[:1]))
    return [trainer.global_step for trainer in trainers]


@pytest.fixture(scope="module")
def results(ranks, package, tmp_path_factory):
    scenarios = [unequal_lengths, unusable_loaders, streams_cut_by_a_limit]
    return launch(ranks, 3, package, tmp_path_factory.mktemp("batches"), scenarios, limit=40)


def test_every_rank_runs_the_shortest_count_and_one_warning_says_so(results):
    averages, validations, said = zip(*results["unequal_lengths"], strict=True)
    assert_allclose(averages, STREAMS.paper(Topology.ring(3).matrix).averages, atol=1e-10)
    assert validations == ([12, 24, 36, 48],) * 3
    (warning,) = (each for own in said for each in own)
    assert "from 24 (rank 1) to 48 batches" in warning


def test_an_empty_rank_is_named_on_every_rank(results):
    for empty, unsized in results["unusable_loaders"]:
        assert empty.startswith("InputError: Rank 2 has no training batches")
        assert unsized.startswith("InputError: The training data of rank 1 has no length")


def test_a_limit_makes_unequal_streams_equal(results):
    assert results["streams_cut_by_a_limit"] == [[6, 6]] * 3


class Stream:
    """A loader with no length, which starts again in each epoch."""

    def __init__(self, batches):
        self.batches = batches

    def __iter__(self):
        return iter(self.batches)


class Overstated(Stream):
    def __len__(self):
        return 24


def end_early(rank, package, how):
    warnings.simplefilter("ignore")
    kit, batches = Kit(package), STREAMS.batches(rank)
    length = {"empty": 0, "should_stop": 24, "one epoch": 24}.get(how, 5) if rank == 1 else 24
    loader = (Overstated if how == "overstated" else iter)(batches[:length])
    if how == "one epoch" and rank != 1:
        loader = Stream(batches)

    def stop(trainer, _):
        trainer.should_stop = (how, rank, trainer.global_step) == ("should_stop", 1, 5)

    # With rare rounds, the others get as far as the monitor's collective.
    strategy = kit.tvw.GossipStrategy(gossip_every=20 if how == "collective" else 1)
    callbacks = kit.callback(on_train_batch_end=stop), kit.tvw.NetworkMonitor(log_every_n_steps=8)
    trainer = kit.trainer(*callbacks, strategy=strategy, max_epochs=2)
    trainer.fit(kit.model(STREAMS), loader, sized(batches[:1]))


@pytest.mark.parametrize(
    "how", ["stream", "empty", "overstated", "should_stop", "collective", "one epoch"]
)
def test_a_rank_that_ends_early_is_named_and_nothing_hangs(ranks, package, how):
    first, early, last = ranks.outcomes(3, end_early, package, how, limit=50)
    assert isinstance(early, InputError)
    assert "Rank 1 ran out of batches" in str(early)
    for other in (first, last):
        assert isinstance(other, PeerLostError)
        assert "Rank 1 ran out of batches" in str(other)

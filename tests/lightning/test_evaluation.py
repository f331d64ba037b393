"""Which weights are validated, tested and predicted with, and what a second fit starts from."""

import numpy as np
import pytest
import torch
import torch.distributed as dist
from numpy.testing import assert_allclose
from torch.utils.data import DataLoader

from tests.lightning.kit import launch, own_average
from tests.lightning.problems import HALF, loader, paper, problem, trainer_with
from tests.streams import matrix, refusal

NODES = 3
VALIDATED = {
    ("auto", None): "own",
    ("auto", "val_loss"): "mean",
    ("own", "val_loss"): "own",
    ("mean", None): "mean",
}


def evaluate(kit, rank, _):
    seen = []
    hooks = ("on_validation_start", "on_validation_batch_start", "on_test_batch_start")
    probe = kit.callback(**dict.fromkeys(hooks, lambda _, module: seen.append(matrix(module))))
    (iterate_probe, iterates), model = kit.iterates(), kit.model(problem())
    trainer = trainer_with(kit, probe, iterate_probe, val_check_interval=HALF)
    trainer.fit(model, loader(rank), loader(rank, 0, 1))
    during, seen[:] = list(seen), []
    trainer.validate(model, loader(rank, 0, 1), verbose=False)
    trainer.test(model, loader(rank, 0, 1), verbose=False)
    (scores,) = trainer.predict(model, iter([torch.eye(3)]))
    return during, iterates[-1], seen, scores.numpy()


def fail_in_validation(kit, rank, _):
    (probe, iterates), model = (
        kit.iterates(),
        kit.model(problem(), validation_step=lambda *_: 1 / 0),
    )
    trainer = trainer_with(kit, probe, num_sanity_val_steps=0)
    error = refusal(trainer.fit, model, loader(rank), loader(rank, 0, 1))
    return error, np.array_equal(matrix(model), iterates[-1])


def fit_twice(kit, rank, _):
    ends = []
    for averaging in (True, False) if dist.is_initialized() else (True,):
        (probe, iterates), model = kit.iterates(), kit.model(problem())
        trainer = trainer_with(kit, probe, averaging=averaging)
        trainer.fit(model, loader(rank, 0, HALF))
        trainer.test(model, loader(rank, 0, 1), verbose=False)
        trainer.fit_loop.max_epochs = 2
        trainer.fit(model, loader(rank, HALF))
        ends.append((iterates[-1], own_average(trainer) if averaging else None))
    return ends


def fit_another_module(kit, rank, _):
    trainer = trainer_with(kit)
    trainer.fit(kit.model(problem()), loader(rank, 0, HALF))
    trainer.fit_loop.max_epochs = 2
    trainer.fit(kit.model(problem()), loader(rank))
    return own_average(trainer)


def fit_with_batch_norm(kit, rank, _):
    torch.manual_seed(rank)
    model = kit.model(problem(), forward=lambda self, x: self.linear(self.norm(x) + self.frozen))
    model.norm, model.frozen = torch.nn.BatchNorm1d(3), torch.nn.Parameter(torch.randn(3), False)
    own, frozen = [], model.frozen.tolist()
    probe = kit.callback(on_train_batch_end=lambda _, m: own.append(m.norm.running_mean.tolist()))
    batches = [(torch.randn(4, 3) + rank, torch.randn(4)) for _ in range(3)]
    trainer_with(kit, probe).fit(model, iter(batches))
    return own[-1], model.norm.running_mean.tolist(), frozen, model.frozen.tolist()


def validate_each_way(kit, rank, folder):
    """Return the weights that each setting validates, and the last iterate."""

    def run(validate, monitor):
        seen, (probe, iterates) = [], kit.iterates()
        trainer = trainer_with(
            kit,
            kit.tvw.TimeWeightedAveraging(validate=validate),
            kit.pl.callbacks.ModelCheckpoint(folder / validate, monitor=monitor),
            kit.callback(on_validation_batch_start=lambda _, module: seen.append(matrix(module))),
            probe,
            averaging=False,
            val_check_interval=HALF,
        )
        trainer.fit(kit.model(problem()), loader(rank), loader(rank, 0, 1))
        return seen[-1], iterates[-1]

    return [run(*setting) for setting in VALIDATED]


def score_checkpoints(kit, rank, folder):
    """Return the score that each file was kept for, and the one that it gets when it is loaded."""

    def build():
        model = kit.model(problem(), forward=lambda self, x: self.linear(self.norm(x)))
        model.norm = torch.nn.BatchNorm1d(3, affine=False)
        return model.double()

    torch.manual_seed(rank)
    rows = DataLoader([(torch.randn(4, 3) + rank, torch.randn(4) - rank) for _ in range(3)], None)
    saver = kit.pl.callbacks.ModelCheckpoint(folder, monitor="val_loss", save_top_k=2)
    trainer_with(kit, saver, max_epochs=2).fit(build(), rows, rows)
    return [
        (float(score), trainer_with(kit).validate(build(), rows, path, False)[0]["val_loss"])
        for path, score in saver.best_k_models.items()
    ]


SCENARIOS = [
    validate_each_way,
    score_checkpoints,
    evaluate,
    fail_in_validation,
    fit_twice,
    fit_another_module,
    fit_with_batch_norm,
]


@pytest.fixture(scope="module", params=[1, NODES], ids=["one device", "gossip"])
def results(request, ranks, package, tmp_path_factory):
    nodes, folder = request.param, tmp_path_factory.mktemp("evaluation")
    return launch(ranks, nodes, package, folder, SCENARIOS, init=nodes > 1) | {"nodes": nodes}


def test_each_rank_validates_with_its_own_average_and_training_is_undisturbed(results):
    nodes = results["nodes"]
    for rank, (during, iterate, _, _) in enumerate(results["evaluate"]):
        averages = [paper(nodes, steps).averages[rank] for steps in (HALF, 2 * HALF)]
        expected = np.repeat([np.zeros((1, 4)), *averages], 2, axis=0)
        assert_allclose(during, expected, rtol=0, atol=1e-10)
        assert_allclose(iterate, paper(nodes).iterates[rank], rtol=0, atol=1e-10)


def test_the_trained_model_is_validated_on_request_or_for_a_monitored_score(results):
    whole, at_last_validation = paper(results["nodes"]), paper(results["nodes"], 2 * HALF).averages
    for rank, runs in enumerate(results["validate_each_way"]):
        weights = {"own": at_last_validation[rank], "mean": at_last_validation.mean(axis=0)}
        expected = [(weights[each], whole.iterates[rank]) for each in VALIDATED.values()]
        assert_allclose(runs, expected, rtol=0, atol=1e-10)


def test_a_checkpoints_score_is_that_of_its_weights_and_statistics(results):
    for scores in results["score_checkpoints"]:
        assert len(scores) == 2
        assert_allclose(*zip(*scores, strict=True), rtol=1e-10)


def test_afterwards_validate_test_and_predict_use_the_trained_model(results):
    trained = paper(results["nodes"]).averages.mean(axis=0)
    for _, _, afterwards, scores in results["evaluate"]:
        assert_allclose(afterwards, [trained] * 3, rtol=0, atol=1e-10)
        assert_allclose(scores[:, 0], trained[0, :3] + trained[0, 3])


def test_the_iterate_comes_back_exactly_after_an_exception(results):
    for error, came_back in results["fail_in_validation"]:
        assert "ZeroDivisionError" in error
        assert came_back


def test_a_second_fit_goes_on_from_every_nodes_state(results):
    whole = paper(results["nodes"])
    for rank, ends in enumerate(results["fit_twice"]):
        assert_allclose(ends[0][1], whole.averages[rank], rtol=0, atol=1e-10)
        for iterate, _ in ends:
            assert_allclose(iterate, whole.iterates[rank], rtol=0, atol=1e-10)


def test_another_module_starts_afresh(results):
    assert_allclose(results["fit_another_module"], paper(results["nodes"]).averages, atol=1e-10)


def test_the_trained_model_has_the_mean_statistics_and_rank_zeros_frozen_weights(results):
    own, trained, frozen_before, frozen = zip(*results["fit_with_batch_norm"], strict=True)
    assert_allclose(trained, [np.mean(own, axis=0)] * len(own))
    assert all(each == frozen_before[0] for each in frozen)

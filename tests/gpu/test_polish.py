"""`torch_tvw.polish` on pretend GPUs, inside a group that has NCCL alone."""

import warnings

import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from tests.lightning.kit import Kit
from tests.linear.polish.problems import CASES, linear_for, model_of
from tests.linear.polish.weighted import expected_models, polish_unequal_shards
from tests.linear.targets import WEIGHTS, X, Y
from torch_tvw import InputError, polish
from torch_tvw.distributed.rendezvous import DEFAULT_TIMEOUT, Rendezvous
from torch_tvw.linear.polishing import polish_path


def polish_on_gpu(rank):
    results = []
    for exact, form in zip(CASES, ("to_dense", "to_sparse_csr", "to_sparse"), strict=True):
        linear, own = linear_for(exact).cuda(), slice(rank, None, 2)
        rows, y = (
            getattr(torch.tensor(exact.X[own]), form)().cuda(),
            torch.tensor(exact.y[own]).cuda(),
        )
        gap = polish(linear, rows, y, loss=exact.loss, lam=exact.lam, l1=exact.l1)
        results.append((linear.weight.device.index, gap, model_of(linear.cpu())))
    return results


def test_all_ranks_end_on_the_pooled_optimum(ranks):
    for exact, first, second in zip(CASES, *ranks.run(2, polish_on_gpu, gpus=2), strict=True):
        assert (first[0], second[0]) == (0, 1)
        assert exact.gap(first[2]) <= first[1] == second[1] <= 1e-3
        assert_array_equal(first[2], second[2])


def with_weights(rank):
    warnings.simplefilter("ignore")
    kit, models = Kit("pytorch_lightning"), polish_unequal_shards(rank, "cuda")

    def fit(target, *callbacks, **options):
        tensors = (torch.tensor(each[rank::2]) for each in (X, Y[target], WEIGHTS))
        rows = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(*tensors), 30)
        model = kit.tvw.LinearModel(3, 3, loss="logistic", lam=0.02, max_lr=0.1, **options)
        kit.trainer(*callbacks, accelerator="gpu").fit(model, rows, rows)
        return model_of(model.linear)

    def forbid_syncs_after_the_first_step(trainer, _):
        torch.cuda.set_sync_debug_mode("default" if trainer.is_last_batch else "error")

    watch = kit.callback(on_train_batch_end=forbid_syncs_after_the_first_step)
    polishing = kit.tvw.Polishing(1e-8, penalize_bias=False)
    trained = fit("classes", watch, polishing, class_weight="balanced")
    with pytest.raises(InputError, match="A row has several labels"):
        fit("labels")
    return [*models, trained]


def test_weights_and_the_new_losses_give_scikit_learns_models(ranks):
    expected = expected_models()
    for models in ranks.run(2, with_weights, gpus=2):
        for model, best in zip(models, [*expected, expected[1]], strict=True):
            assert_allclose(model, best, atol=1e-4)


def sweep_over_tokens(rank, device):
    generator = torch.Generator().manual_seed(rank)
    states = torch.randn(40, 5, 12, generator=generator, dtype=torch.float64)
    tags = (states[..., :3] + torch.randn(40, 5, 3, generator=generator)).argmax(dim=2)
    tags[:, -1] = -100
    states, tags = states.to(device), tags.to(device)
    linear = torch.nn.Linear(12, 3).double().to(device)
    options = {"loss": "logistic", "lam": [10, 0.1, 1e-4], "l1": 0, "tol": 1e-10, "max_iter": 200}
    lam, _ = polish_path(
        linear,
        lambda: (states[:8], tags[:8], None),
        lambda: (states[8:], tags[8:], None),
        options | {"penalize_bias": False},
        Rendezvous.of_group(None, DEFAULT_TIMEOUT),
    )
    return [lam, *model_of(linear.cpu()).flat]


def test_a_path_over_tokens_ends_as_on_the_cpu(ranks):
    on_gpus = ranks.run(2, sweep_over_tokens, "cuda", gpus=2)
    assert [lam for lam, *_ in on_gpus] == [0.1, 0.1]
    assert_allclose(on_gpus, ranks.run(2, sweep_over_tokens, "cpu"), atol=1e-4)

"""Features stay on a pretend GPU while they fit, and else go to the host."""

import warnings

import torch
from torch.utils.data import DataLoader, TensorDataset

from tests.lightning.kit import Kit
from tests.linear.polish.problems import draw
from tests.streams import matrix
from torch_tvw.lightning.offload import FeatureBlocks

EXACT, TOL = draw(0, "logistic", rows=64), 1e-8


def polish_on_unequal_gpus(rank):
    warnings.simplefilter("ignore")
    X, y = torch.tensor(EXACT.X[rank::2]), torch.tensor(EXACT.y[rank::2])
    free = (2 * X.nbytes, 2**30)[rank]  # Rank 0 runs short after its second batch.
    torch.cuda.mem_get_info = lambda *_: (free, 2**30)
    blocks = FeatureBlocks()
    for batch in X.split(8):
        blocks.append(batch.cuda())
    joined, kit = blocks.join(), Kit("pytorch_lightning")
    assert torch.equal(joined.cpu(), X)

    module = kit.tvw.LinearModel(6, loss="logistic", lam=EXACT.lam, max_lr=0.1)
    trainer = kit.trainer(kit.tvw.Polishing(TOL), accelerator="gpu")
    trainer.fit(module, DataLoader(TensorDataset(X, y), 8))
    return joined.is_cpu, matrix(module.linear), trainer.callback_metrics["network/gap"].item()


def test_a_rank_whose_gpu_is_full_polishes_on_the_host_beside_the_others(ranks):
    results = ranks.run(2, polish_on_unequal_gpus, gpus=2)
    assert [is_on_host for is_on_host, *_ in results] == [True, False]
    for _, model, gap in results:
        assert EXACT.gap(model) <= gap <= TOL

"""`LinearModel(max_lr="auto")` behind a frozen backbone, on pretend GPUs and on the CPU."""

import warnings

import torch
from numpy.testing import assert_allclose, assert_array_equal
from torch.utils.data import DataLoader, TensorDataset

from tests.lightning.kit import Kit
from tests.streams import matrix

STEPS = 35  # In an epoch: past the optimizer's first look at the weights.


def fits(rank, folder, accelerator):
    """Return the model and NCE of an unbroken run, and of one that is resumed."""
    warnings.simplefilter("ignore")
    kit = Kit("pytorch_lightning")

    class Probe(kit.tvw.LinearModel):
        def forward(self, inputs):
            return self.linear(self.backbone(inputs))

    def allow_syncs(mode):
        return lambda *_: accelerator == "gpu" and torch.cuda.set_sync_debug_mode(mode)

    def fit(checkpoint=None):
        torch.manual_seed(rank)
        model = Probe(20, 3, loss="logistic", lam=0.01, max_lr="auto").double()
        model.backbone = torch.nn.Linear(5, 20).requires_grad_(False).double()
        X = torch.randn(4 * STEPS, 5) + 1
        # In an epoch's first step, the monitor checks that it can reuse the features.
        watch = kit.callback(
            on_train_batch_end=allow_syncs("error"), on_train_epoch_end=allow_syncs("default")
        )
        monitor = kit.tvw.NetworkMonitor(log_every_n_steps=1000)
        saver = kit.pl.callbacks.ModelCheckpoint(folder / accelerator, "{epoch}", save_top_k=-1)
        trainer = kit.trainer(watch, monitor, saver, accelerator=accelerator, max_epochs=2)
        rows = DataLoader(TensorDataset(X, X[:, :3].argmax(dim=1)), batch_size=4, shuffle=True)
        trainer.fit(model, rows, ckpt_path=checkpoint)
        return [*matrix(model.linear).flat, monitor.state_dict()["error_sum"]]

    return fit(), fit(folder / accelerator / "epoch=0.ckpt")


def test_it_trains_as_on_the_cpu_and_resumes_with_no_host_sync_in_a_step(ranks, tmp_path):
    on_gpus = ranks.run(2, fits, tmp_path, "gpu", gpus=2)
    assert_allclose(on_gpus, ranks.run(2, fits, tmp_path, "cpu"), rtol=1e-6, atol=1e-9)
    for unbroken, resumed in on_gpus:
        assert_array_equal(resumed, unbroken)

"""Four processes train one SVM, each on its own rows, and prove it near the optimum."""

import torch
from pytorch_lightning import Trainer
from torch.utils.data import DataLoader, TensorDataset

import torch_tvw.lightning as tvw

torch.manual_seed(0)  # Every process must make the same rows.
X = torch.randn(2000, 20)
y = X[:, :3].sum(dim=1) + torch.randn(2000) > 0


def mistakes(model, batch):
    inputs, labels = batch
    return ((model(inputs)[:, 0] > 0) != labels).float()


trainer = Trainer(
    accelerator="cpu",
    devices=4,
    max_epochs=5,
    strategy=tvw.GossipStrategy("ring", start_method="fork"),  # For DDP. Forks start quickly.
    callbacks=[
        tvw.TimeWeightedAveraging(),
        tvw.NetworkMonitor(error=mistakes, log_every_n_steps=10),  # Curves for TensorBoard.
        tvw.Polishing(),
    ],
)
model = tvw.LinearModel(features=20, loss="hinge", lam=1e-3, max_lr="auto")
trainer.fit(model, DataLoader(TensorDataset(X, y), batch_size=8))
print(f"Proven gap: {trainer.callback_metrics['network/gap']:.1e}")

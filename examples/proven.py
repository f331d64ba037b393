"""Four processes train one SVM, each on its own rows, and prove that it is the optimum."""

import torch
from pytorch_lightning import Trainer
from torch.utils.data import DataLoader, TensorDataset

import torch_tvw.lightning as tvw

torch.manual_seed(0)  # Every process must make the same rows.
X = torch.randn(2000, 20)
y = X[:, :3].sum(dim=1) + torch.randn(2000) > 0
trainer = Trainer(
    accelerator="cpu",
    devices=4,
    max_epochs=5,
    strategy=tvw.GossipStrategy("ring", start_method="fork"),  # In place of DDP.
    callbacks=[
        tvw.TimeWeightedAveraging(),
        tvw.NetworkMonitor(log_every_n_steps=10),  # Curves for TensorBoard.
        tvw.Polishing(),
    ],
)
model = tvw.LinearModel(features=20, loss="hinge", lam=1e-3, max_lr=0.1)
trainer.fit(model, DataLoader(TensorDataset(X, y), batch_size=8))
print(f"Proven gap: {trainer.callback_metrics['network/gap']:.1e}")

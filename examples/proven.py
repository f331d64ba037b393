"""Four processes train one SVM, each on its own rows, and prove that it is the optimum."""

import torch
from pytorch_lightning import Trainer
from torch.utils.data import DataLoader, TensorDataset

from torch_tvw.lightning import GossipStrategy, LinearModel, Polishing, TimeWeightedAveraging

X = torch.randn(2000, 20)
y = X[:, :3].sum(dim=1) + torch.randn(2000) > 0
trainer = Trainer(
    accelerator="cpu",
    devices=4,
    max_epochs=1,
    strategy=GossipStrategy("ring", start_method="fork"),  # The paper: step, then gossip.
    callbacks=[TimeWeightedAveraging(), Polishing()],  # The paper's average, then our polish.
)
model = LinearModel(features=20, loss="hinge", lam=1e-3, max_lr=0.1)
trainer.fit(model, DataLoader(TensorDataset(X, y), batch_size=16))
print(f"Proven gap: {trainer.callback_metrics['network/gap']:.1e}")

"""Four processes on a ring train one SVM. Each sees only its own quarter of the rows."""

import logging
import warnings

import torch
from pytorch_lightning import Trainer, seed_everything
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.utilities import disable_possible_user_warnings
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from sklearn.svm import LinearSVC
from torch.utils.data import DataLoader, TensorDataset

from torch_tvw import suggest_settings
from torch_tvw.lightning import GossipStrategy, LinearModel, NetworkMonitor, TimeWeightedAveraging

# Hide Lightning's notes, its tips on loaders, and a deprecation inside it. Other warnings show.
for package in ("pytorch_lightning", "lightning_fabric"):
    logging.getLogger(package).setLevel(logging.WARNING)
disable_possible_user_warnings()
warnings.filterwarnings("ignore", ".*LeafSpec")

NODES, LOSS, LAM, BATCH = 4, "squared_hinge", 0.05, 7
seed_everything(0)
pixels, digits = load_digits(return_X_y=True)
X, X_test, y, y_test = train_test_split(pixels / 16, digits % 2, train_size=1400)  # Odd or even?
exact = LinearSVC(loss=LOSS, C=1 / (LAM * len(X))).fit(X, y)
optimum = torch.tensor([*exact.coef_[0], *exact.intercept_])


class Node(LinearModel):  # A LightningModule whose optimizer is TVW.
    def train_dataloader(self):
        own = slice(self.global_rank, None, NODES)
        rows = TensorDataset(torch.tensor(X[own]), torch.tensor(y[own]))
        return DataLoader(rows, batch_size=BATCH, shuffle=True)


settings = suggest_settings(X, y, loss=LOSS, lam=LAM, batch_size=BATCH)
model = Node(features=64, loss=LOSS, lam=LAM, **settings)
Trainer(
    accelerator="cpu",
    devices=NODES,
    strategy=GossipStrategy("ring", start_method="fork"),
    callbacks=[TimeWeightedAveraging(), NetworkMonitor(optimum, log_every_n_steps=10)],
    logger=TensorBoardLogger("runs", name="quickstart"),
    use_distributed_sampler=False,  # Each node has its own rows already.
    max_epochs=12,
    enable_progress_bar=False,
    enable_model_summary=False,
).fit(model)

odd = model(torch.tensor(X_test))[:, 0].detach().numpy() > 0
print(f"Held-out accuracy: {(odd == y_test).mean():.1%}")
print(f"Exact solver:      {exact.score(X_test, y_test):.1%}")
print("See the curves:    .venv/bin/tensorboard --logdir runs/quickstart")

"""Four processes on a ring train one SVM. Each sees only its own quarter of the rows."""

import torch
from pytorch_lightning import Trainer, seed_everything
from pytorch_lightning.loggers import TensorBoardLogger
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from torch.utils.data import DataLoader, TensorDataset

from torch_tvw import suggest_settings
from torch_tvw.lightning import GossipStrategy, LinearModel, NetworkMonitor, TimeWeightedAveraging

NODES, LAM, BATCH = 4, 0.05, 4
seed_everything(0, verbose=False)

X, X_test, y, y_test = train_test_split(*load_breast_cancer(return_X_y=True), train_size=400)
scaler = StandardScaler().fit(X)
X, X_test = scaler.transform(X), scaler.transform(X_test)
exact = LinearSVC(loss="hinge", C=1 / (LAM * len(X)), max_iter=100_000).fit(X, y)
optimum = torch.tensor([*exact.coef_[0], *exact.intercept_])

trainer = Trainer(
    accelerator="cpu",
    devices=NODES,
    strategy=GossipStrategy("ring"),
    callbacks=[TimeWeightedAveraging(), NetworkMonitor(optimum, log_every_n_steps=10)],
    logger=TensorBoardLogger("runs", name="quickstart"),
    max_epochs=30,
    use_distributed_sampler=False,  # Each node loads its own rows.
)
own = slice(trainer.global_rank, None, NODES)
rows = TensorDataset(torch.tensor(X[own]), torch.tensor(y[own]))
settings = suggest_settings(X, y, loss="hinge", lam=LAM, batch_size=BATCH)
model = LinearModel(X.shape[1], loss="hinge", lam=LAM, **settings)  # Its optimizer is TVW.
trainer.fit(model, DataLoader(rows, batch_size=BATCH, shuffle=True))

accuracy = ((model(torch.tensor(X_test))[:, 0] > 0).numpy() == y_test).mean()
trainer.print(
    f"Held-out accuracy: {accuracy:.1%} (exact solver: {exact.score(X_test, y_test):.1%})"
)
trainer.print("See NCE and MSD fall: tensorboard --logdir runs/quickstart")

"""What a user's program does with stored objects. Each release ran these to record its numbers."""

import pickle
from pathlib import Path

import numpy as np
import torch
from pytorch_lightning import Trainer

FOLDER = Path(__file__).parent
TASKS = {"hinge": 2, "logistic": 3, "squared": 0}  # The number of classes for each loss.


def load(path):
    return pickle.loads(path.read_bytes())


def made_up_rows(classes, seed=0):
    """Return 40 rows of 3 features, with class indices or, for 0 classes, amounts."""
    random = np.random.RandomState(seed)  # NumPy never changes this generator's stream.
    X = random.randint(-64, 65, size=(40, 3)) / 32
    scores = X @ [[1, -1, 0], [0.5, 1, -1], [0, 0, 0]] + random.randint(-16, 17, size=(40, 3)) / 16
    return X, scores[:, :classes].argmax(axis=1) if classes else scores[:, 0]


def continue_estimator(estimator, loss):
    """Return its scores of new rows, and its weights once it has learnt from them."""
    X, y = made_up_rows(TASKS[loss], seed=1)
    scores = estimator.predict(X[:5]) if loss == "squared" else estimator.decision_function(X[:5])
    estimator.partial_fit(X, y)
    return [*scores.ravel(), *estimator.coef_.ravel(), *np.ravel(estimator.intercept_)]


def train_module(rank, module, steps):
    """Train a Linear that holds its optimizer, average and hook. Return iterate and average."""
    X, y = map(torch.from_numpy, made_up_rows(0, seed=rank))
    module.hook.register(module.optimizer)
    for step in steps:
        module.optimizer.zero_grad()
        (module(X[step]) - y[step]).square().sum().backward()
        module.optimizer.step()
        module.average.update()
    module.hook.remove()
    iterate = weights_of(module)
    with module.average.applied():
        return iterate + weights_of(module)


def continue_module(rank, folder):
    return train_module(rank, load(folder / f"module-rank-{rank}.pickle"), range(7, 20))


def fit_lightning(module):
    """Fit a module that holds its callbacks, and maybe a strategy. Return what was logged."""
    rows = torch.utils.data.TensorDataset(*map(torch.from_numpy, made_up_rows(2)))
    strategy = getattr(module, "strategy", "auto")
    trainer = Trainer(
        accelerator="cpu",
        devices=1 if strategy == "auto" else 2,
        strategy=strategy,
        callbacks=list(module.callbacks),
        max_epochs=2,
        use_distributed_sampler=False,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    own = range(trainer.global_rank, len(rows), trainer.world_size)
    trainer.fit(module, torch.utils.data.DataLoader(rows, batch_size=4, sampler=own))
    return {name: value.item() for name, value in trainer.callback_metrics.items()}


def continue_lightning(_, path):
    module = load(path)
    return fit_lightning(module), weights_of(module)


def weights_of(module):
    return torch.nn.utils.parameters_to_vector(module.parameters()).tolist()

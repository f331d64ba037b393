"""A small learning problem with one stream of rows per node, for the plugin and for the paper."""

from dataclasses import dataclass, field

import numpy as np
import torch

from tests.paper import algorithm_1, ball
from torch_tvw import TVW, L2Ball
from torch_tvw.objective.losses import make_loss

FEATURES = 3


@dataclass
class Streams:
    """Each node's rows come from a model of its own, so that mixing matters."""

    nodes: int
    steps: int = 24
    loss: str = "squared"
    outputs: int = 1
    lam: float = 0.5
    radius: float = 0.6
    ceiling: dict = field(default_factory=dict)

    def __post_init__(self):
        random = np.random.default_rng(self.nodes)
        self.inputs = random.normal(size=(self.steps, self.nodes, FEATURES))
        truth = 1 + random.normal(size=(self.nodes, self.outputs, FEATURES))
        scores = np.einsum("ikf,tif->tik", truth, self.inputs)
        if self.loss == "squared":
            self.targets = self.wanted = scores
        elif self.outputs == 1:
            self.targets, self.wanted = (scores[..., 0] > 0).astype(int), np.sign(scores)
        else:
            self.targets = scores.argmax(axis=2)
            self.wanted = 2 * np.eye(self.outputs)[self.targets] - 1

    @property
    def options(self):
        return {"lam": self.lam, "projection": L2Ball(self.radius), **self.ceiling}

    def batches(self, node):
        """Return the node's rows as batches of one."""
        inputs, targets = (torch.tensor(each[:, node]) for each in (self.inputs, self.targets))
        return list(zip(inputs.split(1), targets.split(1), strict=True))

    def model(self, seed=0):
        torch.manual_seed(seed)
        model = torch.nn.Linear(FEATURES, self.outputs, dtype=torch.float64)
        return model, TVW(model.parameters(), **self.options)

    def train(self, model, optimizer, average, batches, closure=False):
        for inputs, targets in batches:

            def backward(inputs=inputs, targets=targets):
                optimizer.zero_grad()
                loss = make_loss(self.loss, self.outputs)
                loss.row_losses(model(inputs), targets).mean().backward()

            if closure:
                optimizer.step(backward)
            else:
                backward()
                optimizer.step()
            average.update()

    def paper(self, H, **options):
        with_ones = np.concatenate([self.inputs, np.ones((self.steps, self.nodes, 1))], axis=2)
        options = {"loss": self.loss, "project": ball(self.radius), **self.ceiling, **options}
        return algorithm_1(with_ones, self.wanted, np.asarray(H), self.lam, **options)


def matrix(weights):
    """Return a linear model, or its (weight, bias), as the paper has it: the bias comes last."""
    weight, bias = weights.parameters() if isinstance(weights, torch.nn.Module) else weights
    return torch.column_stack([weight, bias]).detach().double().cpu().numpy()


def average_matrix(average):
    """Return the same for a `TimeWeightedAverage` or the callback."""
    return matrix(average.state_dict()["averages"].values())


def refusal(function, *args, **kwargs):
    """Return the type and text of what `function` raises, for a rank to hand back."""
    try:
        function(*args, **kwargs)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return "nothing was raised"

"""A problem with steep directions and unequal shards, for the plugin and for NumPy."""

import base64
import io
from itertools import islice

import numpy as np
import torch

from tests.paper import ball, slope
from tests.simulation import simulate
from tests.streams import average_matrix, matrix
from torch_tvw import TVW, GossipHook, TimeWeightedAverage, Topology, suggest_settings
from torch_tvw.objective.losses import make_loss

NODES, FEATURES, CLASSES, BATCH, STEPS, LAM = 3, 24, 3, 4, 40, 0.05
GRAPHS = {"star": Topology.star(NODES), "one-peer": Topology.one_peer(NODES)}


def shard(node):
    """Return rows far from the origin, whose columns differ in scale, and their classes."""
    random = np.random.RandomState(node)
    classes = random.choice(CLASSES, 60 + 30 * node, p=np.roll([0.6, 0.2, 0.2], node))
    noise = random.normal(size=(len(classes), FEATURES)) + np.eye(FEATURES)[classes]
    return noise * np.geomspace(3, 0.3, FEATURES) + 1, classes


def batch(node, step):
    rows, classes = shard(node)
    chosen = np.arange(step * BATCH, (step + 1) * BATCH) % len(classes)
    return rows[chosen], classes[chosen]


def suggested(node, loss):
    return suggest_settings(*shard(node), loss=loss, lam=LAM, batch_size=BATCH, precondition=True)


def unpacked(preconditioner):
    """Return the directions and their scales."""
    numbers = np.frombuffer(base64.b64decode(preconditioner["directions"]), "<f4").astype(float)
    return numbers.reshape(-1, preconditioner["features"] + 1), np.array(preconditioner["scales"])


class Run:
    """One rank's model, optimizer, hook and average."""

    def __init__(self, node, loss, settings, graph, options, device="cpu"):
        options = dict(options)
        horizon, every = options.pop("horizon", None), options.pop("every", 1)
        self.model = torch.nn.Linear(FEATURES, CLASSES, dtype=torch.float64).to(device)
        for parameter in self.model.parameters():
            torch.nn.init.constant_(parameter, 0.01)
        self.optimizer = TVW(self.model.parameters(), LAM, horizon=horizon, **settings)
        self.hook = GossipHook(GRAPHS[graph], **options).register(self.optimizer)
        self.average = TimeWeightedAverage(self.model, every=every, horizon=horizon)
        self.parts = {k: vars(self)[k] for k in ("model", "optimizer", "hook", "average")}
        self.loss = make_loss(loss, CLASSES)
        self.batches = [[torch.tensor(x).to(device) for x in batch(node, t)] for t in range(STEPS)]

    def train(self, start=0, stop=None):
        for rows, classes in self.batches[start:stop]:
            self.optimizer.zero_grad()
            self.loss.row_losses(self.model(rows), classes).mean().backward()
            self.optimizer.step()
            self.average.update()
        return self

    def saved(self):
        torch.save({k: part.state_dict() for k, part in self.parts.items()}, file := io.BytesIO())
        return torch.load(io.BytesIO(file.getvalue()), weights_only=True)

    def load(self, state):
        for name, part in self.parts.items():
            part.load_state_dict(state[name])
        return self

    def end(self):
        self.hook.remove()
        return np.stack([matrix(self.model).ravel(), average_matrix(self.average).ravel()])


def simulated(loss, settings, graph, options):
    """Return each node's last iterate and average, as `Run.end` does."""

    def gradient(t, w):
        gradients = np.zeros((NODES, CLASSES, FEATURES + 1))
        for node, weights in enumerate(w.reshape(gradients.shape)):
            for row, label in zip(*batch(node, t - 1), strict=True):
                u, d = np.append(row, 1), 2 * np.eye(CLASSES)[label] - 1
                gradients[node] += np.outer(slope(loss, weights @ u, d), u) / BATCH
        return gradients.reshape(w.shape)

    steps = simulate(
        gradient,
        np.full(CLASSES * (FEATURES + 1), 0.01),
        GRAPHS[graph].matrices,
        LAM,
        project=ball(settings["projection"].radius),
        max_lr=settings["max_lr"],
        max_lr_hold=settings["max_lr_hold"],
        preconditioner=unpacked(settings["preconditioner"]),
        **options,
    )
    last = next(islice(steps, STEPS - 1, None))
    return np.stack([last.iterates, last.averages], axis=1)

"""Problems that several files of tests train on, on one device or on a star of all ranks."""

import torch
import torch.distributed as dist
from torch.utils.data import DataLoader

from tests.streams import Streams, matrix
from torch_tvw import Topology

HALF = 10  # The step at which a run is split.
DRIFT = {"gossip_every": 3, "correct_drift": True}


class Rows:
    """A loader that can resume in the middle of an epoch."""

    def __init__(self, batches):
        self.batches, self.done = batches, 0

    def __len__(self):
        return len(self.batches)

    def __iter__(self):
        self.done %= len(self)
        while self.done < len(self):
            self.done += 1
            yield self.batches[self.done - 1]

    def state_dict(self):
        return {"done": self.done}

    def load_state_dict(self, state):
        self.done = state["done"]


def problem():
    return Streams(dist.get_world_size() if dist.is_initialized() else 1)


def paper(nodes, steps=None):
    streams = Streams(nodes)
    if steps:
        streams.inputs, streams.wanted = streams.inputs[:steps], streams.wanted[:steps]
        streams.steps = steps
    return streams.paper(Topology.star(nodes).matrix, **DRIFT)


def loader(rank, start=0, stop=None):
    return DataLoader(problem().batches(rank)[start:stop], batch_size=None)


def trainer_with(kit, *callbacks, **options):
    if dist.is_initialized():
        options["strategy"] = kit.tvw.GossipStrategy("star", **DRIFT)
    return kit.trainer(*callbacks, **options)


def saved(path):
    """Return the linear model in a checkpoint."""
    state = torch.load(path, weights_only=True)["state_dict"]
    return matrix([state["linear.weight"], state["linear.bias"]])

"""A rank's random state, in a form that `torch.load(weights_only=True)` accepts."""

import random
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch


def random_state(trainer: Any) -> dict[str, Any]:
    """Return the state of Python's, NumPy's and torch's generators, and of the loaders' own."""
    kind, keys, *rest = np.random.get_state()
    device = trainer.strategy.root_device
    return {
        "python": random.getstate(),
        "numpy": (kind, torch.from_numpy(np.asarray(keys, dtype=np.int64)), *rest),
        "torch": torch.get_rng_state(),
        "cuda": torch.cuda.get_rng_state(device) if device.type == "cuda" else None,
        "loaders": [generator.get_state() for generator in _loader_generators(trainer)],
    }


def set_random_state(trainer: Any, state: Mapping[str, Any]) -> None:
    """Restore what `random_state` returned."""
    kind, keys, *rest = state["numpy"]
    device = trainer.strategy.root_device
    random.setstate(state["python"])
    np.random.set_state((kind, keys.numpy().astype(np.uint32), *rest))
    torch.set_rng_state(state["torch"])
    if device.type == "cuda" and state["cuda"] is not None:
        torch.cuda.set_rng_state(state["cuda"], device)
    for generator, saved in zip(_loader_generators(trainer), state["loaders"], strict=False):
        generator.set_state(saved)


def _loader_generators(trainer: Any) -> list[torch.Generator]:
    combined = trainer.fit_loop._combined_loader
    loaders = [] if combined is None else combined.flattened
    owners = loaders + [getattr(loader, "sampler", None) for loader in loaders]
    generators = [getattr(owner, "generator", None) for owner in owners]
    return [each for each in generators if isinstance(each, torch.Generator)]

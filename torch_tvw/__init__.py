"""Decentralized SGD: each node descends, gossips with its neighbours, and keeps a weighted average.

Names load on first use, because torch takes seconds to import and much here works without it.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .averaging import TimeWeightedAverage
    from .errors import DivergenceError, InputError, PeerLostError
    from .gossip.hook import GossipHook
    from .linear.estimators import TVWClassifier, TVWRegressor
    from .linear.model_file import load_model
    from .linear.polishing import polish
    from .linear.suggest import suggest_settings
    from .optimizer import TVW
    from .projections import Box, L1Ball, L2Ball, Simplex
    from .topology.graph import Topology

__version__ = "0.2.0"

__all__ = [
    "TVW",
    "Box",
    "DivergenceError",
    "GossipHook",
    "InputError",
    "L1Ball",
    "L2Ball",
    "PeerLostError",
    "Simplex",
    "TVWClassifier",
    "TVWRegressor",
    "TimeWeightedAverage",
    "Topology",
    "load_model",
    "polish",
    "suggest_settings",
]

_MODULES = {
    "averaging": ["TimeWeightedAverage"],
    "errors": ["DivergenceError", "InputError", "PeerLostError"],
    "gossip.hook": ["GossipHook"],
    "linear.estimators": ["TVWClassifier", "TVWRegressor"],
    "linear.model_file": ["load_model"],
    "linear.polishing": ["polish"],
    "linear.suggest": ["suggest_settings"],
    "optimizer": ["TVW"],
    "projections": ["Box", "L1Ball", "L2Ball", "Simplex"],
    "topology": ["Topology"],
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

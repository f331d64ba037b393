"""What an estimator keeps for `partial_fit`: built-in types and arrays, so that pickles last."""

from typing import Any

from .._support.payloads import Arrays
from ..errors import InputError
from ..solvers.moments import Moments
from ..solvers.plan import History

FORMAT = 1


def pack(history: History, arrays: Arrays) -> dict[str, Any]:
    """Return the history and the engine's `arrays` in plain form."""
    return {
        "format": FORMAT,
        **vars(history),
        "moments": history.moments.to_array(),
        "arrays": arrays,
    }


def unpack(state: dict[str, Any]) -> tuple[History, Arrays]:
    """Undo `pack`."""
    if state["format"] > FORMAT:
        raise InputError("This estimator was saved by a later torch-tvw. Upgrade torch-tvw.")
    moments = Moments.from_array(state["moments"])
    history = History(state["steps"], state["total_weight"], state["target_mean"], moments)
    return history, state["arrays"]

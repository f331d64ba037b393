"""What the `state_dict` of the optimizer, the hook and the average have in common."""

from collections.abc import Mapping
from typing import Any

from ..errors import InputError


def require_format(state: Mapping[str, Any], owner: str, newest: int) -> None:
    """Refuse a state that `owner` did not write, or that a later release wrote."""
    version = state.get("format")
    if not isinstance(version, int):
        raise InputError(
            f"This state has no format version, so it is not a whole state of {owner}. "
            f"Restore everything that {owner} saved."
        )
    if version > newest:
        raise InputError(
            f"This state of {owner} has format {version}, and this release reads up to {newest}. "
            "Upgrade torch-tvw."
        )


def saved_step(state: Mapping[str, Any], owner: str) -> int:
    """Return the number of steps taken when `state` was saved."""
    step = state.get("step")
    if not isinstance(step, int) or step < 0:
        raise InputError(
            f"The state given to {owner} lacks its step count. Counting from 1 again would erase "
            f"what was learnt. Restore all that {owner}.state_dict() returned, or start afresh "
            "from the weights with max_lr set."
        )
    return step

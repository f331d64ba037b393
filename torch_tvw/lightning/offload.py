"""Keeping a rank's features on its GPU while they fit, and on the host if they don't."""

import torch
from torch import Tensor

# Joining the blocks takes as much memory again, and the backbone and the polish need some too.
_MAX_SHARE = 1 / 3


class FeatureBlocks:
    """Collects each batch's features. Once a GPU runs short, they move to the host one by one."""

    def __init__(self) -> None:
        self._blocks: list[Tensor] = []
        self._room: float | None = None  # The bytes that the device may still take.

    def append(self, features: Tensor) -> None:
        """Keep a batch's features, shaped (rows, features)."""
        if self._room is None:
            self._room = _MAX_SHARE * _free_bytes(features.device)
        had_room, self._room = self._room >= 0, self._room - _bytes(features)
        if had_room and self._room < 0:
            for index, block in enumerate(self._blocks):
                self._blocks[index] = block.cpu()
        # A view, such as a sequence's first token, would keep all that it is a view of.
        self._blocks.append(features.cpu().clone() if self._room < 0 else features.clone())

    def join(self) -> Tensor:
        """Return all rows as one tensor, and let go of the blocks."""
        blocks, self._blocks = self._blocks, []
        return torch.cat(blocks)


def _free_bytes(device: torch.device) -> float:
    """Return a GPU's free memory, with what torch has cached. Other devices share the host's."""
    if device.type != "cuda":
        return float("inf")
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def _bytes(features: Tensor) -> int:
    if features.is_sparse:
        return features._values().nbytes + features._indices().nbytes
    return features.nbytes

"""Refusing work that cannot fit in memory, before the memory is taken."""

import os
from contextlib import suppress
from pathlib import Path

from ..errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_bytes() -> int:
    """Return the memory of this machine, or of its container if that is less."""
    sizes = [1 << 62]
    with suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes)


def require_memory(nbytes: int, what: str, cure: str) -> None:
    """Refuse `what` if its `nbytes` would leave the machine too little to work with."""
    memory = memory_bytes()
    if nbytes > 0.8 * memory:
        raise InputError(
            f"{what} would take {nbytes / 2**30:,.1f} GiB of memory, "
            f"and this machine has {memory / 2**30:,.1f} GiB. {cure}"
        )

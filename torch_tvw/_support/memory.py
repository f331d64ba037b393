"""How much memory there is, and refusing work that cannot fit before the memory is taken."""

import ctypes
import math
import os
import re
from contextlib import suppress
from pathlib import Path

from ..errors import InputError

USABLE = 0.8  # The share of the memory that work may take.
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


def release_freed() -> None:
    """Return to the system what glibc keeps of freed memory, which after threads is much."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)


def parse_size(name: str, text: str) -> int:
    """Return the bytes in a size such as 300M or 1.5GiB. The units are powers of 1,024."""
    found = re.fullmatch(r"\s*(\d{1,20}\.?\d*|\.\d+)\s*(?:([KMGT])I?B?|B)\s*", text.upper(), re.A)
    found = found or re.fullmatch(r"(\d{7,20})()", text, re.A)  # A small number has lost its unit.
    if not found or not float(found[1]):
        raise InputError(
            f"{name} must be a size above 0 with its unit, such as 300M or 8G, not {text}."
        )
    return math.ceil(float(found[1]) * 1024 ** " KMGT".index(found[2] or " "))


def require_memory(nbytes: int, what: str, cure: str) -> None:
    """Refuse `what` if its `nbytes` would leave the machine too little to work with."""
    memory = memory_bytes()
    if nbytes > USABLE * memory:
        raise InputError(
            f"{what} would take {nbytes / 2**30:,.1f} GiB of memory, "
            f"and this machine has {memory / 2**30:,.1f} GiB. {cure}"
        )

"""From the names that a user gave to names that any file system takes."""

import re
from collections.abc import Sequence
from itertools import count

_MOST_BYTES = 100


def file_names(names: Sequence[str]) -> dict[str, str]:
    """Return a plain name for each, such that all differ even where case is ignored."""
    found: dict[str, str] = {}
    for name in names:
        short = name.encode()[:_MOST_BYTES].decode(errors="ignore")
        stem = re.sub(r"[^\w-]+", "-", short).strip("-") or "unnamed"
        taken = {each.casefold() for each in found.values()}
        candidates = (f"{stem}-{number}" if number > 1 else stem for number in count(1))
        found[name] = next(each for each in candidates if each.casefold() not in taken)
    return found

"""Progress bars for the library's long calls."""

from typing import Any

from tqdm import tqdm

DELAY = 1.0  # Seconds. Work that is over sooner shows nothing.


def progress_bar(title: str, is_shown: bool, total: int | None = None, **options: Any) -> tqdm:
    """Return a bar that shows on a terminal only, and is erased when it closes."""
    disable = None if is_shown else True
    return tqdm(desc=title, total=total, disable=disable, delay=DELAY, leave=False, **options)

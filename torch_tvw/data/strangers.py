"""What rows held that their model never saw: categories, or the indices of sparse features."""

import threading
from collections import Counter, defaultdict

from .cells import listed
from .table import Header

_MOST_NAMES = 10_000


class Strangers:
    """Counts them, on any thread."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._names: dict[int, set[str]] = defaultdict(set)
        self._rows: Counter[int] = Counter()
        self._values = 0

    def note_categories(self, position: int, counts: Counter[str]) -> None:
        """Take in the rows of each unknown value in a column."""
        with self._lock:
            self._rows[position] += counts.total()
            if len(self._names[position]) < _MOST_NAMES:
                self._names[position].update(counts)

    def note_indices(self, values: int) -> None:
        """Take in values whose index the model lacks."""
        with self._lock:
            self._values += values

    def of_categories(self, source: str, header: Header) -> list[str]:
        """Return a note for each column that had any."""
        return [
            f"{source}: column {header.title(position)} has categories that the model lacks, and "
            f"counts for nothing in {self._rows[position]:,} of the rows: "
            + listed(sorted(names), 4)
            + (", at least" if len(names) >= _MOST_NAMES else "")
            for position, names in sorted(self._names.items())
            if names
        ]

    def of_indices(self, source: str, base: int, width: int) -> list[str]:
        """Return a note if there were any."""
        note = (
            f"{source}: left out {self._values:,} of the values, whose index is outside the "
            f"model's {base} to {base + width - 1}"
        )
        return [note] if self._values else []

"""A last row of totals, which would otherwise pass for one huge example."""

import math
import re
from collections.abc import Collection

import numpy as np

from ...errors import InputError
from ..cells import word_key
from ..table import Block, Cells, Words

_TOTAL = re.compile(r"(?:grand )?totals?:?|sum|summe|gesamt|合计|итого", re.I)


def refuse_totals(blocks: list[Block], categories: Collection[str]) -> None:
    """Refuse a last row that holds the sums of several columns, or that calls itself a total.

    Its word may be one of a model's `categories`, though.
    """
    rows = sum(len(block.places) for block in blocks)
    columns = list(zip(*(block.columns for block in blocks), strict=True))
    named = rows > 2 and any(_says_total(parts, categories) for parts in columns)
    if named or (rows > 9 and sum(map(_ends_in_sum, columns)) > max(1, len(columns) / 4)):
        raise InputError(
            f"{blocks[-1].places[-1]}: this is a row of totals, not of data. Remove the line."
        )


def _says_total(parts: tuple[Cells, ...], categories: Collection[str]) -> bool:
    cells = parts[-1]
    if not isinstance(cells, Words) or not _TOTAL.fullmatch(word := cells.texts[cells.codes[-1]]):
        return False
    elsewhere = any(isinstance(part, Words) and word in part.texts for part in parts[:-1])
    return cells.counts[cells.codes[-1]] == 1 and not elsewhere and word_key(word) not in categories


def _ends_in_sum(parts: tuple[Cells, ...]) -> bool:
    numbers = [part for part in parts if not isinstance(part, Words)]
    if len(numbers) < len(parts):
        return False
    last = float(numbers[-1][-1])
    if not 0 < last < math.inf or (numbers[-1][:-1] >= last).any():
        return False
    with np.errstate(all="ignore"):
        total = sum(float(np.nansum(part, dtype=np.float64)) for part in numbers)
    return math.isclose(total, 2 * last, rel_tol=1e-5)

"""Writing users' text to CSV so that no spreadsheet runs it."""

import csv
import re
from collections.abc import Iterable
from typing import Any, TextIO

_NUMBER = re.compile(r"[-+](?:\d+[.,]?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_AMOUNT = re.compile(r"[-+][\d.,]*%?")
_FORMULA = re.compile(r"\s*[-+=@＝＋－＠]")


def as_text(cell: str) -> str:
    """Put an apostrophe before what would be taken for a formula. Numbers stay as they are."""
    return f"'{cell}" if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell


def as_copy(cell: str) -> str:
    """Return `as_text(cell)`, but spare padded or grouped numbers, percentages and a lone sign."""
    bare = cell.strip(" ")
    return cell if _AMOUNT.fullmatch(bare) or _NUMBER.fullmatch(bare) else as_text(cell)


def csv_writer(file: TextIO, texts: Iterable[str]) -> Any:
    """Return a writer for rows that hold these `texts`."""
    # A spreadsheet that splits cells at semicolons or tabs must not find a formula after one.
    risky = any(re.search(r"[;\t\r]", text) for text in texts)
    quoting: Any = csv.QUOTE_NONNUMERIC if risky else csv.QUOTE_MINIMAL
    return csv.writer(file, lineterminator="\n", quoting=quoting)

"""How a text table is laid out, judged from its first rows: delimiter, header and decimal mark."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import NamedTuple

from ..errors import InputError
from . import limits
from .cells import is_date, is_missing, is_numeral, name_key, parse_number, quoted, split_unit, tidy
from .options import ReadOptions
from .table import Expectation, Header

_DELIMITERS = "\t;|, "
_SAMPLE_ROWS = 200
_SAMPLE_CELLS = 5_000


class Record(NamedTuple):
    """The cells of one row, and the lines on which it starts and ends."""

    cells: list[str]
    line: int
    last_line: int


@dataclass(frozen=True)
class Layout:
    """A text table's form. Its rows start on `first_line`, and `sample` holds the first few."""

    delimiter: str
    decimal: str | None
    header: Header
    first_line: int
    sample: list[list[str]]
    notes: list[str]


def records(text: str, delimiter: str, first_line: int = 1) -> Iterator[Record]:
    """Yield the rows of `text` that are not empty."""
    csv.field_size_limit(max(csv.field_size_limit(), 2 * limits.MAX_LINE_BYTES))
    lines = io.StringIO(text)
    reader = csv.reader(
        (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
        if delimiter == " "
        else lines,
        delimiter=delimiter,
        skipinitialspace=True,
    )
    line = first_line
    for cells in reader:
        if any(map(str.strip, cells)):
            yield Record(cells, line, first_line + reader.line_num - 1)
        line = first_line + reader.line_num


def detect_layout(text: str, source: str, options: ReadOptions, expected: Expectation) -> Layout:
    """Return the layout of the table that starts with `text`."""
    declared = re.match(r'"?sep=([\t -~])"?\n', text)
    if declared:
        text = text[declared.end() - 1 :]
    delimiter = options.separator or (declared[1] if declared else _find_delimiter(text, expected))
    rows = [row._replace(cells=list(map(tidy, row.cells))) for row in _sample(text, delimiter)]
    if not rows:
        raise InputError(f"{source} is empty. Check the export that made it.")
    width = _usual_width(rows)
    if width > limits.MAX_COLUMNS:
        raise InputError(
            f"{source} has {width:,} columns, and the limit is {limits.MAX_COLUMNS:,}. "
            "Save such wide data as LIBSVM or as a sparse .npz."
        )
    top, named = _find_top(rows, width, source, options.header, expected.header)
    header = _header(rows[top].cells, width) if named else Header.numbered(width)
    body = [row.cells for row in rows[top + named :] if len(row.cells) == width]
    decimal = options.decimal_mark or _find_decimal(body, delimiter, source, expected.decimal)
    notes = [f"{source}: skipped the text above line {rows[top].line}"] if top else []
    first_line = rows[top].last_line + 1 if named else rows[top].line
    return Layout(delimiter, decimal, header, first_line, body, notes)


def _sample(text: str, delimiter: str) -> list[Record]:
    rows: list[Record] = []
    cells = 0
    for row in islice(records(text, delimiter), _SAMPLE_ROWS):
        rows.append(row)
        cells += len(row.cells)
        if cells > _SAMPLE_CELLS and len(rows) > 20:
            break
    return rows


def _usual_width(rows: list[Record]) -> int:
    """Return the commonest number of cells in the later rows, which are past any title."""
    widths = Counter(len(row.cells) for row in rows[max(0, len(rows) // 2 - 1) :])
    return max(widths, key=lambda width: (widths[width], width))


def _find_delimiter(text: str, expected: Expectation) -> str:
    """Return the delimiter that cuts the rows evenly, and leaves no numbers glued together."""

    def merit(delimiter: str) -> tuple[bool, bool, bool]:
        rows = _sample(text, delimiter)
        if not rows or (width := _usual_width(rows)) == 1:
            return False, False, False
        later = rows[max(0, len(rows) // 2 - 1) :]
        even = sum(len(row.cells) == width for row in later) >= 0.8 * len(later)
        return even, even and all(is_numeral(tidy(cell)) for cell in rows[-1].cells), True

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS if delimiter in text}
    if any(merits[delimiter][2] for delimiter in merits if delimiter != " "):
        if " " in merits and not merits[" "][1]:
            del merits[" "]
    elif expected.header and name_key(text.split("\n", 1)[0]) in map(
        name_key, expected.header.names
    ):
        return ","
    best = max(merits, key=merits.__getitem__, default=",")
    return best if merits and merits[best][2] else "\t"


def _header(cells: list[str], width: int) -> Header:
    if len(cells) == width + 1 and cells[0] == "#":
        cells = cells[1:]
    names = [cells[0].removeprefix("# "), *cells[1:]]
    return Header(tuple([""] * (width - len(names)) + names[:width]))


def _is_value(cell: str) -> bool:
    return is_numeral(split_unit(cell)[0]) or is_date(cell)


def _find_top(
    rows: list[Record], width: int, source: str, given: bool | None, known: Header | None
) -> tuple[int, bool]:
    """Return the row at which the table starts, below any title, and whether it is a header."""
    if known is not None and known.named and given is not False:
        names = {name_key(name) for name in known.names if name and not _is_value(name)}
        matches = [len(names & set(map(name_key, row.cells))) for row in rows[:30]]
        top = matches.index(max(matches))
        if 2 * matches[top] > min(width, len(names)) and len(rows[top].cells) == width:
            return top, True

    full = [index for index, row in enumerate(rows) if len(row.cells) == width]
    later = [rows[index].cells for index in full[len(full) // 2 :][-20:]]
    numeric = [
        column for column, cells in enumerate(zip(*later, strict=True)) if _mostly_values(cells)
    ]

    def is_data(cells: list[str]) -> bool:
        present = [cells[c] for c in numeric if c < len(cells) and not is_missing(cells[c])]
        values = sum(map(_is_value, present))
        if len(cells) != width:
            return values > 0 and 2 * sum(map(_is_value, cells)) > len(cells) >= width / 2
        if not numeric:
            return sum(map(bool, cells)) > min(1, width - 1)
        return 2 * values > len(present) and (
            all(cells) or sum(map(bool, cells)) > min(2, width / 2)
        )

    start = next((index for index, row in enumerate(rows) if is_data(row.cells)), 0)
    if given is not False and numeric:
        above = [i for i in range(start) if _could_name(rows[i].cells, width, numeric)]
        if above:
            return max(above, key=lambda index: len(set(rows[index].cells) - {""})), True
    # Only words can be a title. A row that is merely short of values is data.
    while start and _is_gappy_row(rows[start - 1].cells, width, numeric):
        start -= 1
    if (
        given is False
        and start
        and len(rows[start - 1].cells) == width
        and all(rows[start - 1].cells)
    ):
        start -= 1
    if given is not None or len(rows[start].cells) != width:
        return start, bool(given)
    body = [row.cells for row in rows[start + 1 :] if len(row.cells) == width]
    named = _is_header(rows[start].cells, body, numeric, known)
    if named is None:
        raise InputError(
            f"{source}, line {rows[start].line}: this could be the header or a row, as it holds "
            f"{', '.join(map(quoted, rows[start].cells[:8]))}. Say --header true or --header false."
        )
    return start, named


def _mostly_values(cells: tuple[str, ...]) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(_is_value, present)) > len(present)


def _could_name(cells: list[str], width: int, numeric: list[int]) -> bool:
    """Tell whether a row above the data can be its header. R names all columns but the first."""
    if len(cells) != width and (abs(len(cells) - width) > 1 or width < 3):
        return False
    if len(cells) > width and cells[0] != "#" and cells[-1]:
        return False
    names = _header(cells, width).names
    words = [c for c in numeric if not is_missing(names[c]) and not _is_value(names[c])]
    return bool(words) and 2 * sum(map(bool, names)) >= width


def _is_gappy_row(cells: list[str], width: int, numeric: list[int]) -> bool:
    return len(cells) == width and all(is_missing(cells[c]) or _is_value(cells[c]) for c in numeric)


def _is_header(
    cells: list[str], body: list[list[str]], numeric: list[int], known: Header | None
) -> bool | None:
    """Judge a first row that words above numbers do not give away. None means that it's unclear."""
    if known is not None and known.named and tuple(cells) == known.names:
        return True
    values = [parse_number(cells[column]) for column in numeric]
    numbers = [value for value in values if value is not None]
    rising = all(a < b and b % 1 == 0 for a, b in pairwise(numbers))
    if any(not is_missing(cells[c]) and not _is_value(cells[c]) for c in numeric):
        return True if rising and len(numbers) > 1 else None
    # pandas names columns 0, 1, 2 and so on, after an empty name for its index.
    counted = cells[1:] if cells[0] == "" else cells
    if len(counted) > 2 and counted == [str(number) for number in range(len(counted))]:
        return True if len(counted) > 4 or (body and not body[0][0].isdecimal()) else None
    if known is not None:
        return False
    columns = [Counter(row[c] for row in body) for c in range(len(cells)) if c not in numeric]
    words = [cell for column, cell in enumerate(cells) if column not in numeric]
    if any(word in column for word, column in zip(words, columns, strict=True)):
        return False
    repeating = any(2 * len(column) <= len(body) for column in columns)
    if not numeric:
        return True if repeating or not body else None
    return None if repeating and rising and len(numbers) > 2 and len(body) > 20 else False


def _find_decimal(
    body: list[list[str]], delimiter: str, source: str, known: str | None
) -> str | None:
    """Return the decimal mark that most cells prove, as 0,5 or 1,234.5 do and 1,234 does not."""
    votes: Counter[str] = Counter()
    for cell in (split_unit(cell)[0] for row in body for cell in row if "." in cell or "," in cell):
        marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
        if len(marks) == 1:
            votes[marks[0]] += 1
    if votes or known:
        return votes.most_common(1)[0][0] if votes else known
    for column in zip(*body, strict=True) if delimiter != "," else ():
        pointed = [cell for cell in column if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", cell)]
        if pointed and any(re.fullmatch(r"-?\d{3}", cell) for cell in column):
            raise InputError(
                f"{source}: the point in {quoted(pointed[0])} could mark decimals or thousands. "
                "Say --decimal . for the first, or --decimal , for the second."
            )
    return None

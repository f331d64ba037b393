"""Where a text table starts, below any title, and whether its first row is a header."""

from collections import Counter
from itertools import pairwise

from .cells import is_date, is_missing, is_numeral, name_key, parse_number, split_unit
from .table import Header

Row = list[str]


def _is_value(cell: str) -> bool:
    return is_numeral(split_unit(cell)[0]) or is_date(cell)


def _is_word(cell: str) -> bool:
    return not is_missing(cell) and not _is_value(cell)


class Heading:
    """The first rows of a file, in which a header shows as words above columns of numbers.

    `known` is the header that a model was trained with.
    """

    def __init__(self, rows: list[Row], width: int, known: Header | None) -> None:
        self._rows = rows
        self._width = width
        self._known = known
        full = [row for row in rows if len(row) == width]
        columns = list(zip(*full[len(full) // 2 :][-20:], strict=True))
        self._ends_empty = not any(columns[-1])
        self._numeric = [
            position
            for position, cells in enumerate(columns)
            if sum(map(_is_value, cells)) > sum(map(_is_word, cells))
        ]

    def find(self, given: bool | None) -> tuple[int, bool | None]:
        """Return the table's first row, and whether it is a header, or None if that is unclear."""
        if given is not False and (top := self._known_header()) is not None:
            return top, True
        start = next((index for index, row in enumerate(self._rows) if self._is_data(row)), 0)
        above = [index for index in range(start) if self._could_name(self._rows[index])]
        if above and given is not False:
            return max(above, key=lambda index: len(set(self._rows[index]) - {""})), True
        # Only a title is skipped, never a row that is short of values or that has a stray word.
        while start and self._could_be_row(self._rows[start - 1]):
            start -= 1
        if given is not None or len(self._rows[start]) != self._width:
            return start, bool(given)
        body = [row for row in self._rows[start + 1 :] if len(row) == self._width]
        return start, self._is_header(self._rows[start], body)

    def names(self, row: Row) -> Header:
        """Return a row as the header. NumPy puts `#` before it, and R names no first column."""
        if row[0] == "#" and len(row) > self._width:
            row = row[1:]
        names = row[: self._width]
        blanks = [""] * (self._width - len(names))
        return Header(tuple(names + blanks if self._ends_empty else blanks + names))

    def _known_header(self) -> int | None:
        if self._known is None or not self._known.named:
            return None
        names = {name_key(name) for name in self._known.names if _is_word(name)}
        for index, row in enumerate(self._rows[:30]):
            matches = len(names.intersection(map(name_key, row)))
            most = len(row) == self._width and 2 * matches > min(self._width, len(names))
            if most or tuple(row) == self._known.names:
                return index
        return None

    def _is_filled(self, row: Row) -> bool:
        return all(row) or sum(map(bool, row)) > min(2, self._width / 2)

    def _is_data(self, row: Row) -> bool:
        if len(row) != self._width:
            return sum(map(_is_value, row)) > 1 and 2 * len(row) >= self._width
        values = sum(_is_value(row[position]) for position in self._numeric)
        words = sum(_is_word(row[position]) for position in self._numeric)
        return self._is_filled(row) and (values >= max(words, 1) or not self._numeric)

    def _could_name(self, row: Row) -> bool:
        extra = len(row) - self._width
        if extra and (abs(extra) > 1 or self._width < 3):
            return False
        if extra > 0 and row[0] != "#" and row[-1]:
            return False
        names = self.names(row).names
        wordy = any(_is_word(names[position]) for position in self._numeric)
        return wordy and 2 * sum(map(bool, names)) >= self._width

    def _could_be_row(self, row: Row) -> bool:
        if len(row) != self._width:
            return False
        wordless = self._numeric and not any(_is_word(row[position]) for position in self._numeric)
        return bool(wordless) or self._is_filled(row)

    def _is_header(self, row: Row, body: list[Row]) -> bool | None:
        """Judge a first row that has numbers where the others have, or a table of words alone."""
        # pandas names columns 0, 1, 2 and so on, after an empty name for its index.
        counted = row[1:] if row[0] == "" else row
        if len(counted) > 2 and counted == [str(number) for number in range(len(counted))]:
            whole = all(cell.isdecimal() for later in body[:5] for cell in later)
            return True if len(counted) > 4 or not whole else None
        numbers = [n for p in self._numeric if (n := parse_number(row[p])) is not None]
        steps = {later - earlier for earlier, later in pairwise(numbers)}
        # Names such as years or wavelengths rise evenly.
        evenly = len(steps) == 1 and min(steps) > 0 and (len(numbers) > 2 or numbers[0] > 1800)
        if any(_is_word(row[position]) for position in self._numeric):
            return True if evenly else None
        if self._known is not None:
            return False
        textual = [position for position in range(self._width) if position not in self._numeric]
        columns = {position: Counter(later[position] for later in body) for position in textual}
        choices = [position for position in textual if 2 * len(columns[position]) <= len(body)]
        recurs = sum(row[position] in columns[position] for position in choices)
        if self._numeric:
            return bool(evenly and choices and not recurs and len(body) > 10)
        if not body or (choices and not recurs):
            return True
        return False if choices and 2 * recurs > len(choices) else None

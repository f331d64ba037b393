"""Where a text table starts, below any title, and whether its first row is a header."""

from collections import Counter
from collections.abc import Collection
from itertools import pairwise

from ..cells import is_date, is_missing, is_numeral, name_key, parse_number, split_unit
from ..table import Header

Row = list[str]


def _shape(cell: str) -> str | None:
    if is_missing(cell):
        return None
    if is_numeral(cell):
        return "number"
    return "date" if is_date(cell) else "quantity" if is_numeral(split_unit(cell)[0]) else "word"


class HeaderFinder:
    """The first rows of a file, in which a header shows as words above columns of numbers.

    `breaks` are the rows that follow an empty line. `known` is a model's training header.
    """

    def __init__(
        self, rows: list[Row], width: int, breaks: Collection[int], known: Header | None
    ) -> None:
        self._rows = rows
        self._width = width
        self._breaks = breaks
        self._known = known
        full = [row for row in rows if len(row) == width]
        columns = list(zip(*full[len(full) // 2 :][-20:], strict=True))
        self._ends_empty = not any(columns[-1])
        # The usual shape of each column that is not one of words.
        self._shapes: dict[int, str] = {}
        for position, cells in enumerate(columns):
            shapes = Counter(filter(None, map(_shape, cells)))
            if 2 * shapes["word"] < shapes.total():
                del shapes["word"]
                self._shapes[position] = shapes.most_common(1)[0][0]

    def find(self, given: bool | None) -> tuple[int, bool | None]:
        """Return the table's first row, and whether it is a header, or None if that is unclear."""
        if given is not False and (top := self._evident_header()) is not None:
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
        names = row[1:] if row[0] == "#" and len(row) > self._width else row[: self._width]
        blanks = [""] * (self._width - len(names))
        return Header(tuple(names + blanks if self._ends_empty else blanks + names))

    def _evident_header(self) -> int | None:
        """Return the row with the model's names, or a row of words below a title and a break."""
        if self._known is not None and self._known.named:
            names = {name_key(name) for name in self._known.names if _shape(name) == "word"}
            for index, row in enumerate(self._rows[:30]):
                matches = len(names.intersection(map(name_key, row)))
                most = len(row) == self._width and 2 * matches > min(self._width, len(names))
                if most or tuple(row) == self._known.names:
                    return index
        for index, row in enumerate(self._rows[:30] if self._shapes else []):
            worded = index in self._breaks and [*map(_shape, row)] == ["word"] * self._width
            if worded and sum(map(self._is_data, self._rows[:index])) <= 2:
                return index
        return None

    def _count_fits(self, row: Row) -> tuple[int, int]:
        """Count the cells that have the shape of their column, and those that have another."""
        cells = [(_shape(row[position]), usual) for position, usual in self._shapes.items()]
        fitting = sum(shape == usual for shape, usual in cells)
        return fitting, sum(shape is not None for shape, _ in cells) - fitting

    def _is_filled(self, row: Row) -> bool:
        return all(row) or sum(map(bool, row)) > min(2, self._width / 2)

    def _is_data(self, row: Row) -> bool:
        if len(row) != self._width:
            return sum(map(is_numeral, row)) > 1 and 2 * len(row) >= self._width
        fitting, odd = self._count_fits(row)
        return self._is_filled(row) and (fitting >= max(odd, 1) or not self._shapes)

    def _could_name(self, row: Row) -> bool:
        extra = len(row) - self._width
        if extra and (abs(extra) > 1 or self._width < 3):
            return False
        if extra > 0 and row[0] != "#" and row[-1]:
            return False
        if extra < 0 and not (self._ends_empty or self._has_row_names()):
            return False
        names = list(self.names(row).names)
        return self._count_fits(names)[1] > 0 and 2 * sum(map(bool, names)) >= self._width

    def _has_row_names(self) -> bool:
        firsts = [row[0] for row in self._rows if len(row) == self._width]
        numbers = [number for cell in firsts if (number := parse_number(cell)) is not None]
        return len(set(firsts)) == len(firsts) and numbers == [*range(1, len(numbers) + 1)]

    def _could_be_row(self, row: Row) -> bool:
        if len(row) != self._width:
            return False
        return self._is_filled(row) or (bool(self._shapes) and not self._count_fits(row)[1])

    def _is_header(self, row: Row, body: list[Row]) -> bool | None:
        """Judge a first row that has numbers where the others have, or a table of words alone."""
        # pandas names columns 0, 1, 2 and so on, after an empty name for its index.
        counted = row[1:] if row[0] == "" else row
        if len(counted) > 2 and counted == [str(number) for number in range(len(counted))]:
            whole = all(cell.isdecimal() for later in body[:5] for cell in later)
            return True if len(counted) > 4 or not whole else None
        numbers = [n for p in self._shapes if (n := parse_number(row[p])) is not None]
        steps = {later - earlier for earlier, later in pairwise(numbers)}
        # Names such as years or wavelengths rise evenly.
        evenly = len(steps) == 1 and min(steps) > 0 and (len(numbers) > 2 or numbers[0] > 1800)
        if self._count_fits(row)[1]:
            return True if evenly else None
        if self._known is not None:
            return False
        textual = [position for position in range(self._width) if position not in self._shapes]
        columns = {position: Counter(later[position] for later in body) for position in textual}
        choices = [position for position in textual if 2 * len(columns[position]) <= len(body)]
        recurs = sum(row[position] in columns[position] for position in choices)
        if self._shapes:
            return bool(evenly and choices and not recurs and len(body) > 10)
        if not body or (choices and not recurs):
            return True
        return False if choices and 2 * recurs > len(choices) else None

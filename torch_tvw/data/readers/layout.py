"""How a text table is laid out, from its first rows: delimiter, title, header and decimal mark."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice, pairwise
from typing import NamedTuple

from ...errors import InputError
from ..cells import is_numeral, listed, name_key, parse_number, quoted, shape_of, split_unit, tidy
from ..options import ReadOptions
from ..table import Expectation, Header, Note
from . import limits

_DELIMITERS = "\t;|, "
_IP_ADDRESS = r"(?:[12]\d\d\.){3}[12]\d\d"
_SAMPLE_ROWS = 200
_SAMPLE_CELLS = 5_000
_MAX_TITLE_ROWS = 30
# Cells between tabs in which any opening quote is closed.
_CLOSED_CELLS = re.compile(rb'(?:(?: *+"(?:[^"\t\n]++|"")*+"|(?! *"))[^\t\n]*+[\t\n])*+')
_QUOTED_CELL = re.compile(rb' *+"(?:[^"]++|"")*+(?:(")[^\t\n]*+[\t\n])?')
_CELL = re.compile(rb"[^\t\n]*+")

Row = list[str]


class Record(NamedTuple):
    """The cells of one row, and the lines on which it starts and ends."""

    cells: Row
    line: int
    last_line: int


@dataclass(frozen=True)
class Layout:
    """A text table's form. Its rows start on `first_line`, and `sample` holds the first few.

    `declared` gives the types that the file states: "number", or as in `Words`.
    """

    delimiter: str
    decimal: str | None
    header: Header
    first_line: int
    sample: list[Row]
    notes: list[Note]
    declared: dict[int, str] = field(default_factory=dict)


def records(text: str, delimiter: str, first: int = 1, empty: bool = False) -> Iterator[Record]:
    """Yield the rows of `text`, which starts on line `first`. `empty` ones come only if asked."""
    csv.field_size_limit(max(csv.field_size_limit(), 2 * limits.MAX_LINE_BYTES))
    lines: Iterator[str] = io.StringIO(text)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = first
    for cells in reader:
        if empty or any(map(str.strip, cells)):
            yield Record(cells, line, first + reader.line_num - 1)
        line = first + reader.line_num


def detect_layout(text: str, source: str, options: ReadOptions, expected: Expectation) -> Layout:
    """Return the layout of the table that starts with `text`."""
    declared = re.match(r'"?sep=([\t -~])"?\n', text)
    if declared:
        text = text[declared.end() - 1 :]
    tabbed = _without_stray_quotes(text) if expected.rules > 1 else text
    given = options.separator or (declared[1] if declared else None)
    delimiter = given or _find_delimiter(text, tabbed, source, expected)
    text = tabbed if delimiter == "\t" else text
    rows = _sample(text, delimiter)
    if not rows:
        raise InputError(f"{source} is empty. Check the export that made it.")
    width = _usual_width(rows)
    if width > limits.MAX_COLUMNS:
        raise InputError(
            f"{source} has {width:,} columns, and the limit is {limits.MAX_COLUMNS:,}. "
            "Save such wide data as LIBSVM or as a sparse .npz."
        )
    rows = [row._replace(cells=list(map(tidy, row.cells))) for row in rows]
    top, header = _find_header(rows, width, source, options, expected.header)
    named = header.named
    body = [row.cells for row in rows[top + named :] if len(row.cells) == width]
    if named and body and width > 2 and re.fullmatch(r"[-=]{2,}", "".join(body[0])):
        raise InputError(
            f"{source}, line {rows[top + 1].line}: this row of dashes below the header is not "
            "data. Remove the line, or write NA in its cells."
        )
    marked = _rows_with_marks(text, delimiter, rows[-1].last_line, width)
    decimal = options.decimal_mark or _find_decimal(body, marked, delimiter, source, expected)
    notes = []
    if top:
        skipped = f"{source}: skipped the text above line {rows[top].line}"
        notes.append(Note(skipped, "skipped the text above the table"))
    first_line = rows[top].last_line + 1 if named else rows[top].line
    if expected.prose and not named and options.header is None:  # Any header would pass for text.
        assumed = "is read as a row, not a header (see --header)"
        notes.append(Note(f"{source}: line {first_line} {assumed}", f"the first line {assumed}"))
    if expected.every_row and not named and not top:
        first_line = 2 if declared else 1
    return Layout(delimiter, decimal, header, first_line, body, notes)


def escape_strays(data: bytes, tabs: int, last: bool) -> tuple[bytes, list[int], int | None]:
    """Make a quote text if all lines that it would join have their `tabs` without it.

    Such a quote opens a cell by accident, and would swallow the lines up to the next one.
    Return the new data, the lines (from 0) of those quotes, and where a quote opens that `data`
    leaves unsettled, which it may unless it is the `last` of its file.
    """
    pieces: list[bytes] = []
    lines: list[int] = []
    copied = position = line = 0
    while (closed := _CLOSED_CELLS.match(data, position)) and closed.end() < len(data):
        start = closed.end()
        cell, stray = _QUOTED_CELL.match(data, start), _CELL.match(data, start)
        assert cell is not None
        assert stray is not None
        begin, end = data.rfind(b"\n", 0, start) + 1, data.find(b"\n", cell.end() - 1)
        joined = [each for each in data[begin:end].split(b"\n") if each.strip()]
        whole = all(each.count(b"\t") == tabs for each in joined)
        if whole and (cell[1] or last or len(joined) > 1):
            line += data.count(b"\n", copied, start)
            lines.append(line)
            pieces += [data[copied:start], b'"', stray[0].replace(b'"', b'""'), b'"']
            copied, position = stray.end(), stray.end() + 1
        elif cell[1]:
            position = cell.end()
        else:
            escaped = b"".join([*pieces, data[copied:start]])
            return escaped + data[start:], lines, len(escaped)
    return b"".join([*pieces, data[copied:]]), lines, None


def _without_stray_quotes(text: str) -> str:
    """Return `text` as it is read if tabs part its cells."""
    if '"' not in text or "\t" not in text:
        return text
    counts = Counter(line.count("\t") for line in text.split("\n", _SAMPLE_ROWS)[:-1])
    # A row that quotes rightly spread over lines leaves each of them fewer tabs than others have.
    return escape_strays(text.encode(), max(counts), last=True)[0].decode()


def _sample(text: str, delimiter: str) -> list[Record]:
    rows: list[Record] = []
    cells = 0
    for row in islice(records(text, delimiter), _SAMPLE_ROWS):
        rows.append(row)
        cells += len(row.cells)
        if (cells > _SAMPLE_CELLS and len(rows) > 20) or cells > 4 * limits.MAX_COLUMNS:
            break
    return rows


def _usual_width(rows: list[Record]) -> int:
    """Return the commonest number of cells in the later rows, which are past any title."""
    widths = Counter(len(row.cells) for row in rows[max(0, len(rows) // 2 - 1) :])
    return max(widths, key=lambda width: (widths[width], width))


def _find_delimiter(text: str, tabbed: str, source: str, expected: Expectation) -> str:
    """Return the delimiter that cuts most rows alike, and then the one that frees most numbers."""
    scores: dict[str, tuple[bool, int, float]] = {}
    for delimiter in (each for each in _DELIMITERS if each in text):
        rows = _sample(tabbed if delimiter == "\t" else text, delimiter)
        if not rows or (width := _usual_width(rows)) == 1:
            continue
        fitting = [row.cells for row in rows[:20] if len(row.cells) == width]
        later = rows[len(rows) // 2 :]
        even = sum(len(row.cells) == width for row in later) >= 0.8 * len(later)
        last = next(row for row in reversed(rows) if len(row.cells) == width)
        numerals = sum(is_numeral(tidy(cell)) for cell in last.cells[-200:]) / min(width, 200)
        if delimiter == " " and "\t" in scores and numerals < 1:
            continue
        if delimiter == " " and not _parts_at_blanks(text, last, list(scores), expected):
            continue
        scores[delimiter] = even, len(fitting), numerals
    best = max(scores, key=scores.__getitem__, default="\t")
    if best == "," and scores.get(" ") == scores[best]:
        raise InputError(
            f"{source}: commas or spaces could part the cells. "
            "Say --delimiter , or --delimiter space."
        )
    return best


def _parts_at_blanks(text: str, row: Record, rivals: list[str], expected: Expectation) -> bool:
    """Tell whether blanks may part the cells of `row`, and are not just spaces between words."""
    lines = text.split("\n", row.line)
    known = expected.header
    names = set(map(name_key, known.names)) if known and known.named else set()
    headed = names.issuperset(name_key(word.strip('"')) for word in lines[0].split())
    if name_key(lines[0]) in names or (expected.prose and not headed):
        return False
    words = re.sub(r'(?<!\S)"(?:[^"]|"")*"(?!\S)', "", lines[row.line - 1]).split()
    marked = [word for word in words if any(mark in word for mark in rivals)]
    return all(is_numeral(word) and word.strip(",") == word for word in marked)


def _find_header(
    rows: list[Record], width: int, source: str, options: ReadOptions, known: Header | None
) -> tuple[int, Header]:
    """Return the row at which the table starts, and its header."""
    coded = [["NA" if cell in options.missing else cell for cell in row.cells] for row in rows]
    breaks = {i + 1 for i, (a, b) in enumerate(pairwise(rows)) if b.line > a.last_line + 1}
    finder = _HeaderFinder(coded, width, breaks, known)
    top, named = finder.find(options.header)
    if named is None:
        raise InputError(
            f"{source}, line {rows[top].line}: this could be the header or a row, as it holds "
            f"{listed(rows[top].cells)}. Say --header yes or --header no."
        )
    guessed = not named or any(map(is_numeral, rows[top].cells))
    if guessed and top and top not in breaks and options.header is not False:
        names = [name for cell in rows[top - 1].cells for name in re.split("[,;|]", cell) if name]
        if len(names) > 1 and len(rows[top - 1].cells) != width:
            raise InputError(
                f"{source}, line {rows[top - 1].line}: this looks like a header, but it does not "
                f"fit the {width:,} columns below it. Give it a name for each, and put numbers "
                "with a decimal comma in quotes. If it is a title, say --header no."
            )
    return top, finder.names(rows[top].cells) if named else Header.numbered(width)


def _rows_with_marks(text: str, delimiter: str, skipped: int, width: int) -> Iterator[Row]:
    """Yield a few rows with a point or a comma in a number, from past the `skipped` lines."""
    if delimiter != ",":
        lines = (line for line in text.split("\n")[skipped:] if re.search(r"[.,]\d", line))
        for row in _sample("\n".join(islice(lines, _SAMPLE_ROWS)), delimiter):
            if len(row.cells) == width:
                yield list(map(tidy, row.cells))


def _count_proofs(rows: list[Row]) -> Counter[str]:
    """Count the cells that prove each decimal mark, as 0,5 or 1,234.5 do and 1,234 does not."""
    proofs: Counter[str] = Counter()
    for cell in (split_unit(cell)[0] for row in rows for cell in row if "." in cell or "," in cell):
        marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
        if len(marks) == 1 and not re.fullmatch(_IP_ADDRESS, cell):
            proofs[marks[0]] += 1
    return proofs


def _find_decimal(
    body: list[Row], later: Iterator[Row], delimiter: str, source: str, expected: Expectation
) -> str | None:
    """Return the decimal mark that the first rows prove, or else the `later` ones."""
    proofs = _count_proofs(body) or _count_proofs(body := [*body, *later])
    if delimiter == "," and proofs["."]:
        return "."
    if proofs or expected.decimal:
        return proofs.most_common(1)[0][0] if proofs else expected.decimal
    for column in zip(*body, strict=True) if delimiter != "," else ():
        pointed = [cell for cell in column if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", cell)]
        bare = any(re.fullmatch(r"-?\d{2,3}", cell) for cell in column)
        if pointed and (bare or delimiter == ";"):
            raise InputError(
                f"{source}: the point in {quoted(pointed[0])} could mark decimals or thousands. "
                "Say --decimal . for the first, or --decimal , for the second."
            )
    return None


class _HeaderFinder:
    """The first rows of a file, in which a header shows as words above columns of numbers.

    `breaks` are the rows that follow an empty line. `known` is a model's training header.
    """

    def __init__(self, rows: list[Row], width: int, breaks: set[int], known: Header | None) -> None:
        self._rows, self._width, self._breaks, self._known = rows, width, breaks, known
        full = [row for row in rows if len(row) == width]
        columns = list(zip(*full[len(full) // 2 :][-20:], strict=True))
        self._ends_empty = not any(columns[-1])
        # The usual shape of each column that is not one of words.
        self._shapes: dict[int, str] = {}
        for position, cells in enumerate(columns):
            shapes = Counter(filter(None, map(shape_of, cells)))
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
            names = {name_key(name) for name in self._known.names if shape_of(name) == "word"}
            for index, row in enumerate(self._rows[:_MAX_TITLE_ROWS]):
                matches = len(names.intersection(map(name_key, row)))
                most = len(row) == self._width and 2 * matches > min(self._width, len(names))
                if most or tuple(row) == self._known.names:
                    return index
        for index, row in enumerate(self._rows[:_MAX_TITLE_ROWS] if self._shapes else []):
            worded = index in self._breaks and [*map(shape_of, row)] == ["word"] * self._width
            if worded and sum(map(self._is_data, self._rows[:index])) <= 2:
                return index
        return None

    def _count_fits(self, row: Row) -> tuple[int, int]:
        """Count the cells that have the shape of their column, and those that have another."""
        cells = [(shape_of(row[position]), usual) for position, usual in self._shapes.items()]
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
        """Decide on a first row that has numbers where the others have, or in a table of words."""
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

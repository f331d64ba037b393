"""How a text table is laid out, judged from its first rows: delimiter, header and decimal mark."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import islice, pairwise
from typing import NamedTuple

from ...errors import InputError
from ..cells import is_numeral, listed, name_key, parse_number, quoted, split_unit, tidy
from ..options import ReadOptions
from ..table import Expectation, Header, Note
from . import limits
from .header_row import HeaderFinder
from .quotes import escape_strays

_DELIMITERS = "\t;|, "
_IP_ADDRESS = r"(?:[12]\d\d\.){3}[12]\d\d"
_SAMPLE_ROWS = 200
_SAMPLE_CELLS = 5_000


class Record(NamedTuple):
    """The cells of one row, and the lines on which it starts and ends."""

    cells: list[str]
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
    sample: list[list[str]]
    notes: list[Note]
    declared: dict[int, str] = field(default_factory=dict)


def records(
    text: str, delimiter: str, first_line: int = 1, empty: bool = False
) -> Iterator[Record]:
    """Yield the rows of `text`, and only if asked those that are `empty`."""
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
        if empty or any(map(str.strip, cells)):
            yield Record(cells, line, first_line + reader.line_num - 1)
        line = first_line + reader.line_num


def detect_layout(text: str, source: str, options: ReadOptions, expected: Expectation) -> Layout:
    """Return the layout of the table that starts with `text`."""
    declared = re.match(r'"?sep=([\t -~])"?\n', text)
    if declared:
        text = text[declared.end() - 1 :]
    tabbed = _without_stray_quotes(text) if expected.rules > 1 else text
    delimiter = options.separator or (
        declared[1] if declared else _find_delimiter(text, tabbed, source, expected)
    )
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
    decimal = options.decimal_mark or _find_decimal(
        body, marked, delimiter, source, expected.decimal
    )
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
    merits: dict[str, tuple[bool, int, float]] = {}
    for delimiter in _DELIMITERS:
        rows = (
            _sample(tabbed if delimiter == "\t" else text, delimiter) if delimiter in text else []
        )
        if not rows or (width := _usual_width(rows)) == 1:
            continue
        fitting = [row.cells for row in rows[:20] if len(row.cells) == width]
        later = rows[len(rows) // 2 :]
        even = sum(len(row.cells) == width for row in later) >= 0.8 * len(later)
        last = next(row for row in reversed(rows) if len(row.cells) == width)
        numerals = sum(is_numeral(tidy(cell)) for cell in last.cells[-200:]) / min(width, 200)
        if delimiter == " " and "\t" in merits and numerals < 1:
            continue
        if delimiter == " " and not _parts_at_blanks(text, last, merits, expected):
            continue
        merits[delimiter] = even, len(fitting), numerals
    best = max(merits, key=merits.__getitem__, default="\t")
    if best == "," and merits.get(" ") == merits[best]:
        raise InputError(
            f"{source}: commas or spaces could part the cells. "
            "Say --delimiter , or --delimiter space."
        )
    return best


def _parts_at_blanks(
    text: str, row: Record, rivals: Collection[str], expected: Expectation
) -> bool:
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
    heading = HeaderFinder(coded, width, breaks, known)
    top, named = heading.find(options.header)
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
    return top, heading.names(rows[top].cells) if named else Header.numbered(width)


def _rows_with_marks(text: str, delimiter: str, skipped: int, width: int) -> Iterator[list[str]]:
    """Yield a few rows with a point or a comma in a number, from past the `skipped` lines."""
    if delimiter != ",":
        lines = (line for line in text.split("\n")[skipped:] if re.search(r"[.,]\d", line))
        for row in _sample("\n".join(islice(lines, _SAMPLE_ROWS)), delimiter):
            if len(row.cells) == width:
                yield list(map(tidy, row.cells))


def _count_proofs(rows: list[list[str]]) -> Counter[str]:
    """Count the cells that prove each decimal mark, as 0,5 or 1,234.5 do and 1,234 does not."""
    proofs: Counter[str] = Counter()
    for cell in (split_unit(cell)[0] for row in rows for cell in row if "." in cell or "," in cell):
        marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
        if len(marks) == 1 and not re.fullmatch(_IP_ADDRESS, cell):
            proofs[marks[0]] += 1
    return proofs


def _find_decimal(
    body: list[list[str]],
    later: Iterator[list[str]],
    delimiter: str,
    source: str,
    known: str | None,
) -> str | None:
    """Return the decimal mark that the first rows prove, or else the `later` ones."""
    proofs = _count_proofs(body) or _count_proofs(body := [*body, *later])
    if delimiter == "," and proofs["."]:
        return "."
    if proofs or known:
        return proofs.most_common(1)[0][0] if proofs else known
    for column in zip(*body, strict=True) if delimiter != "," else ():
        pointed = [cell for cell in column if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", cell)]
        bare = any(re.fullmatch(r"-?\d{2,3}", cell) for cell in column)
        if pointed and (bare or delimiter == ";"):
            raise InputError(
                f"{source}: the point in {quoted(pointed[0])} could mark decimals or thousands. "
                "Say --decimal . for the first, or --decimal , for the second."
            )
    return None

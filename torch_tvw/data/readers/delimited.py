"""The reader of text tables: CSV, TSV and columns between blanks.

Arrow parses a block of lines. If the block is not one full row a line, Python's `csv` first
rewrites it so, and finds the line of each row.
"""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.csv

from ...errors import InputError
from ..cells import is_missing, parse_number, quoted
from ..options import ReadOptions
from ..parallel import map_ahead
from ..table import Block, Cells, Expectation, Header, Places, Table, as_words
from . import limits
from .arrow import to_cells
from .layout import Layout, Record, detect_layout, records
from .streams import Lines
from .totals import refuse_totals

# Other spellings of a missing value are understood too, on a slower path.
_NULLS = [pad + text for text in ("", "?", "NA", "N/A", "n/a", "null", "NULL") for pad in ("", " ")]


def read_delimited(
    text: Iterator[Lines], source: str, options: ReadOptions, expected: Expectation
) -> Table:
    """Return the table in `text`, which is not empty."""
    start = next(text)
    layout = detect_layout(start.data.decode(), source, options, expected)
    header = _without_final_delimiter(layout, source, expected)
    parser = _Parser(source, layout, expected.find_label(header))
    skipped = layout.first_line - 1
    body = Lines(start.data.split(b"\n", skipped)[-1], start.first + skipped, start.count - skipped)
    blocks = []
    size = 0
    for block in map_ahead(parser.parse, parser.whole_rows(chain([body], text))):
        if block is not None:
            blocks.append(block)
            size += block.nbytes
            limits.require_room_for_rows(size, source)
    if blocks:
        refuse_totals(blocks)
    if header != layout.header and all(_is_empty(block.columns[-1]) for block in blocks):
        blocks = [Block(block.places, block.columns[:-1]) for block in blocks]
    else:
        header = layout.header
    if hollow := parser.hollow_lines:
        more = f" and {len(hollow) - 1:,} more" if len(hollow) > 1 else ""
        layout.notes.append(
            f"{source}: skipped line {min(hollow)}{more}, where all cells are empty"
        )
    return Table(source, header, blocks, layout.decimal, layout.notes)


def _without_final_delimiter(layout: Layout, source: str, expected: Expectation) -> Header:
    """Return the header without a last column that only a delimiter at each line's end makes."""
    header = layout.header
    width = len(header.names)
    if width == 1 or any(row[-1] for row in layout.sample) or (header.named and header.names[-1]):
        return header
    if not header.named and expected.header and width <= len(expected.header.names):
        if len(layout.sample) > 2 and expected.find_label(header) not in (None, width - 1):
            raise InputError(
                f"{source}: every line ends in a delimiter, so either the label or the last column "
                "is missing. Remove those delimiters, or write NA for the last column."
            )
        return header
    return Header(header.names[:-1], header.named)


def _is_empty(cells: Cells) -> bool:
    return not any(as_words(cells).spellings)


@dataclass
class _Parser:
    source: str
    layout: Layout
    label: int | None

    def __post_init__(self) -> None:
        self.width = len(self.layout.header.names)
        self.delimiter = self.layout.delimiter.encode()
        likely = [self._likely_type(column) for column in range(self.width)]
        real = [pa.float64() if kind == pa.int32() else kind for kind in likely]
        self.attempts = [likely, real, [pa.string()] * self.width]
        mark = re.escape(self.delimiter)
        self.empty_row = re.compile(rb'\n[%s \t"]*\n' % mark)
        self.hollow_lines: list[int] = []
        self.closed_quotes = re.compile(
            rb'(?:[^"]++|(?<![^%s\n ])"(?:[^"]++|"")*+"|(?<=[^%s\n ])")*+' % (mark, mark)
        )

    def _likely_type(self, column: int) -> pa.DataType:
        cells = {row[column] for row in self.layout.sample if not is_missing(row[column])}
        if column == self.label:
            return pa.string()
        if all(cell.removeprefix("-").isdecimal() and len(cell) < 10 for cell in cells):
            return pa.int32()
        numeric = all(parse_number(cell, self.layout.decimal) is not None for cell in cells)
        return pa.float64() if numeric else pa.string()

    def whole_rows(self, text: Iterable[Lines]) -> Iterator[Lines]:
        """Join blocks so that none ends inside quotes, and so that wide tables get enough rows."""
        held = None
        for lines in text:
            held = lines if held is None else held + lines
            if len(held.data) > limits.MAX_LINE_BYTES:
                self._require_closed(held)
            elif (
                len(held.data) < min(4096 * self.width, 16 << 20)
                or self._open_quote(held) is not None
            ):
                continue
            yield held
            held = None
        if held is not None:
            self._require_closed(held)
            yield held

    def _open_quote(self, lines: Lines) -> int | None:
        if b'"' not in lines.data or lines.data.count(b'"') % 2 == 0:
            return None
        closed = self.closed_quotes.match(lines.data)
        return closed.end() if closed and closed.end() < len(lines.data) else None

    def _require_closed(self, lines: Lines) -> None:
        if (position := self._open_quote(lines)) is not None:
            raise self._unclosed(lines.first + lines.data.count(b"\n", 0, position))

    def _unclosed(self, line: int) -> InputError:
        return InputError(
            f"{self.source}, line {line}: a quote opens and is not closed. Close it, or remove it."
        )

    def parse(self, lines: Lines) -> Block | None:
        """Return the rows in `lines`, or None if there are none."""
        if lines.data.isspace():
            return None
        places = Places(self.source, range(lines.first, lines.first + lines.count))
        table = self._parse_regular(lines)
        if table is None:
            data, places = self._rewrite(lines)
            if not places:
                return None
            table = self._parse(data)
        assert table is not None
        decimal = self.layout.decimal
        columns = [
            to_cells(column, spelled=index == self.label, decimal=decimal)
            for index, column in enumerate(table.columns)
        ]
        return Block(places, columns).packed()

    def _parse_regular(self, lines: Lines) -> pa.Table | None:
        data = _squeeze_blanks(lines.data) if self.delimiter == b" " else lines.data
        if b'"' in data and re.search(rb'(?:^|[\n%s]) +"' % re.escape(self.delimiter), data):
            return None
        table = self._parse(data)
        if table is None or table.num_rows != lines.count:
            return None
        filled = any(c.type != pa.string() and not c.null_count for c in table.columns)
        return table if filled or not self.empty_row.search(b"\n" + data) else None

    def _parse(self, data: bytes) -> pa.Table | None:
        """Parse with the quickest column types that fit. None means rows of unequal length."""
        names = list(map(str, range(self.width)))
        quotes = b'"' in data
        parse = pyarrow.csv.ParseOptions(
            delimiter=self.layout.delimiter, quote_char=quotes and '"', newlines_in_values=quotes
        )
        for types in self.attempts:
            # Small pieces stay in the cache, but a long line fits only in the whole block.
            whole = quotes or types is self.attempts[-1]
            size = len(data) + 1 if whole else max(1 << 18, 2048 * self.width)
            read = pyarrow.csv.ReadOptions(use_threads=False, block_size=size, column_names=names)
            convert = pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=dict(zip(names, types, strict=True)),
                null_values=_NULLS,
                decimal_point=self.layout.decimal or ".",
            )
            with suppress(pa.ArrowInvalid):
                return pyarrow.csv.read_csv(pa.BufferReader(data), read, parse, convert)
        return None

    def _rewrite(self, lines: Lines) -> tuple[bytes, Places]:
        text = lines.data.decode()
        raw = text.split("\n")
        hollow = re.compile(f'[\\s"{re.escape(self.layout.delimiter)}]+')
        self.hollow_lines += [
            number
            for number, line in enumerate(raw, lines.first)
            if line.strip(" ") and hollow.fullmatch(line)
        ]
        clean = io.StringIO()
        writer = csv.writer(clean, delimiter=self.layout.delimiter, quoting=csv.QUOTE_ALL)
        numbers = []
        for row in records(text, self.layout.delimiter, lines.first):
            if row.last_line > row.line:
                self._check_quotes(
                    row, raw[row.line - lines.first : row.last_line - lines.first + 1]
                )
            if row.cells == ["```"]:
                continue
            if len(row.cells) < self.width or any(map(str.strip, row.cells[self.width :])):
                raise InputError(
                    f"{self.source}, line {row.line}: the table has {self.width:,} columns, but "
                    f"this row has {len(row.cells):,}. Fix or remove the line. If "
                    f"{quoted(self.layout.delimiter)} is not what parts them, give --delimiter."
                )
            writer.writerow(row.cells[: self.width])
            numbers.append(row.line)
        return clean.getvalue().encode(), Places(self.source, np.array(numbers))

    def _check_quotes(self, row: Record, lines: list[str]) -> None:
        """Refuse a row that spans lines only because a stray quote has swallowed other rows."""
        mark = re.escape(self.layout.delimiter)
        cell = rf'(?: *+"(?:[^"]++|"")*+" *?|[^"\n{mark}][^\n{mark}]*+|)'
        if not re.fullmatch(rf"{cell}(?:{mark}{cell})*+", "\n".join(lines)):
            raise self._unclosed(row.line)


def _squeeze_blanks(data: bytes) -> bytes:
    """Return `data` with one space between cells, and none at the ends of lines."""
    chars = np.frombuffer(b"\n" + data.replace(b"\t", b" "), np.uint8)
    repeated = (chars[1:] == ord(" ")) & (chars[:-1] <= ord(" "))
    return chars[1:][~repeated].tobytes().replace(b" \n", b"\n")

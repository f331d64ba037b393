"""The reader of text tables: CSV, TSV and columns between blanks.

Arrow parses each block of lines. If that is not one full row a line, `_RowBounds` first rewrites
it so.
"""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.csv

from ..._support.allocator import Spool
from ...errors import InputError
from ..cells import is_missing, is_numeral, parse_number, quoted, tidy, word_key
from ..options import ReadOptions
from ..table import Block, Cells, Expectation, Header, Note, Places, Table, Words, as_words
from . import limits
from .arrow import CellReader, map_ahead
from .layout import Layout, Record, detect_layout, escape_strays, records
from .streams import Lines

# Other spellings of a missing value are understood too, on a slower path.
_NULLS = [pad + text for text in ("", "?", "NA", "N/A", "n/a", "null", "NULL") for pad in ("", " ")]
_CLOSED_QUOTES = rb'(?:[^"]++|(?<![^%s\n ])"(?:[^"]++|"")*+"|(?<=[^%s\n ])")*+'
_TOTAL = re.compile(r"(?:grand )?totals?:?|sum|summe|gesamt|合计|итого", re.I)


def read_delimited(
    text: Iterator[Lines], source: str, options: ReadOptions, expected: Expectation, spool: Spool
) -> Table:
    """Return the table in `text`, which is not empty."""
    start = next(text)
    layout = detect_layout(start.data.decode(), source, options, expected)
    header = _without_final_delimiter(layout, source, expected)
    skipped = layout.first_line - 1
    body = Lines(start.data.split(b"\n", skipped)[-1], start.first + skipped, start.count - skipped)
    blocks = read_body(chain([body], text), source, layout, expected)
    if not expected.every_row:
        blocks = _refusing_totals(blocks, expected.categories)
    if header == layout.header:
        return Table(source, header, blocks, layout.decimal, layout.notes)
    # Whether the last column is one shows only at its first cell, or at the end.
    read = []
    for block in blocks:
        read.append(block.spooled(spool))
        if any(map(str.strip, as_words(block.columns[-1]).spellings)):
            return Table(source, layout.header, chain(read, blocks), layout.decimal, layout.notes)
    narrow = (Block(block.places, block.columns[:-1]) for block in read)
    return Table(source, header, narrow, layout.decimal, layout.notes)


def read_body(
    text: Iterable[Lines], source: str, layout: Layout, expected: Expectation
) -> Iterator[Block]:
    """Yield the rows below the header, and add what was assumed to the layout's notes."""
    bounds = _RowBounds(source, layout, expected)
    parser = _BlockParser(bounds, expected)
    yield from filter(None, map_ahead(parser.parse, bounds.whole_rows(text)))
    layout.notes.extend(bounds.notes())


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


class _RowBounds:
    """Cuts one file's lines into rows, and remembers the lines that the user should hear of."""

    def __init__(self, source: str, layout: Layout, expected: Expectation) -> None:
        self.source, self.layout, self.width = source, layout, len(layout.header.names)
        self._every_row = expected.every_row
        self._finds_strays = expected.rules > 1 and self.width > 1
        # With one column, an empty row has no delimiter to show.
        self._blank_rows = expected.every_row and self.width == 1 and not layout.declared
        self._empty: list[int] = []
        self._strays: list[int] = []
        self._joined: list[int] = []
        mark = re.escape(layout.delimiter.encode())
        self._closed_quotes = re.compile(_CLOSED_QUOTES % (mark, mark))

    def whole_rows(self, text: Iterable[Lines]) -> Iterator[Lines]:
        """Join blocks so that none ends inside quotes, and so that wide tables get enough rows."""
        pending = None
        for lines in text:
            pending = lines if pending is None else pending + lines
            full = len(pending.data) > limits.MAX_LINE_BYTES
            short = len(pending.data) < min(4096 * self.width, 16 << 20)
            if not full and (short or (self._blank_rows and pending.data.endswith(b"\n\n"))):
                continue
            pending, closed = self._settle_quotes(pending, last=full)
            if closed:
                yield pending
                pending = None
        if pending is not None:
            if self._blank_rows:  # Those at the end of the file are none.
                data = pending.data.rstrip(b"\n") + b"\n" if pending.data.strip(b"\n") else b""
                pending = Lines(data, pending.first, data.count(b"\n"))
            yield self._settle_quotes(pending, last=True)[0]

    def _settle_quotes(self, lines: Lines, last: bool) -> tuple[Lines, bool]:
        """Return the lines with stray quotes as text, and whether all others are closed."""
        data, opening = lines.data, None
        if b'"' not in data:
            return lines, True
        if self._finds_strays and self.layout.delimiter == "\t":
            data, strays, opening = escape_strays(data, self.width - 1, last)
            self._strays += [lines.first + line for line in strays]
        elif data.count(b'"') % 2 and (closed := self._closed_quotes.match(data)):
            opening = closed.end() if closed.end() < len(data) else None
        if last and opening is not None:
            raise self._unclosed(lines.first + data.count(b"\n", 0, opening))
        return replace(lines, data=data), opening is None

    def rewrite(self, lines: Lines) -> tuple[bytes, Places]:
        """Return the rows with every cell in quotes, and the line of each."""
        text = lines.data.decode()
        raw = text.split("\n")
        clean = io.StringIO()
        writer = csv.writer(clean, delimiter=self.layout.delimiter, quoting=csv.QUOTE_ALL)
        numbers = []
        for row in records(text, self.layout.delimiter, lines.first, empty=True):
            spanned = raw[row.line - lines.first : row.last_line - lines.first + 1]
            cells = row.cells
            if not any(map(str.strip, cells)):
                if not self._is_empty_row(row.line, spanned[0]):
                    continue
                cells = [""] * self.width
            elif len(spanned) > 1:
                self._check_quotes(row, spanned)
            if cells == ["```"]:
                continue
            if len(cells) < self.width or any(map(str.strip, cells[self.width :])):
                raise InputError(
                    f"{self.source}, line {row.line}: the table has {self.width:,} columns, but "
                    f"this row has {len(cells):,}. Fix or remove the line. If "
                    f"{quoted(self.layout.delimiter)} is not what parts them, give --delimiter."
                )
            writer.writerow(cells[: self.width])
            numbers.append(row.line)
        return clean.getvalue().encode(), Places(self.source, np.array(numbers))

    def _is_empty_row(self, number: int, line: str) -> bool:
        """Tell whether a line without a value counts as a row."""
        if not line.strip(" \t" if self.layout.delimiter != "\t" else " "):
            return self._blank_rows
        if not self._every_row:
            self._empty.append(number)
        return self._every_row

    def _check_quotes(self, row: Record, lines: list[str]) -> None:
        """Refuse a row that spans lines only because a stray quote has swallowed other rows."""
        delimiter = self.layout.delimiter
        mark = re.escape(delimiter)
        cell = rf'(?: *+"(?:[^"]++|"")*+" *?|[^"\n{mark}][^\n{mark}]*+|)'
        if not re.fullmatch(rf"{cell}(?:{mark}{cell})*+", "\n".join(lines)):
            raise self._unclosed(row.line)
        cut = [line.split(delimiter.strip(" ") or None) for line in lines if line.strip()]
        if self._finds_strays and len(cut) > 1 and _could_be_rows(cut, self.layout.sample):
            raise InputError(
                f"{self.source}, line {row.line}: a quote opens here and closes on line "
                f"{row.last_line}, but each of these lines looks like a row. Remove the quote, or "
                "if they are one cell, the line breaks."
            )
        self._joined.append(row.line)

    def _unclosed(self, line: int) -> InputError:
        return InputError(
            f"{self.source}, line {line}: a quote opens and is not closed. Close it, or remove it."
        )

    def notes(self) -> Iterator[Note]:
        """Say which lines were not read as one plain row."""
        for lines, form in (
            (self._empty, "skipped {}, where all cells are empty"),
            (self._strays, "a quote on {} is read as text, as the line has all its tabs"),
            (self._joined, "quotes join {} with the lines below, as one row"),
        ):
            if lines:
                more = f" and {len(lines) - 1:,} more" if len(lines) > 1 else ""
                text = form.format(f"line {min(lines)}{more}")
                yield Note(f"{self.source}: {text}", form.format("a line or more"))


def _could_be_rows(lines: list[list[str]], sample: list[list[str]]) -> bool:
    """Tell whether the cells of `lines`, which quotes join to one row, are each a row instead.

    They must have as many cells as the `sample` rows, and most must have numbers and categories
    where those do.
    """
    if not sample or any(len(cells) != len(sample[0]) for cells in lines):
        return False
    fits = [True] * len(lines)
    tested = False
    for cells, usual in zip(zip(*lines, strict=True), zip(*sample, strict=True), strict=True):
        keys = {word_key(cell) for cell in usual if not is_missing(cell)}
        numeric = bool(keys) and all(map(is_numeral, keys))
        if numeric or (keys and 2 * len(keys) <= len(usual)):
            tested = True
            for index, cell in enumerate(tidy(cell).strip('"') for cell in cells):
                known = is_numeral(cell) if numeric else word_key(cell) in keys
                fits[index] &= known or (len(lines) > 2 and is_missing(cell))
    return tested and 2 * sum(fits) > len(lines)


class _BlockParser:
    """Parses the blocks of one file, on any thread."""

    def __init__(self, bounds: _RowBounds, expected: Expectation) -> None:
        layout = bounds.layout
        self._bounds, self._layout, self._width = bounds, layout, bounds.width
        self._reader = CellReader(layout.header, expected, layout.declared, layout.decimal)
        self._delimiter = layout.delimiter.encode()
        likely = [self._likely_type(column) for column in range(self._width)]
        real = [pa.float64() if kind == pa.int32() else kind for kind in likely]
        self._attempts = [likely, real, [pa.string()] * self._width]
        self._empty_row = re.compile(rb'\n[%s \t"]*\n' % re.escape(self._delimiter))

    def _likely_type(self, column: int) -> pa.DataType:
        cells = {row[column] for row in self._layout.sample if not is_missing(row[column])}
        if column == self._reader.label or column in self._reader.verbatim:
            return pa.string()
        if column in self._layout.declared:
            return pa.float64() if self._layout.declared[column] == "number" else pa.string()
        if all(cell.removeprefix("-").isdecimal() and len(cell) < 10 for cell in cells):
            return pa.int32()
        numeric = all(parse_number(cell, self._layout.decimal) is not None for cell in cells)
        return pa.float64() if numeric else pa.string()

    def parse(self, lines: Lines) -> Block | None:
        """Return the rows in `lines`, or None if there are none."""
        places = Places(self._bounds.source, range(lines.first, lines.first + lines.count))
        data = _squeeze_blanks(lines.data) if self._delimiter == b" " else lines.data
        table = self._parse_regular(data, lines.count)
        if table is None:
            data, places = self._bounds.rewrite(lines)
            if not places:
                return None
            table = self._parse(data)
        assert table is not None
        columns = [self._reader.cells(column, index) for index, column in enumerate(table.columns)]
        if self._reader.finds_codes and _has_leading_zero(data, self._delimiter):
            self._restore_codes(columns, data)
        return Block(places, columns)

    def _restore_codes(self, columns: list[Cells], data: bytes) -> None:
        """Read again as text the columns of whole numbers that lost leading zeros."""
        from pyarrow import compute

        numeric = {at: cells for at, cells in enumerate(columns) if not isinstance(cells, Words)}
        whole = [at for at, cells in numeric.items() if not (np.floor(cells) < cells).any()]
        if not whole:
            return
        texts = self._read(data, self._attempts[-1], whole)
        for index, column in zip(whole, texts.columns, strict=True):
            if compute.any(compute.match_substring_regex(column, r"^\s*0\d+\s*$")).as_py():
                columns[index] = self._reader.cells(column, index)

    def _parse_regular(self, data: bytes, lines: int) -> pa.Table | None:
        if b'"' in data and re.search(rb'(?:^|[\n%s]) +"' % re.escape(self._delimiter), data):
            return None
        table = self._parse(data)
        if table is None or table.num_rows != lines:
            return None
        filled = any(c.type != pa.string() and not c.null_count for c in table.columns)
        return table if filled or not self._empty_row.search(b"\n" + data) else None

    def _parse(self, data: bytes) -> pa.Table | None:
        """Parse with the quickest column types that fit. None means rows of unequal length."""
        for types in self._attempts:
            with suppress(pa.ArrowInvalid):
                return self._read(data, types, [])
        return None

    def _read(self, data: bytes, types: list[pa.DataType], only: list[int]) -> pa.Table:
        names = list(map(str, range(self._width)))
        quotes = b'"' in data
        parse = pyarrow.csv.ParseOptions(
            delimiter=self._layout.delimiter, quote_char=quotes and '"', newlines_in_values=quotes
        )
        # Small pieces stay in the cache, but a long line fits only in the whole block.
        whole = quotes or types is self._attempts[-1]
        size = len(data) + 1 if whole else max(1 << 18, 2048 * self._width)
        read = pyarrow.csv.ReadOptions(use_threads=False, block_size=size, column_names=names)
        convert = pyarrow.csv.ConvertOptions(
            check_utf8=False,
            column_types=dict(zip(names, types, strict=True)),
            null_values=_NULLS,
            decimal_point=self._layout.decimal or ".",
            include_columns=list(map(str, only)),
        )
        return pyarrow.csv.read_csv(pa.BufferReader(data), read, parse, convert)


def _has_leading_zero(data: bytes, delimiter: bytes) -> bool:
    """Tell whether any cell may start with a 0 and another digit."""
    chars = np.frombuffer(b"\n" + data, np.uint8)
    starts = (chars[:-2] <= ord('"')) | (chars[:-2] == ord(delimiter))
    return bool((starts & (chars[1:-1] == ord("0")) & (chars[2:] - ord("0") < 10)).any())


def _squeeze_blanks(data: bytes) -> bytes:
    """Return `data` with one space between cells, and none at the ends of lines."""
    chars = np.frombuffer(b"\n" + data.replace(b"\t", b" "), np.uint8)
    repeated = (chars[1:] == ord(" ")) & (chars[:-1] <= ord(" "))
    return chars[1:][~repeated].tobytes().replace(b" \n", b"\n")


def _refusing_totals(blocks: Iterable[Block], categories: Collection[str]) -> Iterator[Block]:
    """Yield the blocks, and then refuse a last row that sums several columns, or says it does.

    It would pass for one huge example. Its word may be one of a model's `categories`, though.
    """
    rows, last = 0, None
    columns: list[_ColumnTotal] = []
    for block in blocks:
        columns = columns or [_ColumnTotal() for _ in block.columns]
        with np.errstate(all="ignore"):
            for column, cells in zip(columns, block.columns, strict=True):
                column.add(cells)
        rows, last = rows + len(block.places), block
        yield block
    if last is None:
        return
    ends = list(zip(columns, last.columns, strict=True))
    named = rows > 2 and any(column.says_total(cells, categories) for column, cells in ends)
    sums = sum(column.ends_in_sum(cells) for column, cells in ends)
    if named or (rows > 9 and sums > max(1, len(columns) / 4)):
        place = last.places[-1]
        raise InputError(f"{place}: this is a row of totals, not of data. Remove the line.")


class _ColumnTotal:
    """A column's sum, which is NaN if it has words, and the blocks in which each total is named."""

    def __init__(self) -> None:
        self._sum = 0.0
        self._names: Counter[str] = Counter()

    def add(self, cells: Cells) -> None:
        if isinstance(cells, Words):
            self._sum = math.nan
            self._names.update({*filter(_TOTAL.fullmatch, cells.texts)})
        else:
            total = cells.sum(dtype=np.float64)
            self._sum += np.nansum(cells, dtype=np.float64) if math.isnan(total) else total

    def says_total(self, cells: Cells, categories: Collection[str]) -> bool:
        if not isinstance(cells, Words):
            return False
        last = cells.codes[-1]
        word = cells.texts[last]
        return self._names[word] == 1 == cells.counts[last] and word_key(word) not in categories

    def ends_in_sum(self, cells: Cells) -> bool:
        if isinstance(cells, Words) or not 0 < (last := float(cells[-1])) < math.inf:
            return False
        return not (cells[:-1] >= last).any() and math.isclose(self._sum, 2 * last, rel_tol=1e-5)

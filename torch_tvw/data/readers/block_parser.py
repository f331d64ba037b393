"""A block of a text table's lines as cells.

Arrow parses the block. If that is not one full row a line, `RowBounds` first rewrites it so.
"""

import re
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.csv

from ..cells import is_missing, parse_number
from ..table import Block, Cells, Expectation, Places, Words
from .arrow import to_cells
from .row_bounds import RowBounds
from .streams import Lines

# Other spellings of a missing value are understood too, on a slower path.
_NULLS = [pad + text for text in ("", "?", "NA", "N/A", "n/a", "null", "NULL") for pad in ("", " ")]


class BlockParser:
    """Parses the blocks of one file, on any thread."""

    def __init__(self, bounds: RowBounds, expected: Expectation) -> None:
        self._bounds, self._layout, self._width = bounds, bounds.layout, bounds.width
        self._label = expected.find_label(self._layout.header)
        self._verbatim = expected.find_verbatim(self._layout.header)
        self._finds_codes = expected.rules > 1 and not self._layout.declared
        self._delimiter = self._layout.delimiter.encode()
        likely = [self._likely_type(column) for column in range(self._width)]
        real = [pa.float64() if kind == pa.int32() else kind for kind in likely]
        self._attempts = [likely, real, [pa.string()] * self._width]
        self._empty_row = re.compile(rb'\n[%s \t"]*\n' % re.escape(self._delimiter))

    def _likely_type(self, column: int) -> pa.DataType:
        cells = {row[column] for row in self._layout.sample if not is_missing(row[column])}
        if column == self._label or column in self._verbatim:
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
        columns = [self._cells(column, index) for index, column in enumerate(table.columns)]
        if self._finds_codes and _has_leading_zero(data, self._delimiter):
            self._restore_codes(columns, data)
        return Block(places, columns)

    def _cells(self, column: pa.ChunkedArray, index: int) -> Cells:
        return to_cells(
            column,
            label=index == self._label,
            verbatim=index in self._verbatim,
            codes=self._finds_codes or self._layout.declared.get(index, "number") != "number",
            declared=self._layout.declared.get(index, "").replace("number", ""),
            decimal=self._layout.decimal,
        )

    def _restore_codes(self, columns: list[Cells], data: bytes) -> None:
        """Read again as text the columns of whole numbers that lost leading zeros."""
        from pyarrow import compute

        whole = [
            index
            for index, cells in enumerate(columns)
            if not isinstance(cells, Words) and not (np.floor(cells) < cells).any()
        ]
        if not whole:
            return
        texts = self._read(data, self._attempts[-1], whole)
        for index, column in zip(whole, texts.columns, strict=True):
            if compute.any(compute.match_substring_regex(column, r"^\s*0\d+\s*$")).as_py():
                columns[index] = self._cells(column, index)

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

"""Where the rows of a text table start and end, when they are not simply one to a line."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ..cells import quoted
from ..table import Expectation, Note, Places
from . import limits
from .layout import Layout, Record, records
from .quotes import could_be_rows, escape_strays
from .streams import Lines


class RowBounds:
    """Cuts one file's lines into rows, and remembers the lines that the user should hear of."""

    def __init__(self, source: str, layout: Layout, expected: Expectation) -> None:
        self.source, self.layout, self.width = source, layout, len(layout.header.names)
        self._every_row = expected.every_row
        self._finds_strays = expected.rules > 1 and self.width > 1
        # With one column, an empty row has no delimiter to show.
        self._blank_rows = expected.every_row and self.width == 1 and not layout.declared
        self._hollow: list[int] = []
        self._strays: list[int] = []
        self._joined: list[int] = []
        mark = re.escape(layout.delimiter.encode())
        self._closed_quotes = re.compile(
            rb'(?:[^"]++|(?<![^%s\n ])"(?:[^"]++|"")*+"|(?<=[^%s\n ])")*+' % (mark, mark)
        )

    def whole_rows(self, text: Iterable[Lines]) -> Iterator[Lines]:
        """Join blocks so that none ends inside quotes, and so that wide tables get enough rows."""
        held = None
        for lines in text:
            held = lines if held is None else held + lines
            full = len(held.data) > limits.MAX_LINE_BYTES
            short = len(held.data) < min(4096 * self.width, 16 << 20)
            if not full and (short or (self._blank_rows and held.data.endswith(b"\n\n"))):
                continue
            held, closed = self._settle_quotes(held, last=full)
            if closed:
                yield held
                held = None
        if held is not None:
            if self._blank_rows:  # Those at the end of the file are none.
                data = held.data.rstrip(b"\n") + b"\n" if held.data.strip(b"\n") else b""
                held = Lines(data, held.first, data.count(b"\n"))
            yield self._settle_quotes(held, last=True)[0]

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
            self._hollow.append(number)
        return self._every_row

    def _check_quotes(self, row: Record, lines: list[str]) -> None:
        """Refuse a row that spans lines only because a stray quote has swallowed other rows."""
        delimiter = self.layout.delimiter
        mark = re.escape(delimiter)
        cell = rf'(?: *+"(?:[^"]++|"")*+" *?|[^"\n{mark}][^\n{mark}]*+|)'
        if not re.fullmatch(rf"{cell}(?:{mark}{cell})*+", "\n".join(lines)):
            raise self._unclosed(row.line)
        cut = [line.split(delimiter.strip(" ") or None) for line in lines if line.strip()]
        if self._finds_strays and len(cut) > 1 and could_be_rows(cut, self.layout.sample):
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
            (self._hollow, "skipped {}, where all cells are empty"),
            (self._strays, "a quote on {} is read as text, as the line has all its tabs"),
            (self._joined, "quotes join {} with the lines below, as one row"),
        ):
            if lines:
                more = f" and {len(lines) - 1:,} more" if len(lines) > 1 else ""
                text = form.format(f"line {min(lines)}{more}")
                yield Note(f"{self.source}: {text}", form.format("a line or more"))

"""A sheet of an .xlsx workbook as the text of a CSV file, so that one reader finds its table."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO

import openpyxl
from openpyxl.cell import Cell
from openpyxl.worksheet.worksheet import Worksheet

from ..._support.allocator import Allocator, Spool
from ..._support.memory import require_memory
from ...errors import InputError
from ..cells import listed, name_key, quoted
from ..options import ReadOptions
from ..table import Expectation, Note, Table
from . import limits
from .delimited import read_delimited
from .streams import refusing, split_lines

_ROWS_AT_ONCE = 10_000


def read_workbook(
    file: BinaryIO, source: str, options: ReadOptions, expected: Expectation, allocator: Allocator
) -> Table:
    """Return the table on the sheet that `options` name, or on the first that is not hidden."""
    packed = file.seek(0, io.SEEK_END)
    # What a damaged workbook raises depends on where the damage is.
    with refusing((Exception,), f"{source} is not a whole workbook", "Save it again."):
        with zipfile.ZipFile(file) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        limits.require_sane_expansion(source, packed, unpacked)
        cure = "Save it as CSV or Parquet, which are streamed."
        require_memory(2 * unpacked, f"Reading {source}", cure)
        with warnings.catch_warnings(action="ignore"):  # Of styles and extensions that it skips.
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            sheet = _find_sheet(book.worksheets, options.sheet, source)
            rows, fractions = _read_cells(sheet, options.decimal_mark or ".", source, packed)
    place = f"{source}, sheet {quoted(sheet.title)}"
    if not any(rows):
        raise InputError(f"{place} is empty. Name another with --sheet.")
    decimal = options.decimal or ("." if fractions else None)
    text = split_lines(_as_csv(rows), place, "utf-8", [])
    notes = []
    if options.sheet is None and len(book.worksheets) > 1:
        titles = listed(each.title for each in book.worksheets)
        choice = f"{source}: --sheet chooses among {titles}; this is {quoted(sheet.title)}"
        notes.append(Note(choice, "read the first of several sheets (see --sheet)"))
    try:
        written = replace(options, delimiter=",", decimal=decimal)
        table = read_delimited(text, place, written, expected, Spool(allocator))
        table = table.spooled(Spool(allocator))
    except InputError as error:
        raise InputError(" ".join([str(error), *(note.text for note in notes)])) from None
    return replace(table, notes=notes + table.notes)


def _find_sheet(sheets: list[Worksheet], wanted: str | None, source: str) -> Worksheet:
    for sheet in sheets:
        if name_key(sheet.title) == name_key(wanted) if wanted else sheet.sheet_state == "visible":
            return sheet
    raise InputError(
        f"{source} has no sheet {quoted(wanted) if wanted else 'that is not hidden'}. "
        f"Give --sheet one of {listed((sheet.title for sheet in sheets), 30)}."
    )


def _read_cells(
    sheet: Worksheet, decimal: str, source: str, packed: int
) -> tuple[list[list[str]], bool]:
    """Return each row up to its last value, and whether any number has a fraction."""
    sheet.reset_dimensions()  # Some programs state them wrongly.
    rows: list[list[str]] = []
    fractions, width = False, 1
    for cells in sheet.iter_rows():
        row = [_spell(cell, decimal) for cell in cells]
        while row and not row[-1]:
            row.pop()
        rows.append(row)
        fractions = fractions or any(isinstance(cell.value, float) for cell in cells)
        width = max(width, len(row))
        limits.require_sane_expansion(source, packed, width * len(rows))
    while rows and not rows[-1]:
        rows.pop()
    return rows, fractions


def _spell(cell: Cell, decimal: str) -> str:
    value = cell.value
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if type(value) is int and re.fullmatch("00+", cell.number_format):  # As zip codes are shown.
        return str(value).zfill(len(cell.number_format))
    # With one line a row, a message's line is the sheet's row.
    return "" if value is None else " ".join(str(value).splitlines())


def _as_csv(rows: list[list[str]]) -> Iterator[bytes]:
    """Yield the rows without the empty columns to their left. Those above them are blank lines."""
    width = max(map(len, rows))
    left = min(next(at for at, cell in enumerate(row) if cell) for row in rows if row)
    top = next(index for index, row in enumerate(rows) if row)
    for start in range(top, len(rows), _ROWS_AT_ONCE):
        text, batch = io.StringIO(), rows[start : start + _ROWS_AT_ONCE]
        text.write("\n" * top * (start == top))
        csv.writer(text).writerows((row + [""] * (width - len(row)))[left:] for row in batch)
        yield text.getvalue().encode()

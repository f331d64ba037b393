"""Quotes that open a cell by accident, and would swallow the lines up to the next one."""

import re

from ..cells import is_missing, is_numeral, tidy, word_key

# Cells between tabs in which any opening quote is closed.
_CLOSED_CELLS = re.compile(rb'(?:(?: *+"(?:[^"\t\n]++|"")*+"|(?! *"))[^\t\n]*+[\t\n])*+')
_QUOTED_CELL = re.compile(rb' *+"(?:[^"]++|"")*+(?:(")[^\t\n]*+[\t\n])?')
_CELL = re.compile(rb"[^\t\n]*+")


def escape_strays(data: bytes, tabs: int, last: bool) -> tuple[bytes, list[int], int | None]:
    """Make a quote text if all lines that it would join have their `tabs` without it.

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


def could_be_rows(lines: list[list[str]], sample: list[list[str]]) -> bool:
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

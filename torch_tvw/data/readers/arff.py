"""The reader of Weka's ARFF files: declared attributes, and then rows, dense or sparse."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from ...errors import InputError
from ..cells import quoted, tidy
from ..table import Expectation, Header, Table
from .delimited import read_body
from .layout import Layout
from .streams import Lines

_START = re.compile(rb"(?:\s*+%[^\n]*+)*+\s*+@relation\b", re.I)
_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_ATTRIBUTE = rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\{{.*\}}|\w+)"
_BEFORE_COMMENT = rf"(?:{_QUOTED}|[^%]|(?<=[^\s'\"}}])%)*+"
_VALUE = rf"\s*+((?:\d+\s+)?(?:{_QUOTED})|[^,]*?)\s*+,"
_TYPES = dict.fromkeys(("numeric", "real", "integer"), "number") | {"string": "string", "date": ""}


class _Attribute(NamedTuple):
    name: str
    declared: str
    default: str  # What a sparse row means by leaving it out.


def looks_like_arff(start: bytes, expected: Expectation) -> bool:
    """Tell whether the first line that is no comment names a relation.

    Version 0.1 read such a file as CSV below a title, with the quotes in its categories. Its runs
    and models need the file read so.
    """
    unnamed = expected.header is not None and not expected.header.named
    as_csv = expected.rules == 1 or (unnamed and any(c[:1] == "'" for c in expected.categories))
    return bool(_START.match(start)) and not as_csv


def read_arff(text: Iterator[Lines], source: str, expected: Expectation) -> Table:
    """Return the table in `text`, with the types that it declares."""
    attributes, rest = _read_header(text, source)
    header = Header(tuple(tidy(attribute.name) for attribute in attributes))
    declared = {position: each.declared for position, each in enumerate(attributes)}
    layout = Layout(",", ".", header, rest.first, [], [], declared)
    body = (_as_csv(lines, attributes, source) for lines in chain([rest], text) if lines.count)
    return Table(source, header, read_body(body, source, layout, expected), ".", layout.notes)


def _read_header(text: Iterator[Lines], source: str) -> tuple[list[_Attribute], Lines]:
    """Return the attributes, and the lines that follow @data in its block."""
    attributes: list[_Attribute] = []
    for lines in text:
        block = io.BytesIO(lines.data)
        for done, raw in enumerate(block, 1):
            line = _without_comment(raw.decode())
            if line.lower() == "@data" and attributes:
                return attributes, Lines(block.read(), lines.first + done, lines.count - done)
            if line and not line.lower().startswith("@relation"):
                attributes.append(_attribute(line, f"{source}, line {lines.first + done - 1}"))
    raise InputError(f"{source} has no line @data. Get a whole copy, or give another --format.")


def _attribute(line: str, place: str) -> _Attribute:
    found = re.match(_ATTRIBUTE, line, re.I)
    if found and found[2].startswith("{"):
        return _Attribute(_unquoted(found[1]), "category", _unquoted(_split(found[2][1:-1])[0]))
    if found and (declared := _TYPES.get(found[2].lower())) is not None:
        return _Attribute(_unquoted(found[1]), declared, "0" if declared == "number" else "")
    raise InputError(
        f"{place}: {quoted(line)} is not an @attribute that is numeric, nominal, a string or a "
        "date. Fix the line, or save the data as CSV."
    )


def _as_csv(lines: Lines, attributes: list[_Attribute], source: str) -> Lines:
    """Return the rows as CSV, each on the line that it had."""
    if b"," in lines.data and not re.search(rb"""['"%{]""", lines.data):
        return lines
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for number, raw in enumerate(lines.data.decode().split("\n")[:-1], lines.first):
        line = _without_comment(raw)
        if line.startswith("{"):
            writer.writerow(_sparse_row(line, attributes, f"{source}, line {number}"))
        else:
            cells = _split(line) if "," in line else re.findall(rf"{_QUOTED}|\S+", line)
            writer.writerow(map(_unquoted, cells))
    return Lines(text.getvalue().encode(), lines.first, lines.count)


def _sparse_row(line: str, attributes: list[_Attribute], place: str) -> list[str]:
    cells = [attribute.default for attribute in attributes]
    for pair in filter(None, _split(line[1:-1])):
        found = re.fullmatch(r"(\d{1,9})\s+(.+)", pair)
        if not found or int(found[1]) >= len(cells) or "}" in re.sub(_QUOTED, "", pair):
            raise InputError(
                f"{place}: {quoted(pair)} is not an index from 0 to {len(cells) - 1} and a value. "
                "Fix the row. Weights of rows are not read."
            )
        cells[int(found[1])] = _unquoted(found[2])
    if not line.endswith("}"):
        raise InputError(f"{place}: the row's brace is not closed. Fix the row.")
    return cells


def _without_comment(line: str) -> str:
    found = re.match(_BEFORE_COMMENT, line)
    return found[0].strip() if found else ""


def _split(text: str) -> list[str]:
    return re.findall(_VALUE, text + ",")


def _unquoted(value: str) -> str:
    if not re.fullmatch(_QUOTED, value):
        return value
    return re.sub(r"\\(.)", lambda found: " " if found[1] in "nrt" else found[1], value[1:-1])

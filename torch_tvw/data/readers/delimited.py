"""The reader of text tables: CSV, TSV and columns between blanks."""

from collections.abc import Iterable, Iterator
from itertools import chain

from ...errors import InputError
from ..options import ReadOptions
from ..parallel import map_ahead
from ..table import Block, Cells, Expectation, Header, Table, as_words
from . import limits
from .block_parser import BlockParser
from .layout import Layout, detect_layout
from .row_bounds import RowBounds
from .streams import Lines
from .totals import refuse_totals


def read_delimited(
    text: Iterator[Lines], source: str, options: ReadOptions, expected: Expectation
) -> Table:
    """Return the table in `text`, which is not empty."""
    start = next(text)
    layout = detect_layout(start.data.decode(), source, options, expected)
    header = _without_final_delimiter(layout, source, expected)
    skipped = layout.first_line - 1
    body = Lines(start.data.split(b"\n", skipped)[-1], start.first + skipped, start.count - skipped)
    blocks = read_body(chain([body], text), source, layout, expected)
    if blocks and not expected.every_row:
        refuse_totals(blocks, expected.categories)
    if header != layout.header and all(_is_empty(block.columns[-1]) for block in blocks):
        blocks = [Block(block.places, block.columns[:-1]) for block in blocks]
    else:
        header = layout.header
    return Table(source, header, blocks, layout.decimal, layout.notes)


def read_body(
    text: Iterable[Lines], source: str, layout: Layout, expected: Expectation
) -> list[Block]:
    """Return the rows below the header, and add what was assumed to the layout's notes."""
    bounds = RowBounds(source, layout, expected)
    blocks = []
    size = 0
    for block in map_ahead(BlockParser(bounds, expected).parse, bounds.whole_rows(text)):
        if block is not None:
            blocks.append(block)
            size += block.nbytes
            limits.require_room_for_rows(size, source)
    layout.notes.extend(bounds.notes())
    return blocks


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
    return not any(map(str.strip, as_words(cells).spellings))

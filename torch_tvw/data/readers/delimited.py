"""The reader of text tables: CSV, TSV and columns between blanks."""

from collections.abc import Iterable, Iterator
from itertools import chain

from ..._support.spool import Spool
from ..._support.store import Store
from ...errors import InputError
from ..holding import held_block
from ..options import ReadOptions
from ..parallel import map_ahead
from ..table import Block, Cells, Expectation, Header, Table, as_words
from .block_parser import BlockParser
from .layout import Layout, detect_layout
from .row_bounds import RowBounds
from .streams import Lines
from .totals import refusing_totals


def read_delimited(
    text: Iterator[Lines], source: str, options: ReadOptions, expected: Expectation, store: Store
) -> Table:
    """Return the table in `text`, which is not empty."""
    start = next(text)
    layout = detect_layout(start.data.decode(), source, options, expected)
    header = _without_final_delimiter(layout, source, expected)
    skipped = layout.first_line - 1
    body = Lines(start.data.split(b"\n", skipped)[-1], start.first + skipped, start.count - skipped)
    blocks = read_body(chain([body], text), source, layout, expected)
    if not expected.every_row:
        blocks = refusing_totals(blocks, expected.categories)
    if header == layout.header:
        return Table(source, header, blocks, layout.decimal, layout.notes)
    # Whether the last column is one shows only at its first cell, or at the end.
    spool, read = Spool(store), []
    for block in blocks:
        read.append(held_block(block, spool))
        if not _is_empty(block.columns[-1]):
            return Table(source, layout.header, chain(read, blocks), layout.decimal, layout.notes)
    narrow = (Block(block.places, block.columns[:-1]) for block in read)
    return Table(source, header, narrow, layout.decimal, layout.notes)


def read_body(
    text: Iterable[Lines], source: str, layout: Layout, expected: Expectation
) -> Iterator[Block]:
    """Yield the rows below the header, and add what was assumed to the layout's notes."""
    bounds = RowBounds(source, layout, expected)
    yield from filter(None, map_ahead(BlockParser(bounds, expected).parse, bounds.whole_rows(text)))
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


def _is_empty(cells: Cells) -> bool:
    return not any(map(str.strip, as_words(cells).spellings))

"""How a table is read for the plain fit at λ = 0, where every estimate is to mean something.

As in R, rows with a missing cell are skipped, and each column's first category is the reference
that the others are compared with.
"""

from collections import Counter
from dataclasses import replace

import numpy as np

from .._support.allocator import Spool
from ..errors import InputError
from .cells import parse_number
from .column_kinds import Choice, Kind, column_titles
from .columns import CategoryColumn, NumberColumn, read_weights
from .encoding import TableSchema
from .labels import missing_targets
from .table import Block, Header, Mask, Note, Table, Vectors


def complete_rows(
    table: Table, schema: TableSchema, choices: dict[int, Choice], spool: Spool
) -> Table:
    """Return the rows that lack no cell that the model uses. A note counts the others."""
    blocks, skipped, first = [], 0, ""
    by_column: Counter[int] = Counter()
    for block in table.blocks:
        gaps = np.zeros(len(block.places), bool)
        for position, own in _gaps(block, schema, choices).items():
            by_column[position] += int(own.sum())
            gaps |= own
        if count := int(gaps.sum()):
            skipped, first = skipped + count, first or block.places[int(gaps.argmax())]
        if count < len(gaps):
            blocks.append(block.select(~gaps).spooled(spool) if count else block)
    if not blocks:
        position, count = by_column.most_common(1)[0]
        raise InputError(
            f"{table.source}: every row has a missing cell, and --lam 0 skips such rows. Column "
            f"{schema.header.title(position)} has {count:,}. Leave it out with --ignore, or give "
            "a λ above 0."
        )
    if skipped:
        gist = f"skipped {skipped:,} of {table.count_rows():,} rows, which have a missing cell"
        table.notes.append(Note(f"{gist} (the first: {first})", gist))
    return table.with_blocks(blocks)


def _gaps(block: Block, schema: TableSchema, choices: dict[int, Choice]) -> dict[int, Mask]:
    """Mark the missing cells of each column that is used."""
    title, missing, gaps = schema.header.title, schema.missing, {}
    for at, choice in choices.items():
        if choice.kind is Kind.NUMBER:
            column = NumberColumn(at, unit=choice.unit)
            gaps[at] = np.isnan(column.numbers(block, at, title(at), missing))
        elif choice.kind is Kind.CATEGORY:
            gaps[at] = missing_targets(block.plain(at, title(at)), missing)
        elif choice.kind is Kind.VECTOR:
            vectors = block.vectors.get(at, Vectors.missing(len(block.places)))
            gaps[at] = vectors.sizes == 0
            gaps[at][vectors.rows[np.isnan(vectors.values)]] = True
    for position in (schema.weight, schema.exposure):
        if position is not None:
            gaps[position] = np.isnan(read_weights(block, position, title(position), missing))
    return gaps


def with_reference(column: CategoryColumn) -> CategoryColumn:
    """Return the column without a feature for its first category. Numbers go by their size."""
    numeric = all(parse_number(key) is not None for key in column.categories)
    first, *rest = sorted(column.categories, key=float) if numeric else column.categories
    return replace(column, categories=tuple(rest), reference=first)


def refuse_lone_values(header: Header, positions: list[int]) -> None:
    """Refuse these columns, whose rarest values have no feature and would pass as the reference."""
    if positions:
        raise InputError(
            f"Some values of {column_titles(header, positions)} stand in one row alone and get no "
            "weight, so --lam 0 would take them for the first category. Keep them with "
            "--categorical, merge them, or leave the column out with --ignore."
        )

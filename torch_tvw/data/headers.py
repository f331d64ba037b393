"""Comparing the heads of two files: telling one to other nodes, and matching columns by name."""

import re
from dataclasses import replace
from typing import Any

from ..errors import InputError
from .cells import listed, name_key
from .table import Block, Header, Rows, SparseRows, Table


def head_to_json(rows: Rows) -> dict[str, Any]:
    """Return what a file is like, without its rows."""
    if isinstance(rows, SparseRows):
        return {"source": rows.source, "width": rows.width}
    return {"source": rows.source, "decimal": rows.decimal, **vars(rows.header)}


def head_from_json(head: dict[str, Any]) -> Rows:
    """Undo `head_to_json`."""
    if "width" in head:
        return SparseRows(head["source"], (), head["width"])
    return Table(head["source"], Header(tuple(head["names"]), head["named"]), (), head["decimal"])


def match_names(wanted: Header, given: Header) -> dict[int, int]:
    """Return the position in `given` of each column of `wanted` that it has.

    Exact names are paired first, then names in another letter case, then names that differ in
    spaces or underscores too. Equal names pair in order.
    """
    found: dict[int, int] = {}
    for key in (str, name_key, lambda name: re.sub("[ _]", "", name_key(name))):
        taken = set(found.values())
        free: dict[str, list[int]] = {}
        for position, name in enumerate(given.names):
            if position not in taken:
                free.setdefault(key(name), []).append(position)
        for position, name in enumerate(wanted.names):
            if position not in found and free.get(key(name)):
                found[position] = free[key(name)].pop(0)
    return found


def align(table: Table, header: Header, first: str) -> Table:
    """Return a shard or a part with its columns in the order of `header`, the `first` one's."""
    if table.header == header:
        return table
    found = match_names(header, table.header)
    same_width = len(found) == len(header.names) == len(table.header.names)
    if table.header.named != header.named or not same_width:
        theirs, firsts = (
            listed(each.names, 30) if each.named else f"{len(each.names)} without names"
            for each in (table.header, header)
        )
        raise InputError(
            f"{table.source} has other columns ({theirs}) than {first} ({firsts}). "
            "Give all files the same columns."
        )
    order = [found[position] for position in range(len(found))]
    blocks = (
        Block(
            block.places,
            [block.columns[position] for position in order],
            {order.index(position): cells for position, cells in block.vectors.items()},
        )
        for block in table.blocks
    )
    held = isinstance(table.blocks, list)
    return replace(table, header=header, blocks=list(blocks) if held else blocks)

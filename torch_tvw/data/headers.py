"""Comparing the heads of two files: telling one to other nodes, and matching columns by name."""

import hashlib
import json
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from ..errors import InputError
from .cells import listed, name_key
from .options import Share, Sharing
from .table import Block, Header, Rows, SparseRows, Table

# The bits of a hash that each round of `_require_same_names` ends at. Each doubles what has
# matched so far, so names that differ give away 2.3 bits on average, and equal ones take 7 rounds.
_HASH_CUTS = (0, 1, 2, 4, 8, 16, 32, 64)


def describe_form(rows: Rows) -> str:
    """Return what any shard may tell of its columns."""
    if isinstance(rows, SparseRows):
        return "sparse rows"
    return f"{len(rows.header.names):,} columns with{'' if rows.header.named else 'out'} names"


def agree_on_header(tables: list[Table], sharing: Sharing) -> tuple[Header, str | None]:
    """Return node 0's header and decimal mark, once every shard is known to have those names."""
    if sharing.private:
        _require_same_names(tables, sharing.share)
    names, decimal = sharing.share([[table.header.names, table.decimal] for table in tables])[0]
    return Header(tuple(names), tables[0].header.named), decimal


def require_same_form(forms: list[str], own: Sequence[Rows]) -> None:
    """Refuse nodes whose `describe_form` differs. `own` are this process's shards."""
    if node := _first_to_differ(forms):
        raise _mismatch(f"Node {node} has {forms[node]}, but node 0 has {forms[0]}.", own)


def _require_same_names(tables: list[Table], share: Share) -> None:
    """Compare hashes of the shards' names a few bits at a time, and stop where they differ.

    A header may really be a row, and from its whole hash a peer could find the cells by trying
    values. The hash has no salt, so that starting again gives away no further bits.
    """
    keys = (json.dumps(sorted(map(_loose_key, table.header.names))) for table in tables)
    hashes = [f"{int.from_bytes(hashlib.sha256(key.encode()).digest()):0256b}" for key in keys]
    for start, stop in pairwise(_HASH_CUTS):
        if node := _first_to_differ(share([bits[start:stop] for bits in hashes])):
            raise _mismatch(f"Node {node} has other column names than node 0.", tables)


def _first_to_differ(facts: list[str]) -> int | None:
    return next((node for node, fact in enumerate(facts) if fact != facts[0]), None)


def _mismatch(finding: str, own: Sequence[Rows]) -> InputError:
    """Return the refusal, with the headers that this process has read. No other's is known."""
    headers = {file.header: file.source for file in reversed(own) if isinstance(file, Table)}
    listing = "".join(
        f" The header of {source} is {listed(header.names, 30)}."
        for header, source in reversed(headers.items())
        if header.named
    )
    return InputError(
        f"{finding}{listing} Give all shards one format and the same columns. Give each a header, "
        "or say --header no if none has one."
    )


def _loose_key(name: str) -> str:
    return re.sub("[ _]", "", name_key(name))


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
    for key in (str, name_key, _loose_key):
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

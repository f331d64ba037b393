"""From paths to the matrices that training and evaluation use.

A folder's parts can be assigned whole to the nodes, so that each process reads only its own.
"""

import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from .._support.allocator import MEMORY, Allocator, Spool
from ..errors import InputError
from ..objective.losses import Loss, make_loss
from .agreement import agree, find_target, meet_shards
from .cells import quoted
from .columns import CategoryColumn, MissingCodes, TextColumn
from .encoding import Encoding, TableSchema
from .features import FeatureMaker
from .matrices import Allocate, Dataset, build_dataset
from .options import AllGather, ReadOptions, Recipe, Shards
from .readers.parts import Part, first_part
from .readers.sources import SomeParts, part_reader, read_rows
from .table import AnyBlock, Expectation, Header, NoRows, Rows, SparseRows, Table

# With fewer bytes, a node's parts may be only headers, and all nodes soon read them anyway.
_MIN_NODE_BYTES = 16 << 10
_MIN_NODE_FRACTION = 0.25  # Of the nodes' mean bytes.


def load_training(
    paths: Sequence[object],
    options: ReadOptions,
    recipe: Recipe,
    all_gather: AllGather = list,
    allocator: Allocator = MEMORY,
    allocate: Allocate | None = None,
) -> tuple[Encoding, Dataset]:
    """Read one file, or the shards of this process, and agree on their encoding.

    `all_gather` takes one JSON value for each of `paths`, and returns those of all nodes in order.
    The `allocator` holds the result, unless `allocate` places it. If any node's `SomeParts`
    have no labelled rows, all raise `NoRows`.
    """
    spool = Spool(allocator)
    read = [_read_training(path, options, recipe, allocator, spool) for path in paths]
    shards = meet_shards(read, all_gather, recipe, one_table=isinstance(paths[0], SomeParts))
    missing = MissingCodes(options.missing)
    encoding, files = agree(cast(list[Rows], read), missing, shards, spool)
    del read  # So that each block is freed once its rows are in the matrix.
    loss = make_loss(recipe.loss) if recipe.loss else None
    sources = [(FeatureMaker(f, encoding, loss), cast(list[AnyBlock], f.blocks)) for f in files]
    if encoding.classes and encoding.weighted:
        _require_weighted_classes(sources, encoding.classes, shards)
    # Without a penalty, float32's rounding would show in the estimates' digits.
    dtype = np.float64 if recipe.plain else np.float32
    dataset = build_dataset(sources, encoding, allocate or allocator.zeros, spool, dtype)
    return encoding, replace(dataset, notes=())


def _require_weighted_classes(
    sources: list[tuple[FeatureMaker, list[AnyBlock]]], classes: Sequence[str], shards: Shards
) -> None:
    """Refuse weights that leave one class. A shard names a class only if it has no other."""
    own: list[list[int] | None] = []
    firsts: dict[int, str] = {}  # The place of each class's first row here.
    for maker, blocks in sources:
        weighted: set[int] = set()
        for block in blocks:
            labels, weights = maker.targets(block).astype(int), cast(Any, maker.weights(block))
            weighted.update(np.unique(labels[weights > 0]).tolist())
            for label, row in zip(*np.unique(labels, return_index=True), strict=True):
                firsts.setdefault(int(label), block.places[row])
            if len(weighted) > 1:
                break
        own.append(None if len(weighted) > 1 else [*weighted])
    gathered = shards.all_gather(own)
    if None not in gathered and len(left := set().union(*gathered)) == 1:
        where = next((f"{at}: " for label, at in firsts.items() if label not in left), "")
        raise InputError(
            f"{where}{'the' if where else 'The'} weight is 0 in every row whose label is not "
            f"{quoted(classes[left.pop()])}, which leaves one class. Give rows of another class a "
            "weight above 0."
        )


def load_labelled(
    path: str,
    options: ReadOptions,
    encoding: Encoding,
    allocator: Allocator = MEMORY,
    allocate: Allocate | None = None,
    loss: Loss | None = None,
) -> Dataset:
    """Read a file with labels, and encode it as the training data was."""
    rows, encoding = read_for_model(path, options, encoding, labelled=True, allocator=allocator)
    maker, spool = FeatureMaker(rows, encoding, loss), Spool(allocator)
    blocks = cast(list[AnyBlock], maker.labelled().spooled(spool).blocks)
    return build_dataset([(maker, blocks)], encoding, allocate or allocator.zeros, spool)


def read_for_model(
    data: object,
    options: ReadOptions,
    encoding: Encoding,
    *,
    labelled: bool,
    keep: Sequence[str] = (),
    allocator: Allocator = MEMORY,
) -> tuple[Rows, Encoding]:
    """Return the rows of a file or an object, and `encoding` with any new codes for missing.

    Unless they must be `labelled`, all rows are given. The columns to `keep` stay as typed.
    """
    source = data if isinstance(data, str) else "the data"

    def find_kept(header: Header) -> set[int]:
        return {header.find(name, "--keep", source) for name in keep}

    schema, rules = encoding.schema, encoding.column_rules
    expected = Expectation(find_verbatim=find_kept, every_row=not labelled, rules=rules)
    if not isinstance(schema, TableSchema):
        expected = replace(expected, header=Header.numbered(0), sparse=schema.width > 1)
        return read_rows(data, options, expected, allocator), encoding
    spelled = [c for c in schema.columns if isinstance(c, CategoryColumn | TextColumn)]

    def find_label(header: Header) -> int | None:
        return schema.locate(header).get(schema.target) if encoding.labels else None

    def find_verbatim(header: Header) -> set[int]:
        found = schema.locate(header)
        return find_kept(header) | {found[c.position] for c in spelled if c.position in found}

    expected = replace(
        expected,
        find_label=find_label,
        find_verbatim=find_verbatim,
        header=schema.header,
        decimal=schema.decimal,
        categories={key for column in spelled for key in getattr(column, "categories", ())},
        prose=all(isinstance(column, TextColumn) for column in schema.columns),
    )
    missing = MissingCodes(schema.missing.codes + options.missing)
    rows = read_rows(data, options, expected, allocator)
    return rows, replace(encoding, schema=replace(schema, missing=missing))


def _training_expectation(recipe: Recipe, source: str) -> Expectation:
    """Return what the options tell of a training file, before it is read."""

    def find_label(header: Header) -> int | None:
        target = find_target(header, recipe, source)
        return None if recipe.regression else target

    def find_verbatim(header: Header) -> set[int]:
        named = {"--categorical": recipe.categorical, "--text": recipe.text}
        return {header.find(name, option, source) for option in named for name in named[option]}

    return Expectation(find_label, find_verbatim=find_verbatim, rules=recipe.column_rules)


def _read_training(
    data: object, options: ReadOptions, recipe: Recipe, allocator: Allocator, spool: Spool
) -> Rows | None:
    path = data.path if isinstance(data, SomeParts) else data
    expected = _training_expectation(recipe, path if isinstance(path, str) else "the data")
    try:
        return read_rows(data, options, expected, allocator).spooled(spool)
    except NoRows:
        if isinstance(data, SomeParts):
            return None
        raise


def assign_parts(parts: list[Part], nodes: int) -> list[list[Part]] | None:
    """Return consecutive parts for each node, of about equal bytes, or None if that can't be."""
    if nodes < 2 or len(parts) < nodes:
        return None
    sizes = np.array([part.size for part in parts])
    owners = (sizes.cumsum() - sizes / 2) * nodes // sizes.sum()
    minimum = max(_MIN_NODE_BYTES, _MIN_NODE_FRACTION * sizes.sum() / nodes)
    if np.bincount(owners.astype(int), sizes, nodes).min() < minimum:
        return None
    starts = np.searchsorted(owners, range(nodes + 1)).tolist()
    return [parts[starts[node] : starts[node + 1]] for node in range(nodes)]


def own_parts(
    path: str,
    assigned: list[list[Part]],
    own: range,
    options: ReadOptions,
    recipe: Recipe,
    all_gather: AllGather,
    allocator: Allocator,
) -> list[SomeParts] | None:
    """Return what the `own` nodes read. Node 0 tells the others what its first part is like."""
    first = None
    if 0 in own:
        read = part_reader(path, assigned[0], options, allocator)
        first = first_part(assigned[0], _training_expectation(recipe, path), read)
    if (head := all_gather([first and _head_to_json(first)])[0]) is None:
        return None
    return [SomeParts(path, assigned[node], _head_from_json(head)) for node in own]


def _head_to_json(rows: Rows) -> dict[str, Any]:
    if isinstance(rows, SparseRows):
        return {"source": rows.source, "width": rows.width}
    return {"source": rows.source, "decimal": rows.decimal, **vars(rows.header)}


def _head_from_json(head: dict[str, Any]) -> Rows:
    if "width" in head:
        return SparseRows(head["source"], (), head["width"])
    return Table(head["source"], Header(tuple(head["names"]), head["named"]), (), head["decimal"])


def listing_checksum(parts: list[Part]) -> int:
    """Return a number that is the same on hosts that have the same parts."""
    return zlib.crc32(ascii([(part.name, part.size) for part in parts]).encode())

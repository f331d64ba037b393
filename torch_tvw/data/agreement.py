"""How the nodes agree on columns, classes and scaling.

All that a shard tells the others while it is loaded goes through `Shards.all_gather`, here, in
`labels` and in `column_kinds`. docs/privacy.md lists it.
"""

import hashlib
import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import chain, pairwise
from operator import add
from typing import cast

import numpy as np

from .._support.allocator import Spool
from .._support.memory import require_memory
from ..errors import InputError
from .cells import listed, loose_name_key
from .column_kinds import Choice, Kind, choose_columns, column_notes, column_titles, count_values
from .columns import CategoryColumn, Column, MissingCodes, NumberColumn, TextColumn, VectorColumn
from .encoding import Encoding, SparseSchema, TableSchema
from .features import sparse_matrix
from .labels import agree_on_classes, labelled_shards
from .options import AllGather, Recipe, Shards
from .plain_fit import complete_rows, refuse_lone_values, with_reference
from .readers import limits
from .readers.arrow import map_ahead
from .scaling import ColumnMoments, Scaling
from .table import Block, Header, NoRows, Rows, SparseBlock, SparseRows, Table

# The bits of a hash that each round of `_require_same_names` ends at. Each doubles what has
# matched so far, so names that differ give away 2.3 bits on average, and equal ones take 7 rounds.
_HASH_CUTS = (0, 1, 2, 4, 8, 16, 32, 64)
# Sparse data is stored as a table if this part of its cells is set, or if the table is this small.
_DENSE_FRACTION, _SMALL_WIDTH, _SMALL_CELLS = 0.25, 1000, 1 << 28


def agree(
    files: list[Rows], missing: MissingCodes, shards: Shards, spool: Spool
) -> tuple[Encoding, list[Rows]]:
    """Return the encoding of all nodes' rows, and those of these `files` that have a label."""
    recipe, source, target = shards.recipe, files[0].source, None
    if isinstance(files[0], Table):
        header, decimal = _agree_on_header(cast(list[Table], files), shards)
        files = [cast(Table, file).aligned(header, source) for file in files]
        target = find_target(header, recipe, source)
    else:
        _refuse_table_options(source, missing, recipe)
    files = labelled_shards(files, target, missing, spool, shards)
    labels = None if recipe.regression else agree_on_classes(files, target, shards)
    if target is None:
        encoding = _fit_sparse(cast(list[SparseRows], files), shards)
    else:
        weight, exposure = (
            None if name is None else header.find(str(name), option, source)
            for option, name in (("--weight", recipe.weight), ("--exposure", recipe.exposure))
        )
        schema = TableSchema(header, target, (), missing, decimal, weight, exposure)
        tables = cast(list[Table], files)
        choices = choose_columns(tables, schema, shards)
        if recipe.plain:
            tables = [complete_rows(table, schema, choices, spool) for table in tables]
        encoding, files = _fit_table(tables, schema, choices, shards), [*tables]
    own = [[note.gist if shards.private else note.text for note in file.notes] for file in files]
    notes = encoding.notes
    for node, theirs in enumerate(shards.all_gather(own)):
        notes += tuple(f"node {node}: {note}" if shards.count > 1 else note for note in theirs)
    return replace(encoding, labels=labels, notes=notes, column_rules=recipe.column_rules), files


def find_target(header: Header, recipe: Recipe, source: str) -> int:
    """Return the label column, which by default is the last."""
    if recipe.target is None:
        return len(header.names) - 1
    return header.find(str(recipe.target), "--target", source)


def _describe_form(rows: Rows) -> str:
    """Return what any shard may tell of its columns."""
    if isinstance(rows, SparseRows):
        return "sparse rows"
    return f"{len(rows.header.names):,} columns with{'' if rows.header.named else 'out'} names"


def meet_shards(
    files: list[Rows | None], all_gather: AllGather, recipe: Recipe, one_table: bool
) -> Shards:
    """Return all nodes' shards, if each has rows and they are of one form."""
    forms = all_gather([file and _describe_form(file) for file in files])
    if None in forms:
        raise NoRows("A node's parts have no rows.")
    if node := _first_to_differ(forms):
        raise _mismatch(f"Node {node} has {forms[node]}, but node 0 has {forms[0]}.", files)
    return Shards(all_gather, len(forms), one_table, recipe)


def _first_to_differ(facts: list[str]) -> int | None:
    return next((node for node, fact in enumerate(facts) if fact != facts[0]), None)


def _mismatch(finding: str, own: Sequence[Rows | None]) -> InputError:
    """Return the refusal, with the headers that this process has read. No other's is known."""
    headers = {file.header: file.source for file in reversed(own) if isinstance(file, Table)}
    named = [(source, header.names) for header, source in reversed(headers.items()) if header.named]
    listing = "".join(f" The header of {source} is {listed(names, 30)}." for source, names in named)
    return InputError(
        f"{finding}{listing} Give all shards one format and the same columns. Give each a header, "
        "or say --header no if none has one."
    )


def _agree_on_header(tables: list[Table], shards: Shards) -> tuple[Header, str | None]:
    """Return node 0's header and decimal mark, once every shard is known to have those names."""
    if shards.private:
        _require_same_names(tables, shards.all_gather)
    names, decimal = shards.all_gather([[table.header.names, table.decimal] for table in tables])[0]
    return Header(tuple(names), tables[0].header.named), decimal


def _require_same_names(tables: list[Table], all_gather: AllGather) -> None:
    """Compare hashes of the shards' names a few bits at a time, and stop where they differ.

    A header may really be a row, and from its whole hash a peer could find the cells by trying
    values. The hash has no salt, so that starting again gives away no further bits.
    """
    keys = (json.dumps(sorted(map(loose_name_key, table.header.names))) for table in tables)
    hashes = [f"{int.from_bytes(hashlib.sha256(key.encode()).digest()):0256b}" for key in keys]
    for start, stop in pairwise(_HASH_CUTS):
        if node := _first_to_differ(all_gather([bits[start:stop] for bits in hashes])):
            raise _mismatch(f"Node {node} has other column names than node 0.", tables)


def _refuse_table_options(source: str, missing: MissingCodes, recipe: Recipe) -> None:
    given = {"--target": recipe.target, "--missing": missing.codes, **recipe.named_columns}
    for option, value in given.items():
        if value:
            raise InputError(
                f"{option} is for tables, but {source} holds sparse rows, each with its label. "
                f"Leave {option} out."
            )


def _fits_dense(rows: int, width: int, values: int) -> bool:
    """Tell whether a matrix with this many stored `values` is better kept as a dense table."""
    cells = rows * width
    return values >= _DENSE_FRACTION * cells or (width <= _SMALL_WIDTH and cells <= _SMALL_CELLS)


def _fit_sparse(files: list[SparseRows], shards: Shards) -> Encoding:
    """Agree on the index base, the width and the scaling."""
    extents = shards.all_gather([_extent(file) for file in files])
    rows, values = (sum(extent[name] for extent in extents) for name in ("rows", "values"))
    base = min(extent["base"] for extent in extents)
    schema = SparseSchema(base, max(extent["end"] for extent in extents) - base)
    if schema.width < 1:
        raise InputError(f"{files[0].source} has labels but no features. Add index:value pairs.")
    dense = _fits_dense(rows, schema.width, values)
    if (scale := shards.recipe.scale) == "auto":
        scale = "standard" if dense else "rows"
    scaling = Scaling(scale)
    if scale in ("standard", "maxabs"):
        cure = "Keep the data sparse with --scale rows or --scale none."
        if scale == "standard" and not dense:
            size = 4 * sum(file.count_rows() for file in files) * schema.width
            require_memory(size, f"Standardizing {files[0].source}", cure)
        require_memory(200 * len(extents) * schema.width, "The columns' statistics", cure)

        def of_block(block: SparseBlock) -> ColumnMoments:
            return ColumnMoments.of_sparse(sparse_matrix(block, base, schema.width))

        local = [reduce(add, map(of_block, file.blocks)) for file in files]
        moments = _pool_moments(local, scale, shards)
        scaling = Scaling.fit(scale, moments, rows, slice(None), schema.width)
    per_row = values / rows
    note = f"numbers: {schema.width:,} features from index {base}, {per_row:,.0f} set in a row"
    return Encoding(schema, None, scaling, not dense and scale != "standard", (note,))


def _extent(file: SparseRows) -> dict[str, int]:
    indices = [block.indices for block in file.blocks if len(block.indices)]
    from_zero = file.width is not None or any(part.min() == 0 for part in indices)
    return {
        "rows": file.count_rows(),
        "values": sum(map(len, indices)),
        "base": 0 if from_zero else 1,
        "end": file.width or max((int(part.max()) + 1 for part in indices), default=0),
    }


def _fit_table(
    tables: list[Table], schema: TableSchema, choices: dict[int, Choice], shards: Shards
) -> Encoding:
    """Agree on the columns that `schema` still lacks, and on their scaling.

    Only counts went into the `choices`. Categories and moments follow for the columns that are
    kept, so nothing of an identifier or of free text leaves its process.
    """
    header, source, recipe = schema.header, tables[0].source, shards.recipe
    rows = sum(shards.all_gather([table.count_rows() for table in tables]))
    roles = {"label": schema.target, "weight": schema.weight, "exposure": schema.exposure}
    ignored = set(range(len(header.names))) - {*choices, *roles.values()}
    notes = [f"{role}: {column_titles(header, [p])}" for role, p in roles.items() if p is not None]
    notes += column_notes(header, choices, ignored)

    def of_kind(*kinds: Kind) -> list[int]:
        return [position for position, choice in choices.items() if choice.kind in kinds]

    numeric = [NumberColumn(p, unit=choices[p].unit) for p in of_kind(Kind.NUMBER)]
    vectors = [_vector_column(p, choices[p], rows, recipe, source) for p in of_kind(Kind.VECTOR)]
    columns: dict[int, Column] = {p: TextColumn(p) for p in of_kind(Kind.TEXT)}
    columns |= {column.position: column for column in vectors}
    categorical = {p: choices[p] for p in of_kind(Kind.CATEGORY, Kind.COMMON_CATEGORY)}
    categories, incomplete = _agree_on_categories(tables, schema, categorical, shards)
    if recipe.plain and categories:
        refuse_lone_values(header, sorted({*incomplete, *of_kind(Kind.COMMON_CATEGORY)}))
        categories = [*map(with_reference, categories)]
        firsts = (f"{header.names[c.position]}={c.reference}" for c in categories)
        notes.append(f"reference categories: {listed(firsts, 30)}")
    columns |= {column.position: column for column in categories}
    if incomplete:
        notes.append(
            f"left out values that no shard has twice: {column_titles(header, incomplete)} "
            "(keep all with --categorical)"
        )
    if not (numeric or any(column.width for column in columns.values())):
        raise InputError(
            f"{source} has no column to learn from, beside the label. "
            + ("; ".join(notes[1:]) + "." if notes[1:] else "If it has several, give --delimiter.")
        )

    scale = "standard" if recipe.scale == "auto" else recipe.scale
    measured = [column for column in vectors if column.fills or scale == "maxabs"]
    moments = _pool_moments([_moments(t, numeric, measured, schema) for t in tables], scale, shards)
    columns |= _with_means(numeric, measured, moments.mean.tolist())
    schema = replace(schema, columns=tuple(columns[position] for position in sorted(columns)))

    ends = dict(zip(sorted(columns), np.cumsum([c.width for c in schema.columns]), strict=True))
    scaled: list[Column] = [*numeric, *measured]
    owners = np.array([c.position for c in scaled for _ in range(c.width)], int)
    features = [f for c in scaled for f in range(ends[c.position] - c.width, ends[c.position])]
    scaling = Scaling.fit(scale, moments, rows, features, schema.width)
    if gaps := np.unique(owners[moments.count < rows]).tolist():
        notes.append(f"missing numbers filled with the mean: {column_titles(header, gaps)}")
    values = rows * schema.values_per_row
    values += sum(choices[c.position].entries for c in vectors if not c.fills)
    sparse = not _fits_dense(rows, schema.width, values)
    return Encoding(schema, None, scaling, sparse, tuple(notes))


def _vector_column(
    position: int, choice: Choice, rows: int, recipe: Recipe, source: str
) -> VectorColumn:
    """Return a column that is stored and scaled as a LIBSVM file of its vectors would be."""
    if not (width := choice.width):  # Every shard has withheld its sizes.
        raise InputError(
            f"{source}: column {position + 1} holds lists of unequal length. Pad them to one "
            "length, or leave the column out with --ignore."
        )
    if not _fits_dense(rows, width, choice.entries):
        if recipe.scale != "standard":
            return VectorColumn(position, width, unit_length=recipe.scale == "auto")
        cure = "Keep the vectors sparse with --scale auto."
        require_memory(24 * rows * width, f"Standardizing {source}", cure)
    return VectorColumn(position, width, fills=(0.0,) * width)


def _moments(
    table: Table, numeric: list[NumberColumn], vectors: list[VectorColumn], schema: TableSchema
) -> ColumnMoments:
    """Return the moments of the `numeric` columns, and then of each entry of the `vectors`."""
    title = schema.header.title

    def of_vectors(block: Block, column: VectorColumn) -> ColumnMoments:
        cells = column.vectors(block, column.position, title(column.position))
        if column.fills:
            return ColumnMoments.of_columns(list(cells.entries(column.width)))
        return ColumnMoments.of_sparse(cells.matrix(column.width))

    def of_block(block: Block) -> ColumnMoments:
        numbers = [c.numbers(block, c.position, title(c.position), schema.missing) for c in numeric]
        plain = ColumnMoments.of_columns(numbers)
        return ColumnMoments.joined([plain, *(of_vectors(block, column) for column in vectors)])

    return reduce(add, map_ahead(of_block, table.blocks))


def _with_means(
    numeric: list[NumberColumn], vectors: list[VectorColumn], means: list[float]
) -> dict[int, Column]:
    """Return the columns by position, with the means of `_moments` for their missing values."""
    remaining = iter(means)
    columns: dict[int, Column] = {c.position: replace(c, fill=next(remaining)) for c in numeric}
    for column in vectors:
        fills = tuple(next(remaining) for _ in range(column.width))
        columns[column.position] = replace(column, fills=fills) if column.fills else column
    return columns


def _pool_moments(local: list[ColumnMoments], scale: str, shards: Shards) -> ColumnMoments:
    gathered = shards.all_gather([moments.to_json(scale) for moments in local])
    return reduce(add, map(ColumnMoments.from_json, gathered))


def _agree_on_categories(
    tables: list[Table], schema: TableSchema, choices: dict[int, Choice], shards: Shards
) -> tuple[list[CategoryColumn], list[int]]:
    """Return the columns of these `choices`, and the positions of those that hide a value.

    A value that one row alone has may be a cell in the wrong place. So a private shard keeps it
    back, unless the user or the file has declared the column's values to be categories.
    """
    exact, hides = shards.recipe.column_rules > 1, shards.hides_lone_values
    min_rows = {p: 2 if choice.kind is Kind.COMMON_CATEGORY else 1 for p, choice in choices.items()}
    guarded = [p for p in choices if hides and not (choices[p].given or choices[p].declared)]
    hidden: list[dict[int, set[str]]] = [{} for _ in tables]

    def summarize(node: int, position: int) -> dict[str, int] | list[str]:
        counts = count_values(tables[node], position, schema.missing, exact)
        if shards.one_table:
            return counts
        keys = {key for key, count in counts.items() if count >= min_rows[position]}
        _require_few_categories(len(keys), schema.header.title(position), tables[node].source)
        if position in guarded:
            hidden[node][position] = {key for key in keys if key and counts[key] == 1}
        return sorted(keys - hidden[node].get(position, set()))

    local = [[summarize(node, p) for p in choices] for node in range(len(tables))]
    columns = {}
    for position, *summaries in zip(choices, *shards.all_gather(local), strict=True):
        counts: Counter[str] = Counter()
        for summary in summaries:
            counts.update(summary)
        enough = min_rows[position] if shards.one_table else 1
        keys = [key for key, count in counts.items() if count >= enough]
        _require_few_categories(len(keys), schema.header.title(position), tables[0].source)
        columns[position] = CategoryColumn.of_keys(position, keys, exact)
    own = [[p for p, keys in each.items() if keys - {*columns[p].categories}] for each in hidden]
    return list(columns.values()), sorted(set(chain(*shards.all_gather(own))))


def _require_few_categories(count: int, title: str, source: str) -> None:
    if count > limits.MAX_CATEGORIES:
        raise InputError(
            f"{source}: column {title} has {count:,} categories, and the limit is "
            f"{limits.MAX_CATEGORIES:,}. Group them, hash them with --text {title}, or leave "
            f"it out with --ignore {title}."
        )

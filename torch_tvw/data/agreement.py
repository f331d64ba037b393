"""How nodes agree on features and scaling. All that a private shard tells others is sent here."""

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from .._support.memory import require_memory
from ..errors import InputError
from .cells import listed
from .column_kinds import ColumnStatistics, Kind, count_cells, count_values, decide_kind
from .columns import CategoryColumn, Column, MissingCodes, NumberColumn
from .encoding import Encoding, SparseSchema, TableSchema, match_names
from .features import column_numbers, sparse_matrix
from .options import Recipe
from .parallel import map_ahead
from .readers import limits
from .scaling import ColumnMoments, Scaling
from .table import Block, Header, SparseRows, Table, count_rows

Share = Callable[[list[Any]], list[Any]]


def find_target(header: Header, recipe: Recipe, source: str) -> int:
    """Return the label column, which by default is the last."""
    if recipe.target is None:
        return len(header.names) - 1
    return header.find(str(recipe.target), "--target", source)


def fits_dense(rows: int, width: int, values: int) -> bool:
    """Tell whether a matrix with this many stored `values` is better kept as a dense table."""
    return 4 * values >= rows * width or (width <= 1000 and rows * width <= 1 << 28)


def fit_sparse(files: list[SparseRows], recipe: Recipe, share: Share) -> Encoding:
    """Agree on the index base, the width and the scaling. The labels are left to the caller."""
    extents = share([_extent(file) for file in files])
    rows, values = (sum(extent[name] for extent in extents) for name in ("rows", "values"))
    base = min(extent["base"] for extent in extents)
    schema = SparseSchema(base, max(extent["end"] for extent in extents) - base)
    if schema.width < 1:
        raise InputError(f"{files[0].source} has labels but no features. Add index:value pairs.")
    dense = fits_dense(rows, schema.width, values)
    scale = recipe.scale if recipe.scale != "auto" else "standard" if dense else "rows"
    scaling = Scaling(scale)
    if scale in ("standard", "maxabs"):
        cure = "Keep the data sparse with --scale rows or --scale none."
        if scale == "standard":
            size = 4 * sum(map(count_rows, files)) * schema.width
            require_memory(size, f"Standardizing {files[0].source}", cure)
        require_memory(200 * len(extents) * schema.width, "The columns' statistics", cure)
        local = [
            reduce(
                add,
                (
                    ColumnMoments.of_sparse(sparse_matrix(b, base, schema.width))
                    for b in file.blocks
                ),
            )
            for file in files
        ]
        moments = reduce(
            add, map(ColumnMoments.from_json, share([m.to_json(scale) for m in local]))
        )
        scaling = Scaling.fit(scale, moments, rows, slice(None), schema.width)
    note = (
        f"numbers: {schema.width:,} features from index {base}, {values / rows:,.0f} set in a row"
    )
    return Encoding(schema, None, scaling, not dense and scale != "standard", (note,))


def _extent(file: SparseRows) -> dict[str, int]:
    indices = [block.indices for block in file.blocks if len(block.indices)]
    from_zero = file.width is not None or any(part.min() == 0 for part in indices)
    return {
        "rows": count_rows(file),
        "values": sum(map(len, indices)),
        "base": 0 if from_zero else 1,
        "end": file.width or max((int(part.max()) + 1 for part in indices), default=0),
    }


def align(table: Table, header: Header, first: str) -> Table:
    """Return a shard with its columns in the order of `header`, which is the `first` shard's."""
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
            "Give all shards the same columns."
        )
    order = [found[position] for position in range(len(found))]
    for block in table.blocks:
        block.columns[:] = [block.columns[position] for position in order]
    return replace(table, header=header)


def fit_table(
    tables: list[Table], schema: TableSchema, rows: int, recipe: Recipe, share: Share
) -> Encoding:
    """Agree on the columns that `schema` still lacks, and on their scaling.

    Counts go round first. Only for the columns that are then kept do categories and moments
    follow, so nothing of an identifier or of free text leaves its process.
    """
    header, source = schema.header, tables[0].source
    ignored = _find_ignored(schema, recipe, source)
    verdicts = _judge_columns(tables, schema, ignored, share)
    kinds = {position: kind for position, (kind, _) in verdicts.items()}
    numeric = [NumberColumn(p, unit=unit) for p, (k, unit) in verdicts.items() if k is Kind.NUMBER]
    textual = [p for p, kind in kinds.items() if kind in (Kind.CATEGORY, Kind.COMMON_CATEGORY)]
    notes = _describe(header, kinds, ignored)
    if not numeric and not textual:
        raise InputError(
            f"{source} has no column to learn from, beside the label. "
            + ("; ".join(notes) + "." if notes else "If it has several, give --delimiter.")
        )

    scale = "standard" if recipe.scale == "auto" else recipe.scale
    summaries = share(
        [
            {
                "moments": _moments(table, numeric, schema).to_json(scale),
                "categories": [_categories(table, p, kinds[p], schema.missing) for p in textual],
            }
            for table in tables
        ]
    )
    moments = reduce(add, (ColumnMoments.from_json(summary["moments"]) for summary in summaries))
    columns: list[Column] = [
        replace(column, fill=mean)
        for column, mean in zip(numeric, moments.mean.tolist(), strict=True)
    ]
    for index, position in enumerate(textual):
        categories = set().union(*(summary["categories"][index] for summary in summaries))
        _require_few_categories(len(categories), header.title(position), source)
        columns.append(CategoryColumn(position, tuple(sorted(categories))))
    schema = replace(schema, columns=tuple(sorted(columns, key=lambda column: column.position)))

    ends = np.cumsum([column.width for column in schema.columns])
    features = ends[[isinstance(column, NumberColumn) for column in schema.columns]] - 1
    scaling = Scaling.fit(scale, moments, rows, features, schema.width)
    if gaps := [
        c.position for c, count in zip(numeric, moments.count, strict=True) if count < rows
    ]:
        notes.append(f"missing numbers filled with the mean: {_titles(header, gaps)}")
    notes.insert(0, f"label: {_titles(header, [schema.target])}")
    sparse = not fits_dense(rows, schema.width, rows * len(columns))
    return Encoding(schema, None, scaling, sparse, tuple(notes))


def _find_ignored(schema: TableSchema, recipe: Recipe, source: str) -> set[int]:
    ignored = {schema.header.find(str(name), "--ignore", source) for name in recipe.ignore}
    if schema.target in ignored:
        raise InputError(
            f"--ignore names the label column, {schema.header.title(schema.target)}. "
            "Name another column as the label with --target."
        )
    return ignored


def _judge_columns(
    tables: list[Table], schema: TableSchema, ignored: set[int], share: Share
) -> dict[int, tuple[Kind, str]]:
    """Return the kind and the unit of each column that could be a feature, by position."""
    positions = sorted(set(range(len(schema.header.names))) - ignored - {schema.target})
    local = [[asdict(count_cells(table, p, schema.missing)) for p in positions] for table in tables]
    shards = [[ColumnStatistics(**counts) for counts in shard] for shard in share(local)]
    if len(positions) == 1:
        # A lone column of 1, 2, 3, ... is all there is to learn from.
        shards = [[replace(shard[0], row_numbers=0)] for shard in shards]
    return {p: decide_kind([shard[index] for shard in shards]) for index, p in enumerate(positions)}


def _moments(table: Table, columns: list[NumberColumn], schema: TableSchema) -> ColumnMoments:
    def of_block(block: Block) -> ColumnMoments:
        numbers = partial(column_numbers, block, schema)
        return ColumnMoments.of_columns([numbers(column, column.position) for column in columns])

    return reduce(add, map_ahead(of_block, table.blocks))


def _categories(table: Table, position: int, kind: Kind, missing: MissingCodes) -> list[str]:
    least = 2 if kind is Kind.COMMON_CATEGORY else 1
    counts = count_values(table, position, missing)
    categories = sorted(key for key, count in counts.items() if count >= least)
    _require_few_categories(len(categories), table.header.title(position), table.source)
    return categories


def _require_few_categories(count: int, title: str, source: str) -> None:
    if count > limits.MAX_CATEGORIES:
        raise InputError(
            f"{source}: column {title} has {count:,} categories, and the limit is "
            f"{limits.MAX_CATEGORIES:,}. Group them, or leave it out with --ignore {title}."
        )


def _describe(header: Header, kinds: dict[int, Kind], ignored: set[int]) -> list[str]:
    groups = {kind.value: [p for p in kinds if kinds[p] is kind] for kind in Kind}
    groups["left out by --ignore"] = sorted(ignored)
    return [f"{what}: {_titles(header, group)}" for what, group in groups.items() if group]


def _titles(header: Header, positions: list[int]) -> str:
    """Name each column, with a long run of neighbours as its first and last."""
    runs = np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1)
    text = ", ".join(
        f"{header.title(run[0])} to {header.title(run[-1])}"
        if len(run) > 3
        else ", ".join(map(header.title, run))
        for run in runs
    )
    return text if header.named else f"column{'s' * (len(positions) > 1)} {text}"

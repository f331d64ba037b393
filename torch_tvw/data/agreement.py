"""How nodes agree on features and scaling. A shard tells others only what goes to `share`."""

from collections import Counter
from dataclasses import replace
from functools import partial, reduce
from itertools import chain
from operator import add

import numpy as np

from .._support.memory import require_memory
from ..errors import InputError
from .column_choice import judge_columns
from .column_kinds import Evidence, Kind, Verdict
from .column_notes import describe, titles
from .column_statistics import count_values
from .columns import CategoryColumn, Column, NumberColumn, TextColumn, VectorColumn, unpadded
from .encoding import Encoding, SparseSchema, TableSchema
from .features import column_numbers, sparse_matrix
from .options import Recipe, Share, Sharing
from .parallel import map_ahead
from .readers import limits
from .scaling import ColumnMoments, Scaling
from .table import Block, Header, SparseRows, Table, count_rows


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
        if scale == "standard" and not dense:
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
        moments = _pooled(local, scale, share)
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


def fit_table(
    tables: list[Table], schema: TableSchema, rows: int, recipe: Recipe, sharing: Sharing
) -> Encoding:
    """Agree on the columns that `schema` still lacks, and on their scaling.

    Counts go round first. Only for the columns that are then kept do categories and moments
    follow, so nothing of an identifier or of free text leaves its process.
    """
    header, source = schema.header, tables[0].source
    verdicts, evidence = judge_columns(tables, schema, recipe, sharing)
    ignored = set(range(len(header.names))) - set(verdicts) - {schema.target}
    notes = [f"label: {titles(header, [schema.target])}", *describe(header, verdicts, ignored)]

    def of_kind(*kinds: Kind) -> list[int]:
        return [position for position, verdict in verdicts.items() if verdict.kind in kinds]

    numeric = [NumberColumn(p, unit=verdicts[p].unit) for p in of_kind(Kind.NUMBER)]
    vectors = [_vector_column(p, evidence[p], rows, recipe, source) for p in of_kind(Kind.VECTOR)]
    columns: dict[int, Column] = {p: TextColumn(p) for p in of_kind(Kind.TEXT)}
    columns |= {column.position: column for column in vectors}
    categorical = {p: verdicts[p] for p in of_kind(Kind.CATEGORY, Kind.COMMON_CATEGORY)}
    categories, incomplete = _agree_on_categories(tables, schema, categorical, recipe, sharing)
    columns |= {column.position: column for column in categories}
    if incomplete:
        notes.append(
            f"left out values that no shard has twice: {titles(header, incomplete)} "
            "(keep all with --categorical)"
        )
    if not (numeric or any(column.width for column in columns.values())):
        raise InputError(
            f"{source} has no column to learn from, beside the label. "
            + ("; ".join(notes[1:]) + "." if notes[1:] else "If it has several, give --delimiter.")
        )

    scale = "standard" if recipe.scale == "auto" else recipe.scale
    measured = [column for column in vectors if column.fills or scale == "maxabs"]
    moments = _pooled(
        [_moments(t, numeric, measured, schema) for t in tables], scale, sharing.share
    )
    columns |= _with_means(numeric, measured, moments.mean.tolist())
    schema = replace(schema, columns=tuple(columns[position] for position in sorted(columns)))

    ends = dict(zip(sorted(columns), np.cumsum([c.width for c in schema.columns]), strict=True))
    scaled: list[Column] = [*numeric, *measured]
    owners = np.array([c.position for c in scaled for _ in range(c.width)], int)
    features = [f for c in scaled for f in range(ends[c.position] - c.width, ends[c.position])]
    scaling = Scaling.fit(scale, moments, rows, features, schema.width)
    if gaps := np.unique(owners[moments.count < rows]).tolist():
        notes.append(f"missing numbers filled with the mean: {titles(header, gaps)}")
    values = rows * schema.values_per_row
    values += sum(evidence[c.position].total("entries") for c in vectors if not c.fills)
    sparse = not fits_dense(rows, schema.width, values)
    return Encoding(schema, None, scaling, sparse, tuple(notes))


def _vector_column(
    position: int, evidence: Evidence, rows: int, recipe: Recipe, source: str
) -> VectorColumn:
    """Return a column that is stored and scaled as a LIBSVM file of its vectors would be."""
    if not (width := evidence.most("longest")):  # Every shard has withheld its sizes.
        raise InputError(
            f"{source}: column {position + 1} holds lists of unequal length. Pad them to one "
            "length, or leave the column out with --ignore."
        )
    if not fits_dense(rows, width, evidence.total("entries")):
        if recipe.scale != "standard":
            return VectorColumn(position, width, unit_length=recipe.scale == "auto")
        cure = "Keep the vectors sparse with --scale auto."
        require_memory(24 * rows * width, f"Standardizing {source}", cure)
    return VectorColumn(position, width, fills=(0.0,) * width)


def _moments(
    table: Table, numeric: list[NumberColumn], vectors: list[VectorColumn], schema: TableSchema
) -> ColumnMoments:
    """Return the moments of the `numeric` columns, and then of each entry of the `vectors`."""

    def of_vectors(block: Block, column: VectorColumn) -> ColumnMoments:
        cells = column.vectors(block, column.position, schema.header.title(column.position))
        if column.fills:
            return ColumnMoments.of_columns(list(cells.entries(column.width)))
        return ColumnMoments.of_sparse(cells.matrix(column.width))

    def of_block(block: Block) -> ColumnMoments:
        numbers = partial(column_numbers, block, schema)
        plain = ColumnMoments.of_columns([numbers(column, column.position) for column in numeric])
        return ColumnMoments.joined([plain, *(of_vectors(block, column) for column in vectors)])

    return reduce(add, map_ahead(of_block, table.blocks))


def _with_means(
    numeric: list[NumberColumn], vectors: list[VectorColumn], means: list[float]
) -> dict[int, Column]:
    """Return the columns by position, with the means of `_moments` for their missing values."""
    left = iter(means)
    columns: dict[int, Column] = {c.position: replace(c, fill=next(left)) for c in numeric}
    for column in vectors:
        fills = tuple(next(left) for _ in range(column.width))
        columns[column.position] = replace(column, fills=fills) if column.fills else column
    return columns


def _pooled(local: list[ColumnMoments], scale: str, share: Share) -> ColumnMoments:
    return reduce(add, map(ColumnMoments.from_json, share([each.to_json(scale) for each in local])))


def _agree_on_categories(
    tables: list[Table],
    schema: TableSchema,
    verdicts: dict[int, Verdict],
    recipe: Recipe,
    sharing: Sharing,
) -> tuple[list[CategoryColumn], list[int]]:
    """Return the columns of these `verdicts`, and the positions of those that hide a value.

    A value that one row alone has may be a cell in the wrong place. So a private shard keeps it
    back, unless the user or the file has declared the column's values to be categories.
    """
    exact, hides = recipe.column_rules > 1, sharing.hides_lone_values(recipe)
    min_rows = {p: 2 if v.kind is Kind.COMMON_CATEGORY else 1 for p, v in verdicts.items()}
    guarded = [p for p, v in verdicts.items() if hides and not (v.given or v.declared)]
    hidden: list[dict[int, set[str]]] = [{} for _ in tables]

    def summarize(node: int, position: int) -> dict[str, int] | list[str]:
        counts = count_values(tables[node], position, schema.missing, exact)
        if sharing.one_table:
            return counts
        keys = {key for key, count in counts.items() if count >= min_rows[position]}
        _require_few_categories(len(keys), schema.header.title(position), tables[node].source)
        if position in guarded:
            hidden[node][position] = {key for key in keys if key and counts[key] == 1}
        return sorted(keys - hidden[node].get(position, set()))

    shards = sharing.share([[summarize(node, p) for p in verdicts] for node in range(len(tables))])
    columns = {}
    for position, *summaries in zip(verdicts, *shards, strict=True):
        counts: Counter[str] = Counter()
        for summary in summaries:
            counts.update(summary)
        enough = min_rows[position] if sharing.one_table else 1
        keys = [key for key, count in counts.items() if count >= enough]
        _require_few_categories(len(keys), schema.header.title(position), tables[0].source)
        ordered = sorted(keys, key=lambda key: (unpadded(key), key))
        columns[position] = CategoryColumn(position, tuple(ordered), exact)
    own = [[p for p, keys in each.items() if keys - {*columns[p].categories}] for each in hidden]
    return list(columns.values()), sorted(set(chain(*sharing.share(own))))


def _require_few_categories(count: int, title: str, source: str) -> None:
    if count > limits.MAX_CATEGORIES:
        raise InputError(
            f"{source}: column {title} has {count:,} categories, and the limit is "
            f"{limits.MAX_CATEGORIES:,}. Group them, hash them with --text {title}, or leave "
            f"it out with --ignore {title}."
        )

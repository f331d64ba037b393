"""From paths to the matrices that training and evaluation use."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .agreement import find_target, fit_sparse, fit_table
from .columns import CategoryColumn, MissingCodes, TextColumn
from .encoding import Encoding, TableSchema
from .features import FeatureMaker, Matrix
from .headers import align
from .labels import (
    Classes,
    FileLabels,
    LabelStatistics,
    label_blocks,
    meant_as_classes,
    missing_classes,
    missing_targets,
    read_targets,
)
from .matrices import build_matrix
from .options import ReadOptions, Recipe, Share
from .readers.sources import read_rows
from .table import Expectation, Header, Rows, SparseRows, Table, count_rows
from .unlabelled import skip_unlabelled


@dataclass(frozen=True)
class Dataset:
    """Scaled features and their targets.

    `features` is a C-ordered float32 array, or a float32 CSR array with sorted int32 indices.
    `targets` holds class indices or a regression's values. `sizes` counts the rows of each file,
    in order. `notes` say what the files held that the model cannot use.
    """

    features: Matrix
    targets: NDArray[np.float64]
    sizes: tuple[int, ...]
    notes: tuple[str, ...] = ()


def load_training(
    paths: Sequence[Any], options: ReadOptions, recipe: Recipe, share: Share = lambda items: items
) -> tuple[Encoding, Dataset]:
    """Read one file, or the private shards of this process, and agree on their encoding.

    `share` takes one JSON value for each of `paths`, and returns those of all nodes in order.
    """
    files = [_read_training(path, options, recipe) for path in paths]
    forms = share([_form(file) for file in files])
    first = forms[0]
    for form in forms:
        if ("names" in form) != ("names" in first):
            raise InputError(
                f"Of {first['source']} and {form['source']}, one is a table and one is sparse. "
                "Save all shards in one format, or name it with --format."
            )
    if "names" in first:
        header = Header(tuple(first["names"]), first["named"])
        tables = [align(cast(Table, file), header, first["source"]) for file in files]
        files = list(tables)
        position = find_target(header, recipe, first["source"])
        target: int | None = position
        schema = TableSchema(header, position, (), MissingCodes(options.missing), first["decimal"])
    else:
        _refuse_table_options(first["source"], options, recipe)
        target = None
    for file in files:
        _skip_unlabelled_in_training(file, target, recipe, MissingCodes(options.missing))
    labels = _agree_on_classes(files, target, recipe, share)
    kept = share([{"rows": count_rows(file), "notes": file.notes} for file in files])
    if "names" in first:
        encoding = fit_table(tables, schema, sum(each["rows"] for each in kept), recipe, share)
    else:
        encoding = fit_sparse(cast(list[SparseRows], files), recipe, share)
    notes = (*encoding.notes, *(note for each in kept for note in each["notes"]))
    encoding = replace(encoding, labels=labels, notes=notes, column_rules=recipe.column_rules)
    return encoding, replace(_dataset(files, encoding), notes=())


def load_labelled(path: str, options: ReadOptions, encoding: Encoding) -> Dataset:
    """Read a file with labels, and encode it as the training data was."""
    rows, encoding = read_for_model(path, options, encoding, labelled=True)
    return _dataset([rows], encoding)


def read_for_model(
    data: Any, options: ReadOptions, encoding: Encoding, *, labelled: bool, keep: Sequence[str] = ()
) -> tuple[Rows, Encoding]:
    """Return the rows of a file or an object, and `encoding` with any new codes for missing.

    Unless they must be `labelled`, all rows are given. The columns to `keep` stay as typed.
    """
    source = str(data) if isinstance(data, str) else "the data"

    def find_kept(header: Header) -> set[int]:
        return {header.find(name, "--keep", source) for name in keep}

    expected = Expectation(
        find_verbatim=find_kept, every_row=not labelled, rules=encoding.column_rules
    )
    schema = encoding.schema
    if not isinstance(schema, TableSchema):
        expected = replace(expected, header=Header.numbered(0), sparse=schema.width > 1)
        return read_rows(data, options, expected), encoding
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
    rows = read_rows(data, options, expected)
    return rows, replace(encoding, schema=replace(schema, missing=missing))


def encode_labels(rows: Rows, position: int | None, encoding: Encoding) -> NDArray[np.float64]:
    """Return the targets of `rows`, whose labels stand at `position` if they are a table.

    Rows without a label are taken out of `rows`.
    """
    schema = encoding.schema
    title, missing = "1", MissingCodes()
    if isinstance(schema, TableSchema):
        title, missing = schema.header.title(schema.target), schema.missing
    if isinstance(rows, Table) and position is None:
        column = f" {title}" if isinstance(schema, TableSchema) else ""
        raise InputError(
            f"{rows.source} lacks the label column{column}. Add it, to score the model."
        )
    if encoding.labels:
        skip_unlabelled(rows, position, partial(missing_classes, meant=encoding.labels.of_key))
        return encoding.labels.encode(label_blocks(rows, position))
    skip_unlabelled(rows, position, partial(missing_targets, missing=missing))
    return read_targets(label_blocks(rows, position), title, missing)


def _read_training(path: Any, options: ReadOptions, recipe: Recipe) -> Rows:
    source = str(path) if isinstance(path, str) else "the data"

    def find_label(header: Header) -> int | None:
        target = find_target(header, recipe, source)
        return None if recipe.regression else target

    def find_verbatim(header: Header) -> set[int]:
        named = {"--categorical": recipe.categorical, "--text": recipe.text}
        return {header.find(name, option, source) for option in named for name in named[option]}

    expected = Expectation(find_label, find_verbatim=find_verbatim, rules=recipe.column_rules)
    return read_rows(path, options, expected)


def _skip_unlabelled_in_training(
    file: Rows, position: int | None, recipe: Recipe, missing: MissingCodes
) -> None:
    if recipe.regression:
        skip_unlabelled(file, position, partial(missing_targets, missing=missing))
    else:
        meant = meant_as_classes(label_blocks(file, position))
        skip_unlabelled(file, position, partial(missing_classes, meant=meant))


def _form(file: Rows) -> dict[str, Any]:
    form = {"source": file.source}
    if isinstance(file, SparseRows):
        return form
    header = file.header
    return {**form, "names": list(header.names), "named": header.named, "decimal": file.decimal}


def _refuse_table_options(source: str, options: ReadOptions, recipe: Recipe) -> None:
    given = {"--target": recipe.target, "--missing": options.missing, **recipe.named_columns}
    for option, value in given.items():
        if value:
            raise InputError(
                f"{option} is for tables, but {source} holds sparse rows, each with its label. "
                f"Leave {option} out."
            )


def _agree_on_classes(
    files: list[Rows], position: int | None, recipe: Recipe, share: Share
) -> Classes | None:
    if recipe.regression:
        return None
    labels = [FileLabels(label_blocks(file, position)) for file in files]
    counts = [
        LabelStatistics(**shard) for shard in share([asdict(each.statistics()) for each in labels])
    ]
    source = files[0].source if len(counts) == 1 else "The nodes' data"
    # In a small shard, few labels repeat. The largest tells best what they are.
    max(counts, key=lambda counts: counts.rows).require_classes(source, recipe)
    shards = share([each.spellings() for each in labels])
    return Classes.agree(shards, None if recipe.positive is None else str(recipe.positive), source)


def _dataset(files: list[Rows], encoding: Encoding) -> Dataset:
    makers = [FeatureMaker(file, encoding) for file in files]
    targets = [
        encode_labels(file, maker.label_position, encoding)
        for file, maker in zip(files, makers, strict=True)
    ]
    features = build_matrix(files, makers, encoding)
    notes = tuple(note for maker in makers for note in maker.notes())
    return Dataset(features, np.concatenate(targets), tuple(map(len, targets)), notes)

"""From paths to the matrices that training and evaluation use."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .agreement import Share, align, find_target, fit_sparse, fit_table
from .columns import MissingCodes
from .encoding import Encoding, TableSchema
from .features import FeatureMaker, Matrix
from .labels import Classes, FileLabels, LabelBlocks, LabelStatistics, read_targets
from .matrices import build_matrix
from .options import ReadOptions, Recipe
from .readers.sources import read_rows
from .table import Expectation, Header, Rows, SparseRows, Table, count_rows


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
    paths: Sequence[str], options: ReadOptions, recipe: Recipe, share: Share = lambda items: items
) -> tuple[Encoding, Dataset]:
    """Read one file, or the private shards of this process, and agree on their encoding.

    `share` takes one JSON value for each of `paths`, and returns those of all nodes in order.
    """
    files = [_read_training(str(path), options, recipe) for path in paths]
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
        target = find_target(header, recipe, first["source"])
        schema = TableSchema(header, target, (), MissingCodes(options.missing), first["decimal"])
        labels = _agree_on_classes(files, target, recipe, share)
        encoding = fit_table(tables, schema, sum(form["rows"] for form in forms), recipe, share)
    else:
        _refuse_table_options(first["source"], options, recipe)
        labels = _agree_on_classes(files, None, recipe, share)
        encoding = fit_sparse(cast(list[SparseRows], files), recipe, share)
    notes = (*encoding.notes, *(note for form in forms for note in form["notes"]))
    encoding = replace(encoding, labels=labels, notes=notes)
    return encoding, replace(_dataset(files, encoding), notes=())


def load_labelled(path: str, options: ReadOptions, encoding: Encoding) -> Dataset:
    """Read a file with labels, and encode it as the training data was."""
    rows, encoding = read_for_model(path, options, encoding)
    return _dataset([rows], encoding)


def read_for_model(data: Any, options: ReadOptions, encoding: Encoding) -> tuple[Rows, Encoding]:
    """Return the rows of a file or an object, and `encoding` with any new codes for missing."""
    schema = encoding.schema
    if not isinstance(schema, TableSchema):
        expected = Expectation(header=Header.numbered(0), sparse=schema.width > 1)
        return read_rows(data, options, expected), encoding

    def find_label(header: Header) -> int | None:
        return schema.locate(header).get(schema.target) if encoding.labels else None

    rows = read_rows(data, options, Expectation(find_label, schema.header, schema.decimal))
    missing = MissingCodes(schema.missing.codes + options.missing)
    return rows, replace(encoding, schema=replace(schema, missing=missing))


def encode_labels(rows: Rows, position: int | None, encoding: Encoding) -> NDArray[np.float64]:
    """Return the targets of `rows`, whose labels stand at `position` if they are a table."""
    schema = encoding.schema
    title, missing = "1", MissingCodes()
    if isinstance(schema, TableSchema):
        title, missing = schema.header.title(schema.target), schema.missing
    if isinstance(rows, Table) and position is None:
        column = f" {title}" if isinstance(schema, TableSchema) else ""
        raise InputError(
            f"{rows.source} lacks the label column{column}. Add it, to score the model."
        )
    blocks = _label_blocks(rows, position)
    return (
        encoding.labels.encode(blocks) if encoding.labels else read_targets(blocks, title, missing)
    )


def _read_training(path: str, options: ReadOptions, recipe: Recipe) -> Rows:
    def find_label(header: Header) -> int | None:
        target = find_target(header, recipe, path)
        return None if recipe.regression else target

    return read_rows(path, options, Expectation(find_label))


def _form(file: Rows) -> dict[str, Any]:
    form = {"source": file.source, "rows": count_rows(file), "notes": file.notes}
    if isinstance(file, SparseRows):
        return form
    header = file.header
    return {**form, "names": list(header.names), "named": header.named, "decimal": file.decimal}


def _refuse_table_options(source: str, options: ReadOptions, recipe: Recipe) -> None:
    given = {"--target": recipe.target, "--ignore": recipe.ignore, "--missing": options.missing}
    for option, value in given.items():
        if value:
            raise InputError(
                f"{option} is for tables, but {source} holds sparse rows, each with its label. "
                f"Leave {option} out."
            )


def _label_blocks(rows: Rows, position: int | None) -> LabelBlocks:
    if isinstance(rows, Table):
        assert position is not None
        return [(block.columns[position], block.places) for block in rows.blocks]
    return [
        (np.full(len(block.places), np.nan) if block.labels is None else block.labels, block.places)
        for block in rows.blocks
    ]


def _agree_on_classes(
    files: list[Rows], position: int | None, recipe: Recipe, share: Share
) -> Classes | None:
    if recipe.regression:
        return None
    labels = [FileLabels(_label_blocks(file, position)) for file in files]
    counts = [
        LabelStatistics(**shard) for shard in share([asdict(each.statistics()) for each in labels])
    ]
    source = files[0].source if len(counts) == 1 else "The nodes' data"
    # In a small shard, few labels repeat. The largest tells best what they are.
    max(counts, key=lambda counts: counts.rows).require_classes(source)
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

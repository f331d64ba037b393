"""From paths to the matrices that training and evaluation use."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from typing import Any, cast

from .._support.spool import Spool
from .._support.store import MEMORY, Store
from ..errors import InputError
from .agreement import find_target, fit_sparse, fit_table
from .columns import CategoryColumn, MissingCodes, TextColumn
from .encoding import Encoding, TableSchema
from .features import FeatureMaker
from .headers import agree_on_header, align, describe_form, require_same_form
from .holding import held, held_block
from .labels import (
    Classes,
    FileLabels,
    LabelStatistics,
    label_blocks,
    label_style,
    meant_as_classes,
    missing_classes,
    missing_targets,
)
from .matrices import Allocate, Dataset, build_dataset
from .options import ReadOptions, Recipe, Share, Sharing
from .readers.sources import NoRows, SomeParts, read_rows
from .table import Expectation, Header, Rows, SparseRows, Table, count_rows, with_blocks
from .unlabelled import NoLabels, labelled


def load_training(
    paths: Sequence[Any],
    options: ReadOptions,
    recipe: Recipe,
    share: Share = lambda items: items,
    store: Store = MEMORY,
    allocate: Allocate | None = None,
) -> tuple[Encoding, Dataset]:
    """Read one file, or the shards of this process, and agree on their encoding.

    `share` takes one JSON value for each of `paths`, and returns those of all nodes in order. The
    result is in the `store`, unless `allocate` finds another place. If any node's `SomeParts` have
    no labelled rows, all raise `NoRows`.
    """
    spool = Spool(store)
    files = cast(
        list[Rows], [_read_training(path, options, recipe, store, spool) for path in paths]
    )
    forms = share([file and describe_form(file) for file in files])
    if None in forms:
        raise NoRows("A node's parts have no rows.")
    require_same_form(forms, files)
    sharing = Sharing(share, len(forms), one_table=isinstance(paths[0], SomeParts))
    source, target, missing = files[0].source, None, MissingCodes(options.missing)
    if isinstance(files[0], Table):
        header, decimal = agree_on_header(cast(list[Table], files), sharing)
        files = [align(cast(Table, file), header, source) for file in files]
        target = find_target(header, recipe, source)
    else:
        _refuse_table_options(source, options, recipe)
    files = _with_labels(files, target, recipe, missing, spool, sharing)
    labels = _agree_on_classes(files, target, recipe, sharing)
    if target is not None:
        schema = TableSchema(header, target, (), missing, decimal)
        rows = sum(share([count_rows(file) for file in files]))
        encoding = fit_table(cast(list[Table], files), schema, rows, recipe, sharing)
    else:
        encoding = fit_sparse(cast(list[SparseRows], files), recipe, share)
    notes = encoding.notes + _readers_notes(files, sharing)
    encoding = replace(encoding, labels=labels, notes=notes, column_rules=recipe.column_rules)
    sources = [(FeatureMaker(file, encoding), cast(list[Any], file.blocks)) for file in files]
    dataset = build_dataset(sources, encoding, allocate or store.zeros, spool)
    return encoding, replace(dataset, notes=())


def load_labelled(
    path: str,
    options: ReadOptions,
    encoding: Encoding,
    store: Store = MEMORY,
    allocate: Allocate | None = None,
) -> Dataset:
    """Read a file with labels, and encode it as the training data was."""
    rows, encoding = read_for_model(path, options, encoding, labelled=True, store=store)
    maker, spool = FeatureMaker(rows, encoding), Spool(store)
    blocks = cast(list[Any], held(maker.labelled(), spool).blocks)
    return build_dataset([(maker, blocks)], encoding, allocate or store.zeros, spool)


def read_for_model(
    data: Any,
    options: ReadOptions,
    encoding: Encoding,
    *,
    labelled: bool,
    keep: Sequence[str] = (),
    store: Store = MEMORY,
) -> tuple[Rows, Encoding]:
    """Return the rows of a file or an object, and `encoding` with any new codes for missing.

    Unless they must be `labelled`, all rows are given. The columns to `keep` stay as typed.
    """
    source = data if isinstance(data, str) else "the data"

    def find_kept(header: Header) -> set[int]:
        return {header.find(name, "--keep", source) for name in keep}

    expected = Expectation(
        find_verbatim=find_kept, every_row=not labelled, rules=encoding.column_rules
    )
    schema = encoding.schema
    if not isinstance(schema, TableSchema):
        expected = replace(expected, header=Header.numbered(0), sparse=schema.width > 1)
        return read_rows(data, options, expected, store), encoding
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
    rows = read_rows(data, options, expected, store)
    return rows, replace(encoding, schema=replace(schema, missing=missing))


def training_expectation(recipe: Recipe, source: str) -> Expectation:
    """Return what the options tell of a training file, before it is read."""

    def find_label(header: Header) -> int | None:
        target = find_target(header, recipe, source)
        return None if recipe.regression else target

    def find_verbatim(header: Header) -> set[int]:
        named = {"--categorical": recipe.categorical, "--text": recipe.text}
        return {header.find(name, option, source) for option in named for name in named[option]}

    return Expectation(find_label, find_verbatim=find_verbatim, rules=recipe.column_rules)


def _read_training(
    data: Any, options: ReadOptions, recipe: Recipe, store: Store, spool: Spool
) -> Rows | None:
    path = data.path if isinstance(data, SomeParts) else data
    expected = training_expectation(recipe, path if isinstance(path, str) else "the data")
    try:
        return held(read_rows(data, options, expected, store), spool)
    except NoRows:
        if isinstance(data, SomeParts):
            return None
        raise


def _with_labels(
    files: list[Rows],
    position: int | None,
    recipe: Recipe,
    missing: MissingCodes,
    spool: Spool,
    sharing: Sharing,
) -> list[Rows]:
    find_gaps = partial(missing_targets, missing=missing)
    if not recipe.regression:
        styles = sharing.share([label_style(label_blocks(file, position)) for file in files])
        find_gaps = partial(missing_classes, meant=meant_as_classes(styles))
    whole, kept = {id(block) for file in files for block in file.blocks}, []
    with suppress(*[NoLabels] * sharing.one_table):
        for file in files:
            rest = labelled(file, position, find_gaps).blocks
            blocks = [block if id(block) in whole else held_block(block, spool) for block in rest]
            kept.append(with_blocks(file, blocks))
    if sharing.one_table and not all(sharing.share([len(kept) == len(files)] * len(files))):
        raise NoRows("A node's parts have no labels.")
    return kept


def _refuse_table_options(source: str, options: ReadOptions, recipe: Recipe) -> None:
    given = {"--target": recipe.target, "--missing": options.missing, **recipe.named_columns}
    for option, value in given.items():
        if value:
            raise InputError(
                f"{option} is for tables, but {source} holds sparse rows, each with its label. "
                f"Leave {option} out."
            )


def _readers_notes(files: list[Rows], sharing: Sharing) -> tuple[str, ...]:
    own = [[note.gist if sharing.private else note.text for note in file.notes] for file in files]
    return tuple(
        f"node {node}: {note}" if sharing.shards > 1 else note
        for node, notes in enumerate(sharing.share(own))
        for note in notes
    )


def _agree_on_classes(
    files: list[Rows], position: int | None, recipe: Recipe, sharing: Sharing
) -> Classes | None:
    if recipe.regression:
        return None
    share = sharing.share
    labels = [FileLabels(label_blocks(file, position)) for file in files]
    counts = [
        LabelStatistics(**shard) for shard in share([asdict(each.statistics()) for each in labels])
    ]
    source = files[0].source if len(counts) == 1 else "The nodes' data"
    # In a small shard, few labels repeat. The largest tells best what they are.
    max(counts, key=lambda counts: counts.rows).require_classes(source, recipe)
    if sharing.hides_lone_values(recipe):
        shards = share([each.spellings(min_rows=2) for each in labels])
        known = {key for shard in shards for key in shard}
        shards += share([each.lone_class_numbers(known) for each in labels])
    else:
        shards = share([each.spellings(min_rows=1) for each in labels])
    return Classes.agree(shards, None if recipe.positive is None else str(recipe.positive), source)

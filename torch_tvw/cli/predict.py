"""`tvw predict`: a model's predictions for a file, as CSV on standard output."""

import io
import sys
from collections.abc import Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser

from .._support.spreadsheets import as_copy, as_text, csv_writer
from .config import add_option, add_switch
from .reading import add_read_options, read_options

if TYPE_CHECKING:
    from ..linear.scores import Scored

_ROWS_AT_ONCE = 10_000


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's arguments."""
    add_model_and_data(parser, "a data file or sample:NAME, with or without its labels")
    add_switch(parser, "--scores", "add the classes' scores, and a logistic model's probabilities")
    add_option(parser, "--keep", "COLUMN", "columns to copy in front of the predictions", nargs="+")


def add_model(parser: ArgumentParser) -> None:
    """Add the argument that names the model."""
    parser.add_argument("model", metavar="MODEL", help="a model.safetensors, or its run's folder")


def add_model_and_data(parser: ArgumentParser, about_data: str) -> None:
    """Add the arguments that `tvw evaluate` has too."""
    add_model(parser)
    parser.add_argument("data", metavar="DATA", help=about_data)
    add_read_options(parser)


def apply_model(args: Any, *, labelled: bool, keep: Sequence[str] = ()) -> "Scored":
    """Score the data with the model, and tell the user what it held that the model cannot use."""
    from ..linear.model import score_rows
    from ..linear.model_file import load_model

    model, options = load_model(args.model), read_options(args)
    scored = score_rows(model, args.data, options, labelled=labelled, keep=keep)
    for note in scored.notes:
        print(f"tvw: {note}", file=sys.stderr)
    return scored


def run(args: Any) -> None:
    """Write one row for each row of the data."""
    scored = apply_model(args, labelled=False, keep=args.keep or ())
    columns = scored.score_columns() if args.scores else {}
    labels = [as_text(label) for label in scored.classes or ()]
    predictions = scored.winners if labels else scored.scores[:, 0]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    names = [as_copy(name) for name, _ in scored.kept]
    for name in (name for name in names if name == "prediction" or name in columns):
        print(f'tvw: two columns are named "{name}"; the first is from --keep', file=sys.stderr)
    writer = csv_writer(sys.stdout, chain(labels, names, *(cells for _, cells in scored.kept)))
    writer.writerow([*names, "prediction", *columns])
    for start in range(0, len(predictions), _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        kept = [map(as_copy, cells[part]) for _, cells in scored.kept]
        first, *rest = (column[part].tolist() for column in (predictions, *columns.values()))
        writer.writerows(
            zip(*kept, map(labels.__getitem__, first) if labels else first, *rest, strict=True)
        )

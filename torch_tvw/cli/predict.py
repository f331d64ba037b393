"""`tvw predict`: a model's predictions for a file, as CSV on standard output."""

import io
import sys
from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser

from .._support.spreadsheets import as_text, csv_writer
from .config import add_switch
from .reading import add_read_options, read_options

if TYPE_CHECKING:
    from ..linear.scores import Scored

_ROWS_AT_ONCE = 10_000


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's arguments."""
    add_model_and_data(parser, "a data file or sample:NAME, with or without its labels")
    add_switch(parser, "--scores", "add the classes' scores, and a logistic model's probabilities")


def add_model_and_data(parser: ArgumentParser, about_data: str) -> None:
    """Add the arguments that `tvw evaluate` has too."""
    parser.add_argument("model", metavar="MODEL", help="a model.safetensors, or its run's folder")
    parser.add_argument("data", metavar="DATA", help=about_data)
    add_read_options(parser)


def apply_model(args: Any, *, labelled: bool) -> "Scored":
    """Score the data with the model, and tell the user what it held that the model cannot use."""
    from ..linear.model import score_rows
    from ..linear.model_file import load_model

    scored = score_rows(load_model(args.model), args.data, read_options(args), labelled=labelled)
    for note in scored.notes:
        print(f"tvw: {note}", file=sys.stderr)
    return scored


def run(args: Any) -> None:
    """Write one row for each row of the data."""
    scored = apply_model(args, labelled=False)
    columns = scored.score_columns() if args.scores else {}
    labels = [as_text(label) for label in scored.classes or ()]
    predictions = scored.winners if labels else scored.scores[:, 0]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    writer = csv_writer(sys.stdout, labels)
    writer.writerow(["prediction", *columns])
    for start in range(0, len(predictions), _ROWS_AT_ONCE):
        first, *rest = (
            column[start : start + _ROWS_AT_ONCE].tolist()
            for column in (predictions, *columns.values())
        )
        writer.writerows(
            zip(map(labels.__getitem__, first) if labels else first, *rest, strict=True)
        )

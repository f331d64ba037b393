"""`tvw predict`: a model's predictions for a file, as CSV on standard output."""

import io
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

from jsonargparse import ArgumentParser

from .._support.spreadsheets import as_copy, as_text, csv_writer
from ..errors import InputError
from .config import add_option, add_switch
from .reading import add_read_options, read_options

if TYPE_CHECKING:
    from ..linear.model import Model, Scoring
    from ..linear.scores import Scored

_ROWS_AT_ONCE, _BLOCKS_AHEAD = 10_000, 8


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


@contextmanager
def scoring(
    args: Any, *, labelled: bool, keep: Sequence[str] = ()
) -> Iterator[tuple["Model", "Scoring"]]:
    """Give the model and its scores of the data, and then say what that held that it can't use."""
    from ..linear.model import Scoring
    from ..linear.model_file import load_model

    model = load_model(args.model)
    blocks = Scoring(model, args.data, read_options(args), labelled=labelled, keep=keep)
    yield model, blocks
    for note in blocks.notes():
        print(f"tvw: {note}", file=sys.stderr)


def run(args: Any) -> None:
    """Write one row for each row of the data, as it is read."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", write_through=False)
    with scoring(args, labelled=False, keep=args.keep or ()) as (model, scored):
        # A fault in a file of common size leaves no output that could pass for whole.
        blocks, written = iter(scored), 0
        start = list(islice(blocks, _BLOCKS_AHEAD))
        labels = [as_text(label) for label in model.classes or ()]
        names = [as_copy(name) for name in scored.kept_names]
        own = ["prediction", *(start[0].score_columns() if args.scores else ())]
        for name in (name for name in names if name in own):
            print(f'tvw: two columns are named "{name}"; the first is from --keep', file=sys.stderr)
        texts = chain(labels, names, *(cells for block in start for cells in block.kept))
        csv_writer(sys.stdout, texts).writerow(names + own)
        try:
            for block in chain(start, blocks):
                _write(block, labels, names, args.scores)
                written += len(block.scores)
        except InputError as error:
            error.add_note(f"The output is cut short: it has only the first {written:,} rows.")
            raise


def _write(scored: "Scored", labels: list[str], names: list[str], with_scores: bool) -> None:
    columns = scored.score_columns() if with_scores else {}
    predictions = scored.winners if labels else scored.scores[:, 0]
    writer = csv_writer(sys.stdout, chain(labels, names, *scored.kept))
    for start in range(0, len(predictions), _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        kept = [map(as_copy, cells[part]) for cells in scored.kept]
        first, *rest = (column[part].tolist() for column in (predictions, *columns.values()))
        writer.writerows(
            zip(*kept, map(labels.__getitem__, first) if labels else first, *rest, strict=True)
        )

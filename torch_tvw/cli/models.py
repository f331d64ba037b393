"""The commands that use a saved model: `tvw predict`, `tvw evaluate` and `tvw inspect`."""

import io
import json
import math
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from itertools import chain, islice
from typing import Any

from .._support.allocator import MEMORY
from .._support.spreadsheets import as_copy, as_text, csv_writer
from ..data.options import ReadOptions
from ..distributed.communicator import Communicator
from ..errors import InputError
from ..linear.metrics import Confusion, Scored, regression_metrics
from ..linear.model import Model, Scoring, describe
from ..linear.model_file import load_model
from ..objective.losses import make_loss
from .terminal import printable

_ROWS_PER_WRITE, _BLOCKS_AHEAD = 10_000, 8
_WEIGHTS_SHOWN, _WEIGHTS_SHOWN_PER_CLASS, _MAX_CLASSES_SHOWN = 20, 5, 30
_OF_BASELINE = ("shares", "r2_of_zero")  # They need the training rows to mean anything.
_MEASURE_TITLES = {
    "accuracy": "accuracy",
    "balanced_accuracy": "balanced accuracy",
    "auc": "AUC",
    "log_loss": "log loss",
    "deviance": "deviance",
    "rmse": "RMSE",
    "r2": "R²",
}


def predict(args: Namespace) -> None:
    """Write one row for each row of the data, as it is read."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", write_through=False)
    with _scoring(args, labelled=False, keep=args.keep or ()) as (model, scored):
        # Read ahead, so that a bad row in all but a large file stops it before any output.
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
                _write_rows(block, labels, names, args.scores)
                written += len(block.scores)
        except InputError as error:
            error.add_note(f"The output is cut short: it has only the first {written:,} rows.")
            raise


def _write_rows(scored: Scored, labels: list[str], names: list[str], with_scores: bool) -> None:
    columns = scored.score_columns() if with_scores else {}
    predictions = scored.winners if labels else scored.predictions[:, 0]
    writer = csv_writer(sys.stdout, chain(labels, names, *scored.kept))
    for start in range(0, len(predictions), _ROWS_PER_WRITE):
        part = slice(start, start + _ROWS_PER_WRITE)
        kept = [map(as_copy, cells[part]) for cells in scored.kept]
        first, *rest = (column[part].tolist() for column in (predictions, *columns.values()))
        predicted = map(labels.__getitem__, first) if labels else first
        writer.writerows(zip(*kept, predicted, *rest, strict=True))


def evaluate(args: Namespace) -> None:
    """Print the metrics."""
    with _scoring(args, labelled=True) as (model, blocks):
        if model.classes is None:
            metrics = regression_metrics(blocks, blocks.loss, Communicator())
        else:
            confusion = Confusion(blocks, blocks.loss, MEMORY, ranked=True)
            metrics = confusion.metrics(Communicator(), max_sent=math.inf)
            metrics |= {"classes": list(model.classes), "confusion": confusion.table.tolist()}
    if metrics.get("rmse", metrics.get("accuracy")) is None:
        raise InputError(f"{args.data}: every row's weight is 0, so there is nothing to score.")
    metrics = {name: value for name, value in metrics.items() if name not in _OF_BASELINE}
    print(json.dumps(metrics) if args.json else "\n".join(_metric_lines(metrics)))


def _metric_lines(metrics: dict[str, Any]) -> list[str]:
    lines = [f"{'rows':<19}{metrics['rows']:,}"]
    for name, title in _MEASURE_TITLES.items():
        if name in metrics:
            value, style = metrics[name], ".6g" if name in ("rmse", "deviance") else ".4f"
            text = "undefined, as all labels are alike" if value is None else format(value, style)
            lines.append(f"{title:<19}{text}")
    if len(metrics.get("classes", ())) > _MAX_CLASSES_SHOWN:
        lines += ["", "The confusion table is too wide to show. --json prints it."]
    elif "confusion" in metrics:
        lines += ["", *_confusion_table(metrics["classes"], metrics["confusion"])]
    return lines


def _confusion_table(classes: list[str], confusion: list[list[int]]) -> list[str]:
    names = [name if name.isprintable() else repr(name) for name in classes]
    rows = [["true \\ predicted", *names]]
    rows += [[name, *(f"{n:,}" for n in row)] for name, row in zip(names, confusion, strict=True)]
    return _aligned(rows)


def _aligned(rows: list[list[str]]) -> list[str]:
    """Return a table's lines, with its first column to the left and the others to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in rows]


@contextmanager
def _scoring(
    args: Namespace, *, labelled: bool, keep: Sequence[str] = ()
) -> Iterator[tuple[Model, Scoring]]:
    """Yield the model and its scores of the data. Then warn of what the model can't use."""
    model = load_model(args.model)
    given: dict[str, Any] = {each.name: getattr(args, each.name) for each in fields(ReadOptions)}
    given["missing"] = tuple(args.missing or ())
    blocks = Scoring(model, args.data, ReadOptions(**given), labelled=labelled, keep=keep)
    yield model, blocks
    for note in blocks.notes():
        print(f"tvw: {note}", file=sys.stderr)


def inspect(args: Namespace) -> None:
    """Print the model's description."""
    model = describe(load_model(args.model))
    if args.json:
        print(json.dumps(model, default=lambda array: array.tolist()))
    else:
        print("\n".join(map(printable, _model_lines(model))))


def _model_lines(model: dict[str, Any]) -> list[str]:
    classes, weight = model["classes"] or (), model["weight"]
    task = f"{len(classes)} classes" if classes else "regression"
    scaled = "the scaled features" if model["scaled"] else "raw features: the file lacks the scales"
    lines = [
        f"model       {model['loss']} loss, {task}",
        *([f"label       {model['label']}"] if model["label"] else []),
        f"features    {model['features']:,}, with --scale {model['scale']}",
    ]
    if model["references"]:
        lines.append(f"references  {', '.join(model['references'])}")
    if model["coefficients"]:
        return lines + _estimate_lines(model)
    lines.append(f"weights     {(weight != 0).sum():,} that are not 0, on {scaled}")
    if len(classes) > 2:
        titles, shown = [f" for {name}" for name in classes], _WEIGHTS_SHOWN_PER_CLASS
    else:
        titles = [f" for {classes[1]}, against {classes[0]}" if classes else ""]
        shown = _WEIGHTS_SHOWN
    outputs = zip(titles, weight, model["bias"], strict=False)
    for title, weights, bias in islice(outputs, _MAX_CLASSES_SHOWN):
        largest = [at for at in (-abs(weights)).argsort(kind="stable")[:shown] if weights[at]]
        lines += ["", f"largest weights{title}"]
        lines += [f"{weights[at]:>+12.4g}  {model['feature_names'][at]}" for at in largest]
        lines.append(f"{bias:>+12.4g}  (bias)")
    if len(titles) > _MAX_CLASSES_SHOWN:
        lines += ["", "The other classes are too many to show. --json prints them."]
    if model["text_columns"]:
        name = model["text_columns"][0]
        lines += ["", f"{name}#N stands for the words that hash to N. The model keeps no words."]
    return lines


def _estimate_lines(model: dict[str, Any]) -> list[str]:
    """Return the table of a fit at λ = 0."""
    loss, classes = make_loss(model["loss"]), model["classes"]
    titles = ["estimate", "std error", "95% low", "95% high", "p-value"]
    if has_ratios := loss.probabilistic or loss.log_link:
        ratio = "odds" if loss.probabilistic else "mean" if loss.dispersed else "rate"
        titles += [f"{ratio} ratio", "95% low", "95% high"]
    rows = [["", *titles]]
    for each in model["coefficients"]:
        values = [each[key] for key in ("estimate", "std_error", "low", "high", "p_value")]
        if has_ratios:
            logs = (each[key] for key in ("estimate", "low", "high"))
            values += [log if log is None else _exp(log) for log in logs]
        styles = [".6g", ".6g", ".4g", ".4g", ".3g", ".4g", ".4g", ".4g"]
        cells = ["-" if v is None else format(v, s) for v, s in zip(values, styles, strict=False)]
        rows.append([printable(each["name"]), *cells])
        if each["estimate"] is None:
            rows[-1][1] = "collinear"
    units = "on rows of unit length" if model["scale"] == "rows" else "in the file's units"
    sides = f", for {classes[1]} against {classes[0]}" if classes else ""
    return ["", f"estimates {units}{sides}", *_aligned(rows)]


def _exp(log: float) -> float:
    return math.exp(log) if log < math.log(sys.float_info.max) else math.inf

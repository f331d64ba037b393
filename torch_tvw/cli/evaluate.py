"""`tvw evaluate`: how well a model does on a labelled file."""

import json
from typing import Any

from jsonargparse import ArgumentParser

from .config import add_switch
from .predict import add_model_and_data, scoring

_TITLES = {
    "accuracy": "accuracy",
    "balanced_accuracy": "balanced accuracy",
    "auc": "AUC",
    "rmse": "RMSE",
    "r2": "R²",
}
_MOST_CLASSES_SHOWN = 30


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's arguments."""
    add_model_and_data(parser, "a data file or sample:NAME, with its labels")
    add_switch(parser, "--json", "print the measures as JSON")


def run(args: Any) -> None:
    """Print the measures."""
    from .._support.store import MEMORY
    from ..linear.tally import ClassTally, regression_measures

    with scoring(args, labelled=True) as (model, blocks):
        if model.classes is None:
            measures = regression_measures(blocks)
        else:
            tally = ClassTally(blocks, len(model.classes), MEMORY, ranked=True)
            measures = tally.measures()
            measures |= {"classes": list(model.classes), "confusion": tally.confusion.tolist()}
    print(json.dumps(measures) if args.json else "\n".join(_report(measures)))


def _report(measures: dict[str, Any]) -> list[str]:
    lines = [f"{'rows':<19}{measures['rows']:,}"]
    for name, title in _TITLES.items():
        if name in measures:
            value, style = measures[name], ".6g" if name == "rmse" else ".4f"
            text = "undefined, as all labels are alike" if value is None else format(value, style)
            lines.append(f"{title:<19}{text}")
    if len(measures.get("classes", ())) > _MOST_CLASSES_SHOWN:
        lines += ["", "The confusion table is too wide to show. --json prints it."]
    elif "confusion" in measures:
        lines += ["", *_confusion_table(measures["classes"], measures["confusion"])]
    return lines


def _confusion_table(classes: list[str], confusion: list[list[int]]) -> list[str]:
    names = [name if name.isprintable() else repr(name) for name in classes]
    rows = [["true \\ predicted", *names]]
    rows += [[name, *(f"{n:,}" for n in row)] for name, row in zip(names, confusion, strict=True)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]

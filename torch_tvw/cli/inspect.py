"""`tvw inspect`: what a model is, and which features weigh most."""

import json
from typing import Any

from jsonargparse import ArgumentParser

from .config import add_switch
from .predict import add_model
from .terminal import printable

_WEIGHTS_SHOWN, _WEIGHTS_SHOWN_OF_EACH = 20, 5
_MOST_CLASSES_SHOWN = 30


def add_arguments(parser: ArgumentParser) -> None:
    """Add the command's arguments."""
    add_model(parser)
    add_switch(parser, "--json", "print all of it as JSON, with every weight")


def run(args: Any) -> None:
    """Print the model's description."""
    from ..linear.model import describe
    from ..linear.model_file import load_model

    model = describe(load_model(args.model))
    if args.json:
        print(json.dumps(model, default=lambda array: array.tolist()))
    else:
        print("\n".join(map(printable, _report(model))))


def _report(model: dict[str, Any]) -> list[str]:
    classes, weight = model["classes"] or (), model["weight"]
    task = f"{len(classes)} classes" if classes else "regression"
    scaled = "the scaled features" if model["scaled"] else "raw features: the file lacks the scales"
    lines = [
        f"model       {model['loss']} loss, {task}",
        *([f"label       {model['label']}"] if model["label"] else []),
        f"features    {model['features']:,}, with --scale {model['scale']}",
        f"weights     {(weight != 0).sum():,} that are not 0, on {scaled}",
    ]
    if len(classes) > 2:
        titles, shown = [f" for {name}" for name in classes], _WEIGHTS_SHOWN_OF_EACH
    else:
        titles = [f" for {classes[1]}, against {classes[0]}" if classes else ""]
        shown = _WEIGHTS_SHOWN
    for title, weights, bias in zip(
        titles[:_MOST_CLASSES_SHOWN], weight, model["bias"], strict=False
    ):
        largest = [at for at in (-abs(weights)).argsort(kind="stable")[:shown] if weights[at]]
        lines += ["", f"largest weights{title}"]
        lines += [f"{weights[at]:>+12.4g}  {model['feature_names'][at]}" for at in largest]
        lines.append(f"{bias:>+12.4g}  (bias)")
    if len(titles) > _MOST_CLASSES_SHOWN:
        lines += ["", "The other classes are too many to show. --json prints them."]
    if model["text_columns"]:
        name = model["text_columns"][0]
        lines += ["", f"{name}#N stands for the words that hash to N. The model keeps no words."]
    return lines

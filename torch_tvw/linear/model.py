"""A trained linear model, and its file: two tensors and one JSON description, in safetensors."""

import hashlib
import json
import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
from numpy.typing import NDArray

from ..data.cells import name_key
from ..data.encoding import Encoding, TableSchema
from ..data.features import FeatureMaker
from ..data.loading import encode_labels, read_for_model
from ..data.options import ReadOptions
from ..data.scaling import Floats, Scaling
from ..errors import InputError
from ..files import write_atomically
from ..names import loss_name
from .scores import Scored

FORMAT_VERSION = 1
# One key, because safetensors writes several in an order that changes from run to run.
_METADATA_KEY = "torch_tvw"


class Model:
    """A linear model that applies to raw data, as `load_model` returns it.

    `weight` (outputs × features) and `bias` (outputs) have the scaling of columns folded in.
    `classes` holds the labels as the training file spelled them, or None for regression.

    >>> import tempfile
    >>> from torch_tvw.cli import main
    >>> with tempfile.TemporaryDirectory() as out:
    ...     _ = main(["train", "sample:iris", "--out", out, "--quiet"])
    ...     model = load_model(out)
    >>> model.classes, model.weight.shape
    (('0', '1', '2'), (3, 4))
    """

    def __init__(self, encoding: Encoding, loss: str, weight: Floats, bias: Floats) -> None:
        self.weight = weight
        self.bias = bias
        self.classes = encoding.classes
        self._encoding = _without_statistics(encoding)
        self._loss = loss_name(loss)

    def __repr__(self) -> str:
        task = "regression" if self.classes is None else f"{len(self.classes)} classes"
        return f"<Model: {self._loss} loss, {self._encoding.width} features, {task}>"

    def predict(self, data: Any) -> NDArray[Any]:
        """Return a label or a number for each row of a DataFrame, array, sparse matrix or file.

        Named columns may come in any order. Labels that are all numbers come back as numbers.

        >>> import tempfile
        >>> from torch_tvw.cli import main
        >>> with tempfile.TemporaryDirectory() as out:
        ...     _ = main(["train", "sample:iris", "--out", out, "--quiet"])
        ...     load_model(out).predict([[5.1, 3.5, 1.4, 0.2], [7.7, 2.6, 6.9, 2.3]])
        array([0, 2])
        """
        scored = score_rows(self, data, ReadOptions())
        for note in scored.notes:
            warnings.warn(note, stacklevel=2)
        labels = self._encoding.labels
        return scored.scores[:, 0] if labels is None else labels.values[scored.winners]


def score_rows(model: Model, data: Any, options: ReadOptions, *, labelled: bool = False) -> Scored:
    """Apply `model` to a file or an object, in float64."""
    rows, encoding = read_for_model(data, options, model._encoding)
    maker = FeatureMaker(rows, encoding)
    targets = encode_labels(rows, maker.label_position, encoding) if labelled else None
    weight = np.ascontiguousarray(model.weight.T)
    parts = [maker.features(block) @ weight + model.bias for block in maker.drain()]
    scores = np.concatenate(parts) if parts else np.empty((0, encoding.outputs))
    return Scored(scores, targets, model.classes, model._loss, maker.notes())


def model_from_scaled(encoding: Encoding, loss: str, coefficients: Floats) -> Model:
    """Return the model whose coefficients on the scaled features are these, with the bias last."""
    return Model(encoding, loss, *encoding.scaling.fold(np.asarray(coefficients, np.float64)))


def scaled_coefficients(model: Model, encoding: Encoding) -> Floats:
    """Return the coefficients, bias last, that give `model`'s scores on another run's features."""
    theirs = model._encoding
    differences = {
        "columns": _feature_names(theirs) != _feature_names(encoding),
        "classes": _class_keys(theirs) != _class_keys(encoding),
        "scaling of rows": (theirs.scale == "rows") != (encoding.scale == "rows"),
    }
    for what, differs in differences.items():
        if differs:
            raise InputError(
                f"The reference model and this run differ in their {what}. "
                "Give --reference a model that was trained on the same kind of data and options."
            )
    return encoding.scaling.unfold(model.weight, model.bias)


def _feature_names(encoding: Encoding) -> object:
    schema = encoding.schema
    if not isinstance(schema, TableSchema):
        return schema
    return [
        (name_key(schema.header.names[column.position]), getattr(column, "categories", None))
        for column in schema.columns
    ]


def _class_keys(encoding: Encoding) -> dict[str, int] | None:
    return None if encoding.labels is None else encoding.labels.of_key


def _without_statistics(encoding: Encoding) -> Encoding:
    """Drop what the weights have absorbed, and notes, which name the files of one run."""
    return replace(encoding, scaling=Scaling(encoding.scale), notes=())


def save_model(path: str | os.PathLike[str], model: Model) -> None:
    """Write `model`. Equal models make equal bytes."""
    _save(path, model.weight, model.bias, model._encoding, loss=model._loss)


def save_nodes(
    path: str | os.PathLike[str], encoding: Encoding, coefficients: Floats, node_ids: Sequence[int]
) -> None:
    """Write every node's model, from scaled coefficients (nodes × outputs × features + 1)."""
    weight, bias = encoding.scaling.fold(np.asarray(coefficients, np.float64))
    _save(path, weight, bias, _without_statistics(encoding), nodes=list(map(int, node_ids)))


def _save(
    path: str | os.PathLike[str], weight: Floats, bias: Floats, encoding: Encoding, **more: Any
) -> None:
    description = {
        "format_version": FORMAT_VERSION,
        "classes": encoding.classes,
        "encoding": encoding.to_json(),
        **more,
    }
    description["sha256"] = _checksum(description, weight, bias)
    metadata = {_METADATA_KEY: json.dumps(description)}
    write_atomically(Path(path), safetensors.numpy.save({"weight": weight, "bias": bias}, metadata))


def _checksum(description: dict[str, Any], weight: Floats, bias: Floats) -> str:
    digest = hashlib.sha256(json.dumps(description, sort_keys=True).encode())
    digest.update(weight.data)
    digest.update(bias.data)
    return digest.hexdigest()


def load_model(path: str | os.PathLike[str]) -> Model:
    """Open the `model.safetensors` that `tvw train` wrote, or the folder that holds it.

    >>> import tempfile
    >>> from torch_tvw.cli import main
    >>> with tempfile.TemporaryDirectory() as out:
    ...     _ = main(["train", "sample:iris", "--out", out, "--quiet"])  # As `tvw train` does.
    ...     load_model(f"{out}/model.safetensors")
    <Model: hinge loss, 4 features, 3 classes>
    """
    file = Path(path).expanduser()
    if file.is_dir():
        file /= "model.safetensors"
    cure = "Give the model.safetensors that tvw train wrote; in a command, MODEL comes first."
    if not file.exists():
        raise InputError(f"There is no file {file}. {cure}")
    try:
        with safetensors.safe_open(file, "numpy") as stored:
            metadata = stored.metadata() or {}
            if _METADATA_KEY not in metadata:
                raise InputError(f"{file} was written by another program. {cure}")
            description = json.loads(metadata[_METADATA_KEY])
            if description["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{file} has format version {description['format_version']}, and this "
                    f"torch-tvw reads up to {FORMAT_VERSION}. Upgrade torch-tvw."
                )
            if "nodes" in description:
                raise InputError(f"{file} holds one model for each node. {cure}")
            weight, bias = stored.get_tensor("weight"), stored.get_tensor("bias")
        if description.pop("sha256") != _checksum(description, weight, bias):
            raise ValueError("its checksum is wrong")
        encoding = Encoding.from_json(description["encoding"])
        if (weight.shape, bias.shape) != ((encoding.outputs, encoding.width), (encoding.outputs,)):
            raise ValueError("its tensors have the wrong shape")
        return Model(encoding, description["loss"], weight, bias)
    except InputError:
        raise
    except (safetensors.SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{file} is damaged, or is not a model file ({error}). {cure}") from None

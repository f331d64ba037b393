"""A model's file: two tensors and one JSON description, in safetensors."""

import hashlib
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from .._support.files import write_atomically
from ..data.encoding import Encoding
from ..data.scaling import Floats
from ..errors import InputError
from .model import Model, without_statistics

FORMAT_VERSION = 2
# One key, because safetensors writes several in an order that changes from run to run.
_METADATA_KEY = "torch_tvw"


def save_model(path: str | os.PathLike[str], model: Model) -> None:
    """Write `model`. Equal models make equal bytes."""
    _save(path, model.weight, model.bias, model._encoding, loss=model._loss)


def save_nodes(
    path: str | os.PathLike[str], encoding: Encoding, coefficients: Floats, node_ids: Sequence[int]
) -> None:
    """Write every node's model, from scaled coefficients (nodes × outputs × features + 1)."""
    weight, bias = encoding.scaling.fold(np.asarray(coefficients, np.float64))
    _save(path, weight, bias, without_statistics(encoding), nodes=list(map(int, node_ids)))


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
    ...     load_model(out).predict([[5.1, 3.5, 1.4, 0.2], [7.7, 2.6, 6.9, 2.3]])
    array([0, 2])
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

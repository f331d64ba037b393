"""A model's file: two or three tensors and one JSON description, in safetensors."""

import hashlib
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import safetensors
import safetensors.numpy

from .._support.files import replacing, write_atomically
from .._support.matrices import Floats
from .._support.payloads import lay_out
from ..data.encoding import Encoding
from ..errors import InputError
from .model import Model, Uncertainty, without_statistics

# Version 3 adds losses, the columns of weights and exposures, reference categories and the
# covariance. A model without any of them keeps version 2.
FORMAT_VERSION = 3
_LOSSES_OF_VERSION_2 = ("hinge", "squared-hinge", "logistic", "squared")
# One key, because safetensors writes several in an order that changes from run to run.
_METADATA_KEY = "torch_tvw"


def save_model(path: str | os.PathLike[str], model: Model) -> None:
    """Write `model`. Equal models make equal bytes."""
    description = _describe(model._encoding, loss=model._loss)
    tensors = {"weight": model.weight, "bias": model.bias}
    if model._uncertainty:
        tensors["covariance"], description["degrees_of_freedom"] = model._uncertainty
    if model._uncertainty or model._loss not in _LOSSES_OF_VERSION_2:
        description["format_version"] = FORMAT_VERSION
    metadata = _metadata(description, _checksum(description, *tensors.values()))
    write_atomically(Path(path), safetensors.numpy.save(tensors, metadata))


def save_nodes(
    path: str | os.PathLike[str], encoding: Encoding, coefficients: Floats, node_ids: Sequence[int]
) -> None:
    """Write every node's model, from scaled coefficients (nodes × outputs × features + 1)."""
    with replacing(Path(path)) as file:
        writer = NodesWriter(file, encoding, node_ids)
        for model in coefficients:
            writer.add(model[None])
        writer.finish()


class NodesWriter:
    """Writes the file of every node's model, a few nodes at a time."""

    def __init__(self, file: BinaryIO, encoding: Encoding, node_ids: Sequence[int]) -> None:
        self._file, self._scaling = file, encoding.scaling
        self._description = _describe(without_statistics(encoding), nodes=list(map(int, node_ids)))
        self._digest, self._biases = _begin_digest(self._description), bytearray()
        shape = len(node_ids), encoding.outputs
        self._tensors = {"weight": (float, (*shape, encoding.width)), "bias": (float, shape)}
        file.seek(self._lay_out()[1]["weight"])  # Every checksum is as long as any other.

    def add(self, coefficients: Floats) -> None:
        """Write the next nodes' scaled coefficients (nodes × outputs × features + 1)."""
        weight, bias = self._scaling.fold(np.ascontiguousarray(coefficients, np.float64))
        self._digest.update(weight.data)
        self._file.write(weight.data)
        self._biases += bias.tobytes()

    def finish(self) -> None:
        """Write what stands before the weights: the header with the checksum, and the biases."""
        self._digest.update(self._biases)
        header, starts = self._lay_out()
        for start, content in ((0, header), (starts["bias"], bytes(self._biases))):
            self._file.seek(start)
            self._file.write(content)

    def _lay_out(self) -> tuple[bytes, dict[str, int]]:
        return lay_out(self._tensors, _metadata(self._description, self._digest.hexdigest()))


def _describe(encoding: Encoding, **more: Any) -> dict[str, Any]:
    known = {"classes": encoding.classes, "encoding": encoding.to_json()}
    version = FORMAT_VERSION if encoding.weighted or encoding.references else 2
    return {"format_version": version, **known, **more}


def _metadata(description: dict[str, Any], checksum: str) -> dict[str, str]:
    return {_METADATA_KEY: json.dumps(description | {"sha256": checksum})}


def _begin_digest(description: dict[str, Any]) -> "hashlib._Hash":
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode())


def _checksum(description: dict[str, Any], *tensors: Floats) -> str:
    digest = _begin_digest(description)
    for tensor in tensors:
        digest.update(tensor.data)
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
            is_plain = "degrees_of_freedom" in description
            names = ["weight", "bias"] + ["covariance"] * is_plain
            tensors = [stored.get_tensor(name) for name in names]
        if description.pop("sha256") != _checksum(description, *tensors):
            raise ValueError("its checksum is wrong")
        encoding = Encoding.from_json(description["encoding"])
        outputs, width = encoding.outputs, encoding.width
        shapes = (outputs, width), (outputs,), (width + 1, width + 1)
        if any(tensor.shape != shape for tensor, shape in zip(tensors, shapes, strict=False)):
            raise ValueError("its tensors have the wrong shape")
        uncertainty = (
            Uncertainty(tensors[2], description["degrees_of_freedom"]) if is_plain else None
        )
        return Model(encoding, description["loss"], tensors[0], tensors[1], uncertainty)
    except InputError:
        raise
    except (safetensors.SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{file} is damaged, or is not a model file ({error}). {cure}") from None

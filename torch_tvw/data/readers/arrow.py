"""Arrow's columns as cells. Buffers are used directly, as Arrow's own converters import pandas."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ..table import Cells, Numbers, Words, narrowed


def to_numbers(array: pa.Array) -> Numbers:
    """Return a numeric array as NumPy's, with NaN for null."""
    kind = "f" if pa.types.is_floating(array.type) else str(array.type)[0]
    validity, data = array.buffers()
    end = array.offset + len(array)
    values = np.frombuffer(data, f"{kind}{array.type.bit_width // 8}", end)[array.offset :]
    if not array.null_count:
        return values
    valid = np.unpackbits(np.frombuffer(validity, np.uint8), count=end, bitorder="little")
    return np.where(valid[array.offset :], values.astype(np.float64), np.nan)


def from_integers(values: NDArray[Any]) -> pa.Array:
    """Return NumPy's integers as Arrow's."""
    buffer = pa.py_buffer(np.ascontiguousarray(values, np.int64))
    return pa.Array.from_buffers(pa.int64(), len(values), [None, buffer])


def to_words(array: pa.Array, decimal: str | None = None) -> Words:
    """Return an array of strings as words, with an empty one for null."""
    encoded = array.dictionary_encode(null_encoding="encode")
    spellings = [(text or "").strip() for text in encoded.dictionary.to_pylist()]
    return Words(narrowed(to_numbers(encoded.indices)), spellings, decimal)


def to_cells(column: pa.ChunkedArray, *, spelled: bool, decimal: str | None = None) -> Cells:
    """Return a column of any plain type. Text that is `spelled` stays text, even if numeric."""
    array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if pa.types.is_decimal(array.type):
        array = array.cast(pa.float64())
    if pa.types.is_integer(array.type) or pa.types.is_floating(array.type):
        return narrowed(to_numbers(array))
    if not pa.types.is_string(array.type):
        array = array.cast(pa.large_string())
    words = to_words(array, decimal)
    return words if spelled else words.simplified()

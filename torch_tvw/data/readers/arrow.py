"""Arrow's columns as cells, and the threads that work on several blocks at once.

Buffers are used directly, as Arrow's own converters import pandas.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ..table import Cells, Expectation, Header, Numbers, Vectors, Words, narrowed
from . import limits

Item = TypeVar("Item")
Result = TypeVar("Result")


def map_ahead(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Yield `function(item)` in order, holding only a few items at a time.

    Arrow and NumPy release the GIL, so threads are enough.
    """
    workers = min(pa.cpu_count(), 4)
    pending: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(workers) as pool:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def to_numbers(array: pa.Array) -> Numbers:
    """Return a numeric array as NumPy's, with NaN for null."""
    kind = "f" if pa.types.is_floating(array.type) else str(array.type)[0]
    validity, data = array.buffers()
    end = array.offset + len(array)
    values = np.frombuffer(data or b"", f"{kind}{array.type.bit_width // 8}", end)[array.offset :]
    if not array.null_count:
        return values
    valid = np.unpackbits(np.frombuffer(validity, np.uint8), count=end, bitorder="little")
    return np.where(valid[array.offset :], values.astype(np.float64), np.nan)


def from_integers(values: NDArray[Any]) -> pa.Array:
    """Return NumPy's integers as Arrow's."""
    buffer = pa.py_buffer(np.ascontiguousarray(values, np.int64))
    return pa.Array.from_buffers(pa.int64(), len(values), [None, buffer])


def to_words(array: pa.Array, *, strip: bool = True) -> Words:
    """Return an array of strings as words, with an empty one for null."""
    encoded = array.dictionary_encode(null_encoding="encode")
    spellings = [text or "" for text in encoded.dictionary.to_pylist()]
    spellings = [text.strip() for text in spellings] if strip else spellings
    return Words(narrowed(to_numbers(encoded.indices)), spellings)


class CellReader:
    """Turns one table's columns into cells. `declared` is as in `Layout`, for all or for none."""

    def __init__(
        self, header: Header, expected: Expectation, declared: dict[int, str], decimal: str | None
    ) -> None:
        self.label, self.verbatim = expected.find_label(header), expected.find_verbatim(header)
        self.finds_codes = expected.rules > 1 and not declared
        self._declared, self._decimal = declared, decimal

    def cells(self, column: pa.ChunkedArray, index: int) -> Cells:
        """Return a column of any plain type.

        The label's text stays text, even if numeric. So does all that is verbatim, but floats.
        """
        label, verbatim = index == self.label, index in self.verbatim
        stated = self._declared.get(index, "number")
        declared = "" if stated == "number" else stated
        array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        if pa.types.is_dictionary(array.type):
            array = array.dictionary_decode()
        if pa.types.is_decimal(array.type) and not verbatim:
            array = array.cast(pa.float64())
        if pa.types.is_floating(array.type) and not declared:
            return narrowed(to_numbers(array))
        if pa.types.is_integer(array.type) and not (verbatim or declared == "category"):
            return narrowed(to_numbers(array))
        if not pa.types.is_string(array.type):
            array = array.cast(pa.large_string())
        words = to_words(array, strip=label or not verbatim)
        words = replace(words, decimal=self._decimal, declared=declared)
        codes = self.finds_codes or stated != "number"
        return words if label or verbatim else words.simplified(codes)


def to_vectors(array: pa.Array) -> Vectors | None:
    """Return lists of numbers or Spark's vectors. A ValueError says that a sparse one is broken."""
    fields = {"values": array}
    if pa.types.is_struct(array.type):
        fields = dict(zip((field.name for field in array.type), array.flatten(), strict=True))
        if set(fields) != {"type", "size", "indices", "values"}:
            return None
    if (lists := _flattened(fields["values"])) is None:
        return None
    counts, values = lists
    sizes = counts.copy()
    indices = np.arange(len(values)) - np.repeat(np.cumsum(counts) - counts, counts)
    if "type" in fields and (sparse := to_numbers(fields["type"]) == 0).any():
        sizes[sparse] = np.nan_to_num(to_numbers(fields["size"].cast(pa.int32())))[sparse]
        lengths, given = _flattened(fields["indices"]) or (np.zeros_like(counts), np.zeros(0))
        if (lengths != counts)[sparse].any():
            raise ValueError("a sparse vector has not as many indices as values")
        indices[np.repeat(sparse, counts)] = given[np.repeat(sparse, lengths)]
        if ((indices < 0) | (indices >= np.repeat(sizes, counts))).any():
            raise ValueError("a sparse vector has an index outside its size")
        if sizes.max() > limits.MAX_FEATURES:
            raise ValueError(f"a vector is longer than the limit of {limits.MAX_FEATURES:,}")
    return Vectors(sizes, counts, narrowed(indices), narrowed(values))


def _flattened(array: pa.Array) -> tuple[NDArray[np.int64], Numbers] | None:
    """Return the length of each list and all their entries, if the array has lists of numbers."""
    from pyarrow import compute

    if not (pa.types.is_nested(array.type) and hasattr(array.type, "value_type")):
        return None
    entry = array.type.value_type
    if not (pa.types.is_integer(entry) or pa.types.is_floating(entry)):
        return None
    lengths = np.nan_to_num(to_numbers(compute.list_value_length(array)))
    return lengths.astype(np.int64), to_numbers(compute.list_flatten(array))

"""The reader of Parquet files."""

import io
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from ..cells import tidy
from ..table import Block, Expectation, Header, Places, Table
from . import limits
from .arrays import block_rows
from .arrow import CellReader, to_vectors
from .streams import refusing

_ROWS_OF_LISTS = 8192


def read_parquet(content: BinaryIO, source: str, expected: Expectation) -> Table:
    """Return the table in a Parquet file, without the index that pandas may have stored."""
    from pyarrow import parquet

    errors = (pa.ArrowException, OSError, ValueError)
    finding, cure = f"{source} is not a whole Parquet file", "Save it again."
    with refusing(errors, finding, cure):
        file = parquet.ParquetFile(content, pre_buffer=False, buffer_size=1 << 16)
        index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
        unnamed_index = [name for name in index if str(name).startswith("__")]
        names = [name for name in file.schema_arrow.names if name not in unnamed_index]
        size = sum(file.metadata.row_group(n).total_byte_size for n in range(file.num_row_groups))
        limits.require_sane_expansion(source, content.seek(0, io.SEEK_END), size)
        header = Header(tuple(map(tidy, names)))
        declared = _declared_types(file.schema_arrow, names)
        rows, typed = block_rows(len(names)), expected.rules > 1
        if typed and any(column.max_repetition_level for column in file.schema):
            rows = min(rows, _ROWS_OF_LISTS)

    def blocks() -> Iterator[Block]:
        done = 0
        with refusing(errors, finding, cure):
            for batch in file.iter_batches(rows, columns=names, use_threads=False):
                places = Places(source, range(done + 1, done + len(batch) + 1), "row")
                reader = CellReader(header, expected, declared if typed else {}, None)
                yield _to_block(batch, places, reader, typed)
                done += len(batch)

    return Table(source, header, blocks())


def _to_block(batch: pa.RecordBatch, places: Places, reader: CellReader, typed: bool) -> Block:
    """Return the block of an Arrow batch. Nested values are missing, but vectors if `typed`."""
    block = Block(places, [])
    for index, column in enumerate(batch.columns):
        try:
            cells = reader.cells(pa.chunked_array([column]), index)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            cells = np.full(len(column), np.nan, np.float32)
            if typed and (vectors := to_vectors(column)) is not None:
                block.vectors[index] = vectors
        block.columns.append(cells)
    return block


def _declared_types(schema: pa.Schema, names: list[str]) -> dict[int, str]:
    """Return the columns' types as `Words.declared` names them."""
    types = {field.name: str(field.type) for field in schema}
    # Categories that are numbers show only in pandas' own description.
    described = (schema.pandas_metadata or {}).get("columns", [])
    categories = {c.get("field_name") for c in described if c["pandas_type"] == "categorical"}
    categories |= {name for name in names if types[name].startswith("dictionary")}
    strings = ("string", "large_string", "string_view")
    kinds = ("category" if n in categories else "string" * (types[n] in strings) for n in names)
    return dict(enumerate(kinds))

"""The reader of Parquet files."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

import pyarrow as pa

from ...errors import InputError
from ..cells import tidy
from ..table import Block, Expectation, Header, Places, Table
from . import limits
from .arrays import block_rows, from_batch

_ROWS_OF_LISTS = 8192


def read_parquet(content: BinaryIO, source: str, expected: Expectation) -> Table:
    """Return the table in a Parquet file, without the index that pandas may have stored."""
    from pyarrow import parquet

    with _as_parquet(source):
        file = parquet.ParquetFile(content, pre_buffer=False, buffer_size=1 << 16)
        index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
        names = [
            name
            for name in file.schema_arrow.names
            if not (name in index and name.startswith("__"))
        ]
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        limits.require_sane_expansion(
            source, content.seek(0, io.SEEK_END), sum(g.total_byte_size for g in groups)
        )
        header = Header(tuple(map(tidy, names)))
        declared = _declared_types(file.schema_arrow, names)
        rows = block_rows(len(names))
        if expected.rules > 1 and any(column.max_repetition_level for column in file.schema):
            rows = min(rows, _ROWS_OF_LISTS)

    def blocks() -> Iterator[Block]:
        done = 0
        with _as_parquet(source):
            for batch in file.iter_batches(rows, columns=names, use_threads=False):
                places = Places(source, range(done + 1, (done := done + len(batch)) + 1), "row")
                yield from_batch(batch, places, header, expected, declared)

    return Table(source, header, blocks())


@contextmanager
def _as_parquet(source: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(
            f"{source} is not a whole Parquet file ({error}). Save it again."
        ) from None


def _declared_types(schema: pa.Schema, names: list[str]) -> list[str]:
    """Return the columns' types as `Words.declared` names them."""
    types = {field.name: str(field.type) for field in schema}
    # Categories that are numbers show only in pandas' own description.
    described = (schema.pandas_metadata or {}).get("columns", [])
    categories = {
        each.get("field_name") for each in described if each["pandas_type"] == "categorical"
    }
    categories |= {name for name in names if types[name].startswith("dictionary")}
    strings = ("string", "large_string", "string_view")
    return ["category" if n in categories else "string" * (types[n] in strings) for n in names]

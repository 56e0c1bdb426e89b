"""Parquet to a table."""

from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from stream_stlf.exceptions import FileError
from stream_stlf.files import limits
from stream_stlf.files.cells.arrays import Texts, blanks, text
from stream_stlf.files.cells.table import Table


def read_parquet(source: str, data: bytes) -> Table:
    try:
        file = pa.parquet.ParquetFile(pa.BufferReader(data))
        metadata = file.metadata
        limits.check_shape(source, metadata.num_rows, metadata.num_columns)
        size = sum(metadata.row_group(index).total_byte_size for index in range(metadata.num_row_groups))
        limits.check_expansion(source, max(size, 8 * metadata.num_rows * metadata.num_columns), len(data))
        names = [field.name for field in file.schema_arrow if not pa.types.is_nested(field.type)]
        if not metadata.num_rows or not names:
            raise FileError(f"{source}: has no rows of plain values")
        # Text stays in its dictionary until its full size is known.
        stored = pa.parquet.ParquetFile(pa.BufferReader(data), read_dictionary=names).read(names, use_threads=False)
        limits.check_expansion(source, sum(map(_text_bytes, stored.columns)), len(data))
        columns = [as_text(column) for column in stored.columns]
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise FileError(f"{source}: the Parquet file is damaged or cut short ({str(error)[:200]!r})") from None
    lines = np.arange(1, stored.num_rows + 1, dtype=np.int32)
    return Table(source, stored.column_names, columns, lines, "row", verbatim=True)


def _text_bytes(column: Any) -> int:
    if not pa.types.is_dictionary(column.type):
        return 0
    lengths = (
        pc.binary_length(chunk.dictionary.cast(pa.large_binary())).take(chunk.indices) for chunk in column.chunks
    )
    return sum(pc.sum(each).as_py() or 0 for each in lengths)


def as_text(column: Any) -> Texts:
    kind = column.type
    if pa.types.is_timestamp(kind):
        column = column.cast(pa.timestamp(kind.unit)).cast(pa.timestamp("s"), safe=False).cast(pa.string())
        if kind.tz:
            column = pc.binary_replace_slice(column, 19, 19, "Z")
    elif kind == pa.float64():
        with suppress(pa.ArrowInvalid):  # pandas makes floats of ids, which must not get an exponent.
            column = column.cast(pa.int64())
    try:
        return pc.fill_null(column.cast(pa.string()), text("")).combine_chunks()
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return blanks(len(column))  # Raw bytes, which no column that we read can hold.

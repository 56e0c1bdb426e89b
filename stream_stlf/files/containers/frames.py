"""A pandas frame to a table."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from stream_stlf.exceptions import FileError
from stream_stlf.files.cells.arrays import Texts, texts
from stream_stlf.files.cells.table import Table
from stream_stlf.files.containers.parquet import as_text

if TYPE_CHECKING:
    from pandas import DataFrame, Series

SOURCE = "frame"


def read_frame(frame: "DataFrame | Series") -> Table:
    """Its columns, after any index that holds times or has a name. Rows are counted from 1."""
    if frame.ndim == 1:
        frame = frame.to_frame("load")
    if frame.empty:
        raise FileError(f"{SOURCE}: is empty")
    levels = (frame.index.get_level_values(level) for level in range(frame.index.nlevels))
    named = [
        (level.name or "timestamp", level)
        for level in levels
        if (level.name or level.inferred_type in ("datetime64", "datetime", "period"))
        and (level.name or "timestamp") not in frame.columns
    ]
    named += frame.items()
    columns = [_as_text(values) for _, values in named]
    lines = np.arange(1, len(frame) + 1, dtype=np.int32)
    return Table(SOURCE, [str(name) for name, _ in named], columns, lines, "row", verbatim=True)


def _as_text(values: Any) -> Texts:
    try:
        plain = values.astype("string") if values.dtype == object or "period" in str(values.dtype) else values
        return as_text(pa.chunked_array([pa.array(plain, from_pandas=True)]))
    except (pa.ArrowException, TypeError, ValueError):  # Arrow has no such type: sparse, big-endian, complex or mixed.
        return texts(["" if is_missing else str(each) for each, is_missing in zip(values, values.isna(), strict=True)])

"""Writing tidy files: `meter,timestamp,load[,temperature,...]`."""

from collections.abc import Iterable, Sequence
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_stlf.core.history import History
from stream_stlf.core.messages import WEATHER_VARIABLES
from stream_stlf.files.cells.arrays import Floats, Texts, joined, text, to_arrow
from stream_stlf.files.cells.formulas import csv_cell, csv_line

_ROWS_AT_ONCE = 65_536


def write_tidy(histories: Iterable[History], out: TextIO, variables: Sequence[str] | None = None) -> None:
    """Write one meter after another, each number in the shortest spelling that reads back exactly.

    Given the weather `variables` to write, only one history is held at a time.
    """
    if variables is None:
        histories = list(histories)
        present = dict.fromkeys(name for history in histories for name in history.weather)
        variables = [name for name in WEATHER_VARIABLES | present if name in present]
    out.write(csv_line(["meter", "timestamp", "load", *variables]))
    for history in histories:
        meter = text(csv_cell(history.meter))
        absent = np.broadcast_to(np.nan, len(history.stamps))
        columns = [history.load, *(history.weather.get(name, absent) for name in variables)]
        for start in range(0, len(history.stamps), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            stamps = to_arrow(history.stamps[rows].astype(np.int64)).cast(pa.timestamp("s")).cast(pa.string())
            stamps = pc.binary_replace_slice(pc.binary_replace_slice(stamps, 10, 11, "T"), 19, 19, "Z")
            lines = joined([meter, stamps, *(_spelled(column[rows]) for column in columns)], ",")
            out.write("\n".join(lines.to_pylist()) + "\n")


def _spelled(values: Floats) -> Texts:
    return pc.if_else(to_arrow(np.isnan(values)), text(""), to_arrow(values).cast(pa.string()))

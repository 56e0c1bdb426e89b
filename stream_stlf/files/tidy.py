"""Writing tidy files: `meter,timestamp,load[,temperature,...]`."""

from collections.abc import Iterable
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_stlf.files.cells import spreadsheet_text
from stream_stlf.history import History
from stream_stlf.messages import WEATHER_VARIABLES

_ROWS_AT_ONCE = 65_536


def write_tidy(histories: Iterable[History], out: TextIO) -> None:
    """Write one meter after another, each number in the shortest spelling that reads back exactly."""
    histories = list(histories)
    variables = [name for name in WEATHER_VARIABLES if any(name in history.weather for history in histories)]
    out.write(",".join(["meter", "timestamp", "load", *variables]) + "\n")
    for history in histories:
        meter = _quoted(spreadsheet_text(history.meter))
        absent = np.broadcast_to(np.nan, len(history.stamps))
        columns = [history.load, *(history.weather.get(name, absent) for name in variables)]
        for start in range(0, len(history.stamps), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            stamps = pa.array(history.stamps[rows], pa.timestamp("s")).cast(pa.string())
            stamps = pc.binary_replace_slice(pc.binary_replace_slice(stamps, 10, 11, "T"), 19, 19, "Z")
            cells = [pa.array(column[rows], mask=np.isnan(column[rows])).cast(pa.string()) for column in columns]
            lines = pc.binary_join_element_wise(meter, stamps, *cells, ",", null_handling="replace")
            out.write("\n".join(lines.to_pylist()) + "\n")


def _quoted(text: str) -> str:
    if text == text.strip() and not any(mark in text for mark in ',;|"\t\r\n'):
        return text
    return '"' + text.replace('"', '""') + '"'

"""Files to histories."""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from stream_stlf.exceptions import FileError
from stream_stlf.files.cells import plain_text
from stream_stlf.history import History
from stream_stlf.messages import WEATHER_VARIABLES
from stream_stlf.settings.files import FileSettings


def read_histories(
    paths: Sequence[str | Path],
    settings: FileSettings = FileSettings(),  # noqa: B008
    timezone: str | None = None,
    report: Callable[[str], None] | None = None,
) -> list[History]:
    types = {"meter": pa.string(), "timestamp": pa.timestamp("s", "UTC")}
    types |= dict.fromkeys(("load", *WEATHER_VARIABLES), pa.float64())
    options = pa.csv.ConvertOptions(column_types=types)
    try:
        tables = [pa.csv.read_csv(sys.stdin.buffer if p == "-" else str(p), convert_options=options) for p in paths]
        table = pa.concat_tables(tables, promote_options="default")
        meters = pc.dictionary_encode(table["meter"].combine_chunks())
        stamps = table["timestamp"].cast(pa.int64()).to_numpy()
        load = table["load"].to_numpy()
    except (OSError, KeyError, pa.ArrowException) as error:
        raise FileError(str(error)) from None
    weather = {name: table[name].to_numpy() for name in WEATHER_VARIABLES if name in table.column_names}
    histories = []
    for code, meter in enumerate(meters.dictionary.to_pylist()):
        rows = np.flatnonzero(meters.indices.to_numpy() == code)
        rows = rows[np.unique(stamps[rows], return_index=True)[1]]
        histories.append(History(plain_text(meter), stamps[rows], load[rows], {k: v[rows] for k, v in weather.items()}))
    if report:
        report(f"read {len(table)} rows of {len(histories)} meters")
    return histories

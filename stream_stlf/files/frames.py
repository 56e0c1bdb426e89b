"""Settings that name a file, but have been given a pandas frame."""

import base64
import io
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet

from stream_stlf.files.containers.frames import read_frame

_TABLES = ("meter_list", "events", "weather_forecasts", "outside")


def with_frames_packed(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Each frame as plain data, which can be saved with the other settings. An index that has a name is a column."""

    def packed(frame: Any) -> dict[str, str]:
        table, file = read_frame(frame.to_frame() if frame.ndim == 1 else frame), io.BytesIO()
        pa.parquet.write_table(pa.table(table.columns, table.names), file)
        return {"parquet": base64.b64encode(file.getvalue()).decode()}

    return {
        name: packed(each) if name in _TABLES and hasattr(each, "iloc") else each for name, each in settings.items()
    }


@contextmanager
def frames_as_files(settings: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """The settings with a file in place of each frame, for as long as they are being read."""
    values = with_frames_packed(settings)
    with tempfile.TemporaryDirectory(prefix="stlf-frame-") as folder:
        for name in _TABLES:
            if isinstance(packed := values.get(name), Mapping) and "parquet" in packed:
                values[name] = path = Path(folder, name)
                path.write_bytes(base64.b64decode(packed["parquet"]))
        yield values

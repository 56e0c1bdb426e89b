"""Reading users' files, and writing tidy ones.

`reader` runs the steps: `containers` turns bytes into tables of text, `layout` finds their entries with the help of
`time` and `cells`, and `assembly` merges those into one history for each meter.
"""

import importlib
from typing import TYPE_CHECKING, Any

from stream_stlf.files.cells.formulas import csv_cell, csv_line

if TYPE_CHECKING:
    from stream_stlf.files.reader import read_histories
    from stream_stlf.files.tidy import write_tidy

__all__ = ["csv_cell", "csv_line", "read_histories", "write_tidy"]

_MODULES = {"read_histories": "reader", "write_tidy": "tidy"}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that importing `csv_line` does not import pyarrow.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)

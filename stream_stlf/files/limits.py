"""How much the reader takes on. Each limit is checked before the memory that it guards is spent."""

from stream_stlf.exceptions import FileError

MAX_BYTES = 2_000_000_000
"""Of one file, unpacked. Arrow's text arrays end at 2 GiB."""

MAX_EXPANSION, SMALL_BYTES = 200, 32_000_000
"""Past `SMALL_BYTES`, a file that unpacks to more times its size is taken for a bomb."""

MAX_DOCUMENT_BYTES = 200_000_000
"""Of JSON or XML that is parsed in one piece."""

MAX_ROWS = 50_000_000
MAX_CELLS = 300_000_000
MAX_SPARSENESS, SMALL_CELLS = 20, 1_000_000
"""Past `SMALL_CELLS`, records of JSON may make so many cells for each value that they hold."""
MAX_SHEET_CELLS = 30_000_000
MAX_COLUMNS = 20_000
MAX_LINE_BYTES = 1_000_000
MAX_MEMBERS = 10_000
MAX_NESTING = 3
MAX_METERS = 1_000_000
MAX_CHANNELS = 500
MAX_METER_BYTES = 256


def check(source: str, count: int, limit: int, what: str) -> None:
    """Refuse `source` if its `count` of `what` is past `limit`."""
    if count > limit:
        raise FileError(f"{source}: past the limit of {limit:,} {what}")


def check_shape(source: str, rows: int, columns: int) -> None:
    check(source, rows, MAX_ROWS, "rows")
    check(source, columns, MAX_COLUMNS, "columns")
    check(source, rows * columns, MAX_CELLS, "cells")


def check_expansion(source: str, unpacked: int, packed: int) -> None:
    if unpacked > max(SMALL_BYTES, MAX_EXPANSION * packed):
        raise FileError(
            f"{source}: unpacks past the limit of {MAX_EXPANSION} times its size, as a compression bomb does; "
            "if it is sound, unpack it first"
        )
    check(source, unpacked, MAX_BYTES, "bytes, unpacked")

"""Time and memory of reading synthetic load files, at several sizes.

usage: python benchmarks/files.py [--rows 1000000,10000000] [--kinds tidy,gzip,...]

Each file is read in a process of its own, whose CPU time and peak memory include starting Python. The readings' count
and sum are checked against what was written.
"""

import argparse
import gzip
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow.csv
import pyarrow.parquet

METERS = 100
KINDS = ("tidy", "gzip", "parquet", "jsonl", "local", "wide", "bomb")
FLAGS = {"local": "clock='Europe/Berlin'", "wide": "wide=True"}
READ = """
import re, sys, time
from stream_stlf.exceptions import FileError
from stream_stlf.files import read_histories
from stream_stlf.settings.files import FileSettings
try:
    histories = read_histories([sys.argv[1]], FileSettings({flags}))
except FileError as error:
    histories = [] if "compression bomb" in str(error) else sys.exit(str(error))
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(time.process_time(), peak, sum(map(len, histories)), sum(each.load.sum() for each in histories))
"""


def lines(kind: str, loads: np.ndarray) -> Iterator[str]:
    """Half-hourly rows, in time order over all meters."""
    meters = [f"meter-{index:03}" for index in range(METERS)]
    headers = {"local": "Zähler;Zeit;Last\n", "wide": f"timestamp,{','.join(meters)}\n", "jsonl": ""}
    yield headers.get(kind, "meter,timestamp,load,temperature\n")
    for step, row in enumerate(loads):
        moment = datetime(2015, 1, 1, tzinfo=UTC) + timedelta(minutes=30 * step)
        stamp, pairs = f"{moment:%Y-%m-%dT%H:%M:%SZ}", zip(meters, row.tolist(), strict=True)
        if kind == "local":
            stamp, marks = f"{moment.astimezone(ZoneInfo('Europe/Berlin')):%d.%m.%Y %H:%M}", str.maketrans(",.", ".,")
            yield "".join(f"{meter};{stamp};{f'{load:,.2f}'.translate(marks)}\n" for meter, load in pairs)
        elif kind == "wide":
            yield f"{stamp},{','.join(str(load) for _, load in pairs)}\n"
        elif kind == "jsonl":
            yield "".join(f'{{"meter":"{meter}","timestamp":"{stamp}","load":{load}}}\n' for meter, load in pairs)
        else:
            yield "".join(f"{meter},{stamp},{load},{step % 300 / 10}\n" for meter, load in pairs)


def write(kind: str, loads: np.ndarray, path: Path) -> None:
    if kind == "bomb":  # A kilobyte unpacked for each row of the other files.
        path.write_bytes(gzip.compress(b"0" * 1_000_000) * (loads.size // 1000))
        return
    with gzip.open(path, "wt", 1) if kind == "gzip" else path.open("w", encoding="utf-8") as out:
        out.writelines(lines(kind, loads))
    if kind == "parquet":
        pyarrow.parquet.write_table(pyarrow.csv.read_csv(path), path)


def measure(kind: str, rows: int, folder: Path) -> str:
    loads = np.random.default_rng(0).uniform(0, 5000, (rows // METERS, METERS)).round(2)
    write(kind, loads, path := folder / "load")
    command = [sys.executable, "-c", READ.format(flags=FLAGS.get(kind, "")), path]
    seconds, peak, count, total = map(float, subprocess.check_output(command).split())
    expected = (0, 0) if kind == "bomb" else (loads.size, loads.sum())
    if not np.allclose((count, total), expected, rtol=1e-10):
        raise SystemExit(f"{kind}: read {count:.0f} readings that sum to {total}, not {expected}")
    return f"| {kind} | {loads.size:,} | {path.stat().st_size / 1e6:,.0f} | {seconds:.1f} | {peak * 1024 / 1e6:,.0f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", default="1000000,10000000")
    parser.add_argument("--kinds", default=",".join(KINDS))
    arguments = parser.parse_args()
    print("| File | Readings | File, MB | CPU, s | Peak memory, MB |\n| --- | ---: | ---: | ---: | ---: |")
    with tempfile.TemporaryDirectory() as folder:
        for kind in arguments.kinds.split(","):
            for rows in arguments.rows.split(","):
                print(measure(kind, int(rows), Path(folder)), flush=True)


if __name__ == "__main__":
    main()

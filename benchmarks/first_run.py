"""How long a first start takes, with an empty cache of kernels, and a second one.

python -m benchmarks.first_run [--beside PYTHON] [--rounds N]

`--beside` is the interpreter of another installed version, which is timed in turn with this one. The wait for
compilation is a first start's time less a second's. CPU time is that of all the command's processes.
"""

import argparse
import os
import re
import signal
import statistics
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections import defaultdict
from contextlib import contextmanager, suppress
from pathlib import Path

from stream_stlf.service import embedded

_LOOPBACK = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@contextmanager
def _timed(figures, python, folder, *arguments):
    """Runs the command. Yields its process, and a function that notes the time so far under a name."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "kernels")}
    command, began, before = [python, "-m", "stream_stlf", *map(str, arguments)], time.monotonic(), os.times()
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL, stderr=log) as process,
    ):
        try:
            yield process, lambda name: figures.update({name: time.monotonic() - began})
        finally:
            process.send_signal(signal.SIGINT)
    figures["CPU"] = sum(os.times()[2:4]) - sum(before[2:4])


def _until(condition, process):
    while not (value := condition()):
        assert process.poll() is None, "the command has ended"
        time.sleep(0.02)
    return value


def _get(url):
    with suppress(OSError), _LOOPBACK.open(url) as answer:
        return answer.read()
    return b""


def demo(python, folder):
    figures = {}
    with _timed(figures, python, folder, "demo", "--http", "127.0.0.1:0") as (process, note):
        url = _until(lambda: re.search(r"Page +(\S+)\n", (folder / "log").read_text()), process)[1]
        _until(lambda: _get(url), process)
        note("page")
        _until(lambda: b"feeder-" in _get(f"{url}api/v1/meters"), process)
        note("first forecast")
    return figures


def worker(python, folder):
    """The embedded broker holds a join for half of the session."""
    figures, http = {}, f"127.0.0.1:{embedded.free_port()}"
    with embedded.broker() as broker, embedded.valkey() as valkey:
        servers = ["--kafka", broker.address, "--redis", f"redis://{valkey.address}", "--session-timeout", "1s"]
        with _timed(figures, python, folder, "run", *servers, "--http", http) as (process, note):
            _until(lambda: _get(f"http://{http}/readyz"), process)
            note("ready")
    return figures


def forecast(python, folder, *flags):
    """Of one meter's 90 days, which is long enough to train."""
    figures, file = {}, folder / "grid.csv"
    subprocess.check_call([sys.executable, "-m", "stream_stlf", "simulate", "--meters=1", "--days=90", f"--out={file}"])
    with _timed(figures, python, folder, "forecast", file, *flags) as (process, note):
        assert process.wait() == 0, (folder / "log").read_text()
        note("done")
    return figures


def light(python, folder):
    """The same with `--models shared`."""
    return forecast(python, folder, "--models", "shared")


def main():
    parts = {part.__name__: part for part in (demo, worker, forecast, light)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts), metavar="|".join(parts))
    parser.add_argument("--beside", metavar="PYTHON", type=os.path.abspath)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    versions = {"this": sys.executable} | ({"other": arguments.beside} if arguments.beside else {})
    print("| Median seconds | Version | First start | Second start | Wait for compilation |\n" + "| --- " * 5 + "|")
    for name in arguments.parts:
        times = defaultdict(list)
        for _ in range(arguments.rounds):
            for version, python in versions.items():
                with tempfile.TemporaryDirectory() as folder:
                    first, second = (parts[name](python, Path(folder)) for _ in range(2))
                for figure in first:
                    times[figure, version].append((first[figure], second[figure], first[figure] - second[figure]))
        for (figure, version), rounds in sorted(times.items()):
            medians = " | ".join(f"{statistics.median(each):.1f}" for each in zip(*rounds, strict=True))
            print(f"| {name}: {figure} | {version} | {medians} |", flush=True)


if __name__ == "__main__":
    main()

"""The table of docs/performance.md: `python -m benchmarks.speed [engine] [scale] [backtest] [service] [burst]`.

All parts by default, which takes about twelve minutes and 12 GB of memory, on Linux. Needs the `test` extra.
"""

import os
import sys

for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")

from benchmarks import engine_speed, service_speed  # noqa: E402


def row(measure, found, target="", met=None):
    verdict = "" if met is None else " (met)" if met else " (**missed**)"
    print(f"| {measure} | {found} | {target}{verdict} |", flush=True)


def against_river(measure, microseconds, target=None):
    """River is timed again for each row, because a shared machine's speed wanders."""
    river = engine_speed.river()
    found = f"{microseconds:.1f} µs, {river / microseconds:.1f} times River's {river:.0f} µs"
    row(measure, found, f"{target} times" if target else "", target and river / microseconds >= target)


def engine():
    row("statsmodels `extend` and `forecast`", f"{engine_speed.statsmodels() / 1000:.0f} ms")
    against_river("`arima` alone, River's orders", engine_speed.arima(), 100)
    against_river("The default engine", engine_speed.engine(), 6)
    against_river("The same, and both JSON documents", engine_speed.engine(published=True))
    seconds = engine_speed.command_seconds("--help", repeats=9)
    row("`stlf --help`", f"{seconds:.2f} s", "0.3 s", seconds <= 0.3)


def scale():
    # Memory comes first, while the process has no freed fleet in which to hide growth.
    meters, processes = zip(*engine_speed.memory_by_year(), strict=True)
    found = f"{meters[0]:.0f} and {meters[-1]:.0f} KB; the process {processes[0]:.0f} and {processes[-1]:.0f} MB"
    flat = max(meters) <= 1.02 * meters[0] and processes[-1] <= 1.02 * processes[0]
    row("A meter after one and five years", found, "flat", flat)
    for measure, less, more in (
        ("A reading, with 1,000 and 10,000 meters", {"meters": 1000}, {"meters": 10_000}),
        ("A reading, after 120 and 1,200 days", {"days": 120}, {"days": 1200}),
    ):
        small, large = engine_speed.engine(**less), engine_speed.engine(**more)
        row(measure, f"{small:.0f} and {large:.0f} µs", "within 20%", large <= 1.2 * small)


def backtest():
    row("A training job", f"{engine_speed.training_seconds():.2f} s")
    seconds = engine_speed.backtest()
    row("Backtest of two years, with retraining", f"{seconds:.1f} s", "30 s", seconds <= 30)
    one, every = engine_speed.backtest(meters=4, jobs=1), engine_speed.backtest(meters=4)
    row(f"The same for four meters, on one core and on {os.cpu_count()}", f"{one:.0f} and {every:.0f} s")


def service():
    found = service_speed.throughput()
    against_river("Kafka to Redis, one worker, wall time", found["wall_us"], 2)
    row("The CPU of that", f"worker {found['worker_cpu_us'][0]:.0f} µs, Redis {found['redis_cpu_us']:.0f} µs")
    shares = service_speed.two_workers()["shares"]
    row("Each of two workers' CPU, against one's", " and ".join(f"{share:.0%}" for share in shares))
    found = service_speed.cluster()
    row(
        "On a Redis Cluster of three nodes",
        f"{found['wall_us']:.0f} µs, of which the worker {found['worker_cpu_us'][0]:.0f}",
    )
    for name, limit, found in (
        ("defaults", 512, service_speed.takeover()),
        ("`burg,arima`", 64, service_speed.small_meters()),
    ):
        row(f"Takeover of 1,000 meters, {name}", f"{found['takeover_s']:.1f} s", "5 s", found["takeover_s"] <= 5)
        for place, size in (("the worker", found["worker_kb"]), ("Redis", found["redis_kb"])):
            row(f"A meter in {place}, {name}", f"{size:.0f} KB", f"{limit} KB", size <= limit)
    row("A worker without meters", f"{found['empty_worker_mb']:.0f} MB")
    seconds = service_speed.ready()["ready_s"]
    row("A worker ready, kernels cached", f"{seconds:.1f} s", "3 s", seconds <= 3)


def burst():
    found = service_speed.burst()
    for name in ("idle", "training"):
        delays = "p50 {p50_s:.1f} s, p99 {p99_s:.1f} s, last {last_s:.1f} s".format(**found[name])
        row(f"A burst from 10,000 meters, trainers {name}", delays, "5 s", found[name]["last_s"] <= 5)
    row("`/metrics` with 10,000 meters", f"{found['series']:,} series in {found['scrape_s']:.2f} s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (engine, scale, backtest, service, burst)}
    if set(sys.argv[1:]) - set(parts):
        sys.exit(__doc__)
    print("| Measure | Measured | Target |\n| --- | --- | --- |")
    for name in sys.argv[1:] or parts:
        parts[name]()

"""How good the probabilities of crossing a limit are, on real grids.

    python -m benchmarks.limits FOLDER [--models A,B] [--weather perfect]

FOLDER holds `series.csv` (series, timezone, holidays) and a tidy `<series>.csv.gz` for each. The last 364 days are
scored, with the limit at their 90th percentile. Each Brier score is given over that of the point forecast's yes or no.
"""

import argparse
import csv
from pathlib import Path

import numpy as np

from stream_stlf.engine.offline import run_history
from stream_stlf.engine.publishing import forecast_document
from stream_stlf.files import read_histories
from stream_stlf.settings.meter import MeterSettings

DAY = 86_400
BINS = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9)


def outcomes(history, settings):
    """The probability, the point forecast's yes or no, and what happened: for intervals 24 hours ahead, and for each
    local day as seen from noon of the day before."""
    since = history.stamps[-1] - 364 * DAY
    limit = float(np.nanquantile(history.load[history.stamps > since], 0.9))
    loads, intervals, days = dict(zip(history.stamps.tolist(), history.load.tolist(), strict=True)), [], []

    def listen(timeline):
        pipeline = timeline.pipeline
        clock, step = pipeline.clock, pipeline.series.step
        if (target := clock.stamp(step) + DAY) <= since:
            return
        probability = pipeline.limits.at(np.array([clock.per_day]), None)["p_over"].item()
        intervals.append((probability, pipeline.ensemble.forecast[clock.per_day - 1], loads.get(target, np.nan)))
        if clock.index(step + 1) % clock.per_day == clock.per_day // 2:
            today, tomorrow = forecast_document("", pipeline)["peaks"][:2]
            steps = step + 1 + today["intervals"] + np.arange(tomorrow["intervals"])
            peak = np.max([loads.get(clock.stamp(each), np.nan) for each in steps.tolist()])
            days.append((tomorrow["p_over"], tomorrow["load"], peak))

    run_history(history, MeterSettings.parse(settings | {"limit": limit}), on_issue=listen)
    read = (np.array([row for row in rows if np.isfinite(row[2])]).T for rows in (intervals, days))
    return [np.array([probability, forecast > limit, load > limit]) for probability, forecast, load in read]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--models", default=",".join(MeterSettings().models))
    parser.add_argument("--weather", default="past", choices=("past", "perfect"))
    asked, found = parser.parse_args(), []
    print("| Series | Brier ratio, intervals | Brier ratio, days |\n| --- | --- | --- |")
    for row in csv.DictReader((asked.folder / "series.csv").read_text().splitlines()):
        (history,) = read_histories([asked.folder / f"{row['series']}.csv.gz"])
        place = {"timezone": row["timezone"], "holidays": row["holidays"]}
        found.append(outcomes(history, place | {"models": asked.models, "weather": asked.weather}))
        ratios = [np.mean((p - crossed) ** 2) / np.mean(said != crossed) for p, said, crossed in found[-1]]
        print(f"| {row['series']} | {ratios[0]:.2f} | {ratios[1]:.2f} |", flush=True)
    for name, parts in zip(("intervals", "days"), zip(*found, strict=True), strict=True):
        probability, _, crossed = np.hstack(parts)
        bins = np.digitize(probability, BINS)
        pairs = (f"{probability[bins == k].mean():.3f}: {crossed[bins == k].mean():.3f}" for k in np.unique(bins))
        print(f"Of all {name}, the mean probability and the share that crossed: {', '.join(pairs)}")


if __name__ == "__main__":
    main()

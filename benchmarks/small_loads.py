"""Homes and substations: `python -m benchmarks.small_loads sums|limits|paces FILE [--timezone ZONE] [--holidays CODE]`.

`sums`: the day-ahead forecasts of all meters from `--since` to `--until`, over their loads; for medians and for means.
`limits`: with each meter's limits at its 3rd and 97th percentiles, the day-ahead probabilities over the crossings.
`paces`: the error of a meter's day-ahead schedules, averaged to hours, over that of its hourly twin.
"""

import argparse

import numpy as np
import pandas as pd

import stream_stlf


def day_ahead(frame, **settings):
    (scored,) = stream_stlf.backtest(frame, leads="24h", **settings).meters
    return scored


def sums(meters, options, place):
    for point in ("median", "mean"):
        totals = np.zeros(2)
        for frame in (each for each in meters if each.timestamp.max() > pd.Timestamp(options.since, tz="UTC")):
            scored = day_ahead(frame[frame.timestamp < options.until], point=point, score_from=options.since, **place)
            both = np.array([scored.forecasts[:, 0, -1], scored.actual])
            totals += both[:, np.isfinite(both).all(axis=0)].sum(axis=1)
        print(f"{point}: the forecasts add up to {totals[0] / totals[1] - 1:+.1%} of the load")


def limits(meters, _, place):
    totals = np.zeros((2, 2))
    for frame in meters:
        low, high = frame.load.quantile([0.03, 0.97])
        if low < high:
            scored = day_ahead(frame, limit=high, lower_limit=low, **place)
            for k, (side, crossed) in enumerate((("p_over", scored.actual > high), ("p_under", scored.actual < low))):
                said = scored.probabilities[side][:, 0]
                totals[k] += np.nansum(said), crossed[np.isfinite(said)].sum()
    print("the probabilities over the crossings: {:.2f} above, {:.2f} below".format(*totals[:, 0] / totals[:, 1]))


def paces(meters, _, place):
    ratios = []
    for frame in meters:
        hours = frame.set_index("timestamp").drop(columns="meter").resample("h").mean()
        forecasts = []
        for twin in (frame, hours.reset_index()):
            scored = day_ahead(twin, schedule="12:00", **place)
            stamps = pd.to_datetime(scored.stamps, unit="s", utc=True)
            forecasts.append(pd.Series(scored.scheduled.forecast, stamps).resample("h").mean())
        own, hourly = pd.concat(forecasts, axis=1).sub(hours.load, axis=0).dropna().abs().mean()
        ratios += [own / hourly] if hourly else []
    print(f"over the hourly twin's error: {np.exp(np.log(ratios).mean()):.3f}, and at most {max(ratios):.3f}")


def main():
    checks = {check.__name__: check for check in (sums, limits, paces)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("check", choices=checks)
    parser.add_argument("file", help="a tidy file")
    parser.add_argument("--weather", default="past")
    parser.add_argument("--meters", default=".*", help="a regular expression")
    for flag in ("--timezone", "--holidays", "--since", "--until"):
        parser.add_argument(flag)
    options = parser.parse_args()
    table = pd.read_csv(options.file, parse_dates=["timestamp"])
    place = {"timezone": options.timezone, "holidays": options.holidays, "weather": options.weather}
    chosen = table[table.meter.str.fullmatch(options.meters)].groupby("meter")
    checks[options.check]([frame.dropna(axis=1, how="all") for _, frame in chosen], options, place)


if __name__ == "__main__":
    main()

"""WAPE beside last week's load, River and LightGBM, on any tidy files.

python -m benchmarks.accuracy FILE... [--timezone ZONE] [--holidays CODE] [--weather perfect,past,none]

A `series.csv` beside a file (`series,timezone,holidays`, by meter id) gives each meter its own zone and holidays.
The last 364 days are scored, or the second half of a shorter history. Needs the `bench` extra.
"""

import argparse
from pathlib import Path

import lightgbm
import numpy as np
import pandas as pd
from river import time_series

from stream_stlf.analysis.backtest import backtest_history
from stream_stlf.core.calendar import holiday_dates
from stream_stlf.files import read_histories
from stream_stlf.settings.meter import MeterSettings

LEADS = (1, 24, 168)


def on_grid(history, issued):
    """Load and temperature at the engine's interval, with NaN in gaps."""
    interval = pd.Timedelta(seconds=int(np.median(np.diff(issued.stamps))))
    frame = pd.DataFrame({"load": history.load} | history.weather, pd.to_datetime(history.stamps, unit="s", utc=True))
    origin = pd.Timestamp(issued.stamps[0], unit="s", tz="UTC")
    return frame.resample(interval, origin=origin).mean(), pd.Timedelta("1h") // interval


def river_forecasts(load, per_hour, first):
    """Holt-Winters with a weekly season, and the SNARIMAX of the speed benchmark; the table shows the better."""
    values, leads = load.interpolate(limit_direction="both") / load.abs().mean(), np.array(LEADS) * per_hour
    models = (
        time_series.HoltWinters(alpha=0.3, beta=0.0001, gamma=0.3, seasonality=168 * per_hour),
        time_series.SNARIMAX(p=0, d=1, q=0, m=24 * per_hour, sp=1, sd=1, sq=1),
    )
    found = np.full((len(models), len(load) + leads[-1], len(leads)), np.nan)
    for model, forecasts in zip(models, found, strict=True):
        for t, value in enumerate(values.tolist()):
            model.learn_one(value)
            if t >= max(first - leads[-1], 2 * leads[-1]):
                forecasts[t + leads, range(len(leads))] = np.array(model.forecast(leads[-1]))[leads - 1]
    return found[:, : len(load)] * load.abs().mean()


def lightgbm_forecasts(frame, per_hour, first, settings, refit_days):
    """One model for each lead on lags, calendar and, if it is perfect, temperature; refitted on all history."""
    load, day, local = frame.load, 24 * per_hour, frame.index.tz_convert(settings.timezone or "UTC")
    code = settings.holidays
    holiday = pd.Series([bool(code) and date in holiday_dates(code, date.year) for date in local.date], frame.index)
    found = np.full((len(load), len(LEADS)), np.nan)
    for k, lead in enumerate(np.array(LEADS) * per_hour):
        base = load.shift(lead)
        columns = [local.hour + local.minute / 60, local.day_of_week, local.day_of_year, base]
        columns += [holiday.shift(lag * day, fill_value=False) for lag in (0, 1, 7)]
        columns += [load.shift(lag) - base for lag in (lead + 1, lead + 2)]
        columns += [base.rolling(span, 1).mean() - base for span in (day, 7 * day)]
        for season in (day, 2 * day, 7 * day, 14 * day):
            if season >= lead:
                columns += [load.shift(season) - base, load.shift(season) - load.shift(season + lead)]
        if settings.weather == "perfect" and "temperature" in frame:
            for hours in (0.01, 3, 24):
                smooth = frame.temperature.ewm(halflife=hours * per_hour).mean()
                columns += [smooth, smooth - smooth.shift(lead)]
        inputs, target = np.column_stack(columns).astype(float), (load - base).to_numpy()
        for start in range(first, len(load), refit_days * day):
            known = np.flatnonzero(np.isfinite(target[: start - lead + 1]))
            options = {"objective": "l2", "num_leaves": 31, "learning_rate": 0.06, "verbose": -1, "num_threads": 1}
            model = lightgbm.train(options, lightgbm.Dataset(inputs[known], target[known]), 250)
            rows = slice(start, start + refit_days * day)
            found[rows, k] = base.to_numpy()[rows] + model.predict(inputs[rows])
    return found


def row(meter, method, weather, forecasts, actual, note=""):
    errors = np.abs(forecasts - actual[:, None])
    wapes = 100 * np.nansum(errors, axis=0) / np.nansum(np.abs(actual)[:, None] * np.isfinite(errors), axis=0)
    print(f"| {meter} | {method} | {weather} | {' / '.join(f'{wape:.2f}' for wape in wapes)} | {note} |", flush=True)


def compare(history, place, arguments):
    modes = arguments.weather.split(",") if history.weather else ["none"]
    for weather in modes:
        settings = MeterSettings(**place, weather=weather)
        issued = backtest_history(history, settings)
        frame, per_hour = on_grid(history, issued)
        first = len(frame) - min(364 * 24 * per_hour, len(frame) // 2 + 24 * per_hour)
        actual = frame.load.to_numpy()[first:]
        targets = pd.to_datetime(issued.stamps, unit="s", utc=True)

        def scored(values, targets=targets, index=frame.index[first:]):
            return pd.DataFrame(values, targets).reindex(index).to_numpy(float)

        ours = [scored(issued.forecasts[:, :, m]) for m in range(len(issued.models))]
        errors = np.array([np.nanmean(np.abs(each - actual[:, None]), axis=0) for each in ours])
        low, high = scored(issued.bands[..., 0]), scored(issued.bands[..., -1])
        covered = ((low <= actual[:, None]) & (actual[:, None] <= high)).sum(axis=0) / np.isfinite(low).sum(axis=0)
        note = "coverage {:.3f} / {:.3f} / {:.3f}; ".format(*covered)
        note += "to the best member {:.3f} / {:.3f} / {:.3f}".format(*errors[-1] / np.nanmin(errors[:-1], axis=0))
        row(history.meter, "stream-stlf", weather, ours[-1], actual, note)
        if "lightgbm" in arguments.peers and weather != "past":
            trees = lightgbm_forecasts(frame, per_hour, first, settings, arguments.refit_days)
            row(history.meter, "LightGBM", weather, trees[first:], actual)
    last_week = frame.load.shift(168 * per_hour).to_numpy()[first:]
    row(history.meter, "last week's load", "none", np.tile(last_week, (len(LEADS), 1)).T, actual)
    if "river" in arguments.peers:
        both = river_forecasts(frame.load, per_hour, first)[:, first:]
        better = np.nanmean(np.abs(both - actual[:, None]), axis=1).argmin(axis=0)
        row(history.meter, "River", "none", np.column_stack([both[m, :, k] for k, m in enumerate(better)]), actual)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--timezone")
    parser.add_argument("--holidays")
    parser.add_argument("--weather", default="perfect,past,none")
    parser.add_argument("--peers", default="river,lightgbm", help="which slow peers to run (default: %(default)s)")
    parser.add_argument("--refit-days", type=int, default=14, help="between LightGBM's refits (default: %(default)s)")
    arguments = parser.parse_args()
    print("| Meter | Method | Weather | WAPE % at 1 h / 24 h / 168 h | |\n| --- | --- | --- | --- | --- |")
    for file in arguments.files:
        catalogue = file.with_name("series.csv")
        places = pd.read_csv(catalogue, index_col="series").to_dict("index") if catalogue.exists() else {}
        for history in read_histories([file]):
            given = {"timezone": arguments.timezone, "holidays": arguments.holidays}
            compare(history, places.get(history.meter, given), arguments)


if __name__ == "__main__":
    main()

"""Each paper's own comparison, with its own settings, on the nearest real data. Prints Markdown tables.

usage: python benchmarks/papers.py DATA [burg pnarima window hybrid structural streaming]

DATA holds series/series.csv (series, timezone, holidays) and a tidy file series/NAME.csv.gz for each. The papers'
comparisons train once and then forecast, without the engine's cleaning or gate; zeros count as missing. `streaming`
runs the models' default settings through the engine, as `stlf backtest` does.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
from msgspec import structs
from papers_protocol import Data, issued, mape, table, trained
from threadpoolctl import threadpool_limits

import stream_stlf
from stream_stlf.core.measures import point_measures
from stream_stlf.papers.bsm_training import selection_errors
from stream_stlf.papers.hybrid import SARIMA_INPUTS, network_inputs
from stream_stlf.papers.input_selection import METHODS
from stream_stlf.papers.network import respond
from stream_stlf.papers.network_training import fit_network, validation_days
from stream_stlf.settings.paper_models import BsmSettings
from stream_stlf.training.levenberg_marquardt import Tuning

PAPER, THESIS = {"preset": "paper"}, {"preset": "thesis"}


def burg(data):
    """MAPE of the week from Monday 00:00, from the 14 weeks before it, for every week."""
    rows = []
    for name, claimed in (("nsw", 1.89), ("johor", 1.06)):
        series = data.series(name)
        origins = series.sunday_ends(after_days=98)
        actual = series.actual[origins[:, None] + np.arange(1, 169)]
        weeks = {}
        for model, options in (("burg", PAPER), ("durbin", PAPER), ("burg", {}), ("durbin", {}), ("naive", None)):
            fitted = trained(model, options, series.window.until(origins[0]))
            label = model + (", paper" if options else "")
            weeks[label] = mape(issued(fitted, series.window, origins, 168), actual, axis=1)
        for label, errors in weeks.items():
            shares = (100 * np.mean(wins) for wins in (errors <= claimed, errors < weeks["durbin, paper"]))
            rows.append([name, label, len(errors), errors.mean(), np.median(errors), errors.min(), *shares])
    header = ["series", "model", "weeks", "mean", "median", "best", "% at the paper's", "% below Durbin"]
    table("Burg against Durbin, a week ahead: MAPE", header, rows)


def pnarima(data):
    """One step ahead on johor: trained on part of 2009, and tested on the same months of 2010."""
    series, rows = data.series("johor"), []
    for months in (12, 6, 3):
        errors = {"arima": [], "pnarima": []}
        for month in range(0, 12, months):
            first, end = (np.datetime64("2009-01") + each for each in (month, month + months))
            origins = series.positions(first + 12, end + 12) - 1
            for model, parts in errors.items():
                fitted = trained(model, THESIS, series.between(first, end))
                parts.append(issued(fitted, series.window, origins, 1)[:, 0] - series.actual[origins + 1])
        wins = sum(np.nanmean(ours**2) < np.nanmean(rival**2) for rival, ours in zip(*errors.values(), strict=True))
        sizes = np.abs([np.concatenate(parts) for parts in errors.values()])
        rmse, mae, median = (
            np.sqrt(np.nanmean(sizes**2, axis=1)),
            np.nanmean(sizes, axis=1),
            np.nanmedian(sizes, axis=1),
        )
        ratios = [f"{each[1] / each[0]:.3f}" for each in (rmse, mae, median)]
        rows.append([months, *(round(each) for each in rmse), *ratios, f"{wins}/{12 // months}"])
    header = ["months", "ARIMA RMSE", "PNARIMA RMSE", "ratio", "ratio of MAE", "of median error", "periods won"]
    table("PNARIMA against ARIMA, an hour ahead", header, rows)


def window(data):
    """Half an hour ahead: trained on four weeks from the first Saturday of July, and tested a year later."""
    rows = []
    for name, year in (("nsw", 2006), ("vic", 2013)):
        series = data.series(name, per_day=48)
        saturdays = [np.busday_offset(f"{each}-07-01", 0, "forward", weekmask="Sat") for each in (year, year + 1)]
        training = series.between(saturdays[0], saturdays[0] + 28)
        fitted = trained("window-mlp", PAPER, training)
        for saturday in saturdays:
            origins = series.positions(saturday, saturday + 28) - 1
            forecasts, actual = issued(fitted, series.window, origins, 1)[:, 0], series.actual[origins + 1]
            weeks = [
                point_measures(*pair, np.arange(336) // 48)
                for pair in zip(actual.reshape(4, -1), forecasts.reshape(4, -1), strict=True)
            ]
            peaks = 48 * np.arange(28) + actual.reshape(28, 48).argmax(axis=1)
            above = peaks[actual[peaks] > training.loads().max()]
            spans = [
                f"{min(week[key] for week in weeks):{style}} to {max(week[key] for week in weeks):{style}}"
                for key, style in (("mape", ".2f"), ("peak_mape", ".2f"), ("r", ".3f"))
            ]
            under = [f"{(forecasts[each] < actual[each]).sum()}/{len(each)}" for each in (peaks, above)]
            rows.append([name, str(saturday)[:4], *spans, *under, mape(series.actual[origins], actual)])
    header = ["series", "July", "weekly MAPE", "at peaks", "R", "peaks too low", "those above training", "last reading"]
    table("The 6:1:1 network", header, rows)


def hybrid(data):
    """The 24 hours after the training days, on nsw, for every thirteenth day of its second year."""
    series, rows = data.series("nsw"), []
    origins = series.positions("2007-01-01", "2007-12-29")[:: 13 * 24] - 1
    actual = series.actual[origins[:, None] + np.arange(1, 25)]
    for days in (31, 61, 84):
        forecasts = {"hybrid": [], "SARIMA": [], "perceptron": [], "last week's load": []}
        for origin in origins.tolist():
            view, path = series.window.until(origin, days), np.empty(series.window.horizon, np.float32)
            fitted = trained("hybrid", PAPER | {"training_days": days}, view)
            for label, model in (("hybrid", fitted), ("SARIMA", fitted.sarima)):
                model.forecast(view, path)
                forecasts[label].append(path[:24].copy())
            forecasts["perceptron"].append(perceptron_alone(view))
            forecasts["last week's load"].append(view.loads()[-168:-144])
        for label, values in forecasts.items():
            daily, worst = mape(np.array(values), actual, axis=1), np.nanmax(np.abs(values / actual - 1), axis=1)
            rows.append([days, label, len(daily), daily.mean(), daily.min(), 100 * worst.mean()])
    table("The hybrid against its parts: MAPE", ["days", "model", "tests", "mean", "best day", "maximum error"], rows)


def perceptron_alone(view):
    """The same network without SARIMA: its four values are the loads up to a day before the target."""
    targets = np.arange(view.first + 24 + SARIMA_INPUTS, view.now + 25)
    known = view.load[targets[:, None] - 24 + np.arange(1 - SARIMA_INPUTS, 1)]
    inputs = network_inputs(view, view.first_day * 24 + targets, np.pad(known, ((0, 0), (0, 1))))
    sizes, loads = np.array([inputs.shape[1], 27, 1]), view.load[targets[:-24], None].astype(np.float64)
    validating, rng = validation_days(targets[:-24] // 24), np.random.default_rng(0)
    weights = fit_network(sizes, inputs[:-24], loads, validating, rng, Tuning(damping=100.0))
    return respond(weights, sizes, inputs[-24:])[:, 0]


def structural(data):
    """A day ahead, with observed temperature, from 7 January to 14 March."""
    spelled = structs.asdict(BsmSettings(preset="paper").resolved())
    rows, selections = [], []
    for name, year in (("substation", 2020), ("isone", 2014)):
        series = data.series(name)
        every_day = series.between("1970-01-01", f"{year}-01-01")
        last_winter = series.between(f"{year - 1}-01-01", f"{year - 1}-04-01")
        origins = series.positions(f"{year}-01-07", f"{year}-03-15") - 24
        actual, midweek = series.actual[origins + 24], np.isin(series.weekdays(origins + 24), (1, 2, 3))
        for label, options, training in (
            ("paper, the winter before", PAPER, last_winter),
            ("paper, every day before", PAPER, every_day),
            ("paper with degrees, every day before", spelled | {"degrees": True}, every_day),
            ("default, every day before", {}, every_day),
        ):
            models = (trained(model, options, training) for model in ("bsm", "bsm-linear", "bsm-mlp"))
            forecasts = [issued(model, series.window, origins, 24)[:, -1] for model in models]
            scores = [mape(each[days], actual[days]) for days in (midweek, slice(None)) for each in forecasts]
            rows.append([name, label, *scores])
        fitted = trained("bsm", spelled | {"degrees": True, "components": 20}, every_day)
        folds = selection_errors(fitted, every_day, fitted.parameters["ratios"]).mean(axis=2)
        selections.append([name, *(f"{each:.3f}" for each in folds.min(axis=2).mean(axis=0) / folds[:, 0, 0].mean())])
    header = ["series", "settings, trained on", "bsm, Tue-Thu", "linear", "mlp", "bsm, all days", "linear", "mlp"]
    table("The structural models: MAPE", header, rows)
    table("Input selection: the least eight-fold MAE, over that without weather", ["series", *METHODS], selections)


def streaming(data):
    """WAPE over each series' last 364 days at each model's own lead, with observed temperature as its forecast."""
    leads = {"naive": 1, "pnarima": 0, "window-mlp": 0}
    leads |= dict.fromkeys(("burg", "durbin", "arima", "hybrid", "bsm", "bsm-linear", "bsm-mlp"), 1)
    columns = []
    for name, place in data.places.items():
        (run,) = stream_stlf.backtest(data.path(name), models=list(leads), weather="perfect", **place).meters
        scored = run.stamps > run.stamps[-1] - 364 * 86_400
        forecasts = np.column_stack([run.forecasts[scored, leads[m], run.models.index(m)] for m in leads])
        errors, sizes = np.abs(forecasts - run.actual[scored, None]), np.abs(run.actual[scored, None])
        wapes = 100 * np.nansum(errors, axis=0) / (sizes * np.isfinite(errors)).sum(axis=0)
        columns.append(wapes)
        print(name, dict(zip(leads, wapes.round(2).tolist(), strict=True)), file=sys.stderr)
        print("  share not issued:", np.isnan(errors).mean(axis=0).round(3).tolist(), file=sys.stderr)
    rows = [
        [model, ("1h", "24h")[k], *row] for (model, k), row in zip(leads.items(), np.transpose(columns), strict=True)
    ]
    table("In the stream: WAPE", ["model", "lead", *data.places], rows)


def main():
    parts = {part.__name__: part for part in (burg, pnarima, window, hybrid, structural, streaming)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", help="all by default")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {', '.join(parts)}")
    if not (arguments.data / "series" / "series.csv").is_file():
        parser.error(f"{arguments.data} has no series/series.csv")
    with threadpool_limits(1):
        for name in arguments.parts or parts:
            began = time.process_time()
            parts[name](Data(arguments.data))
            print(f"{name}: {time.process_time() - began:.0f} s of CPU", file=sys.stderr)


if __name__ == "__main__":
    main()

"""What the comparisons in papers.py share: a series on its local clock, and a model trained once and then run."""

import csv
from dataclasses import dataclass

import numpy as np

from stream_stlf.core.calendar import local_calendar, weekday
from stream_stlf.files import read_histories
from stream_stlf.models.base import TrainedModel
from stream_stlf.models.registry import new_model
from stream_stlf.models.window import Window
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.training.jobs import fit


@dataclass(frozen=True)
class Series:
    """`actual` has the load at each of the window's positions, and NaN where the window's is interpolated."""

    window: Window
    actual: np.ndarray

    def positions(self, first, end):
        """From the local date `first` up to `end`, as far as the series goes."""
        window = self.window
        days = (int(np.datetime64(each, "D").astype(int)) - window.first_day for each in (first, end))
        start, stop = (day * window.per_day for day in days)
        return np.arange(max(start, window.first), min(stop, window.now + 1))

    def between(self, first, end):
        positions = self.positions(first, end)
        view = self.window.until(int(positions[-1]))
        view.first = int(positions[0])
        return view

    def weekdays(self, positions):
        return weekday(self.window.first_day + positions // self.window.per_day)

    def sunday_ends(self, after_days):
        """The last interval of each Sunday that has `after_days` before it and a week after."""
        window, day = self.window, self.window.per_day
        positions = np.arange(window.first + after_days * day, window.now + 1 - 7 * day)
        return positions[(self.weekdays(positions) == 6) & (positions % day == day - 1)]


class Data:
    def __init__(self, folder):
        self._folder = folder / "series"
        with (self._folder / "series.csv").open() as lines:
            self.places = {row.pop("series"): row for row in csv.DictReader(lines)}

    def path(self, name):
        return self._folder / f"{name}.csv.gz"

    def series(self, name, per_day=24):
        """Averaged into `per_day` intervals of the local clock."""
        (history,), calendar = read_histories([self.path(name)]), local_calendar(**self.places[name])
        index = np.array([stamp + calendar.offset(stamp) for stamp in history.stamps.tolist()]) * per_day // 86_400

        def averaged(values):
            known = np.isfinite(values)
            sums, counts = (np.bincount(index - index[0], each) for each in (np.where(known, values, 0.0), known))
            return sums / np.where(counts, counts, np.nan)

        load = averaged(np.where(history.load > 0, history.load, np.nan))
        weather = {variable: averaged(values) for variable, values in history.weather.items()}
        window = Window.of(load, per_day, weather, calendar, int(index[0]))
        return Series(window, np.concatenate([np.full(window.first, np.nan), load]))


def trained(name, options, window):
    """The model `name` with the settings `options`, after all of `window`."""
    table = "bsm" if name.startswith("bsm") else name.replace("-", "_")
    model = new_model(name, window.per_day, MeterSettings.parse({table: options} if options else {}))
    if isinstance(model, TrainedModel):
        model.adopt(fit(model, window), window)
    else:
        model.catch_up(window)
    return model


def issued(model, window, origins, leads):
    """The first `leads` forecasts from each of the rising `origins`. An untrained model must stand at the first."""
    view, path = window.until(int(origins[0])), np.empty(window.horizon, np.float32)
    if isinstance(model, TrainedModel):
        model.adopt(model.parameters, view)
    forecasts = np.empty((len(origins), leads))
    for row, origin in zip(forecasts, origins, strict=True):
        while view.now < origin:
            view.now += 1
            model.learn(view)
        if not model.forecast(view, path):
            raise RuntimeError(f"{type(model).__name__} gave no forecast")
        row[:] = path[:leads]
    return forecasts


def mape(forecasts, actual, axis=None):
    return 100 * np.nanmean(np.abs(forecasts / actual - 1), axis=axis)


def table(title, header, rows):
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row), "|", flush=True)

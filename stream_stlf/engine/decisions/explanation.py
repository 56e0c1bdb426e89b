"""A forecast as a sum of parts. Nothing is kept for it: it is worked out, on request, from the regression's baseline.

The baseline b is evaluated four times, with one more thing as it really is each time:

    profile  = b(ordinary days, mild weather, no events, inputs at zero)
    holidays = what the real calendar and the events add to that
    weather  = what the expected weather adds to that
    inputs   = what the inputs add to that
    recent   = the forecast less all of the above: what the blend makes of the latest loads
"""

import math
from itertools import accumulate
from typing import Any

import numpy as np

from stream_stlf.core.arrays import Doubles, Integers
from stream_stlf.core.calendar import Day, LocalCalendar
from stream_stlf.core.messages import WEATHER_VARIABLES, format_stamp
from stream_stlf.engine.pipeline import Pipeline
from stream_stlf.models.regression import terms
from stream_stlf.models.regression.model import Regression
from stream_stlf.models.regression.recipes import Operation, Recipe
from stream_stlf.models.window import CLEAR_SKY, EVENT, Window
from stream_stlf.settings.values import MINUTE

PARTS = ("profile", "holidays", "weather", "inputs", "recent")

_USUAL = (0.05, 0.95)
"""Mild weather is a variable's centre in the table of terms, or the nearest value within these of its quantiles: the
regression cannot know what 16 °C would do to a meter in the tropics."""


class _OrdinaryDay(Day):
    """A day outside every special span, such as the year's end."""

    def within(self, first: tuple[int, int], last: tuple[int, int]) -> bool:
        return False


def explanation(meter: str, pipeline: Pipeline) -> dict[str, Any]:
    """The document of `/explanation`. Until the regression has a forecast, last week's load is the profile."""
    series, clock, net, forecast = pipeline.series, pipeline.clock, pipeline.ensemble.forecast, pipeline.published()[0]
    regression = pipeline.ensemble.members.serving("regression")
    if isinstance(regression, Regression):
        window = series.window
        ahead = np.clip(clock.indices_ahead(series.step) - window.index - 1, 0, window.horizon - 1)
        sums = [series.level.gain * each[ahead] + series.level.offset for each in _baselines(regression, window)]
    else:
        sums = [series.last_season().astype(np.float64)] * (len(PARTS) - 1)
    parts = np.diff([*sums, net], axis=0, prepend=0.0).astype(np.float32)
    parts[PARTS.index("holidays")] += forecast - net
    return {
        "meter": meter,
        "origin": format_stamp(clock.stamp(series.step)),
        "start": format_stamp(clock.stamp(series.step + 1)),
        "interval_minutes": clock.interval // MINUTE,
        "timezone": clock.calendar.timezone or "UTC",
        "basis": "regression" if isinstance(regression, Regression) else "naive",
        "forecast": forecast,
        "parts": dict(zip(PARTS, parts, strict=True)),
    }


def part_columns(parts: dict[str, Any]) -> dict[str, Any]:
    """An explanation's parts as the columns `part_*`."""
    return {f"part_{name}": values for name, values in parts.items()}


def _baselines(regression: Regression, window: Window) -> list[Doubles]:
    """The baseline over the window's horizon, as each part but the last is added."""
    table = [*terms.BASELINE, *(terms.given(*each) for each in window.layout)]
    recipes = {term.name: term.recipe for term in table}
    days, slots = np.divmod(window.index + 1 + np.arange(window.horizon), window.per_day)
    coefficients, baselines = regression.coefficients(), []
    for count in range(1, len(PARTS)):
        world = _World(window, days, PARTS[:count])
        baseline = np.full(window.horizon, regression.centre)
        for name, of_slots in coefficients.items():
            if name in recipes and all(step.variable in ("", *window.weather) for step in recipes[name].steps()):
                baseline += of_slots[slots] * world.series(recipes[name])[-window.horizon :]
        baselines.append(baseline)
    return baselines


class _World:
    """The terms' values when only some parts are `real`. Series of weather start with the window, to feed the lags."""

    def __init__(self, window: Window, days: Integers, real: tuple[str, ...]) -> None:
        self._window, self._days, self._real = window, days, real
        self._known: dict[Recipe, Doubles] = {}
        self._calendar = window.calendar
        if "holidays" not in real:
            self._calendar = LocalCalendar(window.calendar.timezone, None)
            self._calendar.weekend = window.calendar.weekend

    def series(self, recipe: Recipe) -> Doubles:
        if recipe not in self._known:
            self._known[recipe] = np.asarray(self._evaluate(recipe), np.float64)
        return self._known[recipe]

    def _evaluate(self, recipe: Recipe) -> Any:
        window, parts = self._window, [self.series(part) for part in recipe.parts]
        ahead = [part[-window.horizon :] for part in parts]
        if recipe.of_day:
            kind, first = Day if "holidays" in self._real else _OrdinaryDay, self._days.item(0)
            values = [recipe.of_day(kind(self._calendar, day)) for day in range(first, self._days.item(-1) + 1)]
            return np.array(values)[self._days - first]
        match recipe.operation:
            case Operation.VARIABLE:
                return self._variable(recipe)
            case Operation.SMOOTHED:
                rate = 1.0 - math.exp(-24.0 / window.per_day / recipe.constant)
                return list(accumulate(parts[0].tolist(), lambda mean, value: mean + rate * (value - mean)))
            case Operation.ABOVE:
                return np.maximum(ahead[0] - recipe.constant, 0.0)
            case Operation.BELOW:
                return np.maximum(recipe.constant - ahead[0], 0.0)
            case Operation.PRODUCT:
                return ahead[0] * ahead[1]
            case Operation.DIFFERENCE:
                return ahead[0] - ahead[1]
        raise NotImplementedError(f"an explanation cannot evaluate {recipe.operation!r}")

    def _variable(self, recipe: Recipe) -> Doubles:
        name, window = recipe.variable, self._window
        values = (window.variable(name, window.horizon) - recipe.centre) / recipe.step
        is_weather = name in WEATHER_VARIABLES or name == CLEAR_SKY
        part = "weather" if is_weather else "holidays" if name.startswith(EVENT) else "inputs"
        if part in self._real:
            return values
        return np.full(len(values), np.clip(0.0, *np.quantile(values[: window.age], _USUAL)) if is_weather else 0.0)

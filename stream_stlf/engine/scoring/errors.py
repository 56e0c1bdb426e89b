"""Rolling errors by model and lead: `stream_stlf.core.measures`, one reading at a time."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from stream_stlf.core.arrays import Doubles, Integers, Singles
from stream_stlf.core.measures import MEASURES
from stream_stlf.core.state import Stateful, carry, stored
from stream_stlf.engine.forecasting.issued import Entries
from stream_stlf.numeric.kernels import entry, inlined, kernel

WEEKS = 5
"""Errors cover the current week, from Monday on the local clock, and the four before it."""

_COUNT, _ABSOLUTE, _SQUARED, _SIZE, _NONZERO, _PERCENT, _PEAKS, _PEAK_PERCENT, _COVERED, _PINBALL = range(10)
_WORST, _MEAN_LOAD, _MEAN_FORECAST, _LOAD_SPREAD, _FORECAST_SPREAD, _JOINT_SPREAD, _SUMS = range(10, 17)
_MEASURES = len(MEASURES)


class ErrorTable(NamedTuple):
    """`values[model, lead, measure]`, NaN where undefined. Leads are in minutes; the last model is `blend`."""

    models: tuple[str, ...]
    leads: tuple[int, ...]
    measures: tuple[str, ...]
    values: Singles
    days: tuple[int, int]
    """The first and the last local day that they cover."""
    beside: Singles | None = None
    """For each outside source, which come just before the blend: the blend's on the intervals that it forecast."""


class RollingErrors(Stateful):
    """The errors of some members and their blend, at `leads` steps of `interval` seconds, which are these `rows`.

    Every reading is scored as it was received, flagged or not, so that cleaning cannot flatter a model.
    """

    _fixed = stored(sums="sums", peaks="peaks", day="day")

    def __init__(
        self, members: tuple[str, ...], levels: Doubles, rows: Integers, leads: tuple[int, ...], interval: int
    ) -> None:
        self._models, self._levels, self._rows = (*members, "blend"), levels, rows
        self._minutes = tuple(lead * interval // 60 for lead in leads)
        self.sums = np.zeros((len(self._models), len(leads), WEEKS, _SUMS), np.float32)
        self.peaks = np.full((len(self._models), len(leads), 2), np.nan, np.float32)
        """Today's highest load so far, and its forecast."""
        self.day = 0

    def add(self, due: Entries, load: float, day: int) -> None:
        """Score the forecasts that are due."""
        if day > self.day:
            self._begin(day)
        _add(due, self._rows, self._levels, load, _week(self.day) % WEEKS, self.sums, self.peaks)

    def table(self, first_day: int = 0) -> ErrorTable:
        """`first_day` is the meter's."""
        out = np.empty((*self.sums.shape[:2], _MEASURES), np.float32)
        _measure(self.sums, len(self._levels), out)
        monday = 7 * (_week(self.day) + 1 - WEEKS) - 3
        return ErrorTable(self._models, self._minutes, MEASURES, out, (max(monday, first_day), self.day))

    def latest(self, due: Entries) -> dict[int, tuple[float, float, float]]:
        """By lead in minutes, the blend and its outer quantiles as they were issued for the origin."""
        _, blend, bands = due
        rows = zip(self._minutes, self._rows.tolist(), strict=True)
        return {lead: (blend.item(row), bands.item(row, 0), bands.item(row, -1)) for lead, row in rows}

    def inherit(self, old: "RollingErrors", members: Sequence[Hashable]) -> None:
        """`members` labels the old ones. The blend's sums hold those of its quantiles, so they must be the same."""
        models = [*members, "blend" if np.array_equal(old._levels, self._levels) else None], self._models
        self.day = old.day
        for was, now in ((old.sums, self.sums), (old.peaks, self.peaks)):
            carry(was, now, models, (old._minutes, self._minutes))

    def _begin(self, day: int) -> None:
        _close_day(_week(self.day) % WEEKS, self.sums, self.peaks)
        for week in range(_week(self.day) + 1, _week(day) + 1)[-WEEKS:]:
            self.sums[:, :, week % WEEKS] = 0.0
        self.day = day


def _week(day: int) -> int:
    return (day + 3) // 7


@entry
def _add(due: Entries, rows: Integers, levels: Doubles, load: float, week: int, sums: Singles, peaks: Singles) -> None:
    models, actual = len(sums), np.float32(load)
    for lead, row in enumerate(rows):
        for model in range(models):
            forecast = due.members[row, model] if model < models - 1 else due.blend[row]
            if not np.isnan(forecast):
                _accumulate(np.float64(actual), np.float64(forecast), sums[model, lead, week])
                if not actual <= peaks[model, lead, 0]:
                    peaks[model, lead, 0], peaks[model, lead, 1] = actual, forecast
        bands, total = due.bands[row], sums[models - 1, lead, week]
        if not np.isnan(bands[0]):
            total[_COVERED] += bands[0] <= actual <= bands[len(bands) - 1]
            for k, level in enumerate(levels):
                total[_PINBALL] += (level - (actual < bands[k])) * (actual - bands[k]) / len(levels)


@inlined
def _accumulate(load: float, forecast: float, total: Singles) -> None:
    error = abs(forecast - load)
    total[_COUNT] += 1
    total[_ABSOLUTE] += error
    total[_SQUARED] += error * error
    total[_SIZE] += abs(load)
    if load:
        total[_NONZERO] += 1
        total[_PERCENT] += 100.0 * error / abs(load)
        total[_WORST] = max(total[_WORST], 100.0 * error / abs(load))
    # Welford's updates: plain sums of squares would cancel in single precision.
    share = 1.0 / total[_COUNT]
    load_gap, forecast_gap = load - total[_MEAN_LOAD], forecast - total[_MEAN_FORECAST]
    total[_MEAN_LOAD] += share * load_gap
    total[_MEAN_FORECAST] += share * forecast_gap
    total[_LOAD_SPREAD] += (1.0 - share) * load_gap * load_gap
    total[_FORECAST_SPREAD] += (1.0 - share) * forecast_gap * forecast_gap
    total[_JOINT_SPREAD] += (1.0 - share) * load_gap * forecast_gap


@kernel
def _close_day(week: int, sums: Singles, peaks: Singles) -> None:
    for model in range(len(sums)):
        for lead in range(sums.shape[1]):
            load, forecast = peaks[model, lead]
            if load and not np.isnan(load):
                sums[model, lead, week, _PEAKS] += 1
                sums[model, lead, week, _PEAK_PERCENT] += 100.0 * abs((forecast - load) / load)
            peaks[model, lead, 0] = np.nan


@inlined
def _ratio(above: float, below: float) -> float:
    return above / below if below > 0.0 else np.nan


@inlined
def _pool(weeks: Singles, total: Doubles) -> None:
    total[:] = 0.0
    for week in weeks:
        if week[_COUNT]:
            share = week[_COUNT] / (total[_COUNT] + week[_COUNT])
            load_gap, forecast_gap = week[_MEAN_LOAD] - total[_MEAN_LOAD], week[_MEAN_FORECAST] - total[_MEAN_FORECAST]
            weight = share * total[_COUNT]
            total[_MEAN_LOAD] += share * load_gap
            total[_MEAN_FORECAST] += share * forecast_gap
            total[_LOAD_SPREAD] += week[_LOAD_SPREAD] + weight * load_gap * load_gap
            total[_FORECAST_SPREAD] += week[_FORECAST_SPREAD] + weight * forecast_gap * forecast_gap
            total[_JOINT_SPREAD] += week[_JOINT_SPREAD] + weight * load_gap * forecast_gap
            total[_WORST] = max(total[_WORST], week[_WORST])
            for k in range(_WORST):
                total[k] += week[k]


@kernel
def _measure(sums: Singles, quantiles: int, out: Singles) -> None:
    total = np.empty(sums.shape[3])
    for model in range(len(sums)):
        for lead in range(sums.shape[1]):
            _pool(sums[model, lead], total)
            count, is_blend = total[_COUNT], model == len(sums) - 1
            correlation = _ratio(total[_JOINT_SPREAD], np.sqrt(total[_LOAD_SPREAD] * total[_FORECAST_SPREAD]))
            values = (
                count,
                _ratio(total[_ABSOLUTE], count),
                np.sqrt(_ratio(total[_SQUARED], count)),
                _ratio(total[_PERCENT], total[_NONZERO]),
                100.0 * _ratio(total[_ABSOLUTE], total[_SIZE]),
                total[_WORST] if total[_NONZERO] else np.nan,
                _ratio(total[_PEAK_PERCENT], total[_PEAKS]),
                np.sign(correlation) if abs(correlation) > 1.0 else correlation,
                _ratio(total[_COVERED], count) if is_blend and quantiles > 1 else np.nan,
                _ratio(total[_PINBALL], count) if is_blend else np.nan,
                100.0 * _ratio(count * (total[_MEAN_FORECAST] - total[_MEAN_LOAD]), total[_SIZE]),
            )
            for k in range(_MEASURES):
                out[model, lead, k] = values[k]

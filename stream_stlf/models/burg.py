"""Burg's autoregression on one daily series for each time of day (Baharudin and Kamel)."""

import numpy as np

from stream_stlf.core.arrays import Doubles, Singles
from stream_stlf.core.state import stored
from stream_stlf.models.base import Model
from stream_stlf.models.window import Past, Window
from stream_stlf.numeric.kernels import copy_into, dot, entry, inlined
from stream_stlf.numeric.scratch import scratch
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.settings.models import BurgSettings
from stream_stlf.settings.paper_models import DurbinSettings

DAYS_AHEAD = 8
MIN_DAYS = 14
_RESIDUAL_MEMORY_DAYS = 28


class SlotModel(Model):
    """Each reading refits its own time of day on the window, and forecasts that time for the coming days.

    A time of day by itself ignores the last hours, so the newest residual is added to the first leads, fading at the
    rate that residuals have been seen to fade.
    """

    _fixed = stored(ahead="ahead", residuals="residuals")

    def __init__(self, per_day: int, settings: MeterSettings, options: BurgSettings | DurbinSettings) -> None:
        super().__init__(per_day, settings)
        self.options, self.history_days = options, options.days
        self._season, self._corrected = 7 * options.weekly_difference, options.correct_first_leads
        self.ahead = np.full((DAYS_AHEAD, per_day), np.nan, np.float32)
        self.residuals = np.zeros(3)

    def fill(self, window: Window, position: int) -> None:
        if window.now - position < self.per_day:
            residuals = self.residuals.copy()
            self.learn(window.until(position))
            self.residuals = residuals

    def forecast(self, window: Window, out: Singles) -> bool:
        return unroll_slots(self.ahead, self.residuals, self._corrected, window.now, out)


class Burg(SlotModel):
    """An autoregression for each time of day, its order chosen by the corrected Akaike criterion.

    >>> from stream_stlf import Forecaster
    >>> forecaster = Forecaster(models="burg")
    >>> for day in range(1, 22):
    ...     for hour in range(24):
    ...         _ = forecaster.learn("m", f"2026-01-{day:02}T{hour:02}:00Z", 200.0 if 8 <= hour < 20 else 100.0)
    >>> week = forecaster.forecast("m")
    >>> week.weights["24h"], week.values[6:10].round(-1).tolist()
    ({'burg': 1}, [100.0, 100.0, 200.0, 200.0])
    """

    options: BurgSettings

    def __init__(self, per_day: int, settings: MeterSettings) -> None:
        super().__init__(per_day, settings, settings.burg.resolved())

    def learn(self, window: Window) -> None:
        _learn(window.past(), self.history_days, self._season, self.options.max_order, self.ahead, self.residuals)


@inlined
def burg(series: Doubles, choose: bool, best: Doubles) -> int:
    """Fill `best` with the coefficients a of x[n] = Σ a[k]·x[n−1−k] + e[n], for a series without mean.

    Returns the order, which is the length of `best`, or the best one up to it if `choose`.
    """
    size, max_order = len(series), len(best)
    forward, backward = scratch(size, np.float64), scratch(size, np.float64)
    current, previous = scratch(max_order, np.float64), scratch(max_order, np.float64)
    copy_into(forward, series)
    copy_into(backward, series)
    current[:] = 0.0
    variance = 1.0
    best_order, best_criterion = 0, 2.0 * size / (size - 2)
    for order in range(1, max_order + 1):
        ahead, behind = forward[order:], backward[: size - order]
        energy = dot(ahead, ahead) + dot(behind, behind)
        if not energy > 0.0:
            break
        reflection = 2.0 * dot(ahead, behind) / energy  # equation 5, with the sign of a predictor
        for n in range(len(ahead)):
            ahead[n], behind[n] = ahead[n] - reflection * behind[n], behind[n] - reflection * ahead[n]
        copy_into(previous, current)
        for k in range(order - 1):
            current[k] = previous[k] - reflection * previous[order - 2 - k]
        current[order - 1] = reflection
        variance *= max(1.0 - reflection * reflection, 1e-12)
        criterion = size * np.log(variance) + 2.0 * (order + 1) * size / (size - order - 2)
        if criterion < best_criterion or not choose:
            best_order, best_criterion = order, criterion
            copy_into(best, current)
    return best_order


@inlined
def slot_series(load: Singles, now: int, per_day: int, season: int, series: Doubles) -> float:
    """The last loads at the origin's time of day, differenced at `season` days or else less the mean returned."""
    total = 0.0
    for day in range(len(series)):
        at = now - (len(series) - 1 - day) * per_day
        series[day] = np.float64(load[at]) - (load[at - season * per_day] if season else 0.0)
        total += series[day]
    mean = 0.0 if season else total / len(series)
    for day in range(len(series)):
        series[day] -= mean
    return mean


@inlined
def store_slot(predicted: Doubles, mean: float, load: Singles, now: int, season: int, ahead: Singles) -> None:
    """Undo `slot_series` on its predicted continuation, into the origin's column of `ahead`."""
    per_day = ahead.shape[1]
    slot = now % per_day
    for day in range(DAYS_AHEAD):
        if not season:
            base = mean
        elif day < season:
            base = load[now + (day + 1 - season) * per_day]
        else:
            base = ahead[day - season, slot]
        ahead[day, slot] = base + predicted[day]


@inlined
def step_slot(past: Past, max_days: int, ahead: Singles, residuals: Doubles) -> int:
    """Track the newest residual and the residuals' lag-one moments. Returns the days to refit the slot on, or 0."""
    per_day, now = ahead.shape[1], past.now
    slot, days = now % per_day, min(max_days, (now - past.first) // per_day + 1)
    residual = np.float64(past.load[now]) - ahead[0, slot]
    if days < MIN_DAYS:
        return 0
    if np.isnan(residual):
        return days
    if past.flags[now]:
        for day in range(DAYS_AHEAD - 1):
            ahead[day, slot] = ahead[day + 1, slot]
        ahead[DAYS_AHEAD - 1, slot] = ahead[0, slot]
    else:
        keep = 1.0 - 1.0 / (_RESIDUAL_MEMORY_DAYS * per_day)
        residuals[1] = keep * residuals[1] + residual * residuals[0]
        residuals[2] = keep * residuals[2] + 0.5 * (residual**2 + residuals[0] ** 2)
    residuals[0] = residual
    return 0 if past.flags[now] else days


@entry
def unroll_slots(ahead: Singles, residuals: Doubles, corrected: bool, now: int, out: Singles) -> bool:
    """Lay the slots' forecasts out in time order. False while a slot has none."""
    per_day = ahead.shape[1]
    split = (now + 1) % per_day
    for day in range(DAYS_AHEAD):
        values = out[day * per_day : (day + 1) * per_day]
        copy_into(values[: per_day - split], ahead[day, split:])
        copy_into(values[per_day - split :], ahead[day])
    if np.isnan(dot(out[:per_day], out)):
        return False
    if corrected and residuals[2] > 0.0:
        fading, carried = max(residuals[1] / residuals[2], 0.0), residuals[0]
        for lead in range(per_day):
            carried *= fading
            # From a day ahead, the slot's own model has seen this residual.
            out[lead] += carried * (1.0 - ((lead + 1) / per_day) ** 2)
    return True


@entry
def _learn(past: Past, max_days: int, season: int, max_order: int, ahead: Singles, residuals: Doubles) -> None:
    days = step_slot(past, max_days, ahead, residuals)
    if not days:
        return
    series, coefficients = scratch(days - season, np.float64), scratch(min(max_order, (days - season) // 2), np.float64)
    mean = slot_series(past.load, past.now, ahead.shape[1], season, series)
    order = burg(series, True, coefficients)
    path = scratch(order + DAYS_AHEAD, np.float64)
    path[:] = 0.0
    copy_into(path[:order], series[len(series) - order :])
    for day in range(order, len(path)):
        for k in range(order):
            path[day] += coefficients[k] * path[day - 1 - k]
    store_slot(path[order:], mean, past.load, past.now, season, ahead)

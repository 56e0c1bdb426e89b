"""An adaptive regression for each local time of day, on calendar, weather and recent load."""

import numpy as np

from stream_stlf.arrays import Doubles, Flags, Integers, Singles
from stream_stlf.models import regression_correction as correction
from stream_stlf.models import regression_features as features
from stream_stlf.models.base import Model
from stream_stlf.models.kernels import copy_into, dot, kernel
from stream_stlf.models.regression_baseline import SMOOTHED_DAYS, Weather, baseline, slot_design, smooth, update_slot
from stream_stlf.models.regression_features import PAST_DAYS, calendar_table
from stream_stlf.models.window import ABSENT, Window
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.state import State, expect

_CALENDAR_ONLY = features.CALENDAR_TERMS
_WITH_TEMPERATURE = _CALENDAR_ONLY + features.TEMPERATURE_TERMS
_WITH_ALL_WEATHER = _WITH_TEMPERATURE + features.OTHER_WEATHER_TERMS

_CORRECTED_FROM_DAY = 4
_READY_FROM_DAY = 8
_WANDER, _WANDER_ON_DRIFT, _DRIFT_DAYS = 0.003, 0.3, 7


class Regression(Model):
    """Two stages, both updated by each reading, robustly and with forgetting.

    The baseline explains the load at each time of day by calendar and weather. The correction predicts the
    baseline's error at each lead from its errors over the last hours and days. Terms for the weather are added when a
    meter first has that weather.
    """

    history_days = PAST_DAYS + 2
    _fixed = (
        *("moments", "targets", "coefficients", "scales", "smoothed"),
        *("summary", "before", "pending", "fits", "centre", "seen", "unsettled"),
    )

    def __init__(self, per_day: int, settings: MeterSettings) -> None:
        super().__init__(per_day, settings)
        self.options = self._options = settings.regression
        self._anchors = correction.anchors(per_day)
        last = self._anchors[-1]
        self.moments = self.targets = np.zeros((per_day, 0), np.float32)
        self.coefficients = np.zeros((0, per_day), np.float32)
        self._grow(_CALENDAR_ONLY)
        self.scales = np.zeros(per_day)
        self.smoothed = np.zeros((SMOOTHED_DAYS * per_day, 3), np.float32)
        self.summary = np.zeros((correction.SUMMARIES, per_day), np.float32)
        self.before = np.zeros((2, correction.SUMMARIES), np.float32)
        pending = last[correction.FIRST_PENDING] + last[correction.PENDING]
        self.pending = np.full((pending, correction.TERMS + 1), np.nan, np.float32)
        self.fits = np.zeros(
            (last[correction.FIRST_FIT] + last[correction.GROUPS] + 1, correction.FIT_SIZE), np.float32
        )
        self.centre = 0.0
        self.seen = 0
        self.unsettled = 0

    def learn(self, window: Window) -> None:
        now, index, weather = window.now, window.index, _weather(window)
        if not self.seen:
            self.centre = float(window.load[now])
        if window.weather and len(self.coefficients) < _WITH_ALL_WEATHER:
            self._admit(window, weather)
        self.seen += 1
        self.unsettled = max(self.unsettled - 1, 0)
        _learn(
            window.load, window.flags, weather, now, index, calendar_table(window.calendar, index // self.per_day),
            self.centre, self.seen, self._options.forgetting, _WANDER_ON_DRIFT if self.unsettled else _WANDER,
            self._penalties, self.moments, self.targets, self.coefficients, self.scales, self.smoothed,
            self.summary, self.before, self._anchors, self.pending, self.fits,
        )  # fmt: skip

    def forecast(self, window: Window, out: Singles) -> bool:
        if self.seen < _READY_FROM_DAY * self.per_day:
            return False
        index = window.index
        _forecast(
            window.load, _weather(window), window.now, index, calendar_table(window.calendar, index // self.per_day),
            self.centre, self.coefficients, self.smoothed, self.summary, self.before, self._anchors, self.fits, out,
        )  # fmt: skip
        return True

    def drifted(self) -> None:
        self.unsettled = _DRIFT_DAYS * self.per_day

    def restore(self, state: State) -> None:
        terms = len(state["coefficients"])
        expect(terms in (_CALENDAR_ONLY, _WITH_TEMPERATURE, _WITH_ALL_WEATHER), "regression")
        self._grow(terms)
        super().restore(state)
        expect(self.seen >= 0, "regression")

    def _admit(self, window: Window, weather: Weather) -> None:
        if len(weather[1]) or len(weather[2]) or len(weather[3]):
            terms = _WITH_ALL_WEATHER
        else:
            terms = _WITH_TEMPERATURE if len(weather[0]) else _CALENDAR_ONLY
        if terms > len(self.coefficients):
            if len(weather[0]) and len(self.coefficients) == _CALENDAR_ONLY:
                self.smoothed[:] = features.scaled_temperature(0.01 * float(weather[0][window.now]))
            self._grow(terms)

    def _grow(self, terms: int) -> None:
        """A triangle that is packed by rows takes new terms at its end."""
        shapes = {"moments": (self.per_day, terms * (terms + 1) // 2), "targets": (self.per_day, terms)}
        for name, shape in (shapes | {"coefficients": (terms, self.per_day)}).items():
            old, new = getattr(self, name), np.zeros(shape, np.float32)
            new[: old.shape[0], : old.shape[1]] = old
            setattr(self, name, new)
        self._penalties = features.penalties(terms, self._options.ridge)


def _weather(window: Window) -> Weather:
    get = window.weather.get
    return get("temperature", ABSENT), get("humidity", ABSENT), get("wind_speed", ABSENT), get("irradiance", ABSENT)


@kernel
def _learn(
    load: Singles, flags: Flags, weather: Weather, now: int, index: int, table: Singles,
    centre: float, seen: int, forgetting: float, wander: float,
    penalties: Doubles, moments: Singles, targets: Singles, coefficients: Singles, scales: Doubles, smoothed: Singles,
    summary: Singles, before: Singles, anchors: Integers, pending: Singles, fits: Singles,
) -> None:  # fmt: skip
    terms, per_day = coefficients.shape
    slot, days = now % per_day, (seen - 1) // per_day + 1
    smooth(weather[0], now, index, smoothed)
    if now < PAST_DAYS * per_day:
        return
    design = slot_design(weather, now, index, table, smoothed, terms)
    loads, residuals, own = np.empty(PAST_DAYS + 1), np.empty(PAST_DAYS + 1), np.empty(terms)
    for day in range(PAST_DAYS + 1):
        loads[day] = load[now - (PAST_DAYS - day) * per_day] - centre
    copy_into(own, coefficients[:, slot])
    copy_into(before[1], before[0])
    copy_into(before[0], summary[:, slot])
    summary[correction.BASELINE, slot] = dot(own, design[PAST_DAYS])

    if days > 1 and not flags[now]:
        scales[slot] = update_slot(
            design, loads[PAST_DAYS], loads[PAST_DAYS - 1], forgetting, wander, penalties,
            moments[slot], targets[slot], own, scales[slot],
        )  # fmt: skip
        copy_into(coefficients[:, slot], own)
    for day in range(PAST_DAYS + 1):
        residuals[day] = loads[day] - dot(own, design[day])
    correction.summarise(loads, residuals, table, min(days, PAST_DAYS + 1), summary[:, slot])

    correction.settle(index, np.nan if flags[now] else loads[PAST_DAYS], per_day, anchors, pending, fits)
    if days >= _CORRECTED_FROM_DAY and not flags[now]:
        ahead = baseline(weather, now, index, table, smoothed, coefficients, 7 * per_day)
        origin = correction.origin_terms(load, centre, now, table, summary, before)
        target = correction.target_terms(ahead, now, table, summary, before)
        correction.remember(index, ahead, origin, target, anchors, pending)


@kernel
def _forecast(
    load: Singles, weather: Weather, now: int, index: int, table: Singles, centre: float,
    coefficients: Singles, smoothed: Singles, summary: Singles, before: Singles, anchors: Integers, fits: Singles,
    out: Singles,
) -> None:  # fmt: skip
    ahead = baseline(weather, now, index, table, smoothed, coefficients, len(out))
    origin = correction.origin_terms(load, centre, now, table, summary, before)
    target = correction.target_terms(ahead, now, table, summary, before)
    correction.correct(index, coefficients.shape[1], origin, target, anchors, fits, ahead)
    for t in range(len(out)):
        out[t] = centre + ahead[t]

"""An adaptive regression for each local time of day, on calendar, weather and recent load."""

import math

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

_CORRECTED_AFTER_DAYS = 7
_READY_FROM_DAY = 8
_FILLED_DAYS = 7
_WANDER = 0.003


class Regression(Model):
    """Two stages, both updated by each reading, robustly and with forgetting.

    The baseline explains the load at each time of day by calendar and weather. The correction predicts the
    baseline's error at each lead from its errors over the last hours and days. Terms for the weather are added when a
    meter first has that weather.
    """

    history_days = PAST_DAYS + 2
    _fixed = (
        *("moments", "targets", "coefficients", "plain", "scales", "smoothed"),
        *("summary", "before", "pending", "fits", "centre", "seen"),
    )

    def __init__(self, per_day: int, settings: MeterSettings) -> None:
        super().__init__(per_day, settings)
        self.options = self._options = settings.regression
        self._anchors = correction.anchors(per_day)
        last = self._anchors[-1]
        self.seen = 0
        self.moments = self.targets = np.zeros((per_day, 0), np.float32)
        self.coefficients = np.zeros((0, per_day), np.float32)
        self._grow(_CALENDAR_ONLY)
        self.plain = np.zeros((_CALENDAR_ONLY, per_day), np.float32)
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
        # Learning needs the forecast too, so it is kept for as long as the window stays as it was.
        self._issued: tuple[int, int, Singles] | None = None

    def learn(self, window: Window) -> None:
        now, index, weather = window.now, window.index, _weather(window)
        if not self.seen:
            self.centre = float(window.load[now])
        if window.weather and len(self.coefficients) < _WITH_ALL_WEATHER:
            self._admit(window, weather)
        self.seen += 1
        table = calendar_table(window.calendar, index // self.per_day)
        smooth(weather[0], now, index, self.smoothed)
        self._learn_slot(window, weather, table, self.seen, self.summary, self.before)
        load = math.nan if window.flags[now] else window.load.item(now) - self.centre
        correction.settle(index, load, self.per_day, self._anchors, self.pending, self.fits)
        if self.seen > _CORRECTED_AFTER_DAYS * self.per_day and now >= PAST_DAYS * self.per_day:
            self._issued = index, window.revision, self._issue(window, weather, table, remembered=True)

    def forecast(self, window: Window, out: Singles) -> bool:
        if self.seen < _READY_FROM_DAY * self.per_day:
            return False
        if self._issued and self._issued[:2] == (window.index, window.revision):
            out[:] = self._issued[2]
        else:
            table = calendar_table(window.calendar, window.index // self.per_day)
            out[:] = self._issue(window, _weather(window), table, remembered=False)
        return True

    def fill(self, window: Window, position: int) -> None:
        """Or a feed that is always out of order would leave most times of day untrained."""
        age = window.now - position
        if age < _FILLED_DAYS * self.per_day:
            then = window.until(position)
            table = calendar_table(window.calendar, then.index // self.per_day)
            summary = self.summary if age < self.per_day else self.summary.copy()
            self._learn_slot(then, _weather(window), table, max(self.seen - age, 1), summary, self.before.copy())

    def restore(self, state: State) -> None:
        terms = len(state["coefficients"])
        expect(terms in (_CALENDAR_ONLY, _WITH_TEMPERATURE, _WITH_ALL_WEATHER), "regression")
        self._grow(terms)
        super().restore(state)
        expect(self.seen >= 0, "regression")

    def _learn_slot(
        self, window: Window, weather: Weather, table: Singles, seen: int, summary: Singles, before: Singles
    ) -> None:
        if window.now >= PAST_DAYS * self.per_day:
            _learn_slot(
                window.load, window.flags, weather, window.now, window.index, table,
                self.centre, seen, self._options.forgetting, _WANDER,
                self._penalties, self.moments, self.targets, self.coefficients, self.plain, self.scales, self.smoothed,
                summary, before,
            )  # fmt: skip

    def _issue(self, window: Window, weather: Weather, table: Singles, remembered: bool) -> Singles:
        out = np.empty(window.horizon, np.float32)
        _forecast(
            window.load, window.flags, weather, window.now, window.index, table, self.centre, remembered,
            self.coefficients, self.plain, self.smoothed, self.summary, self.before,
            self._anchors, self.pending, self.fits, out,
        )  # fmt: skip
        return out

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
            if self.seen:
                new[: old.shape[0], : old.shape[1]] = old
            setattr(self, name, new)
        self._penalties = features.penalties(terms, self._options.ridge)


def _weather(window: Window) -> Weather:
    get = window.weather.get
    return get("temperature", ABSENT), get("humidity", ABSENT), get("wind_speed", ABSENT), get("irradiance", ABSENT)


@kernel
def _learn_slot(
    load: Singles, flags: Flags, weather: Weather, now: int, index: int, table: Singles,
    centre: float, seen: int, forgetting: float, wander: float,
    penalties: Doubles, moments: Singles, targets: Singles, coefficients: Singles, plain: Singles,
    scales: Doubles, smoothed: Singles, summary: Singles, before: Singles,
) -> None:  # fmt: skip
    terms, per_day = coefficients.shape
    slot, days = now % per_day, (seen - 1) // per_day + 1
    design = slot_design(weather, now, index, table, smoothed, terms)
    loads, residuals, effects = np.empty(PAST_DAYS + 1), np.empty(PAST_DAYS + 1), np.zeros(PAST_DAYS + 1)
    for day in range(PAST_DAYS + 1):
        loads[day] = load[now - (PAST_DAYS - day) * per_day] - centre
    own, own_plain = np.empty(terms), np.empty(len(plain))
    copy_into(own, coefficients[:, slot])
    copy_into(own_plain, plain[:, slot])
    copy_into(before[1], before[0])
    copy_into(before[0], summary[:, slot])
    expected = dot(own, design[PAST_DAYS])
    summary[correction.BASELINE, slot] = expected
    summary[correction.EFFECT, slot] = expected - dot(own_plain, design[PAST_DAYS]) if terms > len(plain) else 0.0

    if days > 1 and not flags[now]:
        scales[slot] = update_slot(
            design, loads[PAST_DAYS], loads[PAST_DAYS - 1], forgetting, wander, penalties,
            moments[slot], targets[slot], own, own_plain, scales[slot],
        )  # fmt: skip
        copy_into(coefficients[:, slot], own)
        copy_into(plain[:, slot], own_plain)
    for day in range(PAST_DAYS + 1):
        fitted = dot(own, design[day])
        residuals[day] = loads[day] - fitted
        if terms > len(plain):
            effects[day] = fitted - dot(own_plain, design[day])
    correction.summarise(loads, residuals, effects, table, min(days, PAST_DAYS + 1), summary[:, slot])


@kernel
def _forecast(
    load: Singles, flags: Flags, weather: Weather, now: int, index: int, table: Singles, centre: float,
    remembered: bool, coefficients: Singles, plain: Singles, smoothed: Singles, summary: Singles, before: Singles,
    anchors: Integers, pending: Singles, fits: Singles, out: Singles,
) -> None:  # fmt: skip
    stage = baseline(weather, now, index, table, smoothed, coefficients, plain, len(out))
    origin = correction.origin_terms(load, centre, now, table, summary, before)
    target = correction.target_terms(stage, load, centre, now, table, summary, before)
    ahead = stage[0]
    if remembered and not (flags[now] or flags[now - 1] or flags[now - 2]):
        correction.remember(index, ahead, origin, target, anchors, pending)
    correction.correct(index, coefficients.shape[1], origin, target, anchors, fits, ahead)
    for t in range(len(out)):
        out[t] = centre + ahead[t]

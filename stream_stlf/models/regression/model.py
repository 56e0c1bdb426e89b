"""An adaptive regression for each local time of day, on calendar, weather and recent load."""

import math
from typing import Any

import numpy as np

from stream_stlf.core.arrays import Singles
from stream_stlf.core.state import State, carry, expect, stored
from stream_stlf.models.base import Model
from stream_stlf.models.regression import baseline, correction, roots, switching
from stream_stlf.models.regression.baseline import Slots
from stream_stlf.models.regression.correction import Fits, Origin, Plan
from stream_stlf.models.regression.design import PAST_DAYS, Days, Program, advance_lags, days_around, design, evaluate
from stream_stlf.models.regression.misses import Misses
from stream_stlf.models.regression.recipes import Known
from stream_stlf.models.regression.summaries import (
    AGES,
    KNOWN,
    Summaries,
    at_origin,
    at_targets,
    begin_slot,
    new_summaries,
    newest_effect,
    summarise,
)
from stream_stlf.models.regression.switching import Network
from stream_stlf.models.window import Past, Window
from stream_stlf.numeric.kernels import copy_into, entry
from stream_stlf.numeric.scratch import scratch
from stream_stlf.settings.meter import MeterSettings

_CORRECTED_AFTER_DAYS = 7
_READY_FROM_DAY = 8
_FILLED_DAYS = 7


class Regression(Model):
    """A regression in three stages, all updated by each reading, robustly and with forgetting.

    The baseline of the time of day s is b[t] = β_s · x[t], where x are the terms of `terms.BASELINE`. With D the
    intervals in a day, ρ = 0.35, λ the forgetting and w Huber's weights, β_s minimises

        Σ λ^age · w · (y[t] − ρ·y[t−D] − β · (x[t] − ρ·x[t−D]))²  +  Σ penalty · β²

    over the days t of that slot, while its first coefficient, the level, takes a random walk.

    The forecast at lead h is ŷ[t+h] = b[t+h] + γ_h · z[t, h], where z are the terms of `terms.CORRECTION`. γ_h is a
    ridge regression, of the same kind, of the errors y[t+h] − b[t+h] of the baseline as it was issued.

    A small network, in `switching`, then adds what is not linear in the first hours.

    >>> from stream_stlf import Forecaster
    >>> forecaster = Forecaster(models="regression")
    >>> for day in range(1, 15):
    ...     for hour in range(24):
    ...         _ = forecaster.learn("m", f"2026-01-{day:02}T{hour:02}:00Z", 200.0 if 8 <= hour < 20 else 100.0)
    >>> week = forecaster.forecast("m")
    >>> week.weights["24h"], week.values[6:10].round(-1).tolist()
    ({'regression': 1}, [100.0, 100.0, 200.0, 200.0])
    """

    history_days = PAST_DAYS + 2
    _fixed = stored(
        seen="seen", centre="centre", summaries="summaries.slots", summaries_before="summaries.before",
        baseline_scales="slots.scales", correction_scales="fits.scales", pending_baselines="fits.pending_baselines",
        pending_shifts="fits.pending_shifts", pending_foreseen="fits.pending_foreseen", misses="_misses.sums",
        **{f"network_{name}": f"network.{name}" for name in Network._fields},
    )  # fmt: skip

    def __init__(self, per_day: int, settings: MeterSettings) -> None:
        super().__init__(per_day, settings)
        self.options = self._options = settings.regression
        self.seen = 0
        self.centre = 0.0
        """The first load, which is taken off all loads, so that the level starts out right."""
        self._plan, self.summaries = correction.plan(per_day), new_summaries(per_day)
        self._misses, self.network = Misses(), switching.new_network(per_day)
        self._lay_out(())
        # Learning needs the forecast too, so it is kept for as long as the window stays as it was.
        self._issued: tuple[int, int, Singles] | None = None

    def learn(self, window: Window) -> None:
        if not self.seen:
            self.centre = float(window.load[window.now])
        if window.layout != self._layout:
            self._follow(window.layout)
        self.seen += 1
        past, days = window.past(), self._days(window)
        _advance_lags(self._design.program, past, self.slots.lags)
        self._misses.add(self._learn_slot(past, days, self.seen, self.summaries))
        _settle(past, self.centre, self.summaries, self._plan, self.fits, self.network)
        if self.seen > _CORRECTED_AFTER_DAYS * self.per_day and past.now >= PAST_DAYS * self.per_day:
            self._issued = past.origin_index, window.revision, self._issue(window, past, days, remembered=True)

    def forecast(self, window: Window, out: Singles) -> bool:
        if self.seen < _READY_FROM_DAY * self.per_day:
            return False
        if window.layout != self._layout:  # A new variable waits until it has been learned from.
            self._follow(tuple(each for each in window.layout if each[0] in dict(self._layout)))
        if self._issued and self._issued[:2] == (window.index, window.revision):
            out[:] = self._issued[2]
        else:
            out[:] = self._issue(window, window.past(), self._days(window), remembered=False)
        return True

    def fill(self, window: Window, position: int) -> None:
        """Teach the baseline a late reading. Otherwise a feed that is always out of order leaves slots untrained."""
        age = window.now - position
        # A smoothed series that is newer than a stored meter is NaN until the next `learn`.
        has_terms = window.layout == self._layout and not np.isnan(self.slots.lags[:, 0]).any()
        if age < _FILLED_DAYS * self.per_day and has_terms:
            then, (slots, before) = window.until(position), self.summaries
            summaries = Summaries(slots if age < self.per_day else slots.copy(), before.copy())
            self._learn_slot(then.past(), self._days(then), max(self.seen - age, 1), summaries)

    def close_day(self) -> bool:
        """When the baseline has been far off for a week, as when solar is connected, let it learn afresh."""
        if excess := self._misses.close_day():
            baseline.loosen(self.slots, self._design, excess)
        return bool(excess)

    def state(self) -> State:
        """With the names of the terms, so that it still fits when the table, or the meter's weather, has changed."""
        arrays = {name: array for name, (array, _) in self._by_term().items()}
        moments: State = {"baseline_roots": self.slots.roots._asdict(), "correction_roots": self.fits.roots._asdict()}
        moments |= {"baseline_ridge": self._design.program.penalties}
        return super().state() | {"variables": dict(self._layout), "labels": self._labels()} | arrays | moments

    def restore(self, state: State) -> None:
        self._lay_out(tuple((str(name), float(resolution)) for name, resolution in state["variables"].items()))
        super().restore(state)
        expect(self.seen >= 0, "regression")
        labels: dict[str, Any] = {name: (tuple(state["labels"][name]), now) for name, now in self._labels().items()}
        labels["columns"] = tuple((*terms, "error") for terms in labels["correction_terms"])
        for name, (array, axes) in self._by_term().items():
            if state[name] is not None:
                carry(state[name], array, *(labels[axis] if axis else None for axis in axes))
        ridge, held = self._design.program.penalties, np.zeros(len(self._design.names))
        carry(state["baseline_ridge"], held, labels["terms"])
        roots.restore(self.slots.roots, state["baseline_roots"], labels["terms"], np.maximum(ridge - held, 0.0))
        roots.restore(self.fits.roots, state["correction_roots"], labels["columns"])

    def _labels(self) -> dict[str, tuple[str, ...]]:
        names, calendar, lags, *_ = self._design
        return {"terms": names, "calendar_terms": calendar, "lags": lags, "correction_terms": correction.names()}

    def _by_term(self) -> dict[str, tuple[Singles, tuple[str | None, ...]]]:
        """By stored name, each array whose shape depends on the terms, and the labels of its axes."""
        return {
            "baseline_today": (self.slots.today, (None, "terms")),
            "baseline_coefficients": (self.slots.coefficients, ("terms",)),
            "calendar_coefficients": (self.slots.plain, ("calendar_terms",)),
            "smoothed": (self.slots.lags, ("lags",)),
            "correction_today": (self.fits.today, (None, "columns")),
            "correction_coefficients": (self.fits.coefficients, (None, "correction_terms")),
            "pending_terms": (self.fits.pending_terms, (None, "correction_terms")),
        }

    def _follow(self, layout: tuple[tuple[str, float], ...]) -> None:
        """Take on the window's variables, keeping what was learned of each term that stays."""
        if layout != self._layout:
            self.restore(self.state() | {"variables": dict(layout)})
            self._issued = None

    def _lay_out(self, layout: tuple[tuple[str, float], ...]) -> None:
        self._layout, self._design = layout, design(layout, self.per_day, self._options.ridge)
        self.slots, self.fits = baseline.new_slots(self._design, self.per_day), correction.new_fits(self._plan)

    def _days(self, window: Window) -> Days:
        return days_around(window.calendar, window.index // self.per_day)

    def _learn_slot(self, past: Past, days: Days, seen: int, summaries: Summaries) -> float:
        if past.now < PAST_DAYS * self.per_day:
            return math.nan
        day, forgetting = (seen - 1) // self.per_day + 1, self._options.forgetting
        return _learn_slot(past, self.centre, days, self._design.program, self.slots, summaries, day, forgetting)

    def _issue(self, window: Window, past: Past, days: Days, remembered: bool) -> Singles:
        out, origin = np.empty(window.horizon, np.float32), Origin(past.origin_index, window.foreseen, remembered)
        stages = self._design.program, self.slots, self.summaries, self._plan, self.fits, self.network
        _forecast(past, self.centre, days, origin, *stages, out)
        return out


@entry
def _advance_lags(program: Program, past: Past, lags: Singles) -> None:
    advance_lags(program, past, lags)


@entry
def _settle(past: Past, centre: float, summaries: Summaries, plan: Plan, fits: Fits, network: Network) -> None:
    load = np.nan if past.flags[past.now] else past.load[past.now] - centre
    effect = newest_effect(summaries, past.now % plan.per_day) if len(past.weather) else np.nan
    correction.settle(past.origin_index, load, effect, plan, fits)
    switching.learn(past.origin_index, load, network)


@entry
def _learn_slot(
    past: Past, centre: float, days: Days, program: Program, slots: Slots, summaries: Summaries, day: int,
    forgetting: float,
) -> float:  # fmt: skip
    """Learn the origin's reading, on the model's `day`-th day, into its slot. Returns the baseline's miss, or NaN."""
    per_day = len(slots.scales)
    slot, count = past.now % per_day, PAST_DAYS + 1
    loads, values, effects = scratch(count, np.float64), scratch(count, np.float64), scratch(count, np.float64)
    rows, terms = scratch((len(program.steps), count), np.float32), scratch((count, len(program.penalties)), np.float32)
    evaluate(program, past, days, slots.lags, -PAST_DAYS * per_day, per_day, rows)
    baseline.recent_terms(program, days, rows, terms)
    for back in range(count):
        loads[PAST_DAYS - back] = past.load[past.now - back * per_day] - centre
    baseline.fitted(terms[PAST_DAYS:], slots, slot, values, effects)
    begin_slot(summaries, slot, values[0], effects[0])
    miss = np.nan
    if day > 1 and not past.flags[past.now]:
        miss = abs(loads[PAST_DAYS] - values[0])
        baseline.learn(terms, loads, slots, slot)
    baseline.close_group(forgetting, program.penalties, slots, slot)
    baseline.fitted(terms, slots, slot, values, effects)
    summarise(loads, values, effects, days, min(day, count), summaries.slots[:, slot])
    return miss


@entry
def _forecast(
    past: Past, centre: float, days: Days, issue: Origin, program: Program, slots: Slots, summaries: Summaries,
    plan: Plan, fits: Fits, network: Network, out: Singles,
) -> None:  # fmt: skip
    """The three stages. `origin` and `targets` have what is `Known` of the newest intervals, and of each lead."""
    origin, targets = scratch((KNOWN, AGES), np.float32), scratch((KNOWN, len(out)), np.float32)
    origin[:] = targets[:] = 0.0
    rows = scratch((len(program.steps), len(out)), np.float32)
    evaluate(program, past, days, slots.lags, 1, 1, rows)
    baseline.forecast(program, past.now, days, slots, rows, targets[Known.BASELINE.value], targets[Known.EFFECT.value])
    copy_into(out, targets[Known.BASELINE.value])
    at_origin(past, centre, days, summaries, origin)
    at_targets(past, centre, days, summaries, targets)
    # Bridged values among the newest would teach the correction to trust its own forecasts.
    is_sound = not (past.flags[past.now] or past.flags[past.now - 1] or past.flags[past.now - 2])
    if issue.remembered and is_sound:
        correction.remember(issue, origin, targets, plan, fits)
    correction.correct(issue, origin, targets, plan, fits, out)
    switching.refine(past, days, origin, targets, issue.remembered and is_sound, network, out)
    for t in range(len(out)):
        out[t] += centre

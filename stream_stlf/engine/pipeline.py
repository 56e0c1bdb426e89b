"""One meter's intervals, in order: clean, score, learn, blend, quantiles."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from stream_stlf.arrays import Singles
from stream_stlf.engine import hindsight
from stream_stlf.engine.blend import Blend
from stream_stlf.engine.cleaning import Cleaner
from stream_stlf.engine.clock import Clock
from stream_stlf.engine.drift import Drift
from stream_stlf.engine.ledger import Ledger
from stream_stlf.engine.members import MemberFactory, Members
from stream_stlf.engine.outcome import Outcome
from stream_stlf.engine.quantiles import Quantiles
from stream_stlf.engine.record import Record
from stream_stlf.engine.retraining import Retraining, stagger
from stream_stlf.engine.scores import Scores
from stream_stlf.engine.weather import Outlook, WeatherForecasts
from stream_stlf.messages import NO_WEATHER, Weather
from stream_stlf.models.naive import repeat_last_season
from stream_stlf.models.window import Flag, Window
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.settings.values import DAY, seconds
from stream_stlf.state import State, Stateful, expect

MIN_WINDOW_DAYS = 98
"""Kept whatever the members are, so that a member that is added later has history to be built from."""

EVENTS = ("gap", "spike", "dropout", "stuck", "level_change", "drift", "member_dropped")
_WARMING_DAYS, _JOINING_DAYS = 14, 42

Listener = Callable[["Pipeline", float, Singles], None]
"""Told of each scored interval: the pipeline, the load, and the ledger's entries for it."""


class Pipeline(Stateful):
    """`step` is the origin. `forecast` has the loads of the week after it."""

    _fixed = (
        *("window", "record", "cleaner", "outlook", "members", "ledger", "blend", "quantiles", "scores", "drift"),
        *("retraining", "step", "forecast", "bridge", "bridge_step", "level_step", "counts"),
        *("latest_load", "latest_due"),
    )

    def __init__(
        self,
        meter: str,
        settings: MeterSettings,
        clock: Clock,
        first_step: int,
        forecasts: WeatherForecasts,
        extra: Mapping[str, MemberFactory],
    ) -> None:
        self.clock, per_day = clock, clock.per_day
        self.members = Members(per_day, settings, extra)
        days = max(self.members.days_needed(), MIN_WINDOW_DAYS)
        self.window = Window(per_day, days, clock.calendar, clock.index(first_step))
        self.record = Record(self.window, clock, first_step)
        self.cleaner = Cleaner(self.window)
        self.outlook = Outlook(self.window, clock, forecasts)
        leads = {round(seconds(lead)) for lead in settings.leads}
        self.leads = tuple(sorted(lead // clock.interval for lead in leads if lead % clock.interval == 0))
        self.ledger = Ledger(per_day, self.leads, len(self.members.names), len(settings.quantiles))
        self.blend = Blend(per_day, self.members.names)
        self.quantiles = Quantiles(per_day, settings.quantiles)
        self.scores = Scores(len(self.members.names) + 1, self.ledger.scored_rows, self.quantiles.levels)
        self.drift = Drift()
        self.retraining = Retraining(meter, self.window, seconds(settings.retrain) / DAY, first_step)

        self.step = first_step - 1
        self.forecast = np.zeros(clock.horizon, np.float32)
        self.bridge, self.bridge_step = self.forecast, self.step
        """The last forecast from a trusted reading, and its origin. It stands in for missing and flagged readings."""
        self.level_step = first_step
        """Forecasts issued before this step were for another level, and their errors say nothing of the models."""
        self.counts = dict.fromkeys(EVENTS, 0)
        self.latest_load, self.latest_due = math.nan, self.ledger.settle(self.step)
        """The load at the origin, and the ledger's entries for it."""
        self.listener: Listener | None = None
        self.wants_snapshot = False
        self._uses_weather = settings.weather != "none"
        self._day_phase = stagger(meter) % per_day
        self._day_ahead = self.blend.anchors.tolist().index(per_day)

    def advance(self, step: int, load: float, weather: Weather) -> Outcome:
        """Take the reading of a step after the origin, bridging any steps between."""
        if self.retraining.takes_effect_by(step):
            self._promote()
        while self.step + 1 < step:
            self._bridge_gap()
        self.step = step
        _, gain, offset = self.record.levels[-1]
        value, was_stuck = (load - offset) / gain, self.cleaner.stuck
        if not self.window.age:
            self.quantiles.begin(load)
        expected = self._expected() if self.window.age else value
        was_blind = self.cleaner.blind
        flag = self.cleaner.judge(value, expected, -offset / gain)
        if was_blind and not flag:
            hindsight.join_bridge(self, value - expected)

        self._score(load, flag)
        if not self._append(expected if flag else value, flag, weather) or flag:
            self.record.set_aside(step, value)
        if flag:
            self._follow_run(flag, was_stuck)
        self._keep_house()
        members = self.refresh()
        self.ledger.issue(step, members, self.forecast, self.bands())
        return Outcome.FLAGGED if flag else Outcome.ACCEPTED

    def revise(self, position: int, value: float, flag: Flag) -> None:
        self.retraining.before_revising(position)
        self.window.load[position], self.window.flags[position] = value, flag
        self.window.revision += 1
        self.cleaner.include(value)
        self.members.repair(self.window, position)

    def holds(self, step: int) -> bool:
        """Whether a step up to the origin is still inside the window."""
        recent = step >= max(self.record.first_step, self.step - len(self.window.load))
        return recent and self.record.position(step) >= self.window.first

    def refresh(self) -> Singles:
        """Forecast from the origin with all that is now known. Returns the members' rows."""
        cleaner, window = self.cleaner, self.window
        before = self.members.dropped
        rows = self.members.forecast(window, cleaner.low, cleaner.high)
        if self.members.dropped:
            self.counts["member_dropped"] += (self.members.dropped & ~before).bit_count()
        rows, self.forecast = self._as_loads(rows), np.empty(self.clock.horizon, np.float32)
        if self.members.usable:
            self.blend.combine(rows, self.forecast)
        else:
            self.blend.weights[:] = 0.0
            self.forecast = self.last_season()
        if not cleaner.run:
            self.bridge, self.bridge_step = self.forecast, self.step
        elif (dead := cleaner.dead_value()) is not None:
            self.forecast[:] = self._as_load(dead)
        elif (miss := cleaner.persisting_miss()) and window.flags[window.now] == Flag.SPIKE:
            # The longer a departure has lasted, the longer it is expected to.
            fading = np.exp(-np.arange(1, len(self.forecast) + 1) / max(window.per_day / 6, 3.0 * cleaner.run))
            self.forecast += (self.record.levels[-1][1] * miss * fading).astype(np.float32)
            np.maximum(self.forecast, self._floor(), out=self.forecast)
        return rows

    def bands(self) -> Singles:
        return self.quantiles.bands(self.forecast, self.window.index, min(self._floor(), self.forecast.item(0)))

    def last_season(self) -> Singles:
        """Last week's load: the forecast when no member has one."""
        window, rows = self.window, np.empty((1, self.window.horizon), np.float32)
        repeat_last_season(window.load, window.first, window.now, window.per_day, rows[0])
        return np.array(self._as_loads(rows)[0, : self.clock.horizon])

    @property
    def status(self) -> str:
        members, days = self.members, (self.step + 1 - self.record.first_step) / self.clock.per_day
        if days < _WARMING_DAYS:
            return "warming"
        naive = 1 << members.names.index("naive") if "naive" in members.names and len(members.names) > 1 else 0
        if self.cleaner.dead_value() is not None:
            return "fallback"
        if members.usable & ~naive:
            return "ok"
        return "warming" if days < _JOINING_DAYS and not members.dropped else "fallback"

    def restore(self, state: State) -> None:
        super().restore(state)
        if self.bridge_step == self.step and np.array_equal(self.bridge, self.forecast):
            self.bridge = self.forecast
        self.counts = {event: int(self.counts.get(event, 0)) for event in EVENTS}
        expect(
            self.window.age and 0 <= self.window.index - self.clock.index(self.step) <= self.window.per_day, "origin"
        )
        expect(self.bridge_step <= self.step, "origin")

    def _floor(self) -> float:
        """A meter that has never been below zero is not forecast to be."""
        return 0.0 if self._as_load(self.cleaner.low) >= 0.0 else -math.inf

    def _as_load(self, value: float) -> float:
        _, gain, offset = self.record.levels[-1]
        return gain * value + offset

    def _as_loads(self, rows: Singles) -> Singles:
        """From window values on the local clock to loads on UTC steps."""
        _, gain, offset = self.record.levels[-1]
        distance, jump = self.clock.next_change(self.step)
        if (jump and distance <= self.clock.horizon) or self.clock.index(self.step) != self.window.index:
            leads = self.clock.indices_ahead(self.step) - self.window.index
            rows = rows.take(leads - 1, axis=1, mode="clip")
        if gain != 1.0 or offset:
            rows = np.maximum(rows * np.float32(gain) + np.float32(offset), self._floor())
        return rows

    def _expected(self) -> float:
        """The window value that stands in for the reading of `step`."""
        window, lead = self.window, self.step - self.bridge_step
        if lead > len(self.bridge):
            return float(window.load[max(window.now + 1 - 7 * window.per_day, window.first)])
        _, gain, offset = self.record.levels[-1]
        return (self.bridge.item(lead - 1) - offset) / gain

    def _score(self, load: float, flag: Flag) -> None:
        due, index = self.ledger.settle(self.step), self.clock.index(self.step)
        self.scores.add(due, load, index // self.clock.per_day)
        self.latest_load, self.latest_due = float(load), due
        if self.listener:
            self.listener(self, load, due)
        longest = 0 if flag else self.step - self.level_step
        self.blend.learn(due, load, longest)
        if flag <= Flag.SPIKE:
            self.quantiles.learn(due, load, index, longest)
        if longest >= self.clock.horizon:
            blend, week_ahead = len(self.members.names), len(self.blend.anchors) - 1
            self.drift.add(load - due.item(self._day_ahead, blend), load - due.item(week_ahead, blend))

    def _append(self, value: float, flag: Flag, weather: Weather) -> bool:
        """Move the window to `step`. False in the repeated hour, whose local times the window already has."""
        window = self.window
        skipped = self.clock.index(self.step) - window.index - 1
        while skipped >= 0:
            if skipped:
                last = float(window.load[window.now])
                window.append(last + (value - last) / (skipped + 1), Flag.GAP)
            else:
                window.append(value, flag)
            if self._uses_weather:
                self.outlook.advance(self.step, weather)
            self.members.learn(window)
            if not skipped:
                return True
            skipped -= 1
        return False

    def _bridge_gap(self) -> None:
        self.step += 1
        self.ledger.settle(self.step)
        self._append(self._expected(), Flag.GAP, NO_WEATHER)
        self.cleaner.blind += 1
        self.counts["gap"] += 1
        self._keep_house()

    def _follow_run(self, flag: Flag, was_stuck: bool) -> None:
        self.counts[flag.name.lower()] += 1
        if self.cleaner.stuck and not was_stuck:
            hindsight.withdraw_stuck_readings(self)
        if self.cleaner.run == self.clock.per_day:
            hindsight.review_run(self)

    def _keep_house(self) -> None:
        per_day = self.clock.per_day
        if self.step + 1 - self.record.first_step == per_day:
            hindsight.withdraw_first_day_spikes(self)
            self.cleaner.close_day()
        if self.step % per_day == self._day_phase:
            hindsight.review_level(self)
            self.cleaner.close_day()
            self.record.forget_old(self.step)
            if self.members.broken:
                self.members.rebuild(self.window, self.members.broken)
            if self.drift.close_day():
                self.counts["drift"] += 1
                self.retraining.bring_forward(self.step)
        # A takeover spends most of its time replaying journals, so meters faster than hourly are saved twice a day.
        if (self.step - self._day_phase) % max(24, per_day // 2) == 0:
            self.wants_snapshot = True

    def _promote(self) -> None:
        result = self.retraining.result
        if result is None:
            raise RuntimeError("this reading needs the result of the pending training job; deliver it first")
        self.members.adopt(result.promoted, self.window)
        self.retraining.finish()
        self.wants_snapshot = True

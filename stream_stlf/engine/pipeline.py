"""One meter's intervals, in order: clean, score, learn, forecast."""

import functools
import math
from collections.abc import Callable, Collection, Mapping

import numpy as np

from stream_stlf.core.arrays import Singles
from stream_stlf.core.calendar import local_calendar
from stream_stlf.core.messages import MAX_LOAD, Weather
from stream_stlf.core.state import State, Stateful, stored
from stream_stlf.engine.cleaning.cleaner import Cleaner
from stream_stlf.engine.clock import Clock, Grid
from stream_stlf.engine.decisions.effects import Applied, Effects, without
from stream_stlf.engine.decisions.limits import Limits
from stream_stlf.engine.events import Events
from stream_stlf.engine.forecasting.ensemble import Ensemble
from stream_stlf.engine.forecasting.members import MemberFactory, Members
from stream_stlf.engine.forecasting.retraining import Retraining, stagger
from stream_stlf.engine.outcome import Outcome
from stream_stlf.engine.outside.issues import Issues
from stream_stlf.engine.outside.rivals import Rivals
from stream_stlf.engine.scoring.disagreement import Day, Disagreement, mean_miss
from stream_stlf.engine.scoring.drift import Drift
from stream_stlf.engine.scoring.errors import RollingErrors
from stream_stlf.engine.series import Readings, Series
from stream_stlf.engine.weather.almanac import Almanac
from stream_stlf.engine.weather.outlook import Outlook
from stream_stlf.engine.weather.sources import Sources
from stream_stlf.models.base import Parameters
from stream_stlf.models.registry import SHARED
from stream_stlf.models.window import Flag
from stream_stlf.settings.meter import IGNORE, MeterSettings
from stream_stlf.settings.values import DAY, seconds

MIN_WINDOW_DAYS = 98
"""Kept so that a member that is added later has history to be built from; but not by `shared` alone, to be light."""

_WARMING_DAYS, _JOINING_DAYS = 14, 42
_WORSE_WHEN_NEW = 5.0
"""Without `shared`, a meter's first week may be so many times worse, and starting again would not mend that."""
_FLAT, _STUCK_FLAT = 0.02, 0.3
"""A flat day's range over its size. A stuck meter's may be more, unless it has a profile or has moved for days."""
_EARLIER_DAYS = 4

Listener = Callable[["Pipeline", int], None]
"""Told of each step that has been scored, while its load and the forecasts for it are the latest."""


class Pipeline(Stateful):
    """The parts that a meter's intervals go through. Each owns its state; this class only says in what order.

    An ordinary reading changes only numbers and arrays of a fixed shape. Whatever builds lists, or changes a shape,
    happens for a gap, a flag or a late reading, or in `_close_day`.
    """

    _fixed = stored(
        series="series", cleaner="cleaner", outlook="_outlook", ensemble="ensemble", errors="errors", drift="_drift",
        retraining="retraining", events="events", latest_load="latest_load", limits="limits",
        disagreement="disagreement", almanac="_almanac", rivals="rivals",
    )  # fmt: skip

    def __init__(
        self,
        meter: str,
        sources: Sources,
        effects: Effects,
        issues: Issues,
        extra: Mapping[str, MemberFactory],
        grid: Grid,
        settings: MeterSettings,
    ) -> None:
        self._effects, self._floor = effects, -math.inf if settings.floor is None else settings.floor
        self.grid, self.events, self._sources = grid, Events(DAY // grid.interval), sources
        self.clock = clock = Clock(grid.interval, grid.phase, local_calendar(settings.timezone, settings.holidays))
        self._members = Members(clock.per_day, settings, extra, self.events)
        days = max(self._members.days_needed(), 0 if self._members.names == (SHARED,) else MIN_WINDOW_DAYS)
        self.series = Series(clock, grid.first_step, days, settings.floor)
        self.cleaner = Cleaner(self.series, self.events, settings.cleaning)
        self._outlook = Outlook(self.series, sources, self.events, float(settings.cleaning.weather))
        self._almanac = Almanac(self.series.window, settings, clock.calendar)
        self._almanac.lay_out()
        in_seconds = sorted({round(seconds(lead)) for lead in settings.leads})
        leads = tuple(lead // clock.interval for lead in in_seconds if lead % clock.interval == 0)
        self.effects_ahead = functools.partial(_effects_ahead, effects, self._almanac, self.series)
        self.rivals = Rivals(issues, self.series, leads, settings, self.effects_ahead)
        self.ensemble = ensemble = Ensemble(self.series, self._members, leads, settings, self.rivals)
        levels, rows = ensemble.quantiles.levels, ensemble.issued.scored_rows
        self.errors = RollingErrors(self._members.names, levels, rows, leads, clock.interval)
        self._drift, self.disagreement = Drift(self.ensemble.issued), Disagreement()
        self._may_start_again = bool(settings.cleaning.level_change)
        self.reviewed: tuple[Day, float] | None = None
        """A day that has just ended, or hours that were refused, and the engine's miss. See `Timeline`."""
        self.retraining = Retraining(meter, self.series.window, seconds(settings.retrain) / DAY, grid.first_step)
        self.watch_limits(settings)

        self.latest_load = math.nan
        self.listener: Listener | None = None
        self.wants_snapshot = False
        self.promoted: dict[int, dict[str, Parameters]] = {}
        """The trained parameters that took effect with the newest reading, if any, by the step they were for."""
        self._day_phase = stagger(meter) % clock.per_day
        # A takeover spends most of its time replaying journals, so meters faster than hourly are saved twice a day.
        self._saved_every = max(24, clock.per_day // 2)

    def advance(self, step: int, load: float, weather: Weather) -> Outcome:
        """Take the reading of a step after the origin."""
        self.promoted, self.reviewed, stamp = {}, None, self.clock.stamp(step)
        net, event = self._without_effects(step, load), self._almanac.event_at(stamp)
        if math.isnan(net):
            net, event = load, IGNORE
        if step > self.series.step + 1 or step == self.grid.first_step or self.retraining.takes_effect_by(step):
            self._prepare_for(step, net)
        self.events.now = step
        case = self.cleaner.judge(
            step, net, event, self._almanac.follows_event(stamp) or self.clock.has_just_changed(step)
        )
        if event and event != IGNORE:
            self._almanac.learn_outage(event, case.expected - case.zero, case.flag == Flag.IGNORED)
        if case.flag:  # The last forecast has to bridge it, and whatever follows.
            self.ensemble.complete()
        self._score(step, load, net, case.flag)
        self._learn(step, case.expected if case.flag else case.value, case.flag, case.value, weather)
        if case.flag:
            self._absorb(self.cleaner.follow(case, self._outlook.surprised_at == step))
        if self.cleaner.is_refusing:
            steps = range(step + 1 - self.clock.per_day // 8, step + 1)
            self.reviewed = (
                Day(steps, self.series.newest_loads(len(steps)), math.inf),
                abs(case.miss) * self.series.level.gain,
            )
        self._keep_house(step)
        self.ensemble.issue(self.refresh(), self.effects_ahead())
        self.rivals.issue(step)
        if self.limits:
            self.limits.advance(step, net, case.flag)
        return Outcome.FLAGGED if case.flag else Outcome.ACCEPTED

    def _score(self, step: int, load: float, net: float, flag: Flag) -> None:
        """What was published is scored against the `load`. Learning goes by the `net` one, without effects."""
        index, self.latest_load = self.clock.index(step), float(load)
        if (
            net < self.series.floor
            and self.series.window.age
            and flag != Flag.IGNORED
            and self.series.low < self.series.high
        ):
            self.events.add("below_floor")
        self.ensemble.issued.settle(step)
        self.errors.add(published := self.ensemble.issued.published, load, day := index // self.clock.per_day)
        if self.rivals.each:
            self.rivals.settle(step)
            self.rivals.score(published.blend, load, day)
            if not flag:
                self.rivals.learn(net, min(self.ensemble.worst_miss, MAX_LOAD))
        if self.listener:
            self.listener(self, step)
        longest = 0 if flag else step - self.cleaner.settled_since
        if not self.cleaner.is_refusing:
            self.ensemble.learn_errors(net, flag, index, longest)
        if longest >= self.clock.horizon:
            self._drift.add(net)

    def _learn(self, step: int, value: float, flag: Flag, read: float | None, weather: Weather) -> None:
        if self.series.overwritten:
            self._absorb()
        for _ in self.series.advance(step, value, flag, read):
            self._almanac.advance()
            self._outlook.advance(step, weather)
            if self.series.overwritten:
                self._absorb()
            self._members.learn(self.series.window)

    def refresh(self) -> Singles:
        """Forecast from the origin with all that is now known. Returns the members' loads."""
        members = self.ensemble.refresh(whole=self.cleaner.is_bridging)
        self.cleaner.take_forecast(self.ensemble.draft)
        return members

    # With the effects that are known

    def published(self) -> tuple[Singles, Singles]:
        """The forecast and its bands."""
        forecast, bands = self.ensemble.forecast, self.ensemble.bands()
        if effects := self.effects_ahead():
            return effects.to(forecast).clip(self._floor), effects.to(bands).clip(self._floor)
        return forecast, bands

    def readings(self, start: int) -> Readings:
        """What is kept of the steps from `start` to the origin, with the loads as they were read."""
        kept = self.series.readings(start)
        if len(kept.loads) and (effects := self.effects_over(kept.first, len(kept.loads))):
            touched = (effects.gain > 0) & ((effects.gain != 1) | (effects.offset != 0))
            kept.loads[touched] = [float(f"{load:.7g}") for load in effects.to(kept.loads)[touched].tolist()]
        return kept

    def effects_over(self, first: int, count: int) -> Applied | None:
        return self._effects.over(self.clock.stamp(first) + self.clock.interval * np.arange(count), self.clock.interval)

    def reinterpret(self, loads: Mapping[int, float], edges: Collection[int]) -> None:
        """The effects have changed at these steps, its `edges`. So have these `loads`, as they are without effects.

        If the meter had taken such an edge for a change of level, that is undone.
        """
        self.ensemble.complete()  # If the origin is now to be ignored, the last forecast stays the bridge.
        if self.series.drop_levels(edges) or loads:
            for step, load in loads.items():
                self._admit_late(step, load)
            self._absorb()
            if self.series.step in loads:
                self.cleaner.end_run()
            self.disagreement.dismiss()
            self.refresh()

    def _without_effects(self, step: int, load: float) -> float:
        return without(load, *self._effects.at(self.clock.stamp(step), self.clock.interval)) if self._effects else load

    def _admit_late(self, step: int, load: float) -> None:
        series = self.series
        if math.isnan(net := self._without_effects(step, load)):
            window, position = series.window, series.position(step)
            earlier = [position - days * window.per_day for days in (7, 1, 0)]
            stand_in = (
                None if window.flags[position] else window.load.item(next(at for at in earlier if at >= window.first))
            )
            series.revise(step, series.level_at(step).value(load), Flag.IGNORED, stand_in)
        else:
            self.cleaner.admit_late(step, net)

    # Off the ordinary path

    def repair(self, step: int, load: float, weather: Weather, learn: bool = True) -> Outcome:
        """Put in the reading of a step that the window holds. It is not scored, and undoes nothing that was learned."""
        series, position = self.series, self.series.position(step)
        known, same = series.value(step) is not None, self.has_read(step, load)
        changed = series.changed_weather(step, self._sources.possible(weather))
        if same and not changed:
            return Outcome.DUPLICATE
        series.revise_weather(step, changed)
        if not known:
            self._outlook.fill(position, changed)
        was_bridged = series.window.flags[position]
        if not same:
            self._admit_late(step, load)
        self._absorb()
        if learn and was_bridged and not series.window.flags[position]:
            self._members.fill(series.window, position)
        self.refresh()
        return Outcome.CORRECTED if known else Outcome.LATE

    def has_read(self, step: int, load: float) -> bool:
        """Whether that was the step's reading."""
        net = self._without_effects(step, load)
        return self.series.has_read(step, load if math.isnan(net) else net, 2e-6 * abs(load) * bool(self._effects))

    def expect_weather(self) -> None:
        """The weather forecasts have changed."""
        self._outlook.refresh(self.series.step)
        self.refresh()

    def adopt(self, since: int, promoted: dict[str, Parameters]) -> None:
        """Let trained parameters take effect."""
        self._members.adopt(promoted, self.series.window)
        self.promoted, self.wants_snapshot = {since: promoted}, True

    def succeed(self, live: "Pipeline") -> None:
        """Take the place of the pipeline that this is a replay of. Its pending training job must stay as it was."""
        self.retraining.succeed(live.retraining)
        self.events.take_deliveries(live.events)
        self.listener, self.wants_snapshot = live.listener, live.wants_snapshot

    def watch_limits(self, settings: MeterSettings, before: Limits | None = None) -> None:
        """Give probabilities for the limits in `settings`, from the errors that were kept `before`."""
        is_rated = settings.limit is not None or settings.lower_limit is not None
        self.limits = Limits(self.series, self.ensemble, settings) if is_rated else None
        if self.limits and before:
            self.limits.restore(before.state())

    def state(self) -> State:
        self.ensemble.complete()  # The bridge is stored first, and may be the same array.
        return super().state()

    def review_training(self) -> None:
        """Let a training job fall due if it is time."""
        if self._members.are_trained and self.retraining.is_time(self.series.step):
            self.retraining.begin(self.series.step)

    @property
    def doubt(self) -> str | None:
        """Why the forecast is in doubt, as one of `EVENTS`."""
        if self.disagreement.is_grave:
            return "disagreement"
        return "refusing" if self.cleaner.is_refusing else None

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of `EVENTS` that are recent."""
        return self.events.warnings(self.doubt)

    @property
    def status(self) -> str:
        days = (self.series.step + 1 - self.grid.first_step) / self.clock.per_day
        if self.doubt:
            return "doubt"
        if days < _WARMING_DAYS:
            return "warming"
        if self.cleaner.dead:
            return "fallback"
        if self._members.beyond_naive():
            return "ok"
        return "warming" if days < _JOINING_DAYS and not self._members.any_dropped() else "fallback"

    def inherit(self, old: "Pipeline") -> None:
        """Take over the history of a pipeline on the same grid and inputs. Members that changed are rebuilt."""
        for name in (
            "series",
            "cleaner",
            "_outlook",
            "_drift",
            "_almanac",
            "rivals",
            "disagreement",
            "retraining",
            "events",
        ):
            getattr(self, name).restore(getattr(old, name).state())
        self.latest_load = old.latest_load
        if self.limits and old.limits:
            self.limits.restore(old.limits.state())
        self._almanac.lay_out()
        self.series.window.revision = old.series.window.revision + 1  # Events and the sun may have changed.
        kept, members = self.ensemble.inherit(old.ensemble)
        self.errors.inherit(old.errors, kept)
        self.retraining.keep_period(self.series.step)
        if not (set(members) <= set(kept) and self._members.trained()):
            self.retraining.restart(self.series.step)
        self.refresh()

    def _prepare_for(self, step: int, load: float) -> None:
        """Let a training take effect, and bridge the steps before `step`."""
        if not self.series.window.age:
            self.ensemble.quantiles.begin(load)
        self.ensemble.complete()
        if self.retraining.takes_effect_by(step):
            since = max(self.retraining.last + self.clock.per_day, self.series.step + 1)
            self.adopt(since, self.retraining.take_result().promoted)
        for missing in range(self.series.step + 1, step):
            self.events.now = missing
            self.ensemble.issued.settle(missing)
            self.rivals.settle(missing)
            self._learn(missing, self.cleaner.bridge_gap(), Flag.GAP, None, {})
            self._keep_house(missing)

    def _absorb(self, gain: float | None = None) -> None:
        """Tell the other parts what has been revised in the window, and the gain of a change of level."""
        window = self.series.window
        for was in self.series.take_overwritten():
            self.retraining.remember(was)
            if (was.value, was.flag) != (window.load.item(was.position), window.flags.item(was.position)):
                self._members.repair(window, was.position)
        if gain is not None:
            self.ensemble.rescale(gain)
            self._drift.rescale(gain)

    def _keep_house(self, step: int) -> None:
        if step + 1 - self.grid.first_step == self.clock.per_day:
            self._close_first_day()
        if (step - self._day_phase) % self._saved_every == 0:
            self.wants_snapshot = True
            if step % self.clock.per_day == self._day_phase:
                self._close_day(step)

    def _close_first_day(self) -> None:
        if (typical := self.cleaner.review_first_day()) is not None:
            self._absorb()
            self.ensemble.start_again(typical)
        self.series.close_day()
        self.cleaner.close_day()

    def _close_day(self, step: int) -> None:
        self._absorb(self.cleaner.review_level(self.ensemble.issued.shown))
        self._compare_with_feed(step)
        self._outlook.review_inputs(step)
        self.series.close_day()
        self.cleaner.close_day()
        self._members.rebuild_broken(self.series.window)
        if self._members.close_day():
            self.events.add("relearned")
            self.ensemble.blend.forget()
        if self._drift.close_day():
            self.events.add("drift")
            self.retraining.bring_forward(step)

    def _compare_with_feed(self, step: int) -> None:
        series, per_day, cleaner = self.series, self.clock.per_day, self.cleaner
        if (
            series.window.age < per_day
            or not self._may_start_again
            or not (day := Day.of(step, series.newest_loads(2 * per_day)))
        ):
            return
        miss = mean_miss(day.loads, self.ensemble.issued.shown(np.array(day.steps)))
        miss = max(miss if miss < math.inf else 0.0, self.ensemble.expected_miss())
        if series.window.age < self.clock.horizon and not self._members.is_shaped:
            miss /= _WORSE_WHEN_NEW
        self.reviewed, is_new_level = (day, miss), series.level.since > max(step - 3 * per_day, self.grid.first_step)
        is_stuck = cleaner.is_stuck and day.can_be_rest(miss) and not (day.has_profile or self.disagreement.is_grave)
        if cleaner.has_refused_a_day:
            self.disagreement.add(day, math.inf, is_rest=False)
        elif day.is_flat(_STUCK_FLAT if is_stuck else _FLAT) or is_new_level:
            self.disagreement.dismiss()  # A flat day has no miss of its own, and a new level has been believed.
        else:
            began = self.disagreement.since if self.disagreement.evidence else day.steps.start
            before = series.newest_loads(step + 1 - began + _EARLIER_DAYS * per_day)[: _EARLIER_DAYS * per_day]
            self.disagreement.add(day, miss, day.is_rest_after(before), is_cheap=self._members.is_shaped)


def _effects_ahead(effects: Effects, almanac: Almanac, series: Series) -> Applied | None:
    """For the week after the origin. None if there are none."""
    if not (effects or almanac.has_outages):
        return None
    clock = series.clock
    stamps = clock.stamp(series.step + 1) + clock.interval * np.arange(clock.horizon)
    known = effects.over(stamps, clock.interval)
    if (off := almanac.outages(stamps)) is None:
        return known
    gain, offset = known or (np.ones(len(off)), np.zeros(len(off)))
    return Applied(gain * ~off, offset * (~off | (gain == 0)))

"""The weather and inputs in a meter's window: what was observed, and what is expected."""

import math
from collections.abc import Collection

import numpy as np

from stream_stlf.core.arrays import Singles
from stream_stlf.core.messages import Variable, Weather
from stream_stlf.core.state import State, Stateful, expect, stored
from stream_stlf.engine.cleaning.weather import Condition, Sensor
from stream_stlf.engine.events import Events
from stream_stlf.engine.series import Series
from stream_stlf.engine.weather import expectation
from stream_stlf.engine.weather.expectation import PROFILE_DAYS, WILD, Moment, Track
from stream_stlf.engine.weather.points import Points, first_from, value_at
from stream_stlf.engine.weather.sources import Sources
from stream_stlf.engine.weather.trust import NO_RECORD, Trust
from stream_stlf.numeric.kernels import entry
from stream_stlf.settings.values import DAY, HOUR

_FORESEEN_BY = ("temperature", "irradiance", "wind_speed")
"""The weather that moves load most. With the inputs, it says how far ahead the window is `foreseen`."""
_SURPRISE = 2.0
"""In multiples of a variable's `spread`: a miss of the weather that can make a sound load look like a spike."""


class Driver(Stateful):
    """One weather variable or input: its climate, its sensor, and the record of each source that has forecast it."""

    _fixed = stored(climate="climate", own_sensor="own_sensor", site_seen="site_seen", observed="observed")

    def __init__(self, variable: Variable, per_day: int, sensitivity: float, value: float) -> None:
        self.variable = variable if sensitivity else variable._replace(spread=math.inf)
        self.own_sensor = Sensor(variable, per_day, sensitivity)
        self.climate = np.array([*[value] * per_day, 0.0, 0.0], np.float32)
        self.trusts: dict[str, Trust] = {}
        self.observed = self.site_seen = -1
        """The last step for which an observation was believed; and the last for which the site had one."""

    @property
    def profile(self) -> Singles:
        """Its usual day."""
        return self.climate[:-2]

    def state(self) -> State:
        return super().state() | {"trusts": {source: trust.state() for source, trust in self.trusts.items()}}

    def restore(self, state: State) -> None:
        super().restore(state)
        for source, trust in state["trusts"].items():
            self.trusts.setdefault(source, Trust()).restore(trust)


class Outlook(Stateful):
    """Keeps the window's weather and inputs filled, past and future.

    A step has the reading's own value if its sensor is believed, else the site's observation, else what was expected.
    """

    def __init__(self, series: Series, sources: Sources, events: Events, sensitivity: float) -> None:
        self._series, self._window, self._clock = series, series.window, series.clock
        self._sources, self._events, self._sensitivity = sources, events, sensitivity
        self._drivers: dict[str, Driver] = {}
        self.surprised_at = -1
        """The last step whose weather was far from what had been expected of it."""

    def advance(self, step: int, weather: Weather) -> None:
        """The window has moved on by one interval, at which `weather` was observed."""
        sources = self._sources
        if not (weather or self._drivers or sources.own or sources.site.points):
            return
        own = sources.possible(weather)
        if len(own) < len(weather) and any(name in sources.variables for name in weather.keys() - own.keys()):
            self._events.add("impossible_weather")
        if sources.site.impossible:
            self._events.add("impossible_weather")
        self._begin_new(step, own)
        for name, driver in self._drivers.items():
            believed = name in own and self._observe_own(name, driver, step, own[name])
            if not believed and name in sources.site.points:
                self._observe_site(name, driver, step)
        self._expect(step, moved=True)

    def refresh(self, step: int) -> None:
        """A new forecast has come."""
        self._begin_new(step, {})
        self._expect(step, moved=False)
        self._window.revision += 1

    def fill(self, position: int, observed: Collection[str]) -> None:
        """These variables were observed at an earlier position, where the window had only an estimate."""
        window = self._window
        for name in observed:
            profile, slot = self._drivers[name].profile, position % window.per_day
            value = window.weather[name].item(position) * window.resolution(name)
            profile[slot] += (value - profile[slot]) / min(1 + window.age // window.per_day, PROFILE_DAYS)

    def review_inputs(self, step: int) -> None:
        """Once a day. An input that is only observed teaches the models an effect which they then have to guess."""
        stamp = self._clock.stamp(step)
        for name, driver in self._drivers.items() if self._window.age > 2 * self._window.per_day else ():
            if driver.variable.stepwise and not len(self._sources.forecast_of(name, stamp)[1].stamps):
                self._events.add("input_not_ahead")

    def state(self) -> State:
        return {"drivers": {name: driver.state() for name, driver in self._drivers.items()}}

    def restore(self, state: State) -> None:
        """Variables that the meter no longer uses are dropped."""
        expect(state["drivers"].keys() <= self._window.weather.keys(), "weather")
        self._drivers = {}
        for name, each in state["drivers"].items():
            if name in self._sources.variables:
                self._add_driver(name, 0.0).restore(each)
            else:
                self._window.drop_variable(name)

    def _add_driver(self, name: str, value: float) -> Driver:
        variable = self._sources.variables[name]
        driver = self._drivers[name] = Driver(variable, self._window.per_day, self._sensitivity, value)
        return driver

    def _begin_new(self, step: int, own: Weather) -> None:
        """Start to keep each variable that is observed, or is forecast for the coming day."""
        sources, stamp = self._sources, self._clock.stamp(step)
        for name in (*own, *sources.own, *sources.site.points):
            if name not in self._drivers and name in sources.variables:
                stamps, values = sources.forecast_of(name, stamp)[1]
                if name in own or stamps[0] <= stamp + DAY:
                    value = own[name] if name in own else float(np.interp(stamp, stamps, values))
                    self._window.add_variable(name, value)
                    driver = self._add_driver(name, value)
                    if name in sources.site.points and name not in own:
                        self._take_past(name, driver, step)

    def _take_past(self, name: str, driver: Driver, origin: int) -> None:
        """Take at once what the site had observed until a day ago. One value at a time would stall a large fleet."""
        window, clock, site = self._window, self._clock, self._sources.site
        stamps, values = site.points[name]
        last = min(origin - window.per_day, (site.observed_until[name] - clock.phase) // clock.interval)
        first = max(origin + 1 - window.age, -((clock.phase - stamps.item(0)) // clock.interval))
        if last - first < window.per_day or driver.variable.stepwise:
            return
        steps = np.arange(first, last + 1)
        past = np.interp(clock.stamp(0) + steps * clock.interval, stamps, values)
        positions = steps + window.now - origin
        window.weather[name][positions] = np.rint(past / window.resolution(name))
        recent = slice(-int(PROFILE_DAYS) * window.per_day, None)
        slots = positions[recent] % window.per_day
        driver.profile[:] = np.bincount(slots, past[recent]) / np.bincount(slots)
        driver.climate[-1], driver.observed = len(slots), last

    def _observe_own(self, name: str, driver: Driver, step: int, value: float) -> bool:
        """Take the reading's own value, unless its sensor is not believed."""
        window, sensor = self._window, driver.own_sensor
        was, expected = sensor.condition, window.weather[name].item(window.now) * window.resolution(name)
        if sensor.believes(step, value, expected, driver.profile):
            self._observe(name, driver, step, value)
            return True
        self._events.add("wrong_weather")
        if sensor.condition is Condition.STUCK and was is Condition.SOUND:
            self._withdraw(name, driver, range(step + 1 - sensor.repeats, step + 1))
        return False

    def _observe(self, name: str, driver: Driver, step: int, value: float) -> None:
        """Put an observation into the window."""
        window = self._window
        if driver.variable.stepwise:
            window.make_room(name, abs(value))
        unit = window.resolution(name)
        if step == self._series.step:
            row = window.weather[name]
            expected, row[window.now] = row.item(window.now) * unit, round(value / unit)
            if abs(value - expected) > _SURPRISE * driver.variable.spread:
                self.surprised_at = step
        else:
            self._series.revise_weather(step, self._series.changed_weather(step, {name: value}))
        driver.observed = step
        if driver.trusts and (stamp := self._clock.stamp(step)) % HOUR < self._clock.interval:
            for trust in driver.trusts.values():
                trust.verify(stamp // HOUR, round(value / unit) * unit, unit, driver.variable.spread)

    def _withdraw(self, name: str, driver: Driver, steps: range) -> None:
        """Replace the stuck values that were believed with the usual day."""
        driver.climate[-2] = 0.0
        for trust in driver.trusts.values():
            trust.record.miss[0] = 0.0
        for step in filter(self._series.holds, steps):
            usual = driver.profile.item(self._clock.index(step) % len(driver.profile))
            self._series.revise_weather(step, self._series.changed_weather(step, {name: usual}))

    def _observe_site(self, name: str, driver: Driver, origin: int) -> None:
        """Take the site's observations of the steps since the last that had one, and expect the origin by them."""
        site, clock, series, window = self._sources.site, self._clock, self._series, self._window
        points, verdict = site.points[name], site.verdicts.get(name) if self._sensitivity else None
        first = max(driver.observed + 1, driver.site_seen + 1, (points.stamps.item(0) - clock.phase) // clock.interval)
        last = (site.observed_until[name] - clock.phase) // clock.interval

        def observe(step: int) -> None:
            value = _value_at(clock.stamp(step), points, clock.interval, driver.variable)
            if math.isnan(value) or not series.holds(step):
                return
            seen, driver.site_seen = driver.site_seen, step
            if (since := verdict.doubted_since(clock.stamp(step)) if verdict else None) is None:
                self._observe(name, driver, step, value)
                return
            self._events.add("wrong_weather")
            if driver.observed == seen and clock.stamp(seen) > since:  # It had been stuck for a while.
                self._withdraw(name, driver, range((since - clock.phase) // clock.interval + 1, step + 1))

        for step in range(max(first, series.first_step, origin - len(window.load)), min(origin, last + 1)):
            observe(step)
        if window.age > 1:
            stamp = clock.stamp(origin - 1)
            expectation.expect(self._track(name, driver, stamp), Moment(window.now - 1, stamp, 2, 0, False, False), 1)
        if first <= origin <= last:
            observe(origin)

    def _track(self, name: str, driver: Driver, stamp: int) -> Track:
        source, points = self._sources.forecast_of(name, stamp)
        if source == "site" and self._sensitivity:
            points = self._sources.site.believed.get(name, points)
        record = NO_RECORD
        if len(points.stamps) and driver.variable.stepwise:
            self._window.make_room(name, _largest(points, stamp))
        elif len(points.stamps) and math.isfinite(driver.variable.spread):
            record = (driver.trusts.get(source) or driver.trusts.setdefault(source, Trust())).record
        row, unit = self._window.weather[name], self._window.resolution(name)
        return tuple.__new__(Track, (row, unit, driver.variable, driver.climate, points, record))

    def _expect(self, step: int, moved: bool) -> None:
        window, stamp, (change, jump) = self._window, self._clock.stamp(step), self._clock.next_change(step)
        window.foreseen = 0
        for name, driver in self._drivers.items():
            moment = tuple.__new__(Moment, (window.now, stamp, change, jump, moved, driver.observed == step))
            reach = expectation.expect(self._track(name, driver, stamp), moment, window.horizon)
            if reach == WILD:
                self._events.add("wild_forecast")
            elif reach > window.foreseen and (name in _FORESEEN_BY or driver.variable.stepwise):
                window.foreseen = reach


@entry
def _value_at(stamp: int, points: Points, interval: int, variable: Variable) -> float:
    return value_at(stamp, first_from(points, stamp), points, interval, variable.period, variable.stepwise)


def _largest(points: Points, stamp: int) -> float:
    """The size of the largest value in the week from `stamp`."""
    start, stop = np.searchsorted(points.stamps, [stamp - DAY, stamp + 8 * DAY])
    return float(np.abs(points.values[start:stop]).max(initial=0.0))

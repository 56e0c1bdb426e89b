"""The lives that the network is trained on: stretches of real load, some with synthetic habits, sun and wind."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

from stream_stlf.core.arrays import Doubles, Integers
from stream_stlf.core.calendar import LocalCalendar, local_calendar
from stream_stlf.core.history import History
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.settings.values import DAY, HOUR

LIFE_HOURS, SHORTEST_HOURS = 110 * 24, 14 * 24
_VARIABLES = ("temperature", "irradiance", "wind_speed")
_MOST_MISSING = 0.1
_ROUGH = 0.12
"""A load whose steps from hour to hour are this share of its mean is a home's or a building's, and may get habits."""


class Life(NamedTuple):
    """Hourly loads, NaN where missing, and weather, from the hour `first` since 1970 on the local clock."""

    first: int
    load: Doubles
    weather: dict[str, Doubles]
    calendar: LocalCalendar

    @property
    def hours(self) -> Integers:
        return self.first + np.arange(len(self.load))

    def part(self, start: int, count: int) -> "Life":
        rows = slice(start, start + count)
        weather = {name: values[rows] for name, values in self.weather.items()}
        known = {name: values for name, values in weather.items() if np.isnan(values).mean() < _MOST_MISSING}
        return Life(self.first + start, self.load[rows], known, self.calendar)


def hourly(history: History, settings: MeterSettings) -> Life:
    """The whole history, as the mean of each local hour."""
    calendar, read = local_calendar(settings.timezone, settings.holidays), np.isfinite(history.load)
    days, of_stamp = np.unique(history.stamps[read] // DAY, return_inverse=True)
    offsets = np.array([calendar.offset(day * DAY + 12 * HOUR) for day in days.tolist()], np.int64)
    hours = (history.stamps[read] + offsets[of_stamp]) // HOUR
    first = int(hours.min()) if len(hours) else 0

    def means(values: Doubles) -> Doubles:
        known = np.isfinite(values)
        with np.errstate(invalid="ignore"):
            return np.bincount(hours - first, np.where(known, values, 0.0)) / np.bincount(hours - first, known)

    weather = {name: means(values[read]) for name, values in history.weather.items() if name in _VARIABLES}
    return Life(first, means(history.load[read]), weather, calendar)


def stretch(whole: Life, rng: Generator) -> Life | None:
    """A life that begins at a random hour. None if too much of it is missing, or it begins flat."""
    life = whole.part(int(rng.integers(max(len(whole.load) - LIFE_HOURS, 0) + 1)), LIFE_HOURS)
    is_sound = np.isnan(life.load).mean() < _MOST_MISSING and np.std(life.load[:48]) > 0
    return life if is_sound and len(life.load) >= SHORTEST_HOURS else None


def varied(life: Life, fleet: Sequence[Life], rng: Generator) -> Life:
    """The life as it might have been: summed with others, with a habit, with generation, or with less weather."""
    load, weather = life.load, {name: values for name, values in life.weather.items() if rng.random() < 0.85}
    if rng.random() < 0.4:
        weather.pop("irradiance", None)
    is_rough = np.nanmean(np.abs(np.diff(load))) > _ROUGH * np.nanmean(np.abs(load)) * rng.uniform(0.2, 1)
    if is_rough and rng.random() < 0.15:
        load = load + _others(life, fleet, rng)
    elif is_rough and rng.random() < 0.42:
        habit = _HABITS[rng.choice(len(_HABITS), p=[0.46, 0.26, 0.2, 0.08])]
        load = habit(load, life.hours, np.nanstd(load) * rng.lognormal(1.3, 0.8), rng)
    if weather.keys() <= {"temperature"} and rng.random() < 0.22:
        size, kind = np.nanstd(load) * rng.lognormal(1.3, 1.0), rng.random()
        if kind < 0.75 and (sun := _sun(life, fleet, rng)) is not None:
            clouds = np.exp(rng.uniform(0.1, 0.35) * _red_noise(len(load), 2, rng))
            load = load - size * rng.lognormal(0, 0.5) * np.minimum(sun * clouds, rng.uniform(550, 1100)) / 700
            weather |= {"irradiance": np.roll(sun, rng.integers(-1, 2))} if rng.random() < 0.88 else {}
        if kind > 0.25:
            wind = np.abs(7.5 + 3.4 * _red_noise(len(load), 14, rng))
            at_hub = np.abs(wind * rng.uniform(0.8, 1.2) + rng.uniform(0.6, 1.8) * _red_noise(len(load), 2, rng))
            load = load - size * (rng.random() < 0.8) / (1 + np.exp((8.5 - at_hub) / 1.4))
            weather |= {"wind_speed": wind} if rng.random() < 0.92 else {}
    return life._replace(load=load, weather=weather)


def _timer(load: Doubles, hours: Integers, size: float, rng: Generator) -> Doubles:
    """A heater that is switched on each day. Every few weeks it may move: to any hour, or by one as clocks change."""
    moves = np.where(rng.random(12) < 0.75, rng.choice([-1, 1], 12), rng.integers(24, size=12))
    spell = (np.arange(len(load)) + rng.integers(300)) // (24 * rng.integers(14, 45))
    day, into = np.divmod(hours - (rng.integers(24) + moves.cumsum()[spell]) % 24, 24)
    day, days = day - day.min(), int(np.ptp(day)) + 1
    lengths = rng.uniform(1, 9) * rng.lognormal(0, rng.uniform(0, 0.25), days)
    power = np.exp(rng.uniform(0, 0.1) * rng.normal(size=days).cumsum())[day] * (1 + rng.uniform(0, 0.5) * (into == 0))
    in_use = _spells(len(load), 30, 15, rng) | (rng.random() < 0.6)
    return np.asarray(load + size * power * np.clip(lengths[day] - into, 0, 1) * in_use)


def _car(load: Doubles, hours: Integers, size: float, rng: Generator) -> Doubles:
    """It charges on some nights."""
    day, into = np.divmod(hours - hours[0] + rng.integers(24), 24)
    lengths = rng.uniform(1, 6, day[-1] + 1) if rng.random() < 0.4 else rng.integers(2, 7)
    charging = lengths * (rng.random(day[-1] + 1) < rng.uniform(0.1, 0.7))
    return np.asarray(load + 2 * size * np.clip(charging[day] - into, 0, 1))


def _absence(load: Doubles, hours: Integers, size: float, rng: Generator) -> Doubles:
    """Spells at the base load, or at none."""
    base = np.nanquantile(load, 0.08) * (rng.random() < 0.75) * rng.lognormal(0, rng.uniform(0, 0.3), len(load))
    away = _spells(len(load), np.exp(rng.uniform(1, 3)), 30, rng) & (hours > hours[0] + 30)
    return np.where(away, base, load)


def _new_level(load: Doubles, hours: Integers, size: float, rng: Generator) -> Doubles:
    return np.where(hours < hours[0] + rng.integers(100, 2000), load, load * rng.lognormal(0, 1))


_HABITS: tuple[Callable[[Doubles, Integers, float, Generator], Doubles], ...] = (_timer, _car, _absence, _new_level)


def _spells(count: int, days_on: float, days_off: float, rng: Generator) -> Integers:
    """For each hour, whether it is in one of the spells that are on."""
    is_on = (np.arange(200) + rng.integers(2)) % 2 == 0
    return np.resize(
        np.repeat(is_on, 1 + (24 * rng.exponential(np.where(is_on, days_on, days_off))).astype(int)), count
    )


def _red_noise(count: int, half_life: float, rng: Generator) -> Doubles:
    kept = 0.5 ** (1 / half_life)
    return np.asarray(lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=count + 200))[200:])


def _others(life: Life, fleet: Sequence[Life], rng: Generator) -> Doubles:
    """The sum of up to 31 meters of the same place and time."""
    total, count = np.zeros(len(life.load)), len(life.load)
    alike = [each for each in fleet if each.calendar is life.calendar and 0 <= life.first - each.first < len(each.load)]
    for k in rng.permutation(len(alike))[: int(2 ** rng.uniform(0, 5))]:
        load = alike[k].part(life.first - alike[k].first, count).load
        if len(load) == count and np.isnan(load).mean() < 0.01:
            total += np.where(np.isnan(load), np.nanmean(load), load)
    return total


def _sun(life: Life, fleet: Sequence[Life], rng: Generator) -> Doubles | None:
    """Any meter's irradiance, from a random day."""
    count = len(life.load)
    if not (sunny := [each for each in fleet if "irradiance" in each.weather and len(each.load) > count + 48]):
        return None
    source = sunny[rng.integers(len(sunny))]
    start = 24 * int(rng.integers((len(source.load) - count) // 24 - 1)) + (life.first - source.first) % 24
    sun = source.part(start, count).weather.get("irradiance")
    return None if sun is None else np.nan_to_num(sun)

"""Noticing that the weather is stamped on another clock than the load."""

from collections.abc import Iterator

import numpy as np

from stream_stlf.core.arrays import Doubles
from stream_stlf.models.window import Window

_LEAST_DAYS, _MOST_HOURS, _CHANGE_HOURS = 21, 12, 3
_LEAST_FIT, _CLEARLY = 0.06, 1.4
"""The share of the load's unusual changes that the shifted weather must explain, and how many times that unshifted."""
_NATURAL_HOURS = {"irradiance": (0, 0), "wind_speed": (-1, 1), "temperature": (-1, 4)}
"""How much later than each a load may really move. Buildings follow the air slowly, and fronts reach a mast late."""


def clock_warnings(window: Window) -> Iterator[str]:
    """Only departures from the usual day count, since every load and all weather have a daily cycle."""
    per_hour = window.per_day // 24
    if window.age < _LEAST_DAYS * window.per_day:
        return
    load, sound = _unusual_changes(window.loads(), window.per_day), window.observed()[_CHANGE_HOURS * per_hour :]
    fits: dict[tuple[str, int], float] = {}
    for name in _NATURAL_HOURS.keys() & window.weather:
        values = window.variable(name)
        causes = [np.minimum(values, 16), np.maximum(values, 16)] if name == "temperature" else [values]
        weather = np.column_stack([_unusual_changes(each, window.per_day) for each in causes])
        for hours in range(-_MOST_HOURS, _MOST_HOURS + 1):
            fits[name, hours] = _fit(load[sound], np.roll(weather, hours * per_hour, axis=0)[sound])
    if fits:  # Only the variable that fits best counts. Another may merely follow it, as warmth follows the sun.
        name, best = max(sorted(fits), key=fits.__getitem__)
        soonest, latest = _NATURAL_HOURS[name]
        if not soonest <= best <= latest and fits[name, best] > max(_LEAST_FIT, _CLEARLY * fits[name, 0]):
            yield (
                f"the {name.replace('_', ' ')} would fit the load clearly better if it were stamped {abs(best)} h "
                f"{'later' if best > 0 else 'earlier'}; check that the weather and the load are on the same clock"
            )


def _unusual_changes(values: Doubles, per_day: int) -> Doubles:
    """The change over some hours, less the usual one at that time of day."""
    lag = _CHANGE_HOURS * per_day // 24
    changes = values[lag:] - values[:-lag]
    places = np.arange(len(changes)) // (28 * per_day) * per_day + np.arange(len(changes)) % per_day
    return np.asarray(changes - (np.bincount(places, changes) / np.bincount(places))[places])


def _fit(load: Doubles, weather: Doubles) -> float:
    """R²."""
    fitted = weather @ np.linalg.lstsq(weather, load)[0]
    return float(fitted @ fitted / (load @ load or 1.0))

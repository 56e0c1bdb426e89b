"""The series that the structural models make of a meter's weather variables."""

import numpy as np

from stream_stlf.core.arrays import Integers, Shorts, Singles
from stream_stlf.models.window import Window
from stream_stlf.numeric.kernels import kernel

_PLAIN, _HEATING, _COOLING, _SINE, _COSINE = range(5)
_HEATING_BELOW, _COOLING_ABOVE = 15.0, 19.0

CHANNELS = (
    ("temperature", _PLAIN),
    ("temperature", _HEATING),
    ("temperature", _COOLING),
    ("humidity", _PLAIN),
    ("wind_speed", _PLAIN),
    ("wind_direction", _SINE),
    ("wind_direction", _COSINE),
    ("irradiance", _PLAIN),
)
"""Snapshots name a channel by its position here, so new ones go at the end."""


def channels_of(window: Window, degrees: bool) -> Integers:
    """The channels that the meter has. With `degrees`, heating and cooling degrees take the temperature's place."""
    left_out = (0,) if degrees else (1, 2)
    return np.array(
        [code for code, (name, _) in enumerate(CHANNELS) if name in window.weather and code not in left_out], np.int64
    )


def channel_values(window: Window, channels: Integers, start: int, stop: int) -> Singles:
    """A row for each channel, from position `start` up to `stop`. The oldest value stands for the time before it."""
    values = np.zeros((len(channels), stop - start), np.float32)
    for row, code in enumerate(channels.tolist()):
        name, form = CHANNELS[code]
        if name in window.weather:
            _convert(window.weather[name], window.first, start, window.resolution(name), form, values[row])
    return values


@kernel
def _convert(stored: Shorts, first: int, start: int, unit: float, form: int, out: Singles) -> None:
    for t in range(len(out)):
        value = unit * stored[max(start + t, first)]
        if form == _HEATING:
            value = max(_HEATING_BELOW - value, 0.0)
        elif form == _COOLING:
            value = max(value - _COOLING_ABOVE, 0.0)
        elif form == _SINE:
            value = np.sin(value * np.pi / 180.0)
        elif form == _COSINE:
            value = np.cos(value * np.pi / 180.0)
        out[t] = value

"""Last week's load."""

from stream_stlf.core.arrays import Singles
from stream_stlf.models.base import Model
from stream_stlf.models.window import Window
from stream_stlf.numeric.kernels import copy_into, entry


class Naive(Model):
    """The load at the same local time a week earlier. A younger meter repeats its last day, or its last reading.

    >>> import numpy as np
    >>> from stream_stlf.settings.meter import MeterSettings
    >>> window, week = Window.of(np.arange(200.0), per_day=24), np.empty(168, np.float32)
    >>> Naive(24, MeterSettings()).forecast(window, week), week[:2].tolist()
    (True, [32.0, 33.0])
    """

    def learn(self, window: Window) -> None:
        """The window is all the memory that this model has."""

    def forecast(self, window: Window, out: Singles) -> bool:
        repeat_last_season(window.load, window.first, window.now, self.per_day, out)
        return True


@entry
def repeat_last_season(load: Singles, first: int, now: int, per_day: int, out: Singles) -> None:
    age = now + 1 - first
    season = 7 * per_day if age >= 7 * per_day else per_day if age >= per_day else 1
    for start in range(0, len(out), season):
        copy_into(out[start : start + season], load[now + 1 - season :])

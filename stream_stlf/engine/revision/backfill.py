"""History that is sent after a meter has gone live."""

from stream_stlf.core.messages import Weather
from stream_stlf.core.state import State, Stateful, stored
from stream_stlf.engine.revision.replay import Loads
from stream_stlf.engine.series import Series

_MAX_DAYS = 3 * 366
_BRIDGED_DAYS = 7
"""Readings before a longer silence are left out, unless they outweigh it. A wrong stamp is no history."""
_GROWTH = 8
"""To bound the cost, history waits until it is a day long, and as long as the meter's age over this number."""


class Backfill(Stateful):
    """Collects readings from before a meter's first step, until it is worth starting again from them."""

    _fixed = stored(arriving="_arriving")
    _varying = stored(readings="readings")

    def __init__(self) -> None:
        self.readings: Loads = {}
        self._arriving = False

    @staticmethod
    def takes(series: Series, step: int) -> bool:
        """A meter can start again only while its window still holds all that it has read."""
        first = series.first_step
        return first - _MAX_DAYS * series.clock.per_day <= step < first and series.holds(first)

    def add(self, step: int, load: float, weather: Weather) -> bool:
        """False if it was known."""
        if self.readings.get(step) == (load, weather):
            return False
        self.readings[step], self._arriving = (load, weather), True
        return True

    def has_paused(self, series: Series) -> bool:
        """Whether no history has come since the last live reading. Asked at each."""
        paused, self._arriving = not self._arriving, False
        if not series.holds(series.first_step):
            self.readings = {}
        return paused

    def take(self, series: Series) -> Loads:
        """The readings to start again from; or none if they are too few so far."""
        day, steps, start = series.clock.per_day, [*sorted(self.readings), series.first_step], 0
        for k in range(1, len(steps)):
            if steps[k] - steps[k - 1] > min(max(_BRIDGED_DAYS * day, k - start), len(series.window.load) // 2):
                start = k
        if len(steps) - 1 - start < max(day, series.window.age // _GROWTH):
            return {}
        return {step: self.readings.pop(step) for step in steps[start:-1]}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.readings = {int(step): (float(load), dict(weather)) for step, (load, weather) in self.readings.items()}

"""The verdict on a site's observations, which is reached once for all its meters."""

from typing import NamedTuple

import numpy as np

from stream_stlf.core.arrays import Singles
from stream_stlf.core.messages import Variable
from stream_stlf.core.state import State
from stream_stlf.engine.cleaning.weather import Condition, Sensor
from stream_stlf.engine.weather.expectation import PROFILE_DAYS
from stream_stlf.engine.weather.points import MAX_SPACING, Points
from stream_stlf.settings.meter import INTERVALS
from stream_stlf.settings.values import DAY


class Verdict(NamedTuple):
    """On one variable, which a `Sensor` judges every `interval` against its usual day and its `departure` from that.

    Values between the two stamps of one of the `doubts` are not believed.
    """

    interval: int
    sensor: State
    profile: Singles
    departure: float
    doubts: list[list[int]]

    def doubted_since(self, stamp: int) -> int | None:
        return next((since for since, until in reversed(self.doubts) if since < stamp < until), None)


def judged(observed: Points, variable: Variable, before: Verdict | None) -> Verdict:
    """The verdict on all that was `observed`, going on from the one `before`."""
    stamps, values = observed
    spacing = np.median(np.diff(stamps)) if len(stamps) > 1 else DAY
    interval = next((each for each in INTERVALS if each >= spacing), INTERVALS[-1])
    per_day = DAY // interval
    sensor, profile = Sensor(variable, per_day, 1.0), np.full(per_day, values[0], np.float32)
    departure, doubts = 0.0, list[list[int]]()
    if before and before.interval == interval:
        sensor.restore(before.sensor)
        profile, departure = before.profile.copy(), before.departure
        doubts = [doubt for doubt in before.doubts if doubt[1] > stamps[0]]
    steps = np.arange(max(sensor.judged + 1, -(-stamps[0] // interval)), stamps[-1] // interval + 1)
    earlier, later = np.searchsorted(stamps, steps * interval, "right") - 1, np.searchsorted(stamps, steps * interval)
    steps = steps[stamps[later] - stamps[earlier] <= MAX_SPACING]
    for step, value in zip(steps.tolist(), np.interp(steps * interval, stamps, values).tolist(), strict=True):
        usual = profile.item(step % per_day)
        if sensor.believes(step, value, usual + departure, profile):
            departure = value - usual
            profile[step % per_day] += departure / min(-(-sensor.believed // per_day), PROFILE_DAYS)
            continue
        departure *= 1.0 - 1.0 / per_day
        since = (step - (sensor.repeats if sensor.condition is Condition.STUCK else 1)) * interval
        while doubts and doubts[-1][1] > since:
            since = min(since, doubts.pop()[0])
        doubts.append([since, (step + 1) * interval])
    return Verdict(interval, sensor.state(), profile, departure, doubts)

"""Changes of level: a day of flagged readings that keep the meter's shape."""

from collections.abc import Callable
from enum import StrEnum

import numpy as np

from stream_stlf.core.arrays import Doubles, Integers, Singles
from stream_stlf.core.state import Stateful, stored
from stream_stlf.engine.cleaning.detector import Evidence

_MISFIT = 0.5
"""A gain or an offset must leave less than this share of the run's error."""
_ONE_SIDED = 0.5
"""A gain suits only loads whose mean is at least this share of their mean size."""
_GAIN_PREFERRED, _MAX_GAIN = 1.2, 1e6
"""Loads more often scale than shift, so a gain wins even with so many times the offset's error."""
_UNDONE_AFTER_DAYS, _PROVISIONAL_DAYS, _WAY_BACK = 2, 9, 0.65
"""Between these ages, a change is undone if the load has gone this share of the way back."""
_MODEST_GAIN, _MODEST_WIDTHS = 4.0, 3.0
"""A change is modest if it is within this factor, or for a load that changes sign, so many widths of the range."""

DayAhead = Callable[[Integers], Singles]
"""The blend as it was issued a day before each of some steps of the last week."""


class Standing(StrEnum):
    """A new level is PROVISIONAL for nine days, in which it can be undone, and then SETTLED."""

    SETTLED = "settled"
    PROVISIONAL = "provisional"


class LevelChange(Stateful):
    """Absorbs a lasting change into the `Series`. Sensitivity scales the misfit that is allowed; at 0 there is none."""

    _fixed = stored(standing="standing")

    def __init__(self, evidence: Evidence, sensitivity: float) -> None:
        self._series, self._run, self._misfit = evidence.series, evidence.run, _MISFIT * sensitivity
        self.standing = Standing.SETTLED

    def review_run(self) -> tuple[bool, float | None]:
        """After a day of flagged readings: whether they are now accepted, and the gain if they are a new level.

        Without the meter's shape, a modest run is accepted as it is. Any other stays flagged: see `Disagreement`.
        """
        series = self._series
        if not (steps := [step for step in series.newest_aside(self._run.length) if step > series.level.since]):
            return False, None
        read = np.array([series.value(step) for step in steps], np.float64)
        positions = [series.position(step) for step in steps]
        bridged = series.window.load[positions].astype(np.float64)
        gain, offset = _gain_or_offset(read, bridged, must_scale=self._run.held)
        misfit = np.abs(read - gain * bridged - offset).mean()
        size, change = np.abs(read).mean() / max(np.abs(bridged).mean(), 1e-30), np.abs(read - bridged).mean()
        is_modest = size > 1 / _MODEST_GAIN and (
            size < _MODEST_GAIN or change < _MODEST_WIDTHS * (series.high - series.low)
        )
        # A meter that now reports in a much larger unit looks stuck, but still has its shape.
        if (self._run.held or not is_modest) and not misfit < self._misfit * np.abs(read - read.mean()).mean():
            return False, None
        if not misfit < self._misfit * change:
            self._accept(steps[0])
            return True, None
        series.change_level(steps[0], gain, offset)
        self._accept(steps[0])
        self.standing = Standing.PROVISIONAL
        return True, gain

    def review_day(self, day_ahead: DayAhead, changed_at: int) -> float | None:
        """Undo the change made at that step if the load has crept back, as after a festival. Returns the gain if so.

        Weather can take it there too, so the day-ahead forecasts must have been surprised by as much.
        """
        series, window, day = self._series, self._series.window, self._series.clock.per_day
        lasted = series.step - series.level.since
        if lasted > _PROVISIONAL_DAYS * day or len(series.levels) < 2:
            self.standing = Standing.SETTLED
        back = 7 * day * (lasted // (7 * day) + 1)
        too_soon = lasted < _UNDONE_AFTER_DAYS * day or window.age < back + day
        if self.standing is Standing.SETTLED or self._run.length or too_soon:
            return None
        old, new = series.levels[-2:]
        gain, offset = new.gain / old.gain, old.value(new.offset)
        recent, usual = (float(window.load[end - day : end].mean()) for end in (window.now + 1, window.now + 1 - back))
        way_back = (usual - offset) / gain - usual
        steps = np.arange(max(changed_at + day, series.step + 1 - 7 * day), series.step + 1)
        issued = (day_ahead(steps) - new.offset) / new.gain
        surprise = float(np.nansum(window.load[window.now - series.step + steps] - issued)) / day
        if not min((recent - usual) * way_back, surprise * way_back) > _WAY_BACK * way_back**2:
            return None
        series.change_level(series.step + 1 - day, 1.0 / gain, -offset / gain)
        self._accept(series.step + 1 - day)
        self.standing = Standing.SETTLED
        return 1.0 / gain

    def _accept(self, since: int) -> None:
        """Put the flagged readings from `since` on into the window."""
        for step, position in self._series.places(since):
            if self._series.window.flags[position] and (value := self._series.value(step)) is not None:
                self._series.revise(step, float(value))


def _gain_or_offset(read: Doubles, bridged: Doubles, must_scale: bool) -> tuple[float, float]:
    """Whichever better turns `bridged` into `read`."""
    one_sided = abs(bridged.sum()) > _ONE_SIDED * np.abs(bridged).sum()
    gain, offset = float(read.sum() / bridged.sum()) if one_sided else 0.0, float((read - bridged).mean())
    scales = np.abs(read - gain * bridged).mean() <= _GAIN_PREFERRED * np.abs(read - bridged - offset).mean()
    return (gain, 0.0) if (scales or must_scale) and 1 / _MAX_GAIN < gain < _MAX_GAIN else (1.0, offset)

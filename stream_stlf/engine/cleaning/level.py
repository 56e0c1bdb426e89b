"""Changes of level: a day of flagged readings that keep the meter's shape, or readings of quite another size."""

import math
from collections.abc import Callable
from enum import StrEnum

import numpy as np

from stream_stlf.core.arrays import Doubles, Integers, Singles
from stream_stlf.core.state import Stateful, stored
from stream_stlf.engine.cleaning.detector import Evidence
from stream_stlf.models.window import Flag

_MISFIT = 0.5
"""A gain or an offset must leave less than this share of the run's error."""
_ONE_SIDED = 0.5
"""A gain suits only loads whose mean is at least this share of their mean size."""
_GAIN_PREFERRED, _MAX_GAIN = 1.2, 1e6
"""Loads more often scale than shift, so a gain wins even with so many times the offset's error."""
_UNDONE_AFTER_DAYS, _PROVISIONAL_DAYS, _WAY_BACK = 2, 9, 0.65
"""Between these ages, a change is undone if the load has gone this share of the way back."""
_OTHER_UNIT, _UNIT_STEP, _UNIT_TOLERANCE = 30.0, 1000.0, 4.0
"""Half a day that is so many times a usual day, or as small a part of one, is in another unit, such as kW for W, if the
gain is a power of the step to within the tolerance."""
_ALIVE = 0.02
"""Those readings must span this share of their size, or the meter may only be stuck."""
_USUAL_DAYS, _SEARCHED_DAYS = 14, 2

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
        self._norms, self.standing = evidence.norms, Standing.SETTLED

    def review_run(self) -> tuple[bool, float | None]:
        """After a day of flagged readings: whether they are now accepted, and the gain if they are a new level.

        A run without the meter's shape is accepted as it is, unless the meter is stuck.
        """
        series = self._series
        if gain := self.review_size():
            return True, gain
        if not (steps := [step for step in series.newest_aside(self._run.length) if step > series.level.since]):
            return False, None
        read = np.array([series.value(step) for step in steps], np.float64)
        positions = [series.position(step) for step in steps]
        if (series.window.flags[positions] == Flag.DROPOUT).all() and not self._norms.young:
            return False, None  # Zero is no level. `Stuck` says whether it lasts.
        bridged = series.window.load[positions].astype(np.float64)
        gain, offset = _gain_or_offset(read, bridged, must_scale=self._run.held)
        misfit = np.abs(read - gain * bridged - offset).mean()
        # A meter that now reports in a much larger unit looks stuck, but still has its shape.
        if self._run.held and not misfit < self._misfit * np.abs(read - read.mean()).mean():
            return False, None
        if not misfit < self._misfit * np.abs(read - bridged).mean():
            self._accept(steps[0])
            return True, None
        series.change_level(steps[0], gain, offset)
        self._accept(steps[0])
        self.standing = Standing.PROVISIONAL
        return True, gain

    def review_size(self) -> float | None:
        """For meters too rough to show a shape, such as homes. Returns the gain if the readings are in a new unit."""
        series, window, day = self._series, self._series.window, self._series.clock.per_day
        days = min(window.age // day - _SEARCHED_DAYS, _USUAL_DAYS)
        if days < 3 or not self._misfit or series.level.offset:
            return None
        end, newest = window.now + 1 - _SEARCHED_DAYS * day, slice(window.now + 1 - day // 2, window.now + 1)
        if series.high < _OTHER_UNIT * series.low and not window.flags[newest].any():
            return None
        usual = float(np.sort(np.abs(window.load[end - days * day : end]).reshape(days, day).mean(axis=1))[days // 2])
        size = float(np.abs(window.load[newest]).mean())
        if not usual or (usual / _OTHER_UNIT < size < usual * _OTHER_UNIT and not window.flags[newest].any()):
            return None
        steps = np.arange(max(series.step + 1 - _SEARCHED_DAYS * day, series.level.since + 1), series.step + 1)
        sizes = np.abs(np.array([series.value(step) for step in steps.tolist()], np.float64)) / usual
        recent = sizes[-day // 2 :][sizes[-day // 2 :] > 0.0]
        if len(recent) < day // 4 or (recent.max() > 1 / _OTHER_UNIT and np.median(recent) < _OTHER_UNIT):
            return None
        # The change is where the most readings after it are nearer to the new size than to the old.
        nearer = np.nan_to_num(
            np.sign(np.log(np.where(sizes, sizes, np.nan) ** 2 / recent.mean()) * np.log(recent.mean()))
        )
        start = int(np.argmax(np.cumsum(nearer[::-1])[::-1]))
        gain = float(np.nanmean(sizes[start:]))
        unit = _UNIT_STEP ** round(math.log(gain, _UNIT_STEP))
        is_unit = 1 / _UNIT_TOLERANCE < gain / unit < _UNIT_TOLERANCE and 1 / _MAX_GAIN <= unit <= _MAX_GAIN
        if unit == 1.0 or not is_unit or np.ptp(np.nanquantile(sizes[start:], (0.1, 0.9))) < _ALIVE * gain:
            return None
        series.change_level(int(steps[start]), unit, 0.0)
        self._accept(int(steps[start]))
        self.standing = Standing.SETTLED
        return float(unit)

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

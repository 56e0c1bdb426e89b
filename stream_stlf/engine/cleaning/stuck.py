"""Stuck meters: readings that stay flat through hours in which the meter moved on earlier days."""

from enum import StrEnum

import numpy as np

from stream_stlf.core.arrays import Singles
from stream_stlf.core.calendar import Day
from stream_stlf.core.state import State, Stateful, stored
from stream_stlf.engine.cleaning.detector import Case, Detector, Evidence
from stream_stlf.engine.cleaning.norms import HABIT
from stream_stlf.models.window import Flag

_BANDS = {"frozen": (0.002, 3), "still": (0.015, 8), "flat": (0.08, 16)}
"""A share of a day's range, and the hours after which readings within it are suspect: the more noise, the longer."""
_MOVED = 0.2
"""On the earlier days, the same hours must have spanned this share of a day's range,"""
_TIMES_FLATTER, _TIMES_FLATTER_IF_ROUGH = 8.0, 100.0
"""and so many times today's span. A rough meter has quiet spells too, so it must be flatter."""
_ROUGH = 0.06
"""The usual miss, as a share of a day's range, from which a meter is rough."""
_MIDDLE_MOVED = 0.1
"""A switch that merely came later today moved at one end only, so the middle half must span this share of that too."""
_SPELL_FADING = 0.98
_DEAD_AFTER_DAYS = 2
"""After so many days of flat readings that should have been otherwise, the meter is dead or its plant shut down."""


class Motion(StrEnum):
    """MOVING turns to STUCK when a stretch is too flat for too long, and back when a reading leaves the next band."""

    MOVING = "moving"
    STUCK = "stuck"


class Stretch(Stateful):
    """The readings in a row that lie within one band."""

    _fixed = stored(length="length", low="low", high="high")

    def __init__(self, band: float, suspect_after: float) -> None:
        self.band, self.suspect_after = band, suspect_after
        self.length, self.low, self.high = 0, 0.0, 0.0

    def add(self, value: float, swing: float) -> None:
        low = value if value < self.low else self.low
        high = value if value > self.high else self.high
        if self.length and high - low <= self.band * swing:
            self.length, self.low, self.high = self.length + 1, low, high
        else:
            self.length, self.low, self.high = 1, value, value


class Stuck(Detector):
    """It withdraws the whole stretch, unless the meter is often stuck. Sensitivity divides the hours."""

    flag = Flag.STUCK
    _fixed = stored(motion="motion", spells="_spells", frozen="_frozen", still="_still", flat="_flat", noisy="_noisy")

    def __init__(self, evidence: Evidence, sensitivity: float) -> None:
        super().__init__(evidence, sensitivity)
        self.motion, self._spells, self._begins = Motion.MOVING, 0.0, False
        self._noisy = True
        """Whether the stuck readings were not quite frozen."""
        hour = self.window.per_day // 24
        stretches = [Stretch(band, max(hours * hour / sensitivity, 1)) for band, hours in _BANDS.values()]
        self._stretches = self._frozen, self._still, self._flat = stretches
        self._longest = self.window.per_day * min(max(1.0 / sensitivity, 1.0), 7.0)
        """A stretch that was not suspect by this length is the meter's own way."""

    @property
    def dead(self) -> bool:
        """Whether the meter has been stuck for so long that its flat value is the best forecast."""
        return self.motion is Motion.STUCK and self._flat.length > _DEAD_AFTER_DAYS * self.window.per_day

    def suspects(self, case: Case) -> bool:
        for stretch in self._stretches:
            stretch.add(case.value, self.norms.swing)
        if self.motion is Motion.STUCK:
            if (self._flat if self._noisy else self._still).length > 1:
                return True
            self.motion = Motion.MOVING
            self.run.let_go()
            return False
        for stretch in self._stretches:
            if stretch.length > stretch.suspect_after and self._is_suspect(stretch):
                for wider in self._stretches[self._stretches.index(stretch) + 1 :]:
                    wider.restore(stretch.state())
                self.motion, self._begins, self._noisy = Motion.STUCK, True, stretch is not self._frozen
                self._spells += not case.flag  # A dropout is flat too, but makes no habit.
                self.run.hold(stretch.length - 1)
                return True
        return False

    def follow(self, case: Case) -> None:
        if self._begins:
            self._begins = False
            self._withdraw_stretch()

    def amend(self, forecast: Singles) -> None:
        if self.dead:
            forecast[:] = self.series.level.load(0.5 * (self._flat.low + self._flat.high))

    def close_day(self) -> None:
        self._spells *= _SPELL_FADING

    def accept_run(self) -> None:
        self.motion = Motion.MOVING
        for stretch in self._stretches:
            stretch.length = 0

    def restore(self, state: State) -> None:
        super().restore(state)
        self.run.held = self.motion is Motion.STUCK

    def _is_suspect(self, stretch: Stretch) -> bool:
        if self._spells > HABIT or self.norms.young:
            return False
        if stretch.length <= self._longest:
            return self._should_have_moved(stretch)
        return stretch is not self._flat and not stretch.length % self.window.per_day and self._has_stopped(stretch)

    def _has_stopped(self, stretch: Stretch) -> bool:
        """For a stretch that began in a usual rest, such as a weekend: whether its days differ from a week before."""
        window, day, swing = self.window, self.window.per_day, self.norms.swing
        back = max(7 * day if window.age > 7 * day + stretch.length else 0, stretch.length)
        if stretch.length > 7 * day or window.age <= back + stretch.length:
            return False
        end = window.now + 2 - back
        middles = window.index + 1 - np.arange(stretch.length - day // 2, 0, -day)
        ordinary = [not Day(window.calendar, index // day).holiday for index in middles.tolist()]
        earlier = window.load[end - stretch.length : end].reshape(-1, day)[ordinary]
        differed = np.quantile(np.abs(earlier - stretch.low), 0.75, axis=1) > _TIMES_FLATTER * stretch.band * swing
        return bool(differed.sum() >= _DEAD_AFTER_DAYS and np.ptp(earlier, axis=1).max() > _MOVED * swing)

    def _should_have_moved(self, stretch: Stretch) -> bool:
        norms, window, day = self.norms, self.window, self.window.per_day
        if norms.idles or norms.recurs():
            return False
        times = _TIMES_FLATTER if norms.usual_miss < _ROUGH * norms.swing else _TIMES_FLATTER_IF_ROUGH
        needed = max(_MOVED * norms.swing, times * (stretch.high - stretch.low))
        for back in (day, 7 * day if window.age > 8 * day else 2 * day):
            end = window.now + 2 - back
            earlier, quarter = sorted(window.load[end - stretch.length : end].tolist()), stretch.length // 4
            if earlier[-1] - earlier[0] <= needed or earlier[-1 - quarter] - earlier[quarter] <= _MIDDLE_MOVED * needed:
                return False
        return True

    def _withdraw_stretch(self) -> None:
        """Replace the stuck readings that were accepted with the shape of an earlier day."""
        series, window = self.series, self.window
        places = series.places(series.step + 1 - self.run.length)
        if all(window.flags[position] for _, position in places):
            return
        back, before = window.per_day * (7 if window.age > 9 * window.per_day else 1), places[0][1] - 1
        shift = float(window.load[before] - window.load[before - back])
        for step, position in places:
            self.withdraw(step, min(max(window.load.item(position - back) + shift, series.low), series.high))
        self.bridge.lay(series.last_season())  # The last forecast was issued from stuck readings.

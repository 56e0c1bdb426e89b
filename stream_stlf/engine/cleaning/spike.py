"""Spikes: readings that miss their forecast by far more than this meter ever does."""

import numpy as np

from stream_stlf.core.arrays import Singles
from stream_stlf.core.state import stored
from stream_stlf.engine.cleaning.detector import Case, Detector, Evidence
from stream_stlf.models.window import Flag

_OF_USUAL_MISS, _OF_LARGEST_MISS, _OF_SWING = 10.0, 1.5, 0.3
"""A spike's miss is over all three: so many times the usual miss, the largest recent one, and a day's range."""
_BLIND_DAYS = 0.5
"""The limit widens by a day's range over this time without a sound reading, as the forecast grows stale."""
_LEARNING_DAYS, _LEARNING_MARGIN = 15, 0.5
"""Until the models have seen two weekends a large miss may be theirs, so a spike must also lie this many ranges
outside the meter's range."""
_LASTING = 3
"""The readings in a row that make a run a lasting one."""
_LENIENCY_FOR_RUN = {1: 1.07, _LASTING: 1.25}
_LENIENCY_FADING, _MAX_LENIENCY = 0.98, 20.0
"""Each run of spikes widens the limit, by its length, and the limit narrows again over months."""
_MODEST_RANGES, _BELIEVED_HOURS = 3.0, 3
"""A run looks like a real event, such as a switched feeder, if it is within so many ranges, or has lasted so long."""
_PERSISTS_HOURS, _PERSISTS_LENGTHS = 5, 1.5
"""Such an event is expected to fade over these hours, or over so many times its length if that is longer."""
_FIRST_DAY_TIMES = 20.0
"""A spike in the first day is so many times the size that two thirds of its readings stay within."""


class Spike(Detector):
    """A spike starts a `Run`, and every reading is one for as long as a run lasts. Sensitivity divides the limit."""

    flag = Flag.SPIKE
    _fixed = stored(leniency="_leniency")

    def __init__(self, evidence: Evidence, sensitivity: float) -> None:
        super().__init__(evidence, sensitivity)
        self._leniency = 1.0

    def suspects(self, case: Case) -> bool:
        if self.run.length:
            return True
        norms, miss, day = self.norms, abs(case.miss), self.window.per_day
        if miss <= self._limit() + norms.swing * min(self.run.blind / (_BLIND_DAYS * day), 1.0):
            return False
        if norms.young:
            return self.window.age >= day and miss > norms.gross > 0.0
        margin = _LEARNING_MARGIN * (self.series.high - self.series.low)
        return self.window.age >= _LEARNING_DAYS * day or self._is_outside(case.value, margin)

    def suspects_late(self, case: Case) -> bool:
        """It is far outside the meter's range, or far from the value that stood in for it."""
        if self.norms.young:
            return self.norms.gross > 0.0 and self._is_outside(case.value, self.norms.gross)
        outside = self._is_outside(case.value, self.series.high - self.series.low)
        return outside or abs(case.miss) > self._limit() + self.norms.swing

    def follow(self, case: Case) -> None:
        if case.flag != self.flag or self.norms.is_scattered():
            return
        if abs(case.value) <= self.norms.gross:
            self._leniency = min(self._leniency * _LENIENCY_FOR_RUN.get(self.run.length, 1.0), _MAX_LENIENCY)
        elif self.run.length == _LASTING:
            self.norms.count_surge()

    def amend(self, forecast: Singles) -> None:
        run, series, hour = self.run, self.series, self.window.per_day // 24
        real = abs(run.last_miss) < _MODEST_RANGES * (series.high - series.low) or run.length > _BELIEVED_HOURS * hour
        if real and run.length > 1 and not run.held and self.window.flags[self.window.now] == self.flag:
            lasts = max(_PERSISTS_HOURS * hour, _PERSISTS_LENGTHS * run.length)
            fading = np.exp(-((np.arange(1, len(forecast) + 1) / lasts) ** 2))
            forecast += (series.level.gain * run.last_miss * fading).astype(np.float32)
            np.maximum(forecast, series.floor, out=forecast)

    def close_day(self) -> None:
        self._leniency **= _LENIENCY_FADING

    def review_first_day(self) -> float | None:
        """Withdraw the gross spikes that had nothing to be held against. If there are any, returns a typical value."""
        values = self.window.loads()
        limit = _FIRST_DAY_TIMES * np.sort(np.abs(values))[len(values) * 2 // 3]
        if not 0.0 < limit < np.abs(values).max():
            return None
        typical = float(np.median(values))
        for step, position in self.series.places(self.series.first_step):
            if abs(values[position - self.window.first]) > limit:
                self.withdraw(step, typical)
        return typical

    def _limit(self) -> float:
        norms = self.norms
        limit = max(_OF_USUAL_MISS * norms.usual_miss, _OF_LARGEST_MISS * norms.largest_miss, _OF_SWING * norms.swing)
        return self._leniency * limit / self.sensitivity

    def _is_outside(self, value: float, margin: float) -> bool:
        return not self.series.low - margin <= value <= self.series.high + margin

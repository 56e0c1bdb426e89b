"""Noticing that a meter's errors have risen for good."""

import math

import numpy as np

from stream_stlf.state import State, Stateful, expect

_DAYS_KEPT = 56


class Drift(Stateful):
    """River's Page-Hinkley test on the logarithm of each day's mean day-ahead error.

    The detector is rebuilt each day from the days since the last drift, so the state is plain data.
    """

    _fixed = ("total", "count")
    _varying = ("days",)

    def __init__(self) -> None:
        self.total, self.count = 0.0, 0
        self.days = np.empty(0, np.float32)

    def add(self, error: float) -> None:
        if error == error:
            self.total += abs(error)
            self.count += 1

    def close_day(self) -> bool:
        """Whether the day that ends shows drift."""
        from river.drift import PageHinkley

        total, count, self.total, self.count = self.total, self.count, 0.0, 0
        if count < 12 or total == 0.0:
            return False
        self.days = np.append(self.days[1 - _DAYS_KEPT :], np.float32(math.log(total / count)))
        detector = PageHinkley(min_instances=14, delta=0.25, threshold=3.0, alpha=1.0, mode="up")
        for value in self.days.tolist():
            detector.update(value)
        if detector.drift_detected:
            self.days = self.days[:0]
        return bool(detector.drift_detected)

    def restore(self, state: State) -> None:
        super().restore(state)
        expect(self.days.ndim == 1 and self.days.dtype == np.float32, "drift")

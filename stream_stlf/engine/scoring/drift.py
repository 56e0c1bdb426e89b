"""Noticing that a meter has changed."""

import functools
import importlib
import math
import threading

import numpy as np

from stream_stlf.core.state import State, Stateful, expect, stored
from stream_stlf.engine.forecasting.issued import SHOWN_HOURS, Issued

_DAYS_KEPT, _MIN_DAYS, _MIN_READINGS = 56, 14, 12


@functools.cache
def preload_detector() -> None:
    """River takes a second to import. A worker does that when it is first idle, not in its first burst."""
    threading.Thread(target=importlib.import_module, args=("river.drift",), name="preload").start()


class Drift(Stateful):
    """River's Page-Hinkley test on two daily series: the size of the day-ahead error, and the week-ahead error's bias.

    The second sees a shift that the short leads follow too well to show. The detectors are rebuilt each day from the
    days since the last drift, so the state is plain data.
    """

    _fixed = stored(count="count", day_ahead="day_ahead", week_ahead="week_ahead", bias="bias")
    _varying = stored(days="days")

    def __init__(self, issued: Issued) -> None:
        self._blend, self._rows = (
            issued.due.blend,
            [issued.shown_rows.item(SHOWN_HOURS.index(hours)) for hours in (24, 168)],
        )
        self.count, self.day_ahead, self.week_ahead, self.bias = 0, 0.0, 0.0, 0.0
        self.days = np.empty((0, 3), np.float32)
        """Each day's mean absolute error a day and a week ahead, and its mean error a week ahead."""

    def add(self, load: float) -> None:
        """Take the errors of the forecasts that are due."""
        day_ahead, week_ahead = load - self._blend.item(self._rows[0]), load - self._blend.item(self._rows[1])
        if not math.isnan(day_ahead + week_ahead):
            self.count += 1
            self.day_ahead += abs(day_ahead)
            self.week_ahead += abs(week_ahead)
            self.bias += week_ahead

    def close_day(self) -> bool:
        """Whether the day that ends shows drift."""
        count, today = self.count, np.array([[self.day_ahead, self.week_ahead, self.bias]]) / max(self.count, 1)
        self.count, self.day_ahead, self.week_ahead, self.bias = 0, 0.0, 0.0, 0.0
        if count < _MIN_READINGS or not today[0, :2].min() > 1e-30:
            return False
        self.days = np.concatenate([self.days[1 - _DAYS_KEPT :], today], dtype=np.float32)
        if len(self.days) < _MIN_DAYS:
            return False
        sizes, week_ahead, biases = self.days.T.tolist()
        usual = sum(week_ahead) / len(week_ahead)
        has_drifted = _page_hinkley([*map(math.log, sizes)], slack=0.25, threshold=3.0, mode="up") or _page_hinkley(
            [bias / usual for bias in biases], slack=0.7, threshold=8.0, mode="both"
        )
        if has_drifted:
            self.days = self.days[:0]
        return has_drifted

    def rescale(self, gain: float) -> None:
        self.days = self.days * gain

    def restore(self, state: State) -> None:
        super().restore(state)
        expect(self.days.shape[1:] == (3,) and self.days.dtype == np.float32, "drift")


def _page_hinkley(series: list[float], slack: float, threshold: float, mode: str) -> bool:
    """Whether the test fires on the last day. One within `slack` of the mean adds no evidence, and needs no test."""
    excess = series[-1] - sum(series) / len(series)
    if (excess if mode == "up" else abs(excess)) <= slack:
        return False
    from river.drift import PageHinkley

    detector = PageHinkley(_MIN_DAYS, delta=slack, threshold=threshold, alpha=1.0, mode=mode)
    for value in series:
        detector.update(value)
    return bool(detector.drift_detected)

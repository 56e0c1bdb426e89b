"""The blend's members, and the guard that keeps a broken one out of it."""

import logging
from collections.abc import Callable, Mapping

import numpy as np

from stream_stlf.arrays import Singles
from stream_stlf.models.base import Model, Parameters, TrainedModel
from stream_stlf.models.kernels import kernel
from stream_stlf.models.registry import model_class
from stream_stlf.models.window import Window
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.state import State, Stateful
from stream_stlf.training.gate import MAX_EXCURSION

log = logging.getLogger(__name__)

MemberFactory = Callable[[int, MeterSettings], Model]
"""Builds a member from the intervals in a day and the meter's settings, as a `Model` subclass does."""


class Members(Stateful):
    """A member is dropped from a forecast if it raises, is not finite, or lies far outside the meter's range.

    `usable`, `dropped` and `broken` are sets of members, as bits. A broken one, which raised or was not finite, is
    rebuilt from the window once a day.
    """

    _fixed = ("usable", "dropped", "broken")

    def __init__(self, per_day: int, settings: MeterSettings, extra: Mapping[str, MemberFactory]) -> None:
        self._per_day, self._settings, self._extra = per_day, settings, extra
        self.names = (*settings.models, *extra)
        self.models = [self._build(name) for name in self.names]
        self.usable = self.dropped = self.broken = 0

    def trained(self) -> dict[str, TrainedModel]:
        named = zip(self._settings.models, self.models, strict=False)
        return {name: model for name, model in named if isinstance(model, TrainedModel)}

    def days_needed(self) -> int:
        """A pending job must still be derivable a day after it fell due, which takes up to two more days of window."""
        return max(model.history_days + 2 * isinstance(model, TrainedModel) for model in self.models)

    def learn(self, window: Window) -> None:
        for row, model in enumerate(self.models):
            try:
                model.learn(window)
            except Exception:
                self._break(row)

    def repair(self, window: Window, position: int) -> None:
        for model in self.models:
            model.repair(window, position)

    def fill(self, window: Window, position: int) -> None:
        for model in self.models:
            model.fill(window, position)

    def adopt(self, promoted: Mapping[str, Parameters], window: Window) -> None:
        for name, model in self.trained().items():
            if name in promoted:
                model.adopt(promoted[name], window)

    def forecast(self, window: Window, low: float, high: float) -> Singles:
        """A row for each member, kept near the range from `low` to `high`, and NaN for one that is not usable."""
        rows = np.empty((len(self.models), window.horizon), np.float32)
        ready = 0
        for row, model in enumerate(self.models):
            try:
                ready |= bool(model.forecast(window, rows[row])) << row
            except Exception:
                self._break(row)
        self.usable, not_finite = _guard(rows, ready & ~self.broken, low, high)
        self.broken |= not_finite
        self.dropped = (ready | self.broken) & ~self.usable
        return rows

    def rebuild(self, window: Window, which: int) -> None:
        """Start the members in `which` afresh from the window. Trained ones keep their parameters."""
        for row, old in enumerate(self.models):
            if which >> row & 1:
                self.broken &= ~(1 << row)
                self.models[row] = model = self._build(self.names[row])
                try:
                    if isinstance(model, TrainedModel) and isinstance(old, TrainedModel) and old.parameters:
                        model.adopt(old.parameters, window)
                    else:
                        model.catch_up(window)
                except Exception:
                    self._break(row)

    def state(self) -> State:
        return super().state() | {
            "models": {name: model.state() for name, model in zip(self.names, self.models, strict=True)}
        }

    def restore(self, state: State) -> None:
        super().restore(state)
        for name, model in zip(self.names, self.models, strict=True):
            model.restore(state["models"][name])

    def _build(self, name: str) -> Model:
        return (self._extra.get(name) or model_class(name))(self._per_day, self._settings)

    def _break(self, row: int) -> None:
        if not self.broken >> row & 1:
            log.warning("the member %r failed, and is dropped until it is rebuilt", self.names[row], exc_info=True)
        self.broken |= 1 << row


@kernel
def _guard(rows: Singles, ready: int, low: float, high: float) -> tuple[int, int]:
    """Returns the usable members, and those that are not finite.

    The usable are clipped to one width from the range, and at zero if the range does not reach below it.
    """
    width = max(high - low, 0.1 * max(abs(low), abs(high)))
    lowest, highest = np.float32(low - MAX_EXCURSION * width), np.float32(high + MAX_EXCURSION * width)
    floor, ceiling = np.float32(max(low - width, 0.0) if low >= 0.0 else low - width), np.float32(high + width)
    usable = not_finite = 0
    for m in range(len(rows)):
        row, inside, finite = rows[m], np.int32(0), np.int32(0)
        if ready >> m & 1:
            for t in range(len(row)):
                inside += np.int32((row[t] >= lowest) & (row[t] <= highest))
                finite += np.int32(abs(row[t]) < np.float32(np.inf))
                row[t] = min(max(row[t], floor), ceiling)
            usable |= int(inside == len(row)) << m
            not_finite |= int(finite < len(row)) << m
        if inside < len(row):
            row[:] = np.nan
    return usable, not_finite

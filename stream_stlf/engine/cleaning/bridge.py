"""What stands in the window for missing and flagged readings."""

import numpy as np

from stream_stlf.core.arrays import Singles
from stream_stlf.core.state import State, Stateful, expect, stored
from stream_stlf.engine.series import Series


class Bridge(Stateful):
    """The last forecast that was issued from a sound reading. Past its end, last week's load."""

    _fixed = stored(loads="_loads", origin="_origin")

    def __init__(self, series: Series) -> None:
        self._series = series
        self._loads, self._origin = np.zeros(series.clock.horizon, np.float32), series.step

    def lay(self, forecast: Singles) -> None:
        """Use this forecast, from the present origin."""
        self._loads, self._origin = forecast, self._series.step

    def value(self, step: int) -> float:
        """The window value that stands in for the reading of `step`, the next one."""
        window, lead = self._series.window, step - self._origin
        if lead > len(self._loads):
            return float(window.load[max(window.now + 1 - 7 * window.per_day, window.first)])
        return self._series.level.value(self._loads.item(lead - 1))

    def join(self, value: float, miss: float) -> None:
        """Readings resume at `value`, `miss` off the bridge. Bend its last day to meet them, to leave no step."""
        series, window, length = self._series, self._series.window, 0
        while length < min(window.per_day, window.age) and window.flags[window.now - length]:
            length += 1
        for back in range(length):
            bent = window.load.item(window.now - back) + miss * (length - back) / (length + 1)
            series.overwrite(window.now - back, min(max(bent, min(series.low, value)), max(series.high, value)))

    def restore(self, state: State) -> None:
        self._loads = np.empty_like(self._loads)  # It may be the ensemble's forecast too.
        super().restore(state)
        expect(self._origin <= self._series.step, "bridge")

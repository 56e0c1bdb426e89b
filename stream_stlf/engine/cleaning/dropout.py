"""Dropouts: zeros from a meter that never comes near zero."""

import numpy as np

from stream_stlf.core.arrays import Singles
from stream_stlf.engine.cleaning.detector import Case, Detector
from stream_stlf.models.window import Flag

_NEAR_ZERO = 0.02
"""The share of the meter's lowest load within which a reading counts as zero."""
_CLEARANCE = 0.1
"""The share of its highest load above which the lowest must have stayed."""
_OUTAGE_HOURS = 3
"""Zeros that have lasted so long are an outage, which is expected to last about as long again."""


class Dropout(Detector):
    """Judges each reading alone, from the meter's second day on. Sensitivity widens what counts as zero."""

    flag = Flag.DROPOUT

    def suspects(self, case: Case) -> bool:
        lowest = self.series.low - case.zero
        return (
            abs(case.value - case.zero) < min(self.sensitivity * _NEAR_ZERO, 1.0) * lowest
            and lowest > _CLEARANCE * (self.series.high - case.zero)
            and self.window.age >= self.window.per_day
        )

    suspects_late = suspects

    def amend(self, forecast: Singles) -> None:
        window, hours = self.window, _OUTAGE_HOURS * self.window.per_day // 24
        if self.run.length >= hours and (window.flags[window.now + 1 - hours : window.now + 1] == self.flag).all():
            forecast[: 3 * hours] *= 1.0 - np.exp(-((np.arange(1, 3 * hours + 1) / hours) ** 2))
            np.maximum(forecast, self.series.floor, out=forecast)

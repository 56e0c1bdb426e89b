"""Comparing the ways of differencing a load: by an interval, a day, a week, and their combinations."""

import itertools
from dataclasses import dataclass

import numpy as np

from stream_stlf.analysis.identification.correlations import autocorrelations, centred
from stream_stlf.core.arrays import Doubles, Mask
from stream_stlf.models.window import Window

Differences = tuple[int, ...]
"""Whether (1) or not (0) the load is differenced at one interval, at a day and at a week."""


@dataclass(frozen=True)
class Scheme:
    """One way of differencing. `series` is the result, `observed` where no bridged value went into it."""

    differences: Differences
    series: Doubles
    observed: Mask
    correlations: Doubles

    @property
    def name(self) -> str:
        """The lags that are differenced, such as `1 W`: one interval (1), a day (D), a week (W)."""
        return " ".join(lag for lag, used in zip("1DW", self.differences, strict=True) if used) or "none"

    @property
    def deviation(self) -> float:
        count = int(self.observed.sum())
        return float(np.sqrt(np.square(centred(self.series, self.observed)).sum() / count)) if count > 1 else np.inf

    @property
    def persistence(self) -> float:
        """The mean size of the autocorrelations: small when they die out quickly."""
        return float(np.abs(self.correlations[1:]).mean())


def schemes(window: Window) -> list[Scheme]:
    """All eight schemes, the fewest differences first, with autocorrelations up to two weeks and a day."""
    found = []
    for differences in sorted(itertools.product((0, 1), repeat=3), key=lambda each: (sum(each), each[::-1])):
        series, observed = window.loads(), window.observed()
        for lag in _lags(differences, window.per_day):
            series, observed = series[lag:] - series[:-lag], observed[lag:] & observed[:-lag]
        found.append(Scheme(differences, series, observed, autocorrelations(series, observed, 15 * window.per_day)))
    return found


def is_overdone(scheme: Scheme, every: list[Scheme]) -> bool:
    """Whether leaving out one of its differences would leave less variance: the mark of one difference too many."""
    return any(
        other.deviation <= scheme.deviation
        for other in every
        if sorted(np.subtract(scheme.differences, other.differences)) == [0, 0, 1]
    )


def differenced(series: Doubles, differences: Differences, per_day: int) -> Doubles:
    for lag in _lags(differences, per_day):
        series = series[lag:] - series[:-lag]
    return series


def _lags(differences: Differences, per_day: int) -> list[int]:
    return [lag for lag, used in zip((1, per_day, 7 * per_day), differences, strict=True) if used]

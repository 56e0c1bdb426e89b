"""Weather as it is sent: values at points in time."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stream_stlf.core.arrays import Doubles, Integers
from stream_stlf.core.messages import variable_named
from stream_stlf.numeric.kernels import inlined
from stream_stlf.settings.values import HOUR

MAX_SPACING = 6 * HOUR
"""Points that are further apart are not interpolated."""


class Points(NamedTuple):
    """One variable's values at rising stamps."""

    stamps: Integers
    values: Doubles

    def is_sound(self) -> bool:
        """Whether kernels, which check no bounds, may be given these."""
        typed = self.stamps.dtype == np.int64 and self.values.dtype == np.float64
        return typed and self.stamps.shape == self.values.shape == (len(self.stamps),)


NO_POINTS = Points(np.empty(0, np.int64), np.empty(0))


def points_of(
    stamps: Sequence[int] | Integers, columns: Mapping[str, Sequence[float] | Doubles]
) -> Iterator[tuple[str, Points, bool]]:
    """Each variable's possible values, and whether it had others. Of two points with one stamp the later counts."""
    rising, rows = np.unique(np.array(stamps[::-1], np.int64), return_index=True)
    for name, column in columns.items():
        values, variable = np.array(column[::-1], np.float64)[rows], variable_named(name)
        kept = (values >= variable.low) & (values <= variable.high)
        yield name, Points(rising[kept], values[kept]), bool((np.isfinite(values) & ~kept).any())


@inlined
def first_from(points: Points, stamp: int) -> int:
    """The place of the first point that is not before `stamp`, by bisection."""
    low, high = 0, len(points.stamps)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if points.stamps[middle] < stamp else (low, middle)
    return low


@inlined
def value_at(stamp: int, after: int, points: Points, interval: int, period: float, stepwise: bool) -> float:
    """The value for the interval that starts at `stamp`, or NaN. `after` is the first point that is not earlier."""
    stamps, values = points
    if after < len(stamps) and stamps[after] == stamp:
        return values[after]  # type: ignore[no-any-return]
    value = np.nan
    if 0 < after < len(stamps) and stamps[after] - stamps[after - 1] <= (24 * HOUR if stepwise else MAX_SPACING):
        rise = 0.0 if stepwise else values[after] - values[after - 1]
        if period:
            rise = (rise + 1.5 * period) % period - 0.5 * period
        value = values[after - 1] + rise * (stamp - stamps[after - 1]) / (stamps[after] - stamps[after - 1])
    elif after < len(stamps) and stamps[after] - stamp < interval:
        value = values[after]
    return value % period if period else value

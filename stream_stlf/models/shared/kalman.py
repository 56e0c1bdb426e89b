"""A Kalman filter over a regression's coefficients, which drift, and some of which fade.

With x the terms, m the coefficients, P their covariance and r the noise at this time of day:

    m ← F·m    P ← F·P·F + Q    v = xᵀ·P·x + r    m ← m + w·P·x·(y − xᵀ·m) / v    P ← P − w·P·x·xᵀ·P / v

Huber's weight w is 1 for an ordinary miss, and less for a large one, so that no reading moves m far.
"""

import numpy as np

from stream_stlf.core.arrays import Doubles
from stream_stlf.models.shared.terms import FADING, Variances
from stream_stlf.numeric.kernels import add_scaled, dot, inlined
from stream_stlf.numeric.scratch import scratch

SQUARES, COUNT, NOISE_SIZE = 24, 25, 26
"""A filter's `noise` has r by hour of the day, and then fading sums of the squared misses over v, and of 1."""

_HUBER, _BY_HOUR = (1.3, 0.66), (1.5, 0.3)
"""For each filter: the miss, in standard deviations, from which w falls; and the power to which r counts."""
_NOISE_DAYS, _KEPT, _WILDEST = 14.0, 0.997, 4.0


@inlined
def predict(variances: Variances, which: int, mean: Doubles, covariance: Doubles) -> None:
    """Let an hour pass. `covariance` has the rows of the lower triangle, one after another."""
    kept, drift, start = variances.kept[which], variances.drift[which], 0
    for i in range(len(mean)):
        mean[i] *= kept[i]
        for j in range(min(i + 1, FADING)):
            covariance[start + j] *= kept[i] * kept[j]
        covariance[start + i] += drift[i]
        start += i + 1


@inlined
def update(x: Doubles, miss: float, hour: int, which: int, mean: Doubles, covariance: Doubles, noise: Doubles) -> None:
    """Take in a reading that was missed by so much, at this hour of the day."""
    gain, start = scratch(len(x), np.float64), 0
    for i in range(len(x)):
        gain[i] = dot(x[: i + 1], covariance[start:])
        add_scaled(gain[:i], x[i], covariance[start:])
        start += i + 1
    own = noise[hour] ** _BY_HOUR[which]
    variance = dot(x, gain) + own
    is_known = noise[COUNT] > 24 and noise[SQUARES] > 0.0
    z = abs(miss) / np.sqrt(variance * noise[SQUARES] / noise[COUNT]) if is_known else 1.0
    noise[hour] += (min(z * z * own, 9.0) + 0.05 - noise[hour]) / _NOISE_DAYS
    noise[SQUARES] = _KEPT * noise[SQUARES] + (miss / max(z / _WILDEST, 1.0)) ** 2 / variance
    noise[COUNT] = _KEPT * noise[COUNT] + 1.0
    weight, start = 1.0 / variance / max(z / _HUBER[which], 1.0), 0
    add_scaled(mean, weight * miss, gain)
    for i in range(len(x)):
        add_scaled(covariance[start : start + i + 1], -weight * gain[i], gain)
        start += i + 1

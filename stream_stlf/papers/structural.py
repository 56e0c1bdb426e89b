"""The Kalman filter of a basic structural model of a daily series (Harvey; equations 1 to 3 of Fay and others).

    y = level + season + noise,   level ← level + slope,   seven successive seasons add up to zero

The level, the slope and the season each take a random step a day. `ratios` are those steps' variances over the
noise's; with none for the level, the trend is an integrated random walk. A state is the prediction for the next day:
level, slope, and the seasons of that day and the five before it.

The gain depends on the ratios and not on the data, so one filter serves many series: `states` has a column for each.
"""

import numpy as np

from stream_stlf.core.arrays import Doubles, Flags
from stream_stlf.numeric.kernels import add_scaled, inlined, kernel

STATES = 8
DIFFUSE = 1e7
"""The variance of each state before the first day, over the noise's."""

SETTLED = 1e4
"""A prediction whose error has a greater relative variance is no more than a guess."""


@inlined
def gain_of(covariance: Doubles, gain: Doubles) -> float:
    """Fill `gain`, and return the variance of the next prediction's error, over the noise's."""
    variance = 1.0 + covariance[0, 0] + 2.0 * covariance[0, 2] + covariance[2, 2]
    for i in range(STATES):
        gain[i] = (covariance[i, 0] + covariance[i, 2]) / variance
    return variance  # type: ignore[no-any-return]


@inlined
def to_errors(states: Doubles, values: Doubles) -> None:
    """Subtract each series' prediction from its value."""
    for k in range(len(values)):
        values[k] -= states[0, k] + states[2, k]


@inlined
def advance(states: Doubles, gain: Doubles, errors: Doubles) -> None:
    """Correct the states by the day's errors, and move them on a day."""
    for i in range(STATES):
        add_scaled(states[i], gain[i], errors)
    _transition(states)


@kernel
def step(states: Doubles, covariance: Doubles, ratios: Doubles, values: Doubles, flag: int, gain: Doubles) -> float:
    """Filter one day: `values` become their prediction errors. Returns the errors' variance, over the noise's.

    A flagged day is missing, unless the filter knows next to nothing: then even a bridged value is the better guess.
    """
    variance = gain_of(covariance, gain)
    to_errors(states, values)
    if flag and variance < SETTLED:
        gain[:] = 0.0
    advance(states, gain, values)
    for i in range(STATES):
        add_scaled(covariance[i], -gain[i] * variance, gain)
    # T·P·Tᵀ, as the transition of the transpose of T·P.
    _transition(covariance)
    for i in range(STATES):
        for j in range(i):
            covariance[i, j], covariance[j, i] = covariance[j, i], covariance[i, j]
    _transition(covariance)
    for i in range(3):
        covariance[i, i] += ratios[i]
    return variance


@kernel
def whiten(series: Doubles, flags: Flags, ratios: Doubles) -> Doubles:
    """Replace `series`, which has a row for each day, with its prediction errors. Returns their relative variances."""
    states, covariance = np.zeros((STATES, series.shape[1])), np.zeros((STATES, STATES))
    start(states, covariance, series[0])
    gain, variances = np.empty(STATES), np.empty(len(series))
    for day in range(len(series)):
        variances[day] = step(states, covariance, ratios, series[day], flags[day], gain)
    return variances


@inlined
def start(states: Doubles, covariance: Doubles, values: Doubles) -> None:
    """Begin zeroed `states` and `covariance` at the level of the first `values`, with next to no confidence."""
    add_scaled(states[0], 1.0, values)
    for i in range(STATES):
        covariance[i, i] = DIFFUSE


@inlined
def _transition(states: Doubles) -> None:
    for k in range(states.shape[1]):
        states[0, k] += states[1, k]
        total = states[STATES - 1, k]
        for i in range(STATES - 1, 2, -1):
            states[i, k] = states[i - 1, k]
            total += states[i, k]
        states[2, k] = -total

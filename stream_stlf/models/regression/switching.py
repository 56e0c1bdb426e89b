"""The regression's third stage: a small network for what is not linear in the next hour.

A building switches on and off, rests on a base load, and has skewed errors, so its likeliest next load is not the mean
that a regression gives. The network predicts the regression's error an hour ahead from the `INPUTS`. Each reading
brings a few steps of gradient descent on the absolute error: one on the newest example, the others on older ones.
"""

from typing import NamedTuple

import numpy as np

from stream_stlf.core.arrays import Array, Doubles, Singles
from stream_stlf.models.regression.design import PAST_DAYS, Days
from stream_stlf.models.regression.recipes import Known
from stream_stlf.models.window import Past
from stream_stlf.numeric.kernels import copy_into, inlined, single_tanh
from stream_stlf.numeric.scratch import scratch

INPUTS = (
    "the change that is forecast", "the last change", "the last two", "the baseline's change", "the usual change",
    "the baseline's residual", "the change yesterday", "the change last week", "the load less yesterday's",
    "the forecast less the usual", "the load", "the forecast", "day off", "the sine of the target's time of day",
    "its cosine", "the sine of twice that", "its cosine", "1",
)  # fmt: skip

_WIDTH, _NEURONS, _EXAMPLES, _STEPS = len(INPUTS), 16, 1024, 8
_RATE, _HIDDEN_RATE, _DIRECT_RATE, _DECAY, _AVERAGING = 0.003, 4.0, 0.3, 0.02, 0.005
"""The step of the output weights; those of the others, over it; their decay; and the rate of their running mean."""
_FIRST_SHARE, _SHARE_RATE, _FADING_HOURS = 0.2, 0.01, 2.0
"""The share of the network's answer that is used, which follows the error too; and how it fades after an hour."""
_SCALE_DAYS = 12
_UNIT, _LARGEST, _UNKNOWN = 30.0, 4.0, -128
"""Examples are kept as bytes: so many to 1, up to this size."""
_MISS, _MEAN, _SPREAD, _COUNT, _SHARE = range(5)


class Network(NamedTuple):
    """Weights have a row for each input, then one of output weights. Their last column is a direct path."""

    weights: Singles
    mean_weights: Singles  # their running mean, which forecasts
    examples: Array  # a ring by origin [example, the inputs and then the error]
    pending: Singles  # of the last hour [a ring by origin, the regression's forecast and the network's answer]
    scales: Doubles  # the regression's mean error an hour ahead; the load's mean and spread; their count; the share


def new_network(per_day: int) -> Network:
    weights = np.zeros((_WIDTH + 1, _NEURONS + 1), np.float32)
    weights[:-1, :-1] = np.sin(np.arange(_WIDTH * _NEURONS).reshape(_WIDTH, -1) ** 2.0) / np.sqrt(_WIDTH)
    examples = np.full((_EXAMPLES, _WIDTH + 1), _UNKNOWN, np.int8)
    pending = np.full((per_day // 24, 2), np.nan, np.float32)
    return Network(weights, weights.copy(), examples, pending, np.array([0.0, 0.0, 0.0, 0.0, _FIRST_SHARE]))


@inlined
def learn(index: int, load: float, network: Network) -> None:
    """Complete the example that was issued an hour before this interval, and train. `load` is NaN if not observed."""
    weights, mean_weights, examples, pending, scales = network
    hour, newest = len(pending), (index - len(pending)) % len(examples)
    error, answer = load - pending[index % hour, 0], pending[index % hour, 1]
    pending[index % hour, 0], examples[index % len(examples), -1] = np.nan, _UNKNOWN
    if np.isnan(error):
        return
    scales[_COUNT] = min(scales[_COUNT] + 1.0, _SCALE_DAYS * 24.0 * hour)
    scales[_MISS] += (abs(error) - scales[_MISS]) / scales[_COUNT]
    scales[_MEAN] += (load - scales[_MEAN]) / scales[_COUNT]
    scales[_SPREAD] += (abs(load - scales[_MEAN]) - scales[_SPREAD]) / scales[_COUNT]
    slope = answer * np.sign(error - scales[_SHARE] * scales[_MISS] * answer)
    scales[_SHARE] = min(max(scales[_SHARE] + _SHARE_RATE * slope, 0.0), 1.0)
    examples[newest, -1] = _as_byte(error / scales[_MISS])
    inputs, neurons = scratch(_WIDTH, np.float32), scratch(_NEURONS + 1, np.float32)
    for step in range(_STEPS):
        row = (newest + step * (index * 7919 + step * 104_729) % 1_000_003) % len(examples)
        if examples[row, -1] != _UNKNOWN:
            _descend(examples[row], inputs, neurons, weights)
    for i in range(len(weights)):
        for j in range(_NEURONS + 1):
            mean_weights[i, j] += np.float32(_AVERAGING) * (weights[i, j] - mean_weights[i, j])


@inlined
def _as_byte(value: float) -> np.int8:
    return np.int8(0 if np.isnan(value) else np.rint(_UNIT * min(max(value, -_LARGEST), _LARGEST)))


@inlined
def _respond(inputs: Singles, weights: Singles, neurons: Singles) -> np.float32:
    neurons[:] = 0.0
    for i in range(_WIDTH):
        for j in range(_NEURONS + 1):
            neurons[j] += inputs[i] * weights[i, j]
    total = neurons[_NEURONS]
    for j in range(_NEURONS):
        neurons[j] = single_tanh(neurons[j])
        total += neurons[j] * weights[_WIDTH, j]
    return np.float32(total)


@inlined
def _descend(example: Array, inputs: Singles, neurons: Singles, weights: Singles) -> None:
    """One step on the absolute error, rounded off near zero. An example of large inputs gets a shorter step."""
    size = 0.0
    for i in range(_WIDTH):
        inputs[i] = example[i] / _UNIT
        size += inputs[i] ** 2 / _WIDTH
    miss = example[_WIDTH] / _UNIT - _respond(inputs, weights, neurons)
    step, output = np.float32(_RATE * min(max(4.0 * miss, -1.0), 1.0) / (1.0 + size / 4.0)), weights[_WIDTH]
    for j in range(_NEURONS):
        slope = np.float32(_HIDDEN_RATE) * output[j] * (np.float32(1.0) - neurons[j] * neurons[j])
        output[j], neurons[j] = np.float32(1.0 - _RATE * _DECAY) * output[j] + step * neurons[j], step * slope
    neurons[_NEURONS] = _DIRECT_RATE * step
    for i in range(_WIDTH):
        for j in range(_NEURONS + 1):
            weights[i, j] = np.float32(1.0 - 0.2 * _RATE * _DECAY) * weights[i, j] + inputs[i] * neurons[j]


@inlined
def refine(
    past: Past, days: Days, origin: Singles, targets: Singles, remembered: bool, network: Network, out: Singles
) -> None:
    """Add the network's part to the forecast `out`, which is less the model's centre, as `origin` and `targets` are."""
    hour, (miss, mean, spread, _, share) = len(network.pending), network.scales[:5]
    day, loads, at = 24 * hour, past.load[: past.now + 1], hour - 1
    residual, angle = origin[Known.RESIDUAL.value, 0], 2.0 * np.pi * ((past.now + hour) % day) / day
    load = origin[Known.BASELINE.value, 0] + residual
    changes = (
        out[at] - load, loads[-1] - loads[-2], loads[-1] - loads[-3],
        targets[Known.BASELINE.value, at] - origin[Known.BASELINE.value, 0],
        targets[Known.USUAL_LOAD.value, at] - origin[Known.USUAL_LOAD.value, 0], residual,
        loads[at - day] - loads[-1 - day], loads[at - 7 * day] - loads[-1 - 7 * day], loads[-1] - loads[-1 - day],
        out[at] - targets[Known.USUAL_LOAD.value, at],
    )  # fmt: skip
    is_off = days.off[PAST_DAYS + (past.now % day + hour) // day]
    others = (
        (load - mean) / spread, (out[at] - mean) / spread, 2.0 * is_off - 1.0,
        np.sin(angle), np.cos(angle), np.sin(2.0 * angle), np.cos(2.0 * angle), 1.0,
    )  # fmt: skip
    example, inputs = scratch(_WIDTH, np.int8), scratch(_WIDTH, np.float32)
    for i, change in enumerate(changes):
        example[i] = _as_byte(0.5 * change / np.sqrt(miss * (miss + 0.5 * abs(change))))
    for i, other in enumerate(others):
        example[len(changes) + i] = _as_byte(other)
    for i in range(_WIDTH):
        inputs[i] = example[i] / _UNIT
    answer = _respond(inputs, network.mean_weights, scratch(_NEURONS + 1, np.float32))
    if remembered:
        copy_into(network.examples[past.origin_index % len(network.examples), :_WIDTH], example)
        pending = network.pending[past.origin_index % hour]
        pending[0], pending[1] = out[at], answer
    part = share * miss * answer
    fading = np.exp(-1.0 / (_FADING_HOURS * hour))
    for t in range(day // 2):
        part *= fading if t >= hour else 1.0
        out[t] += part * min((t + 1) / hour, 1.0)

"""The thesis's form of PNARIMA: a network on the differenced load alone (Dwijayanti 2013, chapters 4 and 5.3)."""

import functools
from typing import NamedTuple

import numpy as np

from stream_stlf.core.arrays import Array, Doubles, Integers, Shorts, Singles
from stream_stlf.core.state import expect, stored
from stream_stlf.models.base import Parameters, TrainedModel, forget_error
from stream_stlf.models.pnarima import steps
from stream_stlf.models.polynomials import difference, factor, integrate, lag_terms, lagged_sum, longest_lag, multiply
from stream_stlf.models.window import ABSENT, Past, Window
from stream_stlf.numeric.kernels import add_scaled, copy_into, dot, inlined, kernel, push, single_tanh, tanh
from stream_stlf.settings.lags import lag_steps
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.settings.models import PnarimaSettings

WEATHER_INPUTS = 2
"""The temperature and its distance from comfort, both differenced like the load."""

_COMFORT = 1700
_SHORT_LAG = 8
_LANES = 8
_HALF_LIFE_HOURS = 8.0


class Structure(NamedTuple):
    """The differences as `lag_terms`, and the lags of w and of e, rising."""

    differences: Doubles
    lags: Integers
    error_lags: Integers

    @classmethod
    @functools.cache
    def of(cls, options: PnarimaSettings, per_day: int) -> "Structure":
        differences = multiply(difference(lag_steps(lag, per_day)) for lag in options.differences)
        return cls(lag_terms(differences), steps(options.lags, per_day), steps(options.error_lags, per_day))

    @property
    def reach(self) -> int:
        """How many loads come before the first that can be predicted."""
        return longest_lag(self.differences) + int(self.lags[-1])


class Network(NamedTuple):
    """The trained parameters, as kernels take them."""

    weights: Doubles
    scales: Doubles


class DifferencedPnarima(TrainedModel):
    """ŵ[t] = Σ v·tanh(W·[w at the lags, e at the error lags, weather] + b) + c, and e = w − ŵ.

    w is the differenced load, scaled to [−1, 1]. The forecast undoes the differences, and takes future errors as zero.
    Undone exactly, two differences carry today's change from yesterday through the whole week. If `damped`, that
    change fades after the first four hours.

    Parameters: `weights` (a row for each neuron of input weights and bias, then v, then c) and `scales` (of w, and of
    each weather input if there are any).
    """

    trainer = "papers.differenced_pnarima_training"
    options: PnarimaSettings
    _fixed = stored(errors="errors")

    def __init__(self, per_day: int, settings: MeterSettings) -> None:
        super().__init__(per_day, settings)
        self.options = settings.pnarima.resolved()
        self.structure = Structure.of(self.options, per_day)
        self.history_days = max(self.options.training_days, self.structure.reach // per_day + 14)
        self._damped = _damped_differences(self.options, per_day)
        self.errors = np.zeros(self.structure.error_lags.max(initial=1), np.float32)

    def learn(self, window: Window) -> None:
        if self.parameters is not None:
            _learn(window.past(), self._temperature(window), window.now, self.structure, self._network, self.errors)

    def forecast(self, window: Window, out: Singles) -> bool:
        if self.parameters is None:
            return False
        temperature = self._temperature(window)
        _forecast(window.past(), temperature, self.structure, self._network, self.errors, self._damped, out)
        return True

    def repair(self, window: Window, position: int) -> None:
        forget_error(self.errors, window, position)

    def blank_parameters(self) -> Parameters:
        inputs = len(self.structure.lags) + len(self.structure.error_lags)
        return {"weights": np.zeros(self.options.neurons * (inputs + 2) + 1), "scales": np.ones(1)}

    def _temperature(self, window: Window) -> Shorts:
        return window.weather.get("temperature", ABSENT)

    def _prepare(self, parameters: Parameters) -> None:
        self._network = weights, scales = Network(parameters["weights"], parameters["scales"])
        inputs = len(self.structure.lags) + len(self.structure.error_lags) + len(scales) - 1
        expect(len(scales) in (1, 1 + WEATHER_INPUTS), "pnarima")
        expect(weights.shape == (self.options.neurons * (inputs + 2) + 1,), "pnarima")

    def _rebuild(self, window: Window) -> None:
        self.errors[:] = 0.0
        start = max(window.first, window.now + 1 - self.history_days * self.per_day) + self.structure.reach
        _learn(window.past(), self._temperature(window), start, self.structure, self._network, self.errors)


@functools.cache
def _damped_differences(options: PnarimaSettings, per_day: int) -> Doubles:
    keep = 0.5 ** (24.0 / per_day / _HALF_LIFE_HOURS) if options.damped else 1.0
    seasons = [lag_steps(lag, per_day) for lag in options.differences]
    return lag_terms(multiply(factor([keep if season == 1 else 1.0], season) for season in seasons))


@inlined
def differenced(values: Array, start: int, differences: Doubles, scale: float, out: Doubles) -> None:
    """Fill `out` with the scaled differences of `values` from position `start` on."""
    out[:] = 0.0
    add_scaled(out, 1.0 / scale, values[start:])
    for k in range(len(differences)):
        add_scaled(out, -differences[k, 1] / scale, values[start - int(differences[k, 0]) :])


@kernel
def weather_inputs(temperature: Shorts, start: int, count: int, differences: Doubles, scales: Doubles) -> Doubles:
    """A row for each weather input that `scales` has, for `count` positions from `start`."""
    inputs = np.zeros((len(scales) - 1, count))
    if len(inputs) and len(temperature):
        differenced(temperature, start, differences, scales[1], inputs[0])
        reach = int(differences[-1, 0]) if len(differences) else 0
        recent, discomfort = temperature[start - reach :], np.empty(reach + count, np.float32)
        for t in range(len(discomfort)):
            discomfort[t] = abs(recent[t] - _COMFORT)
        differenced(discomfort, reach, differences, scales[2], inputs[1])
    return inputs


@kernel
def _learn(
    past: Past, temperature: Shorts, start: int, structure: Structure, network: Network, errors: Singles
) -> None:
    """Push the one-step errors from position `start` to the origin."""
    load, (differences, lags, error_lags), (weights, scales) = past.load, structure, network
    width = len(lags) + len(error_lags) + len(scales)
    inputs, neurons = np.ones(width), len(weights) // (width + 1)
    for now in range(start, past.now + 1):
        for i, lag in enumerate(lags):
            inputs[i] = (load[now - lag] - lagged_sum(differences, load, now - lag)) / scales[0]
        for i, lag in enumerate(error_lags):
            inputs[len(lags) + i] = errors[len(errors) - lag]
        copy_into(inputs[width - len(scales) : -1], weather_inputs(temperature, now, 1, differences, scales)[:, 0])
        predicted = weights[-1]
        for j in range(neurons):
            predicted += weights[neurons * width + j] * tanh(dot(inputs, weights[j * width :]))
        push(
            errors, 0.0 if past.flags[now] else (load[now] - lagged_sum(differences, load, now)) / scales[0] - predicted
        )


@kernel
def _forecast(
    window: Past, temperature: Shorts, structure: Structure, network: Network, errors: Singles, damped: Doubles,
    out: Singles,
) -> None:  # fmt: skip
    load, now, (differences, lags, error_lags), (weights, scales) = window.load, window.now, structure, network
    horizon, past = len(out), lags[-1]
    width = len(lags) + len(error_lags) + len(scales)
    neurons = len(weights) // (width + 1)
    hidden = weights[: neurons * width].reshape(neurons, width)

    # What the neurons receive from the inputs that are known for the whole horizon.
    weather = weather_inputs(temperature, now + 1, horizon, differences, scales)
    sums = np.empty((neurons, horizon))
    for j in range(neurons):
        sums[j, :] = hidden[j, width - 1]
        for i, lag in enumerate(error_lags):
            add_scaled(sums[j, :lag], hidden[j, len(lags) + i], errors[len(errors) - lag :])
        for i in range(len(weather)):
            add_scaled(sums[j], hidden[j, len(lags) + len(error_lags) + i], weather[i])

    w = np.empty(past + horizon)
    differenced(load, now + 1 - past, differences, scales[0], w[:past])
    _recur(hidden, weights[neurons * width :], lags, sums, w)

    reach = int(differences[-1, 0]) if len(differences) else 0
    path = np.zeros(reach + horizon)
    copy_into(path[:reach], load[now + 1 - reach :])
    add_scaled(path[reach:], scales[0], w[past:])
    undamped = reach + horizon // 42
    integrate(differences, path[:undamped], reach)
    integrate(damped, path, undamped)
    copy_into(out, path[reach:])


@kernel
def _recur(hidden: Doubles, output: Doubles, lags: Integers, sums: Doubles, w: Doubles) -> None:
    """Continue w over the horizon. Long lags are added a stretch at a time; only the short ones go step by step."""
    neurons, horizon = sums.shape
    past, short = len(w) - horizon, (lags < _SHORT_LAG).sum()
    stretch = lags[short] if short < len(lags) else horizon
    # Each step waits for the last, so its neurons go side by side, in single precision and in whole vectors.
    lanes = (neurons + _LANES - 1) // _LANES * _LANES
    totals = np.zeros((stretch, lanes), np.float32)
    gains = np.zeros((short + 1, lanes), np.float32)
    for i in range(short):
        copy_into(gains[i, :neurons], hidden[:, i])
    copy_into(gains[short, :neurons], output)
    for start in range(0, horizon, stretch):
        count = min(stretch, horizon - start)
        for j in range(neurons):
            for i in range(short, len(lags)):
                add_scaled(sums[j, start : start + count], hidden[j, i], w[past + start - lags[i] :])
            copy_into(totals[:count, j], sums[j, start:])
        _step_through(totals[:count], gains, lags[:short], float(output[neurons]), w, past + start)


@kernel
def _step_through(totals: Singles, gains: Singles, lags: Integers, bias: float, w: Doubles, start: int) -> None:
    """`gains` has a row for each lag, then the output weights. A lag of one stays in a register."""
    has_first = len(lags) > 0 and lags[0] == 1
    first = gains[0] if has_first else np.zeros(gains.shape[1], np.float32)
    output, last = gains[len(lags)], np.float32(w[start - 1])
    for t in range(len(totals)):
        total = totals[t]
        for i in range(int(has_first), len(lags)):
            add_scaled(total, np.float32(w[np.uint64(start + t - lags[i])]), gains[i])
        predicted = np.float32(bias)
        for j in range(len(total)):
            predicted += output[j] * single_tanh(total[j] + first[j] * last)
        w[start + t] = last = predicted

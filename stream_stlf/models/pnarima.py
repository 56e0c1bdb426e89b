"""PNARIMA: ARIMA, and a network that predicts ARIMA's errors and is fed its own (after Dwijayanti 2013, chapter 4)."""

import functools
from typing import NamedTuple

import numpy as np

from stream_stlf.core.arrays import Array, Doubles, Integers, Mask, Shorts, Singles
from stream_stlf.core.calendar import Day, LocalCalendar
from stream_stlf.core.state import State, expect, stored
from stream_stlf.models.arima import Arima
from stream_stlf.models.base import Parameters, TrainedModel, forget_error
from stream_stlf.models.window import ABSENT, Past, Window
from stream_stlf.numeric.kernels import add_scaled, copy_into, dot, entry, inlined, push, single_tanh
from stream_stlf.numeric.scratch import scratch
from stream_stlf.settings.lags import lag_steps
from stream_stlf.settings.meter import MeterSettings

INPUTS = (
    "ARIMA's last error", "the change that ARIMA expects", "the usual change less that",
    "the last change less the usual", "the one before less the usual", "the load less the usual", "the load",
    "the sine of the time of day", "its cosine", "the sine of twice that", "its cosine", "day off",
    "the temperature less the usual", "its change less the usual",
)  # fmt: skip
"""What the network sees besides the load's changes at the `lags` and its own errors at the `error_lags`.

The usual is a fading mean at the same time on recent days of the same kind, working or off. That is what ARIMA lacks:
its daily lag takes Sunday for a guide to Monday.
"""

_USUAL_DAYS, _USUAL_FADING = 14, 0.78
_BELIEVED_HOURS, _LATER_SHARE = 2, np.float32(0.5)
"""The network is run for a day ahead. After these hours it goes mostly by its own guesses, and this share counts."""
_LEAD_IN = 3
_CALENDAR_DAYS = 256
"""Days off are looked up for so many days at once."""
_LARGEST_INPUT = 4.0
_AIR, _AIR_CHANGE = 800.0, 300.0
"""The scales of the temperature's inputs, in hundredths of a degree."""


class Context(NamedTuple):
    """The window by position, with whether each of its days is `off`. `temperature` may be `ABSENT`."""

    temperature: Shorts
    off: Mask
    clock: Singles  # sines and cosines [slot, wave]


class Stretch(NamedTuple):
    """Some positions in a row, from `start`: the load, the usual load, and the temperature less the usual."""

    start: int
    load: Singles
    usual: Singles
    air: Singles


class Network(NamedTuple):
    """`scales` has the typical sizes of ARIMA's error and of a change of load, then the load's mean and spread."""

    weights: Singles
    scales: Doubles
    lags: Integers
    error_lags: Integers


class Pnarima(TrainedModel):
    """With a[t] the one-step error of the ARIMA in the `[arima]` settings:

        â[t] = Σ v·tanh(W·[changes of load at the lags, `INPUTS`, e at the error lags] + b) + c,    e = a − â

    Ahead, each â is taken for ARIMA's error then, and is carried on by ARIMA's ψ weights. Future e are zero.

    Parameters: ARIMA's, `weights` (a row for each neuron of input weights and bias, then v, then c) and `scales`.

    >>> from stream_stlf import Forecaster
    >>> forecaster = Forecaster(models="pnarima")
    >>> for day in range(1, 29):
    ...     for hour in range(24):
    ...         _ = forecaster.learn("m", f"2026-01-{day:02}T{hour:02}:00Z", 200.0 if 8 <= hour < 20 else 100.0)
    >>> week = forecaster.forecast("m")
    >>> week.weights["24h"], week.values[6:10].round(-1).tolist()
    ({'pnarima': 1}, [100.0, 100.0, 200.0, 200.0])
    """

    trainer = "training.pnarima"
    _fixed = stored(errors="errors")
    _context_day, _context_weather = 0, dict[str, Shorts]()

    def __init__(self, per_day: int, settings: MeterSettings) -> None:
        super().__init__(per_day, settings)
        self.linear, self.tuning = Arima(per_day, settings, errors_kept=per_day + 1), settings.pnarima.resolved()
        self.options = self.tuning, self.linear.options
        self.lags, self.error_lags = (steps(lags, per_day) for lags in (self.tuning.lags, self.tuning.error_lags))
        self.reach = max(int(self.lags[-1]) + 1, 7 * per_day + _LEAD_IN)
        """How many loads come before the first that can be predicted."""
        self.history_days = max(self.tuning.training_days, self.linear.history_days, self.reach // per_day + 14)
        self.errors = np.zeros(self.error_lags.max(initial=1), np.float32)
        self.size = self.tuning.neurons * (len(self.lags) + len(INPUTS) + len(self.error_lags) + 2) + 1

    def learn(self, window: Window, count: int = 1) -> None:
        if self.parameters is not None:
            self.linear.learn(window, count)
            _learn(window.past(), self.context(window), self._network, count, self.linear.recent.errors, self.errors)

    def learn_last(self, window: Window, count: int) -> None:
        """A day at a time, since ARIMA may keep no more of its errors."""
        for later in reversed(range(0, count, self.per_day)):
            self.learn(window.until(window.now - later) if later else window, min(count - later, self.per_day))

    def forecast(self, window: Window, out: Singles) -> bool:
        if not self.linear.forecast(window, out):
            return False
        linear = self.linear.recent.errors
        _bend(window.past(), self.context(window), self._network, linear, self.errors, self._response, out)
        return True

    def repair(self, window: Window, position: int) -> None:
        self.linear.repair(window, position)
        forget_error(self.errors, window, position)

    def blank_parameters(self) -> Parameters:
        return self.linear.blank_parameters() | {"weights": np.zeros(self.size), "scales": np.ones(4)}

    def context(self, window: Window) -> Context:
        """What the network's inputs are made of, besides loads and errors."""
        if self._context_day != window.first_day or self._context_weather is not window.weather:
            temperature = window.weather.get("temperature", ABSENT) if self.tuning.weather else ABSENT
            early = window.first_day % _CALENDAR_DAYS
            off = _days_off(window.calendar, window.first_day - early, _CALENDAR_DAYS + window.days + 3)[early:]
            self._context = Context(temperature, off, _clock(self.per_day))
            self._context_day, self._context_weather = window.first_day, window.weather
        return self._context

    def state(self) -> State:
        return super().state() | {"linear": self.linear.state() | {"parameters": None}}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.linear.restore(state["linear"])  # That leaves it prepared, but without its parameters.
        self.linear.parameters = self.parameters

    def _prepare(self, parameters: Parameters) -> None:
        weights = parameters["weights"].astype(np.float32)
        self._network = Network(weights, parameters["scales"], self.lags, self.error_lags)
        expect((self._network.weights.shape, self._network.scales.shape) == ((self.size,), (4,)), "pnarima")
        self.linear.take_parameters(parameters)
        self._response = self.linear.impulse_response(7 * self.per_day + self.per_day // 24)

    def _rebuild(self, window: Window) -> None:
        self.errors[:], linear = 0.0, self.linear.errors_through(window)
        count = max(len(linear) - self.reach, 0)
        _learn(window.past(), self.context(window), self._network, count, linear, self.errors)


@functools.cache
def steps(lags: tuple[str | int, ...], per_day: int) -> Integers:
    """Spelled lags in intervals, rising."""
    return np.array(sorted({lag_steps(lag, per_day) for lag in lags}), np.int64)


@functools.lru_cache(maxsize=256)
def _days_off(calendar: LocalCalendar, first_day: int, days: int) -> Mask:
    return np.array([Day(calendar, first_day + day).off for day in range(days)])


@functools.cache
def _clock(per_day: int) -> Singles:
    angles = 2 * np.pi * np.arange(per_day) / per_day
    return np.column_stack([wave(k * angles) for k in (1, 2) for wave in (np.sin, np.cos)]).astype(np.float32)


@inlined
def lead_in(network: Network) -> int:
    """How many positions a stretch needs before the first whose inputs it gives."""
    return int(max(network.lags[-1] + 1, _LEAD_IN))


@inlined
def fill_stretch(past: Past, context: Context, at: int, stretch: Stretch) -> None:
    """Fill in what the inputs from the position `at` on are made of. It may reach a day past the origin."""
    (start, load, usual, air), per_day, at = stretch, len(context.clock), at - _LEAD_IN
    load[:] = usual[:] = air[:] = 0.0
    copy_into(load[: past.now + 1 - start], past.load[start:])
    while at < start + len(load):
        day, total, fading = at // per_day, 0.0, 1.0
        end = (day + 1) * per_day
        loads, airs = usual[at - start : end - start], air[at - start : end - start]
        for days in range(1, min(_USUAL_DAYS, (at - past.first) // per_day, day) + 1):
            weight = np.float32(fading if context.off[day - days] == context.off[day] else 1e-3 * fading)
            total, fading = total + float(weight), fading * _USUAL_FADING
            add_scaled(loads, weight, past.load[at - days * per_day :])
            if len(context.temperature):
                add_scaled(airs, weight, context.temperature[at - days * per_day :])
        for t in range(len(loads)):
            loads[t] /= total
            if len(context.temperature):
                airs[t] = context.temperature[at + t] - airs[t] / total
        at = end


@inlined
def fill_inputs(
    stretch: Stretch, position: int, expected: float, last_error: float | np.float32, context: Context,
    network: Network, inputs: Array,
) -> None:  # fmt: skip
    """All inputs but the network's own errors, for a position at which ARIMA `expected` that load."""
    (start, load, usual, air), lags, per_day = stretch, network.lags, len(context.clock)
    t, per_error, per_change = position - start, 1.0 / network.scales[0], 1.0 / network.scales[1]
    for i, lag in enumerate(lags):
        inputs[i] = (load[t - lag] - load[t - lag - 1]) * per_change
    named, mean, per_spread = inputs[len(lags) :], network.scales[2], 1.0 / network.scales[3]
    last, second, third = load[t - 1] - usual[t - 1], load[t - 2] - usual[t - 2], load[t - 3] - usual[t - 3]
    named[0], named[1] = last_error * per_error, (expected - load[t - 1]) * per_change
    named[2] = (usual[t] + last - expected) * per_error
    named[3], named[4] = (last - second) * per_error, (second - third) * per_error
    named[5], named[6] = 2.0 * last * per_spread, (load[t - 1] - mean) * per_spread
    copy_into(named[7:11], context.clock[position % per_day])
    named[11] = context.off[position // per_day] - 0.5
    named[12], named[13] = air[t] / _AIR, (air[t] - air[t - 1]) / _AIR_CHANGE
    for i in range(len(lags) + len(INPUTS)):
        inputs[i] = min(max(inputs[i], -_LARGEST_INPUT), _LARGEST_INPUT)


@inlined
def _predicted(inputs: Singles, errors: Singles, ahead: int, network: Network) -> np.float32:
    """â, in the load's unit, so many steps after the last of `errors`. Puts those into the other `inputs`."""
    weights, width = network.weights, len(inputs)
    for i, lag in enumerate(network.error_lags):
        inputs[width - 1 - len(network.error_lags) + i] = errors[ahead - 1 - lag] if lag >= ahead else 0.0
    neurons, total = len(weights) // (width + 1), weights[-1]
    for j in range(neurons):
        total += weights[neurons * width + j] * single_tanh(np.float32(dot(inputs, weights[j * width :])))
    return np.float32(total * network.scales[0])


@entry
def _learn(past: Past, context: Context, network: Network, count: int, linear: Singles, errors: Singles) -> None:
    """Push the scaled errors of the last `count` positions, with which ARIMA's errors, `linear`, end."""
    inputs = scratch(len(network.lags) + len(INPUTS) + len(network.error_lags) + 1, np.float32)
    rows, first = scratch((3, lead_in(network) + count), np.float32), past.now + 1 - count
    inputs[-1], stretch = 1.0, Stretch(first - lead_in(network), rows[0], rows[1], rows[2])
    if count:
        fill_stretch(past, context, first, stretch)
    for at in range(first, past.now + 1):
        error, last_error = linear[at - past.now - 1], linear[at - past.now - 2]
        fill_inputs(stretch, at, past.load[at] - error, last_error, context, network, inputs)
        push(errors, 0.0 if past.flags[at] else (error - _predicted(inputs, errors, 1, network)) / network.scales[0])


@entry
def _bend(
    past: Past, context: Context, network: Network, linear: Singles, errors: Singles, response: Singles, out: Singles
) -> None:
    """Add the network's part to ARIMA's forecast, `out`, stepping through the coming day."""
    per_day, guess, guesses = len(context.clock), linear[-1], scratch(len(context.clock), np.float32)
    inputs = scratch(len(network.lags) + len(INPUTS) + len(network.error_lags) + 1, np.float32)
    rows = scratch((3, lead_in(network) + per_day), np.float32)
    inputs[-1], stretch = 1.0, Stretch(past.now + 1 - lead_in(network), rows[0], rows[1], rows[2])
    fill_stretch(past, context, past.now + 1, stretch)
    for k in range(per_day):
        t = len(stretch.load) - per_day + k
        fill_inputs(stretch, stretch.start + t, out[k], guess, context, network, inputs)
        guess = _predicted(inputs, errors, k + 1, network)
        guess = guess if 24 * k < _BELIEVED_HOURS * per_day else _LATER_SHARE * guess
        add_scaled(out[k:per_day], guess, response)
        stretch.load[t], guesses[k] = out[k], guess
    for k in range(per_day):
        add_scaled(out[per_day:], guesses[k], response[per_day - k :])

"""Multiplicative ARIMA with a daily and a weekly season (Dwijayanti 2013, chapters 3 and 5)."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from stream_stlf.core.arrays import Doubles, Flags, Shorts, Singles
from stream_stlf.core.state import expect, stored
from stream_stlf.models.base import Parameters, TrainedModel, forget_error
from stream_stlf.models.polynomials import Product, integrate, lagged_sum, longest_lag, product
from stream_stlf.models.window import ABSENT, Past, Window
from stream_stlf.numeric.kernels import add_scaled, copy_into, entry, inlined, kernel, push, smooth
from stream_stlf.numeric.scratch import scratch
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.settings.models import ArimaSettings

WEATHER_INPUTS = ("heating", "cooling", "smoothed heating", "smoothed cooling")
_HEATING_BELOW, _COOLING_ABOVE = 15.0, 19.0
_SMOOTHING_HOURS = 8.0


class Filters(NamedTuple):
    """The model's polynomials as `lag_terms`. `autoregressive` is `short` times `seasonal`, differences included."""

    autoregressive: Doubles
    moving_average: Doubles
    short: Doubles
    seasonal: Doubles


class Transfer(NamedTuple):
    """The transfer function: the mean, the lag's rate for one interval, and a gain for each of `WEATHER_INPUTS`."""

    mean: float
    rate: float
    heating: float
    cooling: float
    slow_heating: float
    slow_cooling: float


class Recent(NamedTuple):
    """The transfer function's outputs and the one-step errors, as far back as the filters reach; the origin's last."""

    effects: Singles
    errors: Singles


def factor_sizes(options: ArimaSettings) -> list[int]:
    """How the coefficients divide into φ, θ, Φ, Θ, Φ' and Θ'."""
    return [orders[side] for orders in (options.order, options.daily, options.weekly) for side in (0, 2)]


@functools.lru_cache(maxsize=256)
def products(options: ArimaSettings, per_day: int) -> tuple[Product, ...]:
    """The polynomials of `Filters`, for any coefficients."""
    places = list(itertools.starmap(range, itertools.pairwise([0, *itertools.accumulate(factor_sizes(options))])))
    seasons, differences = (1, per_day, 7 * per_day), (options.order[1], options.daily[1], options.weekly[1])
    left, right = (
        list(zip(places[::2], differences, seasons, strict=True)),
        zip(places[1::2], [0] * 3, seasons, strict=True),
    )
    return product(*left), product(*right), product(*left[:1]), product(*left[1:])


class Arima(TrainedModel):
    """φ(B) Φ(B^D) Φ'(B^W) ∇^d ∇_D^D ∇_W^D' n[t] = θ(B) Θ(B^D) Θ'(B^W) e[t], with factors written (1 − cB^s).

    The noise n is the load less its mean and a transfer function from temperature (equation 3.27): gains on heating
    and cooling degrees, of the temperature itself and of the temperature through a first-order lag.

    Parameters: `coefficients` (see `factor_sizes`), `gains` (for `WEATHER_INPUTS`, or empty) and `mean`.

    >>> from stream_stlf import Forecaster
    >>> forecaster = Forecaster(models="arima")
    >>> for day in range(1, 29):
    ...     for hour in range(24):
    ...         _ = forecaster.learn("m", f"2026-01-{day:02}T{hour:02}:00Z", 200.0 if 8 <= hour < 20 else 100.0)
    >>> week = forecaster.forecast("m")
    >>> week.weights["24h"], week.values[6:10].round(-1).tolist()
    ({'arima': 1}, [100.0, 100.0, 200.0, 200.0])
    """

    trainer = "training.arima"
    options: ArimaSettings
    _fixed = stored(errors="recent.errors", effects="recent.effects", lagged_temperature="smoothed")

    def __init__(self, per_day: int, settings: MeterSettings, errors_kept: int = 1) -> None:
        super().__init__(per_day, settings)
        self.options, self._errors_kept = settings.arima.resolved(), errors_kept
        self.history_days = max(self.options.training_days, 7 * sum(self.options.weekly) + 14)
        self.recent = Recent(np.zeros(0, np.float32), np.zeros(0, np.float32))
        self.smoothed = 0.0

    def learn(self, window: Window, count: int = 1) -> None:
        if self.parameters is not None:
            temperature = window.weather.get(self._driver, ABSENT)
            self.smoothed = _learn(
                window.past(), count, temperature, self._transfer, self.smoothed, self._filters, self.recent
            )

    learn_last = learn

    def forecast(self, window: Window, out: Singles) -> bool:
        if self.parameters is None:
            return False
        temperature = window.weather.get(self._driver, ABSENT)
        _forecast(window.past(), temperature, self._transfer, self.smoothed, self._filters, self.recent, out)
        return True

    def repair(self, window: Window, position: int) -> None:
        forget_error(self.recent.errors, window, position)

    def blank_parameters(self) -> Parameters:
        return {"coefficients": np.zeros(sum(factor_sizes(self.options))), "gains": np.zeros(0), "mean": np.zeros(1)}

    def _prepare(self, parameters: Parameters) -> None:
        coefficients, gains = parameters["coefficients"], parameters["gains"]
        expect(coefficients.shape == (sum(factor_sizes(self.options)),) and len(gains) in (0, 4), "arima")
        self._filters = Filters(*(each.terms(coefficients) for each in products(self.options, self.per_day)))
        self._driver = "temperature" if len(gains) else ""
        self._transfer = transfer_function(float(parameters["mean"][0]), gains, self.per_day)
        effects, errors = (longest_lag(side) + 1 for side in self._filters[:2])
        self.recent = Recent(np.zeros(effects, np.float32), np.zeros(max(errors, self._errors_kept), np.float32))

    def _rebuild(self, window: Window) -> None:
        self.errors_through(window)

    def errors_through(self, window: Window) -> Singles:
        """Fill the running state from the window, and return the one-step errors up to its origin."""
        window = window.until(window.now, self.history_days)
        temperature = window.weather.get(self._driver, ABSENT)[window.span]
        effects = np.empty(window.age, np.float32)
        start = 0.01 * float(temperature[0]) if len(temperature) else 0.0
        self.smoothed = weather_effect(temperature, self._transfer, start, effects)
        errors = residuals(window.loads() - effects, window.flags[window.span], *self._filters[:2])
        for recent, values in ((self.recent.effects, effects), (self.recent.errors, errors)):
            kept = min(len(recent), len(values))
            recent[-kept:] = values[-kept:]
        return errors.astype(np.float32)

    def impulse_response(self, count: int) -> Singles:
        """The ψ weights: how much of an error is still in the load 0, 1, 2, … steps later."""
        autoregressive, moving_average, *_ = self._filters
        room = max(longest_lag(autoregressive), longest_lag(moving_average))
        impulse = np.zeros(room + count)
        impulse[room] = 1.0
        # The errors of a model are its input under the model whose two sides are swapped.
        return residuals(impulse, np.zeros(len(impulse), np.uint8), moving_average, autoregressive)[room:].astype("f4")


def transfer_function(mean: float, gains: Doubles, per_day: int) -> Transfer:
    rate = 1.0 - np.exp(-24.0 / per_day / _SMOOTHING_HOURS)
    return Transfer(mean, float(rate), *(gains.tolist() or [0.0] * len(WEATHER_INPUTS)))


@inlined
def weather_effect(temperature: Shorts, transfer: Transfer, smoothed: float, out: Singles) -> float:
    """Fill `out` with the mean plus the transfer function's output, and return the lag's new state."""
    if len(temperature) == 0:
        out[:] = transfer.mean
        return smoothed
    mean, rate, heating, cooling, slow_heating, slow_cooling = transfer
    smoothed = 0.01 * smooth(temperature, rate, 100.0 * smoothed, out)
    for t in range(len(out)):
        fast = _degrees(0.01 * temperature[t], heating, cooling)
        out[t] = mean + fast + _degrees(0.01 * out[t], slow_heating, slow_cooling)
    return smoothed


@inlined
def _degrees(temperature: float, heating: float, cooling: float) -> float:
    return heating * max(_HEATING_BELOW - temperature, 0.0) + cooling * max(temperature - _COOLING_ABOVE, 0.0)


@kernel
def residuals(noise: Doubles, flags: Flags, autoregressive: Doubles, moving_average: Doubles) -> Doubles:
    """One-step errors, conditional on the first values. They are zero there, and where the load was bridged."""
    start = int(autoregressive[-1, 0]) if len(autoregressive) else 0
    room = int(moving_average[-1, 0]) if len(moving_average) else 0
    padded = np.zeros(room + len(noise))
    errors = padded[room:]
    copy_into(errors[start:], noise[start:])
    for k in range(len(autoregressive)):
        add_scaled(errors[start:], -autoregressive[k, 1], noise[start - int(autoregressive[k, 0]) :])
    for t in range(start, len(noise)):
        errors[t] = 0.0 if flags[t] else errors[t] + lagged_sum(moving_average, padded, room + t)
    return errors


@entry
def _learn(
    past: Past, count: int, temperature: Shorts, transfer: Transfer, smoothed: float, by: Filters, recent: Recent
) -> float:
    load, (effects, errors) = past.load, recent
    newest = len(effects) - 1
    for now in range(past.now + 1 - count, past.now + 1):
        push(effects, 0.0)
        smoothed = weather_effect(temperature[now:], transfer, smoothed, effects[newest:])
        noise = lagged_sum(by.autoregressive, load, now) - lagged_sum(by.autoregressive, effects, newest)
        predicted = effects[newest] + noise - lagged_sum(by.moving_average, errors, len(errors))
        push(errors, 0.0 if past.flags[now] else load[now] - predicted)
    return smoothed


@entry
def _forecast(
    window: Past, temperature: Shorts, transfer: Transfer, smoothed: float, by: Filters, recent: Recent, out: Singles
) -> None:
    """Run the known errors through the moving average, then through the short and the seasonal recursions."""
    load, now, (effects, errors), (_, moving_average, short, seasonal) = window.load, window.now, recent, by
    past, order = len(effects), len(short)
    noise = scratch(past + len(out), np.float64)
    copy_into(noise[:past], load[now + 1 - past :])
    add_scaled(noise[:past], -1.0, effects)
    # The noise with the seasonal factors applied, which the short factor alone drives.
    room = max(order, 3)
    deseasonalised = scratch(room + len(out), np.float64)
    deseasonalised[:] = 0.0
    for lag in range(1, order + 1):
        deseasonalised[room - lag] = noise[past - lag] - lagged_sum(seasonal, noise, past - lag)
    future = deseasonalised[room:]
    for k in range(len(moving_average)):
        lag = int(moving_average[k, 0])
        add_scaled(future[:lag], -moving_average[k, 1], errors[len(errors) - lag :])
    if order <= 3:
        _integrate_short(short, deseasonalised)
    else:
        integrate(short, deseasonalised, room)
    copy_into(noise[past:], future)
    integrate(seasonal, noise, past)
    weather_effect(temperature[now + 1 :], transfer, smoothed, out)
    add_scaled(out, 1.0, noise[past:])


@inlined
def _integrate_short(short: Doubles, values: Doubles) -> None:
    """`integrate` from index 3 for lags up to 3, whose state fits in registers."""
    order = len(short)
    c1 = short[0, 1] if order > 0 else 0.0
    c2 = short[1, 1] if order > 1 else 0.0
    c3 = short[2, 1] if order > 2 else 0.0
    x3, x2, x1 = values[0], values[1], values[2]
    future = values[3:]
    for t in range(len(future)):
        x3, x2, x1 = x2, x1, future[t] + c3 * x3 + c2 * x2 + c1 * x1
        future[t] = x1

"""Parallel structural models, one for each time of day, with a model of their residual (Fay and others)."""

from typing import ClassVar, Literal, NamedTuple

import numpy as np

from stream_stlf.core.arrays import Doubles, Integers, Singles
from stream_stlf.core.state import expect, stored
from stream_stlf.models.base import Parameters, TrainedModel
from stream_stlf.models.burg import DAYS_AHEAD, unroll_slots
from stream_stlf.models.window import Past, Window
from stream_stlf.numeric.kernels import copy_into, dot, inlined, kernel, push
from stream_stlf.papers.network import propagate, weight_count
from stream_stlf.papers.structural import SETTLED, STATES, advance, gain_of, start, step, to_errors
from stream_stlf.papers.weather_channels import CHANNELS, channel_values
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.settings.paper_models import BsmSettings

RESIDUAL_LAGS = 2
_MISS_MEMORY_DAYS = 28


class Filters(NamedTuple):
    """The Kalman filter of each time of day, and its last residuals."""

    states: Doubles
    covariances: Doubles
    residuals: Doubles


class ResidualModel(NamedTuple):
    """For each band of the day, the components' `loadings` on `lags` hours of weather, and a network's `weights`."""

    lags: int
    loadings: Singles
    weights: Doubles
    sizes: Integers


class Bsm(TrainedModel):
    """The load at a time of day is its filter's prediction plus a residual, which this model takes as zero.

    Its subclasses predict the residual from components of the last hours' weather, pre-whitened by the same filter.
    The filter is linear, so they project the weather first and filter only the components. Further days ahead feed
    the predicted residual to the filter, as if it had been seen.

    Parameters: `ratios` (a row for each time of day), `channels`, and for each band of the day the components'
    `loadings` (on each channel's lags, newest first) and the `weights` of a network. Its inputs are the components and
    the last two days' residuals; a linear model is a network without a hidden layer.
    """

    trainer = "papers.bsm_training"
    options: BsmSettings
    residual_model: ClassVar[Literal["none", "linear", "network"]] = "none"
    _fixed = stored(
        states="filters.states", covariances="filters.covariances", residuals="filters.residuals", misses="misses"
    )

    def __init__(self, per_day: int, settings: MeterSettings) -> None:
        super().__init__(per_day, settings)
        self.options = settings.bsm.resolved()
        self.history_days = self.options.training_days
        self.lags = self.options.weather_hours
        self.reach = (self.lags - 1) * (per_day // 24)
        """How many intervals before its target the oldest weather input lies."""
        self._allocate(0)

    def sizes(self, components: int) -> Integers:
        hidden = self.options.layers if self.residual_model == "network" else ()
        return np.array([components + RESIDUAL_LAGS, *hidden, 1])

    def learn(self, window: Window) -> None:
        if self.parameters is not None:
            self._learn_from(window.now, window)

    def forecast(self, window: Window, out: Singles) -> bool:
        if self.parameters is None:
            return False
        weather = channel_values(window, self._channels, window.now + 1 - self.reach, window.now + 1 + len(out))
        ahead = _days_ahead(window.now, len(out), weather, self._residual_model, self.filters)
        return unroll_slots(ahead, self.misses, self.options.correct_first_leads, window.now, out)

    def blank_parameters(self) -> Parameters:
        return {
            "ratios": np.zeros((self.per_day, 3)),
            "channels": np.zeros(1, np.int64),
            "loadings": np.zeros((1, 0, self.lags), np.float32),
            "weights": np.zeros((1, weight_count(self.sizes(0)))),
        }

    def _allocate(self, components: int) -> None:
        shapes = (STATES, 1 + components), (STATES, STATES), (RESIDUAL_LAGS,)
        self.filters = Filters(*(np.zeros((self.per_day, *shape)) for shape in shapes))
        self.misses = np.zeros(3)
        """The whole model's newest error, and the lag-one moments of those errors."""

    def _prepare(self, parameters: Parameters) -> None:
        self._ratios, self._channels = parameters["ratios"], parameters["channels"]
        loadings, weights = parameters["loadings"], parameters["weights"]
        bands, components, inputs = loadings.shape
        sizes = self.sizes(components)
        expect(
            self._ratios.shape == (self.per_day, 3) and bands and weights.shape == (bands, weight_count(sizes)), "bsm"
        )
        expect(inputs == len(self._channels) * self.lags and set(self._channels) <= set(range(len(CHANNELS))), "bsm")
        self._residual_model = ResidualModel(self.lags, loadings, weights, sizes)
        self._allocate(components)

    def _rebuild(self, window: Window) -> None:
        self._learn_from(window.until(window.now, self.history_days).first, window)

    def _learn_from(self, first: int, window: Window) -> None:
        weather = channel_values(window, self._channels, first - self.reach, window.now + 1)
        _learn(window.past(), first, weather, self._ratios, self._residual_model, self.filters, self.misses)


class BsmLinear(Bsm):
    """The residual is linear in the weather's components (equation 5)."""

    residual_model = "linear"


class BsmMlp(Bsm):
    """The residual is a network's output, 4×4 in the paper."""

    residual_model = "network"


@kernel
def _project(weather: Singles, at: int, stride: int, loadings: Singles, lagged: Singles, out: Doubles) -> None:
    """The components of the weather up to column `at`."""
    lags = len(lagged) // max(len(weather), 1)
    for channel in range(len(weather)):
        row, into = weather[channel], lagged[channel * lags :]
        for lag in range(lags):
            into[lag] = row[np.uint64(at - lag * stride)]
    for k in range(len(out)):
        out[k] = dot(lagged, loadings[k])


@inlined
def _residual(components: Doubles, residuals: Doubles, weights: Doubles, sizes: Integers, signals: Doubles) -> float:
    copy_into(signals[: len(components)], components)
    copy_into(signals[len(components) : sizes[0]], residuals)
    propagate(weights, sizes, signals)
    return signals[-1]  # type: ignore[no-any-return]


@kernel
def _learn(
    past: Past, first: int, weather: Singles, ratios: Doubles, model: ResidualModel, filters: Filters, misses: Doubles
) -> None:
    """Filter the positions from `first` to the origin, where `weather` ends."""
    (lags, loadings, weights, sizes), (states, covariances, residuals) = model, filters
    load, flags, now, per_day = past.load, past.flags, past.now, len(states)
    values, gain, signals = np.empty(states.shape[2]), np.empty(STATES), np.empty(sizes.sum())
    lagged, keep = np.empty(len(weather) * lags, np.float32), 1.0 - 1.0 / (_MISS_MEMORY_DAYS * per_day)
    for at in range(first, now + 1):
        slot = at % per_day
        band = slot * len(weights) // per_day
        values[0] = load[at]
        _project(weather, weather.shape[1] - 1 - (now - at), per_day // 24, loadings[band], lagged, values[1:])
        if covariances[slot, 0, 0] == 0.0:
            start(states[slot], covariances[slot], values)
        settled = step(states[slot], covariances[slot], ratios[slot], values, flags[at], gain) < SETTLED
        miss = values[0] - _residual(values[1:], residuals[slot], weights[band], sizes, signals)
        if settled and not flags[at]:
            misses[1] = keep * misses[1] + miss * misses[0]
            misses[2] = keep * misses[2] + 0.5 * (miss**2 + misses[0] ** 2)
        misses[0] = miss if settled else 0.0
        push(residuals[slot], values[0] if settled and not flags[at] else 0.0)


@kernel
def _days_ahead(now: int, horizon: int, weather: Singles, model: ResidualModel, filters: Filters) -> Singles:
    """The forecasts by day and time of day. `weather` ends at the horizon."""
    (lags, loadings, weights, sizes), (states, covariances, residuals) = model, filters
    per_day = len(states)
    ahead = np.zeros((DAYS_AHEAD, per_day), np.float32)
    values, gain, signals = np.empty(states.shape[2]), np.empty(STATES), np.empty(sizes.sum())
    lagged, states, residuals = np.empty(len(weather) * lags, np.float32), states.copy(), residuals.copy()
    for lead in range(per_day):
        slot = (now + 1 + lead) % per_day
        band, state = slot * len(weights) // per_day, states[slot]
        gain_of(covariances[slot], gain)
        for day, at in enumerate(range(weather.shape[1] - horizon + lead, weather.shape[1], per_day)):
            _project(weather, at, per_day // 24, loadings[band], lagged, values[1:])
            values[0] = 0.0
            to_errors(state, values)
            predicted = -values[0]
            values[0] = _residual(values[1:], residuals[slot], weights[band], sizes, signals)
            ahead[day, slot] = predicted + values[0]
            advance(state, gain, values)
            push(residuals[slot], values[0])
    return ahead

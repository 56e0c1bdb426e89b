"""Training the structural models: variances by prediction-error decomposition, then a model of the residual."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.optimize import minimize

from stream_stlf.core.arrays import Doubles, Flags, Integers
from stream_stlf.models.base import Parameters
from stream_stlf.models.window import Window
from stream_stlf.papers.bsm import RESIDUAL_LAGS, Bsm
from stream_stlf.papers.input_selection import METHODS, InputSelector
from stream_stlf.papers.network import weight_count
from stream_stlf.papers.network_training import fit_network, validation_days
from stream_stlf.papers.structural import STATES, whiten
from stream_stlf.papers.weather_channels import CHANNELS, channel_values, channels_of
from stream_stlf.settings.paper_models import BsmSettings
from stream_stlf.training.levenberg_marquardt import Tuning

_MIN_DAYS = STATES + 6
_MIN_SCORED_DAYS = 21
"""Fewer errors than this say too little about a filter's variances, or about the weather's effect."""

_TYPICAL_RATIOS = {"integrated": (0.0, 1e-3, 1e-3), "local-linear": (0.3, 1e-6, 1e-3)}
_LOG_LIMITS = (np.log(1e-8), np.log(1e2))


@dataclass(frozen=True)
class Examples:
    """Training data of one band of neighbouring times of day. `weather` is pre-whitened, then scaled by `scales`."""

    days: Integers
    residuals: Doubles
    past_residuals: Doubles
    weather: Doubles
    scales: Doubles


def fit(model: Bsm, window: Window, rng: Generator) -> Parameters | None:
    """The variance ratios of each time of day, and each band's model of the residual. None with too few days."""
    options = model.options
    if window.age < _MIN_DAYS * window.per_day or window.observed().sum() < 7 * window.per_day:
        return None
    ratios = slot_ratios(window, options.trend, model.parameters["ratios"] if model.parameters else None)
    channels = np.zeros(0, np.int64) if model.residual_model == "none" else channels_of(window, options.degrees)
    inputs = len(channels) * model.lags
    components = min(options.components, inputs)
    sizes = model.sizes(components)
    loadings = np.zeros((options.bands, components, inputs), np.float32)
    weights = np.zeros((options.bands, weight_count(sizes)))
    parameters: Parameters = {"ratios": ratios, "channels": channels, "loadings": loadings, "weights": weights}
    if not components and model.residual_model != "network":
        return parameters

    for k, band in enumerate(bands(model, window, ratios, channels)):
        if len(np.unique(band.days)) < _MIN_SCORED_DAYS or not band.residuals.any():
            continue
        chosen = np.zeros((components, inputs))
        if components:
            candidates = InputSelector(band.weather, band.residuals)
            found = _select(candidates, options, components)
            chosen[: len(found)] = found
            loadings[k] = chosen * band.scales
            if model.residual_model == "linear":
                weights[k, : len(found)] = candidates.coefficients(found)
        if model.residual_model == "network":
            weights[k] = _network(sizes, band, chosen, options, rng)
    return parameters


def slot_ratios(window: Window, trend: str, start: Doubles | None = None) -> Doubles:
    """The variance ratios of each time of day. A search begins at `start`, or else where its neighbour's ended."""
    ratios = np.tile(_TYPICAL_RATIOS[trend], (window.per_day, 1))
    for slot in range(window.per_day):
        positions = _positions(window, slot)
        first = ratios[slot - 1] if start is None else start[slot]
        found = likeliest_ratios(window.load[positions].astype(np.float64), window.flags[positions], first)
        ratios[slot] = ratios[slot] if found is None else found
    return ratios


def likeliest_ratios(series: Doubles, flags: Flags, start: Doubles) -> Doubles | None:
    """The variance ratios of greatest likelihood; zeros in `start` stay. None if too short, or alike every week."""
    scored = STATES + np.flatnonzero(flags[STATES:] == 0)
    if len(scored) < _MIN_SCORED_DAYS or not np.any(series[7:] - series[:-7]):
        return None
    free, ratios = start > 0, start.copy()
    column = ((series - series.mean()) / series.std())[:, None]

    def deviance(logarithms: Doubles) -> float:
        """−2 log L, with the noise's variance at its best value for these ratios."""
        ratios[free] = np.exp(logarithms)
        errors = column.copy()
        variances = whiten(errors, flags, ratios)[scored]
        noise = float(np.square(errors[scored, 0]) @ (1.0 / variances)) + 1e-30
        return float(len(scored) * np.log(noise) + np.log(variances).sum())

    # The likelihood is flat where a ratio is near zero, so the first steps must be long enough to leave there.
    first = np.clip(np.log(start[free]), _LOG_LIMITS[0] + 4.0, _LOG_LIMITS[1] - 3.0)
    simplex = np.vstack([first, first + 2.5 * np.eye(len(first))])
    tolerances = {"initial_simplex": simplex, "xatol": np.inf, "fatol": 0.02}
    best = minimize(deviance, first, method="Nelder-Mead", bounds=[_LOG_LIMITS] * len(first), options=tolerances)
    ratios[free] = np.exp(best.x)
    return ratios


def bands(model: Bsm, window: Window, ratios: Doubles, channels: Integers) -> Iterator[Examples]:
    """Each band's examples: its residuals, and the lags of `channels` put through the same Kalman filter."""
    per_day, count = window.per_day, model.options.bands
    weather = channel_values(window, channels, window.first - model.reach, window.now + 1)
    offsets = model.reach - window.first - np.arange(model.lags) * (per_day // 24)
    variables = np.repeat([CHANNELS[code][0] for code in channels.tolist()], model.lags)
    for band in range(count):
        parts = []
        for slot in np.flatnonzero(np.arange(per_day) * count // per_day == band).tolist():
            positions = _positions(window, slot)
            flags = window.flags[positions]
            series = np.empty((len(positions), 1 + len(variables)))
            series[:, 0] = window.load[positions]
            series[:, 1:] = np.hstack([np.empty((len(positions), 0)), *weather[:, positions[:, None] + offsets]])
            whiten(series, flags, ratios[slot])
            series[:STATES, 0] = series[flags != 0, 0] = 0.0
            # The first errors after the diffuse days are still far larger than the rest.
            rows = STATES + RESIDUAL_LAGS + np.flatnonzero(flags[STATES + RESIDUAL_LAGS :] == 0)
            parts.append((positions[rows], series[rows], series[rows[:, None] + np.arange(-RESIDUAL_LAGS, 0), 0]))
        positions, series, past = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(positions)
        inputs = series[order, 1:]
        scales = np.zeros(len(variables))
        for name in set(variables.tolist()):
            # Channels of one variable share a scale, so that one which is rarely active stays small.
            spread = np.sqrt(np.square(inputs[:, variables == name]).sum() / max(len(order) * model.lags, 1))
            scales[variables == name] = 1.0 / spread if spread > 1e-3 else 0.0
        yield Examples(positions[order] // per_day, series[order, 0], past[order], inputs * scales, scales)


def selection_errors(model: Bsm, window: Window, ratios: Doubles) -> Doubles | None:
    """The eight-fold mean absolute error by band, each of `METHODS`, fold, and number of components from none on.

    None without weather, or with too few days.
    """
    channels, errors = channels_of(window, model.options.degrees), []
    for band in bands(model, window, ratios, channels) if len(channels) else ():
        if len(np.unique(band.days)) >= _MIN_SCORED_DAYS:
            errors.append(InputSelector(band.weather, band.residuals).fold_errors(METHODS, model.options.components))
    return np.array(errors) if errors else None


def _positions(window: Window, slot: int) -> Integers:
    return np.arange(window.first + (slot - window.first) % window.per_day, window.now + 1, window.per_day)


def _select(candidates: InputSelector, options: BsmSettings, most: int) -> Doubles:
    methods = METHODS if options.selection == "best" else (options.selection,)
    if len(methods) == 1 and not options.choose_components:
        return candidates.loadings(methods[0], most)
    errors = candidates.fold_errors(methods, most).mean(axis=1)
    if not options.choose_components:
        errors[:, :most] = np.inf
    method, count = np.unravel_index(np.argmin(errors), errors.shape)
    return candidates.loadings(methods[method], int(count))


def _network(sizes: Integers, band: Examples, chosen: Doubles, options: BsmSettings, rng: Generator) -> Doubles:
    inputs = np.hstack([band.weather @ chosen.T, band.past_residuals])
    tuning = Tuning(options.epochs, damping=10.0)
    return fit_network(sizes, inputs, band.residuals[:, None], validation_days(band.days), rng, tuning, options.starts)

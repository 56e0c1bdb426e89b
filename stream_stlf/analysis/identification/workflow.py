"""The Box-Jenkins steps for one meter: difference, read the orders, estimate, and test the residuals."""

from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from stream_stlf.analysis.identification import correlations
from stream_stlf.analysis.identification.correlations import ChiSquare
from stream_stlf.analysis.identification.differencing import Scheme, differenced, is_overdone, schemes
from stream_stlf.core.arrays import Doubles
from stream_stlf.exceptions import FileError, SettingsError
from stream_stlf.models.arima import WEATHER_INPUTS, Arima, factor_sizes
from stream_stlf.models.base import Model
from stream_stlf.models.naive import Naive
from stream_stlf.models.window import Window
from stream_stlf.papers.bsm import BsmLinear
from stream_stlf.papers.bsm_training import selection_errors, slot_ratios
from stream_stlf.papers.weather_channels import CHANNELS, channel_values, channels_of
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.settings.models import ArimaSettings
from stream_stlf.settings.values import DAY, seconds
from stream_stlf.training.arima import Estimate, estimate
from stream_stlf.training.order_search import Candidate, search_orders

PRESENT = "present settings"

_TIE = 1.01
"""Of the schemes whose error is within this factor of the least, the one with the fewest parameters is chosen."""

_FIRST_ORIGIN_DAYS = 18
"""Forecasts are scored from this day of the window on, which is past the longest lag that the search can choose."""


@dataclass(frozen=True)
class InputTest:
    """The correlations of the residuals with one input, from `first_lag` on, and the test that all are zero."""

    name: str
    first_lag: int
    correlations: Doubles
    test: ChiSquare


@dataclass(frozen=True)
class Identification:
    """What each step found for one meter. Errors are WAPE in % at each of `leads`, which are in minutes."""

    meter: str
    window: Window
    leads: tuple[int, ...]
    schemes: list[Scheme]
    scheme_errors: dict[str, Doubles]
    """Of a tentative model, by the name of each scheme that is not overdone."""
    scheme: Scheme
    partials: Doubles
    gpac: Doubles
    tentative: ArimaSettings
    candidates: list[Candidate]
    options: ArimaSettings
    estimate: Estimate
    residual_correlations: Doubles
    whiteness: dict[int, ChiSquare]
    """By the number of lags tested."""
    inputs: list[InputTest]
    errors: dict[str, Doubles]
    selection: Doubles | None
    """The structural models' eight-fold error, by method of input selection and number of components."""

    @property
    def most_accurate(self) -> str:
        return min(self.errors, key=lambda name: _overall(self.errors[name]))

    @property
    def residual_count(self) -> int:
        return int(self.window.observed()[-len(self.estimate.residuals) :].sum())


def identify(meter: str, window: Window, settings: MeterSettings) -> Identification:
    """Run every step on a meter's cleaned window. Raises `FileError` if too little of it is usable."""
    per_day, interval = window.per_day, DAY // window.per_day
    leads = sorted({round(seconds(lead)) // interval for lead in settings.leads if seconds(lead) % interval == 0})
    if not leads:
        raise SettingsError(f"none of the leads {','.join(settings.leads)} is a multiple of {interval // 60} minutes")

    def errors_of(options: ArimaSettings, found: Estimate) -> Doubles:
        model = Arima(per_day, replace(settings, arima=options))
        model.adopt(found.parameters, window.until(window.first + _FIRST_ORIGIN_DAYS * per_day))
        return _forecast_errors(model, window, leads)

    every = schemes(window)
    tentative = {scheme.name: _tentative(scheme, per_day) for scheme in every if not is_overdone(scheme, every)}
    fitted = {name: found for name, options in tentative.items() if (found := estimate(options, window))}
    scheme_errors = {name: errors_of(tentative[name], found) for name, found in fitted.items()}
    scores = {name: _overall(errors) for name, errors in scheme_errors.items()}
    scores = {name: score for name, score in scores.items() if np.isfinite(score)}
    near = [name for name in scores if scores[name] <= min(scores.values()) + np.log(_TIE)]
    near.sort(key=lambda name: sum(factor_sizes(tentative[name])))
    if not near or not (candidates := search_orders(tentative[near[0]], window)):
        raise FileError("too few of its readings are usable to estimate a model and judge it")
    scheme = next(each for each in every if each.name == near[0])
    options, found = _without_idle_weather(candidates[0], window)

    errors = {"suggested": errors_of(options, found)}
    present = settings.arima.resolved()
    if sum(present.weekly[:2]) <= 2 and sum(present.daily[:2]) <= 2 and (known := estimate(present, window)):
        errors[PRESENT] = errors_of(present, known)
    errors["last week's load"] = _forecast_errors(Naive(per_day, settings), window, leads)

    observed = window.observed()[-len(found.residuals) :]
    left, count = correlations.autocorrelations(found.residuals, observed, 15 * per_day), int(observed.sum())
    whiteness = {
        lags: correlations.whiteness(left, count, lags, sum(factor_sizes(options)))
        for lags in (per_day, 8 * per_day)
        if lags < count
    }
    structural = BsmLinear(per_day, settings)
    folds = None
    if window.weather:
        folds = selection_errors(structural, window, slot_ratios(window, structural.options.trend))
    return Identification(
        meter, window, tuple(lead * interval // 60 for lead in leads), every, scheme_errors, scheme,
        correlations.partial_autocorrelations(scheme.correlations), correlations.gpac(scheme.correlations),
        tentative[scheme.name], candidates, options, found, left, whiteness, _input_tests(window, scheme, found),
        errors, None if folds is None else folds.mean(axis=(0, 2)),
    )  # fmt: skip


def _forecast_errors(model: Model, window: Window, leads: list[int]) -> Doubles:
    """WAPE at each lead, from hourly origins inside the window. The model has learned up to the first of them."""
    view, path = window.until(window.first + _FIRST_ORIGIN_DAYS * window.per_day), np.empty(window.horizon, np.float32)
    steps, errors, loads = np.array(leads), np.zeros(len(leads)), np.zeros(len(leads))
    while view.now + leads[-1] < window.now:
        view.now += 1
        model.learn(view)
        if view.now % (window.per_day // 24) == 0 and model.forecast(view, path):
            actual, observed = window.load[view.now + steps], window.flags[view.now + steps] == 0
            errors += np.abs(path[steps - 1] - actual) * observed
            loads += np.abs(actual) * observed
    return 100.0 * errors / np.where(loads > 0, loads, np.nan)


def _overall(errors: Doubles) -> float:
    """The logarithm of the geometric mean, in which every lead counts alike."""
    return float(np.log(errors + 1e-6).mean())


def _tentative(scheme: Scheme, per_day: int) -> ArimaSettings:
    """The short orders from the GPAC table, and (1, 1) at a season whose lag stands out, as the thesis reads them."""
    count = max(int(scheme.observed.sum()), 2)
    p, q = correlations.gpac_orders(scheme.correlations, count)
    partials = correlations.partial_autocorrelations(scheme.correlations[: 7 * per_day + 4])
    daily, weekly = (
        int(np.abs(partials[lag : lag + 2]).max() > 3.0 / np.sqrt(count)) for lag in (per_day, 7 * per_day)
    )
    d, daily_d, weekly_d = scheme.differences
    # A weekly lag on top of a weekly difference would cost a second week of readings; the search may still add it.
    return ArimaSettings(
        order=(p, d, q), daily=(daily, daily_d, daily), weekly=(weekly * (1 - weekly_d), weekly_d, weekly)
    )


def _without_idle_weather(best: Candidate, window: Window) -> tuple[ArimaSettings, Estimate]:
    """Drop the transfer function if the meter has temperatures and no gain differs from zero."""
    limits = best.estimate.confidence_intervals()[[name in WEATHER_INPUTS for name in best.estimate.names]]
    if len(limits) and (limits.prod(axis=1) <= 0).all():
        options = replace(best.options, weather=False)
        if found := estimate(options, window, best.estimate.parameters):
            return options, found
    return best.options, best.estimate


def _input_tests(window: Window, scheme: Scheme, found: Estimate) -> list[InputTest]:
    """The model's inputs are its past loads and the weather, each differenced like the load."""
    channels = channels_of(window, degrees=False)
    inputs = [("past load", 1, scheme.series)]
    for code, values in zip(channels, channel_values(window, channels, window.first, window.now + 1), strict=True):
        name = CHANNELS[code][0]
        if name == "wind_direction":
            name += ", cosine" if inputs[-1][0].startswith(name) else ", sine"
        inputs.append((name, 0, differenced(values.astype(np.float64), scheme.differences, window.per_day)))
    size, tests = len(found.residuals), []
    for name, first, series in inputs:
        observed = window.observed()[-size:]
        if result := correlations.input_correlation(found.residuals, observed, series[-size:], first, window.per_day):
            tests.append(InputTest(name, first, *result))
    return tests

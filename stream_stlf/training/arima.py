"""Estimating ARIMA by least squares on its residuals."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from stream_stlf.core.arrays import Doubles, Flags, Integers
from stream_stlf.models.arima import (
    WEATHER_INPUTS,
    Arima,
    factor_sizes,
    products,
    residuals,
    transfer_function,
    weather_effect,
)
from stream_stlf.models.base import Parameters
from stream_stlf.models.polynomials import Product
from stream_stlf.models.window import Window
from stream_stlf.numeric.kernels import add_scaled, kernel
from stream_stlf.settings.models import ArimaSettings

_MAX_PARTIAL = 0.999
_TOLERANCE, _MAX_STEPS = 1e-4, 40
"""A search ends when a step lowers the sum of squares by less than this share."""
_RETRAINING_TOLERANCE = 2e-3
"""Each retraining goes on from the last, so a step or two are enough."""
_NORMAL_95 = 1.959964
_SYMBOLS = ("ar", "ma", "daily ar", "daily ma", "weekly ar", "weekly ma")


@dataclass(frozen=True)
class Estimate:
    """A fitted model. `names`, `values` and `standard_errors` cover the coefficients, then the weather gains."""

    parameters: Parameters
    names: list[str]
    values: Doubles
    residuals: Doubles
    """For the window's last `len(residuals)` loads; zero where a load was bridged."""
    covariance: Callable[[], Doubles]
    """Of the `values`. Retraining does not need it."""

    @functools.cached_property
    def standard_errors(self) -> Doubles:
        return np.sqrt(np.abs(np.diag(self.covariance())))

    def confidence_intervals(self) -> Doubles:
        """Rows of the lower and upper 95% limits."""
        return self.values[:, None] + _NORMAL_95 * np.outer(self.standard_errors, [-1.0, 1.0])


def fit(model: Arima, window: Window, rng: np.random.Generator) -> Parameters | None:
    found = reestimate(model.options, window, model.parameters)
    return found.parameters if found else None


def reestimate(options: ArimaSettings, window: Window, present: Parameters | None) -> Estimate | None:
    """For a model that is retrained, and may have parameters to start from."""
    return estimate(options, window, present, _RETRAINING_TOLERANCE if present else _TOLERANCE)


def estimate(
    options: ArimaSettings, window: Window, start: Parameters | None = None, tolerance: float = _TOLERANCE
) -> Estimate | None:
    """The least-squares estimate, from the parameters `start` if given. None if the window is too short, or constant.

    The search runs over each factor's partial autocorrelations, kept inside (−1, 1), so every model that it
    visits is stationary and invertible.
    """
    sizes, load, flags = factor_sizes(options), window.loads(), window.flags[window.span]
    count, (left, right, *_) = sum(sizes), products(options, window.per_day)
    skip = int(left.lags.max(initial=0))
    used = int(window.observed()[skip:].sum())
    scale = float(load.std())
    if used < max(3 * window.per_day, 10 * count) or scale == 0.0:
        return None
    inputs = weather_inputs(window) if options.weather else np.empty((0, len(load)))
    # An input that barely occurs, such as heating in the tropics, has no gain that the data could give.
    active = np.flatnonzero((inputs != 0).mean(axis=1) * (inputs.std(axis=1) > 0.1) > 0.02)
    centres = inputs[active].mean(axis=1)
    centred, varying = load - load.mean(), inputs[active] - centres[:, None]

    problem = _Problem(sizes, left, right, centred / scale, varying, flags)
    free = np.zeros(count + len(active))
    free[:count] = _first_partials(sizes) if start is None else start["partials"]
    if start is not None and len(start.get("gains", ())):
        free[count:] = start["gains"][active] / scale
    limits = np.where(np.arange(len(free)) < count, _MAX_PARTIAL, np.inf)
    free, values, misfit = _minimise(problem, free, limits, tolerance)
    units = np.where(np.arange(len(values)) < count, 1.0, scale)

    def covariance() -> Doubles:
        jacobian = problem.jacobian(values, misfit)
        variance = misfit @ misfit / (used - len(values))
        return np.asarray(np.linalg.pinv(jacobian.T @ jacobian) * variance * np.outer(units, units))

    gains = np.zeros(len(WEATHER_INPUTS) if len(active) else 0)
    gains[active] = scale * values[count:]
    mean = np.array([load.mean() - gains[active] @ centres])
    names = [f"{symbol} {k + 1}" for symbol, size in zip(_SYMBOLS, sizes, strict=True) for k in range(size)]
    return Estimate(
        {"coefficients": values[:count], "partials": free[:count], "gains": gains, "mean": mean},
        names + [WEATHER_INPUTS[k] for k in active],
        values * units,
        misfit[skip:] * scale,
        covariance,
    )


@dataclass(frozen=True)
class _Problem:
    """The one-step errors of `load` less the `weather`'s rows. Its values are the coefficients, then the gains."""

    sizes: list[int]
    autoregressive: Product
    moving_average: Product
    load: Doubles
    weather: Doubles
    flags: Flags

    def natural(self, free: Doubles) -> Doubles:
        """The values, from each factor's partial autocorrelations and the gains. Each may be a row of several."""
        edges = [0, *itertools.accumulate(self.sizes)]
        each = (_from_partials(list(free[start:stop])) for start, stop in itertools.pairwise(edges))
        return np.array([*itertools.chain(*each), *free[edges[-1] :]])

    def errors(self, values: Doubles) -> Doubles:
        sides = self.autoregressive.terms(values), self.moving_average.terms(values)
        return residuals(self._noise(values), self.flags, *sides)

    def jacobian(self, values: Doubles, errors: Doubles) -> Doubles:
        """With A·noise = M·e, each derivative solves M·∂e = ∂A·noise + A·∂noise − ∂M·e.

        A and M are linear in any one coefficient, so a step of 1 in it gives their derivatives exactly.
        """
        left, right, count = self.autoregressive, self.moving_average, sum(self.sizes)
        stepped = values[:count, None] + np.eye(count, count + 1)
        of_left, of_right = left.values(stepped), right.values(stepped)
        sources = np.zeros((len(values), len(errors)))
        _add_lagged(sources[:count], left.lags, of_left[:, -1:] - of_left[:, :-1], self._noise(values))
        _add_lagged(sources[:count], right.lags, of_right[:, :-1] - of_right[:, -1:], errors)
        sources[count:] -= self.weather
        for k, row in enumerate(self.weather, count):
            _add_lagged(sources[k : k + 1], left.lags, of_left[:, -1:].copy(), row)
        sources[:, : left.lags.max(initial=0)] = 0.0
        jacobian = np.ascontiguousarray(sources.T)
        _solve_moving_average(jacobian, self.flags, right.terms(values))
        return jacobian

    def _noise(self, values: Doubles) -> Doubles:
        return np.asarray(self.load - values[len(values) - len(self.weather) :] @ self.weather)


def _minimise(problem: _Problem, free: Doubles, limits: Doubles, tolerance: float) -> tuple[Doubles, ...]:
    """Gauss-Newton steps with Marquardt's damping. A value that presses on its limit is held there.

    Returns the free values, the natural ones, and their errors.
    """
    values, damping = problem.natural(free), 1e-4
    errors = problem.errors(values)
    for _ in range(_MAX_STEPS if len(free) else 0):
        chain = problem.natural(free[:, None] + np.eye(len(free))).T - values
        jacobian, before = problem.jacobian(values, errors), errors @ errors
        gradient, curvature = chain @ (errors @ jacobian), chain @ (jacobian.T @ jacobian) @ chain.T
        moves = (np.abs(free) < limits) | (gradient * free > 0.0)
        gradient, curvature = gradient * moves, curvature * np.outer(moves, moves)
        while damping < 1e6:
            step = np.linalg.solve(curvature + np.diag(damping * curvature.diagonal() + 1e-12), gradient)
            trial = np.clip(free - step, -limits, limits)
            if (found := problem.errors(natural := problem.natural(trial))) @ found < before:
                free, values, errors, damping = trial, natural, found, damping / 10.0
                break
            damping *= 10.0
        if before - errors @ errors <= tolerance * before:
            break
    return free, values, errors


@kernel
def _add_lagged(out: Doubles, lags: Integers, gains: Doubles, values: Doubles) -> None:
    """out[row, t] += Σ gains[k, row] · values[t − lags[k]]."""
    for row in range(len(out)):
        for k, lag in enumerate(lags):
            if gains[k, row]:
                add_scaled(out[row, lag:], gains[k, row], values)


@kernel
def _solve_moving_average(rows: Doubles, flags: Flags, moving_average: Doubles) -> None:
    """In each column, row[t] += Σ c · row[t − lag], but for zeros where the load was bridged."""
    for t in range(len(rows)):
        for k in range(len(moving_average)):
            earlier, gain = t - int(moving_average[k, 0]), moving_average[k, 1]
            for column in range(rows.shape[1] * (earlier >= 0)):
                rows[t, column] += gain * rows[np.uint64(earlier), column]
        if flags[t]:
            rows[t] = 0.0


def weather_inputs(window: Window) -> Doubles:
    """A row for each of `WEATHER_INPUTS` beside the window's loads, or no rows without temperature."""
    if "temperature" not in window.weather:
        return np.empty((0, window.age))
    temperature = window.weather["temperature"][window.span]
    inputs = np.empty((len(WEATHER_INPUTS), window.age), np.float32)
    for unit, row in zip(np.eye(len(inputs)), inputs, strict=True):
        weather_effect(temperature, transfer_function(0.0, unit, window.per_day), 0.01 * float(temperature[0]), row)
    return inputs.astype(np.float64)


def _first_partials(sizes: list[int]) -> list[float]:
    """Starting values. The AR and MA sides differ, or they would cancel and give the search no direction."""
    firsts = (0.5, 0.0, 0.3, 0.1, 0.3, 0.1)
    return [first if k == 0 else 0.0 for first, size in zip(firsts, sizes, strict=True) for k in range(size)]


def _from_partials(partials: list[Any]) -> list[Any]:
    """A factor's coefficients from its partial autocorrelations, by the Durbin-Levinson recursion."""
    coefficients: list[Any] = []
    for partial in partials:
        mirrored = zip(coefficients, reversed(coefficients), strict=True)
        coefficients = [*(value - partial * mirror for value, mirror in mirrored), partial]
    return coefficients

"""Training the thesis's form of PNARIMA."""

import numpy as np

from stream_stlf.core.arrays import Doubles
from stream_stlf.models.base import Parameters
from stream_stlf.models.polynomials import longest_lag
from stream_stlf.models.window import ABSENT, Window
from stream_stlf.papers.differenced_pnarima import WEATHER_INPUTS, DifferencedPnarima, Structure, weather_inputs
from stream_stlf.training.feedback import Problem
from stream_stlf.training.levenberg_marquardt import Tuning, nguyen_widrow, train

_TOLERANCE = 1e-3
_WARM_START_BELOW = 0.95


def fit(model: DifferencedPnarima, window: Window, rng: np.random.Generator) -> Parameters | None:
    """The network's weights, trained from the present ones if those still explain something, else from random ones."""
    structure, neurons = model.structure, model.options.neurons
    if window.observed()[structure.reach :].sum() < 7 * window.per_day:
        return None
    problem, scales = _scaled_problem(structure, window, model.options.weather)
    if not problem.targets.any():
        return None
    own = len(structure.lags) + len(structure.error_lags)
    # Small output weights keep the error feedback stable at the start.
    output = rng.uniform(-0.1, 0.1, neurons + 1)
    start = np.concatenate([nguyen_widrow(neurons, own + len(scales) - 1, rng).ravel(), output])
    # The problem has the errors as its last inputs, and the model has the weather.
    order = np.arange(len(start))
    hidden = order[: -neurons - 1].reshape(neurons, -1)[:, len(structure.lags) : -1]
    hidden[:] = np.roll(hidden, len(scales) - 1, axis=1)
    if model.parameters is not None and len(model.parameters["scales"]) == len(scales):
        present = _rescaled(model.parameters["weights"], scales / model.parameters["scales"], neurons, own)
        # Weights whose feedback runs away on the new data have no usable gradient, and would never recover.
        if problem.residuals(present[order]).std() < _WARM_START_BELOW * problem.targets.std():
            start = present
    trained = train(problem, start[order], Tuning(model.options.epochs, 0.005, tolerance=_TOLERANCE), bayesian=True)
    return {"weights": trained.weights[np.argsort(order)], "scales": scales}


def _scaled_problem(structure: Structure, window: Window, with_weather: bool) -> tuple[Problem, Doubles]:
    load, skip = window.loads(), longest_lag(structure.differences)
    w = load[skip:].copy()
    for lag, coefficient in structure.differences:
        w -= coefficient * load[skip - int(lag) : len(load) - int(lag)]
    temperature = window.weather.get("temperature", ABSENT)
    unscaled = np.ones(1 + WEATHER_INPUTS * bool(with_weather and len(temperature)))
    rows = np.vstack([w, weather_inputs(temperature, window.first + skip, len(w), structure.differences, unscaled)])
    scales = np.abs(rows).max(axis=1)
    scales[scales == 0.0] = 1.0
    rows /= scales[:, None]
    first = structure.lags[-1]
    inputs = np.column_stack([*(rows[0, first - lag : -lag] for lag in structure.lags), *rows[1:, first:]])
    return Problem(rows[0, first:], inputs, window.observed()[skip + first :], structure.error_lags), scales


def _rescaled(weights: Doubles, growth: Doubles, neurons: int, own_inputs: int) -> Doubles:
    """The same network, for inputs and an output whose scales have grown by `growth`."""
    hidden = weights[: -neurons - 1].reshape(neurons, -1) * np.array([*[growth[0]] * own_inputs, *growth[1:], 1.0])
    return np.concatenate([hidden.ravel(), weights[-neurons - 1 :] / growth[0]])

"""Training PNARIMA: ARIMA by least squares, then the network on ARIMA's errors."""

import numpy as np

from stream_stlf.core.arrays import Doubles, Singles
from stream_stlf.models.base import Parameters
from stream_stlf.models.pnarima import INPUTS, Context, Network, Pnarima, Stretch, fill_inputs, fill_stretch, lead_in
from stream_stlf.models.window import Past, Window
from stream_stlf.numeric.kernels import kernel
from stream_stlf.training import arima
from stream_stlf.training.feedback import Problem
from stream_stlf.training.levenberg_marquardt import Tuning, nguyen_widrow, train

_TYPICAL = 3.0
"""Errors and changes are scaled by so many times their mean size."""
_QUADRATIC_UP_TO = 0.5 / _TYPICAL
"""Larger errors count by their size and not its square, since forecasts are judged so, and loads have skewed errors."""
_TOLERANCE = 0.02
"""Each training goes on from the last, so a few epochs are enough."""
_WARM_START_BELOW = 1.05
_MIN_DAYS = 5


def fit(model: Pnarima, window: Window, rng: np.random.Generator) -> Parameters | None:
    """The network goes on from its present weights if those still do no harm, and else from random ones."""
    present = model.parameters
    if (found := arima.reestimate(model.linear.options, window, present)) is None:
        return None
    errors = found.residuals
    count = min(len(errors) - 2, window.age - model.reach)
    observed = window.observed()[window.age - count :]
    if observed.sum() < _MIN_DAYS * window.per_day:
        return None
    recent = window.loads()
    sizes = [_TYPICAL * np.abs(each).mean() for each in (errors[-count:][observed], np.diff(recent))]
    scales = np.array([*sizes, recent.mean(), 2.0 * recent.std()])
    scales[0] = max(scales[0], 1e-6 * scales[3])
    inputs = np.empty((count, len(model.lags) + len(INPUTS)), np.float32)
    network = Network(np.empty(0, np.float32), scales, model.lags, model.error_lags)
    _all_inputs(window.past(), errors, model.context(window), network, inputs)
    problem = Problem(errors[-count:] / scales[0], inputs, observed, model.error_lags, _QUADRATIC_UP_TO)

    neurons, start = model.tuning.neurons, None
    if present is not None and present["weights"].shape == (model.size,):
        aided, unaided = problem.residuals(present["weights"]), problem.bent(problem.targets * observed)
        start = present["weights"] if aided.std() < _WARM_START_BELOW * unaided.std() else None
    if start is None:  # An output of nearly zero starts where ARIMA ends.
        hidden = nguyen_widrow(neurons, model.size // neurons - 2, rng)
        start = np.concatenate([hidden.ravel(), rng.uniform(-0.02, 0.02, neurons), [0.0]])
    tuning = Tuning(model.tuning.epochs, damping=1.0, tolerance=_TOLERANCE, patience=2)
    return found.parameters | {"weights": train(problem, start, tuning, bayesian=True).weights, "scales": scales}


@kernel
def _all_inputs(past: Past, linear: Doubles, context: Context, network: Network, inputs: Singles) -> None:
    """A row for each of the last loads. `linear`, ARIMA's errors, ends with them."""
    rows, first = np.empty((3, lead_in(network) + len(inputs)), np.float32), past.now + 1 - len(inputs)
    stretch = Stretch(first - lead_in(network), rows[0], rows[1], rows[2])
    fill_stretch(past, context, first, stretch)
    for back in range(1, len(inputs) + 1):
        at = past.now + 1 - back
        fill_inputs(stretch, at, past.load[at] - linear[-back], linear[-back - 1], context, network, inputs[-back])

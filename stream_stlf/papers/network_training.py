"""Training a multilayer perceptron by Levenberg-Marquardt, with early stopping."""

import itertools
from dataclasses import dataclass

import numpy as np

from stream_stlf.core.arrays import Doubles, Integers, Mask
from stream_stlf.numeric.kernels import add_scaled, copy_into, kernel
from stream_stlf.papers.network import propagate, respond
from stream_stlf.training.levenberg_marquardt import Tuning, nguyen_widrow, train

_VALIDATION_EVERY = 5


@dataclass(frozen=True)
class Problem:
    """A network's least-squares problem: its outputs less `targets`, row by row. `sizes` are its layers' widths."""

    sizes: Integers
    inputs: Doubles
    targets: Doubles

    def residuals(self, weights: Doubles) -> Doubles:
        return (respond(weights, self.sizes, self.inputs) - self.targets).ravel()

    def linearised(self, weights: Doubles) -> tuple[Doubles, Doubles]:
        return self.residuals(weights), _jacobian(weights, self.sizes, self.inputs)


def validation_days(days: Integers) -> Mask:
    """Which examples to validate on, given each one's day.

    Whole days, because neighbouring readings share their errors; every fifth, which visits each weekday and season.
    """
    return np.asarray(np.unique(days, return_inverse=True)[1] % _VALIDATION_EVERY == _VALIDATION_EVERY // 2)


def fit_network(
    sizes: Integers,
    inputs: Doubles,
    targets: Doubles,
    validating: Mask,
    rng: np.random.Generator,
    tuning: Tuning,
    starts: int = 1,
) -> Doubles:
    """The weights of the best of `starts` networks, by the error of the last output on the `validating` rows.

    Each column is scaled to [−1, 1] for training. A constant input is left out, since nothing says what it does.
    """
    (centres, radii), (levels, spans) = _ranges(inputs), _ranges(targets)
    gains = _reciprocal(radii)
    inputs, targets = (inputs - centres) * gains, (targets - levels) * _reciprocal(spans)
    training, validation = (
        Problem(sizes, np.ascontiguousarray(inputs[rows]), targets[rows]) for rows in (~validating, validating)
    )

    def error(weights: Doubles) -> float:
        return float(np.square(validation.residuals(weights)[sizes[-1] - 1 :: sizes[-1]]).sum())

    means = training.targets.mean(axis=0)
    trained = (train(training, _start(sizes, means, rng), tuning, validation=error).weights for _ in range(starts))
    weights = min(trained, key=error).copy()

    layers = _layers(weights, sizes)
    layers[0][:, :-1] *= gains
    layers[0][:, -1] -= layers[0][:, :-1] @ centres
    layers[-1] *= spans[:, None]
    layers[-1][:, -1] += levels
    return weights


def _ranges(columns: Doubles) -> tuple[Doubles, Doubles]:
    low, high = columns.min(axis=0), columns.max(axis=0)
    return (high + low) / 2, (high - low) / 2


def _reciprocal(values: Doubles) -> Doubles:
    return np.divide(1.0, values, out=np.zeros(len(values)), where=values > 0)


def _layers(weights: Doubles, sizes: Integers) -> list[Doubles]:
    """Each layer's part of `weights`, as a view with a row for each neuron and the bias last."""
    parts = np.split(weights, np.cumsum((sizes[:-1] + 1) * sizes[1:])[:-1])
    return [part.reshape(neurons, -1) for part, neurons in zip(parts, sizes[1:], strict=True)]


def _start(sizes: Integers, means: Doubles, rng: np.random.Generator) -> Doubles:
    """A network that gives about the mean, which is what early stopping returns if nothing can be learned."""
    hidden = [nguyen_widrow(neurons, width, rng) for width, neurons in itertools.pairwise(sizes[:-1].tolist())]
    output = np.column_stack([rng.uniform(-0.01, 0.01, (sizes[-1], sizes[-2])) / sizes[-2], means])
    return np.concatenate([layer.ravel() for layer in (*hidden, output)])


@kernel
def _jacobian(weights: Doubles, sizes: Integers, inputs: Doubles) -> Doubles:
    """The derivatives of each output for each row of `inputs`, by back-propagation."""
    signals, slopes = np.empty(sizes.sum()), np.empty(sizes.sum())
    outputs = sizes[-1]
    jacobian = np.zeros((len(inputs) * outputs, len(weights)))
    for row in range(len(inputs)):
        copy_into(signals[: sizes[0]], inputs[row])
        propagate(weights, sizes, signals)
        for output in range(outputs):
            derivatives = jacobian[row * outputs + output]
            slopes[:] = 0.0
            slopes[len(slopes) - outputs + output] = 1.0
            at, unit = len(weights), len(signals)
            for layer in range(len(sizes) - 1, 0, -1):
                width = sizes[layer - 1]
                below = unit - sizes[layer] - width
                for _ in range(sizes[layer]):
                    at, unit = at - width - 1, unit - 1
                    slope = slopes[unit] * (1.0 - signals[unit] ** 2 if layer < len(sizes) - 1 else 1.0)
                    derivatives[at + width] = slope
                    add_scaled(derivatives[at : at + width], slope, signals[below:])
                    if layer > 1:
                        add_scaled(slopes[below : below + width], slope, weights[at:])
    return jacobian

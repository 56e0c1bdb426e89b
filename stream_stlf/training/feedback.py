"""A network that is fed its own errors. Its Jacobian follows each error through its feedback into later ones."""

import math
from dataclasses import dataclass

import numpy as np

from stream_stlf.core.arrays import Array, Doubles, Integers, Mask
from stream_stlf.numeric.kernels import add_scaled, copy_into, dot, kernel, tanh


@dataclass(frozen=True)
class Problem:
    """The errors e = `targets` − network(a row of `inputs`, e at the `error_lags`), zero where not `observed`.

    The residuals are the errors, bent so that their squares are the pseudo-Huber loss: e² up to about `knee`, and
    2·`knee`·|e| beyond. The Jacobian has the precision of `inputs`.
    """

    targets: Doubles
    inputs: Array
    observed: Mask
    error_lags: Integers
    knee: float = math.inf

    def residuals(self, weights: Doubles) -> Doubles:
        return self.bent(self._errors(weights, np.empty((0, 0), self.inputs.dtype)))

    def linearised(self, weights: Doubles) -> tuple[Doubles, Array]:
        jacobian = np.empty((len(self.targets), len(weights)), self.inputs.dtype)
        errors = self._errors(weights, jacobian)
        steepness = np.sqrt(1.0 + np.square(errors / self.knee))
        jacobian *= (np.sqrt(0.5 + 0.5 * steepness) / steepness).astype(jacobian.dtype)[:, None]
        return self.bent(errors), jacobian

    def bent(self, errors: Doubles) -> Doubles:
        """The residuals of these errors."""
        return np.asarray(errors / np.sqrt(0.5 + 0.5 * np.sqrt(1.0 + np.square(errors / self.knee))))

    def _errors(self, weights: Doubles, jacobian: Array) -> Doubles:
        weights = weights.astype(self.inputs.dtype)
        return _errors(self.targets, self.inputs, self.observed, self.error_lags, weights, jacobian)


@kernel
def _errors(
    targets: Doubles, known: Array, observed: Mask, error_lags: Integers, weights: Array, jacobian: Array
) -> Doubles:
    """The errors and, if `jacobian` has rows, their derivatives by the weights.

    An error is an input to later ones, so each row is the static derivative plus ∂e/∂(error input) times the row at
    that input's lag.
    """
    given, width = known.shape[1], known.shape[1] + len(error_lags) + 1
    neurons = len(weights) // (width + 1)
    output, errors = weights[neurons * width :], np.zeros(len(targets))
    inputs, activations, feedback = np.ones(width, known.dtype), np.empty_like(output[1:]), np.empty_like(output)
    for t in range(len(errors)):
        copy_into(inputs[:given], known[t])
        for i, lag in enumerate(error_lags):
            inputs[given + i] = errors[t - lag] if t >= lag else 0.0
        for j in range(neurons):
            activations[j] = tanh(dot(inputs, weights[j * width :]))
        errors[t] = observed[t] * (targets[t] - dot(activations, output) - output[neurons])
        if len(jacobian) == 0:
            continue

        row = jacobian[t]
        row[:] = 0.0
        if not observed[t]:
            continue
        row[len(row) - 1] = -1.0
        for j in range(neurons):
            row[neurons * width + j] = -activations[j]
            activations[j] = -output[j] * (1.0 - activations[j] ** 2)
            add_scaled(row[j * width : (j + 1) * width], activations[j], inputs)
        for i, lag in enumerate(error_lags):
            if t >= lag:
                feedback[0] = dot(activations, weights[given + i :: width])
                add_scaled(row, feedback[0], jacobian[t - lag])
    return errors

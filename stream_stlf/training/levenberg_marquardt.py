"""The Levenberg-Marquardt trainer that every network shares."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from stream_stlf.core.arrays import Array, Doubles

# From Table 1 of Nigrini and Jordaan. The damping falls after a step that lowers the objective, and else rises.
_DAMPING_DECREASE, _DAMPING_INCREASE = 0.1, 10.0
_MAX_DAMPING, _MIN_GRADIENT = 1e10, 1e-10


class LeastSquares(Protocol):
    """A problem whose sum of squared residuals is to be minimised."""

    def residuals(self, weights: Doubles) -> Doubles: ...

    def linearised(self, weights: Doubles) -> tuple[Doubles, Array]:
        """The residuals, and their Jacobian with a row for each."""
        ...


@dataclass(frozen=True)
class Tuning:
    """The damping and the limits of one training run. The defaults are Table 1 of Nigrini and Jordaan.

    Training also ends once `patience` epochs in a row lower the objective by less than the fraction `tolerance`.
    """

    epochs: int = 100
    damping: float = 1e-3
    max_validation_failures: int = 5
    tolerance: float = 0.0
    patience: int = 3


@dataclass(frozen=True)
class Trained:
    """The result of a run. `effective_weights` is γ under Bayesian regularisation, else the number of weights."""

    weights: Doubles
    epochs: int
    effective_weights: float


def train(
    problem: LeastSquares,
    start: Doubles,
    tuning: Tuning | None = None,
    bayesian: bool = False,
    validation: Callable[[Doubles], float] | None = None,
) -> Trained:
    """Minimise β·E_D + α·E_W, the sums of squared residuals and weights.

    α is 0 unless `bayesian`. Then, with N weights, n residuals and H = 2(β·JᵀJ + α·I), each epoch sets
    γ = N − 2α·tr(H⁻¹), α = γ / 2E_W and β = (n − γ) / 2E_D. Only the ratio α/β moves the weights, so only it is kept.
    With `validation`, an error to be watched, training stops early and returns the weights at its minimum.
    """
    tuning = tuning or Tuning()
    weights = np.array(start, np.float64)
    identity = np.eye(len(weights))
    damping, decay, effective = tuning.damping, 0.0, float(len(weights))
    best, best_error = weights, validation(weights) if validation else math.inf
    failures = stalls = epochs = 0

    while epochs < tuning.epochs and stalls < tuning.patience and failures < tuning.max_validation_failures:
        residuals, jacobian = problem.linearised(weights)
        products = jacobian.T @ jacobian, residuals.astype(jacobian.dtype) @ jacobian  # numpy does half of JᵀJ only.
        curvature, slope = (each.astype(np.float64) for each in products)
        misfit, size = float(residuals @ residuals), float(weights @ weights)
        if not math.isfinite(misfit + float(curvature.trace())):
            break
        if bayesian and epochs:
            eigenvalues = np.linalg.eigvalsh(curvature).clip(0.0)
            effective = float((eigenvalues / (eigenvalues + max(decay, 1e-12))).sum())
            decay = effective * misfit / (max(len(residuals) - effective, 1.0) * max(size, 1e-12))
        gradient = slope + decay * weights
        if np.linalg.norm(gradient) < _MIN_GRADIENT:
            break

        objective = lowered = misfit + decay * size
        while damping <= _MAX_DAMPING:
            _, step, failed = lapack.dposv(curvature + (decay + damping) * identity, gradient)  # by Cholesky
            if not failed:
                trial = weights - step
                errors = problem.residuals(trial)
                lowered = float(errors @ errors + decay * (trial @ trial))
                if lowered < objective:
                    weights, damping = trial, max(damping * _DAMPING_DECREASE, 1e-20)
                    break
            damping *= _DAMPING_INCREASE
        else:
            break
        epochs += 1
        stalls = stalls + 1 if objective - lowered < tuning.tolerance * objective else 0

        error = validation(weights) if validation else -math.inf
        if error <= best_error:
            best, best_error, failures = weights, error, 0
        else:
            failures += 1
    return Trained(best, epochs, effective)


def nguyen_widrow(neurons: int, inputs: int, rng: np.random.Generator) -> Doubles:
    """A row of weights and bias for each tanh neuron, whose active regions together cover inputs in [−1, 1]."""
    length = 0.7 * neurons ** (1.0 / inputs)
    weights = rng.uniform(-1.0, 1.0, (neurons, inputs))
    weights *= length / np.linalg.norm(weights, axis=1, keepdims=True)
    biases = length * np.linspace(-1.0, 1.0, neurons) * np.sign(weights[:, 0]) * (neurons > 1)
    return np.column_stack([weights, biases])

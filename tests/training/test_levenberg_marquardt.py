from dataclasses import dataclass

import numpy as np
import pytest
from scipy.optimize import least_squares, minimize

from stream_stlf.papers.network import respond, weight_count
from stream_stlf.papers.network_training import Problem, fit_network, validation_days
from stream_stlf.training.levenberg_marquardt import Tuning, nguyen_widrow, train

torch = pytest.importorskip("torch", reason="needs the extra torch, for autograd")


@dataclass
class Function:
    """A problem whose Jacobian comes from autograd."""

    errors: object

    def residuals(self, weights):
        return self.errors(torch.from_numpy(weights)).numpy()

    def linearised(self, weights):
        jacobian = torch.autograd.functional.jacobian(self.errors, torch.from_numpy(weights), vectorize=True)
        return self.residuals(weights), jacobian.numpy()


def decay():
    time = torch.linspace(0, 4, 40, dtype=torch.float64)
    observed = 3 * torch.exp(-1.3 * time) + 0.5 + 0.05 * torch.from_numpy(np.random.default_rng(0).normal(size=40))
    return Function(lambda w: w[0] * torch.exp(-w[1] * time) + w[2] - observed), np.array([1.0, 0.1, 0.0])


def rosenbrock():
    return Function(lambda w: torch.stack([10 * (w[1] - w[0] ** 2), 1 - w[0]])), np.array([-1.2, 1.0])


def network():
    rng, sizes = np.random.default_rng(0), np.array([6, 1, 1])
    inputs, true = rng.uniform(-1, 1, (300, 6)), rng.normal(size=9)
    return Problem(sizes, inputs, respond(true, sizes, inputs) + rng.normal(0, 0.05, (300, 1))), 0.3 * true


@pytest.mark.parametrize("case", [decay, rosenbrock, network])
def test_finds_the_minimum_that_scipy_finds(case):
    problem, start = case()
    expected = least_squares(problem.residuals, start, method="lm", xtol=1e-14, ftol=1e-14).x
    np.testing.assert_allclose(train(problem, start).weights, expected, atol=1e-4)


def test_no_epoch_raises_the_error_and_the_limit_on_epochs_holds():
    (problem, start), seen = rosenbrock(), []

    def watch(weights):
        seen.append(np.square(problem.residuals(weights)).sum())
        return seen[-1]

    assert train(problem, start, Tuning(epochs=8), validation=watch).epochs == 8
    assert len(seen) == 9
    assert (np.diff(seen) < 0).all()


def test_early_stopping_waits_five_failures_and_returns_the_best_weights():
    (problem, start), seen, errors = rosenbrock(), [], iter([9, 5, 6, 2, 3, 4, 2.5, 3, 3, 0])

    def watch(weights):
        seen.append(weights.copy())
        return next(errors)

    trained = train(problem, start, validation=watch)
    assert trained.epochs == 8
    np.testing.assert_array_equal(trained.weights, seen[3])


def test_bayesian_regularisation_maximises_the_evidence_of_a_linear_model():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(40, 20))
    targets = inputs @ rng.normal(0, 0.3, 20) + rng.normal(size=40)

    def surprise(logarithms):
        covariance = np.exp(logarithms[0]) * np.eye(40) + np.exp(logarithms[1]) * inputs @ inputs.T
        return np.linalg.slogdet(covariance)[1] + targets @ np.linalg.solve(covariance, targets)

    noise, prior = np.exp(minimize(surprise, [0.0, 0.0]).x)
    inverse = np.linalg.inv(inputs.T @ inputs + noise / prior * np.eye(20))
    problem = Function(lambda w: torch.from_numpy(inputs) @ w - torch.from_numpy(targets))
    trained = train(problem, np.zeros(20), bayesian=True)
    np.testing.assert_allclose(trained.weights, inverse @ inputs.T @ targets, atol=1e-4)
    assert trained.effective_weights == pytest.approx(np.trace(inverse @ inputs.T @ inputs), abs=1e-3)


def test_either_remedy_keeps_a_large_network_from_learning_the_noise():
    rng, sizes = np.random.default_rng(0), np.array([1, 15, 1])

    def sample(count, noise):
        inputs = np.linspace(-1, 1, count)[:, None]
        return Problem(sizes, inputs, np.sin(3 * inputs) + rng.normal(0, noise, (count, 1)))

    def error(problem):
        return lambda weights: np.square(problem.residuals(weights)).mean()

    def trial():
        problem, start = sample(40, 0.3), np.append(nguyen_widrow(15, 1, rng), rng.uniform(-0.1, 0.1, 16))
        remedies = ({}, {"bayesian": True}, {"validation": error(sample(30, 0.3))})
        return [error(sample(500, 0.0))(train(problem, start, **remedy).weights) for remedy in remedies]

    plain, bayesian, stopped = np.mean([trial() for _ in range(8)], axis=0)
    assert max(bayesian, stopped) < 0.5 * plain


def test_a_problem_that_is_not_finite_leaves_the_start():
    assert train(Function(lambda w: w * torch.inf), np.ones(2)).weights.tolist() == [1.0, 1.0]


@pytest.mark.parametrize("layers", [(6, 1, 1), (13, 27, 2), (12, 4, 4, 1), (3, 2)])
def test_a_networks_outputs_and_jacobian_match_autograd(layers):
    rng, sizes = np.random.default_rng(0), np.array(layers)
    inputs, weights = rng.normal(size=(5, layers[0])), rng.normal(0, 0.5, weight_count(sizes))

    def outputs(flat):
        signals = torch.from_numpy(inputs)
        for k, part in enumerate(flat.split(((sizes[:-1] + 1) * sizes[1:]).tolist())):
            layer = part.reshape(layers[k + 1], -1)
            signals = (torch.tanh(signals) if k else signals) @ layer[:, :-1].T + layer[:, -1]
        return signals.ravel()

    found = Problem(sizes, inputs, np.zeros((5, layers[-1]))).linearised(weights)
    for ours, expected in zip(found, Function(outputs).linearised(weights), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-5)


def test_a_fitted_network_works_in_the_datas_units_and_ignores_an_input_that_never_varied():
    rng, sizes = np.random.default_rng(0), np.array([2, 3, 1])
    inputs = np.column_stack([rng.uniform(4000, 6000, 300), np.zeros(300)])
    targets, validating = (inputs[:, :1] - 5000) ** 2 - 3e5, validation_days(np.arange(300) // 10)
    weights = fit_network(sizes, inputs, targets, validating, rng, Tuning(), starts=2)
    inputs[:, 1] = 1.0
    np.testing.assert_allclose(respond(weights, sizes, inputs), targets, atol=5e3)


def test_validation_takes_whole_days_and_every_weekday():
    days = np.repeat(np.arange(100, 135), 24)
    chosen = days[validation_days(days)]
    assert len(chosen) == 7 * 24
    assert set(chosen % 7) == set(range(7))

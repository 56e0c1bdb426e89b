import numpy as np
import pytest
from statsmodels.multivariate.pca import PCA
from statsmodels.regression.linear_model import OLS

from stream_stlf.papers.input_selection import METHODS, InputSelector


@pytest.fixture(scope="module")
def example():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(400, 60)) @ (np.eye(60) + 0.1 * rng.normal(size=(60, 60)))
    return inputs, inputs[:, [7, 31]] @ [2.0, -1.0] + rng.normal(size=400)


def axes(inputs):
    return PCA(inputs, standardize=False, demean=False, normalize=False).loadings.T


def by_t_ratio(inputs, residuals):
    return np.argsort(-np.abs(OLS(residuals, inputs).fit().tvalues))


def test_the_four_methods_order_the_inputs_as_the_paper_defines(example):
    inputs, residuals = example
    ranked = np.eye(60)[by_t_ratio(inputs, residuals)]
    expected = {
        "t-ratio": ranked,
        "t-ratio-pca": axes(inputs @ ranked[:50].T) @ ranked[:50],
        "pca": axes(inputs),
        "pca-t-ratio": axes(inputs)[by_t_ratio(inputs @ axes(inputs).T, residuals)],
    }
    assert ranked[:2].argmax(axis=1).tolist() == [7, 31]
    for method in METHODS:
        found = InputSelector(inputs, residuals).loadings(method, 10)
        np.testing.assert_allclose(np.abs((found * expected[method][:10]).sum(axis=1)), 1.0, err_msg=method)


def test_the_eight_fold_errors_are_those_of_least_squares_without_each_eighth(example):
    inputs, residuals = example
    found = InputSelector(inputs, residuals).fold_errors(("t-ratio", "pca"), 5)
    for fold in range(8):
        held = np.arange(400) // 50 == fold
        for row, columns in enumerate(
            (inputs[:, by_t_ratio(inputs[~held], residuals[~held])], inputs @ axes(inputs).T)
        ):
            fits = [OLS(residuals[~held], columns[~held, :k]).fit().predict(columns[held, :k]) for k in range(1, 6)]
            expected = [np.abs(residuals[held] - each).mean() for each in (0.0, *fits)]
            np.testing.assert_allclose(found[row, fold], expected, rtol=1e-4)


def test_no_method_gains_from_inputs_that_are_noise(example):
    errors = InputSelector(example[0], np.random.default_rng(1).normal(size=400)).fold_errors(METHODS, 10).mean(axis=1)
    assert (errors[:, 10] > errors[:, 0]).all()

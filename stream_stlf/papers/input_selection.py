"""The four ways of choosing weather inputs in section 3 of Fay and others, and the eight-fold scheme that scores them.

Each gives a matrix whose rows make components of the inputs, the most promising first.
"""

import numpy as np

from stream_stlf.core.arrays import Doubles

METHODS = ("t-ratio", "t-ratio-pca", "pca", "pca-t-ratio")
"""The paper's methods 1 to 4."""

FOLDS = 8
_SHORTLIST = 50
_RIDGE = 1e-6


class InputSelector:
    """A chooser among weather `inputs`, which have a row for each of `residuals`. Both are pre-whitened, of mean 0."""

    def __init__(self, inputs: Doubles, residuals: Doubles) -> None:
        self.inputs, self.residuals = inputs, residuals
        self._moments, self._products = inputs.T @ inputs, inputs.T @ residuals
        # Neighbouring hours are nearly collinear, and a young meter has fewer rows than inputs.
        self._ridge = _RIDGE * float(np.trace(self._moments)) / len(self._moments) or 1.0
        self._axes = _principal_axes(self._moments)

    def loadings(self, method: str, count: int) -> Doubles:
        """A row of weights on the inputs for each of the first `count` components, or as many as there are."""
        return self._ordered(method, self._moments, self._products)[:count]

    def coefficients(self, loadings: Doubles) -> Doubles:
        """The least-squares coefficients of the residuals on the components (equation 5)."""
        moments = loadings @ self._moments @ loadings.T + self._ridge * np.eye(len(loadings))
        return np.asarray(np.linalg.solve(moments, loadings @ self._products), np.float64)

    def fold_errors(self, methods: tuple[str, ...], count: int) -> Doubles:
        """The mean absolute error by method, held-out eighth, and number of components from none to `count`.

        T-ratios are found anew without each eighth, or the methods that use them would have seen their test.
        """
        errors = np.empty((len(methods), FOLDS, count + 1))
        folds = zip(np.array_split(self.inputs, FOLDS), np.array_split(self.residuals, FOLDS), strict=True)
        for fold, (inputs, residuals) in enumerate(folds):
            moments, products = self._moments - inputs.T @ inputs, self._products - inputs.T @ residuals
            for row, method in enumerate(methods):
                loadings = self._ordered(method, moments, products)[:count]
                factor = np.linalg.cholesky(loadings @ moments @ loadings.T + self._ridge * np.eye(len(loadings)))
                # Made orthogonal in their order, each component adds its own term to the fit of those before it.
                orthogonal = np.linalg.solve(factor, loadings)
                terms = np.zeros((len(residuals), count + 1))
                terms[:, 1 : len(loadings) + 1] = inputs @ orthogonal.T * (orthogonal @ products)
                errors[row, fold] = np.abs(residuals[:, None] - terms.cumsum(axis=1)).mean(axis=0)
        return errors

    def _ordered(self, method: str, moments: Doubles, products: Doubles) -> Doubles:
        if method == "pca":
            return self._axes
        if method == "pca-t-ratio":
            # Principal components are uncorrelated, so each one's T-ratio can be found by itself.
            energies = np.einsum("ij,ij->i", self._axes @ moments, self._axes) + self._ridge
            return self._axes[np.argsort(-np.abs(self._axes @ products) / np.sqrt(energies), kind="stable")]
        ranked = np.eye(len(moments))[np.argsort(-np.abs(_t_ratios(moments, products, self._ridge)), kind="stable")]
        if method == "t-ratio":
            return ranked
        shortlist = ranked[:_SHORTLIST]
        return _principal_axes(shortlist @ moments @ shortlist.T) @ shortlist


def _t_ratios(moments: Doubles, products: Doubles, ridge: float) -> Doubles:
    """Each coefficient of equation 4 over its standard error, times the residual's deviation, which all share."""
    inverse = np.linalg.inv(moments + ridge * np.eye(len(moments)))
    return np.asarray(inverse @ products / np.sqrt(np.diag(inverse)))


def _principal_axes(moments: Doubles) -> Doubles:
    return np.ascontiguousarray(np.linalg.eigh(moments)[1].T[::-1])

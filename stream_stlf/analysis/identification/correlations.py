"""Correlations that point to a model's orders, and the tests of its residuals.

A series comes with a mask of the values that were observed. The others count as missing.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.stats import chi2
from statsmodels.tsa.stattools import acovf, levinson_durbin

from stream_stlf.core.arrays import Doubles, Mask

_SIGNIFICANCE = 0.05
_MOST_AR, _MOST_MA, _PATTERN_LAGS = 4, 3, 12


@dataclass(frozen=True)
class ChiSquare:
    """A chi-square test with its degrees of `freedom`. It has `passed` if the null hypothesis stands."""

    statistic: float
    freedom: int

    @property
    def p_value(self) -> float:
        return float(chi2.sf(self.statistic, self.freedom))

    @property
    def passed(self) -> bool:
        return self.p_value >= _SIGNIFICANCE


def centred(series: Doubles, observed: Mask) -> Doubles:
    """The series less the mean of its observed values, and zero elsewhere."""
    return np.where(observed, series - series[observed].mean(), 0.0) if observed.any() else np.zeros(len(series))


def autocorrelations(series: Doubles, observed: Mask, lags: int) -> Doubles:
    """The ACF at the lags from 0 to `lags`. That of a constant series is zero after lag 0."""
    covariances = np.zeros(lags + 1)
    found = acovf(centred(series, observed), demean=False, fft=True)[: lags + 1]
    covariances[: len(found)] = found
    return np.asarray(covariances / covariances[0] if covariances[0] > 0 else np.eye(1, lags + 1)[0])


def partial_autocorrelations(correlations: Doubles) -> Doubles:
    return np.asarray(levinson_durbin(correlations, len(correlations) - 1, isacov=True)[2])


def gpac(correlations: Doubles, columns: int = 7, rows: int = 7) -> Doubles:
    """Woodward and Gray's generalised partial autocorrelations (equation 3.32): row j, column k − 1. NaN for 0/0.

    For ARMA(p, q), column p is constant from row q down, and row q is zero after column p.

    >>> gpac(0.5 ** np.arange(9), columns=2, rows=2).round(3).tolist()
    [[0.5, 0.0], [0.5, nan]]
    """
    return np.array([[_coefficients(correlations, k, j)[-1] for k in range(1, columns + 1)] for j in range(rows)])


def gpac_orders(correlations: Doubles, count: int) -> tuple[int, int]:
    """The (p, q) whose pattern the table of a series of `count` values shows best.

    Row q is zero after column p when the autoregression of that cell leaves a series whose correlations end at lag q.
    That is measured by chi-square, with Bartlett's variance, and each parameter costs log(count).
    """

    def misfit(orders: tuple[int, int]) -> float:
        p, q = orders
        polynomial = np.append(1.0, -_coefficients(correlations, p, q)) if p else np.ones(1)
        if not np.isfinite(polynomial).all() or (np.abs(np.roots(polynomial)) >= 1.0).any():
            return np.inf
        both_sides = correlations[np.abs(np.arange(-p, _PATTERN_LAGS + p + 1))]
        left = np.convolve(both_sides, np.convolve(polynomial, polynomial[::-1]), "valid")
        squares = np.square(left[1:] / left[0])
        return float(count * squares[q:].sum() / (1.0 + 2.0 * squares[:q].sum()) + np.log(count) * (p + q))

    return min(((p, q) for p in range(_MOST_AR + 1) for q in range(_MOST_MA + 1)), key=misfit)


def whiteness(correlations: Doubles, count: int, lags: int, parameters: int) -> ChiSquare:
    """The Ljung-Box test that `count` residuals are uncorrelated up to `lags`; it refines equation 3.37."""
    weights = (count + 2) / (count - np.arange(1, lags + 1))
    return ChiSquare(float(count * weights @ np.square(correlations[1 : lags + 1])), max(lags - parameters, 1))


def input_correlation(
    residuals: Doubles, observed: Mask, series: Doubles, first_lag: int, last_lag: int
) -> tuple[Doubles, ChiSquare] | None:
    """The correlation of each residual with `series` at each of those lags before it, and a test that all are zero.

    The test regresses the residuals on the lags, which allows for the input's own autocorrelation. None for an input
    that never changes.
    """
    rows = observed[last_lag:]
    lagged = sliding_window_view(series, last_lag + 1)[rows][:, ::-1][:, first_lag:]
    lagged, errors = lagged - lagged.mean(axis=0), centred(residuals[last_lag:], rows)[rows]
    energies, energy = np.square(lagged).sum(axis=0), float(errors @ errors)
    if not (energies.min() > 1e-12 and energy > 0):
        return None
    coefficients, _, rank, _ = np.linalg.lstsq(lagged, errors)
    explained = float(errors @ lagged @ coefficients) / energy
    return errors @ lagged / np.sqrt(energies * energy), ChiSquare(len(errors) * explained, int(rank))


def _coefficients(correlations: Doubles, k: int, j: int) -> Doubles:
    """The k autoregressive coefficients that fit the correlations at lags j + 1 to j + k (equation 3.31)."""
    system = correlations[np.abs(j + np.subtract.outer(np.arange(k), np.arange(k)))]
    if np.linalg.svd(system, compute_uv=False)[-1] < 1e-12:
        return np.full(k, np.nan)
    return np.asarray(np.linalg.solve(system, correlations[j + 1 : j + k + 1]), np.float64)

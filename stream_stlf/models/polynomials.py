"""Sparse polynomials in the backshift operator B."""

import functools
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from stream_stlf.core.arrays import Array, Doubles, Integers
from stream_stlf.numeric.kernels import add_scaled, inlined

Polynomial = dict[int, float]
"""Coefficient by power of B."""


def factor(coefficients: Iterable[float], season: int = 1) -> Polynomial:
    """1 − c₁·B^s − c₂·B^2s − …"""
    return {0: 1.0} | {(power + 1) * season: -value for power, value in enumerate(coefficients)}


def difference(season: int) -> Polynomial:
    return factor([1.0], season)


def multiply(factors: Iterable[Polynomial]) -> Polynomial:
    product: Polynomial = {0: 1.0}
    for polynomial in factors:
        terms, product = product, {}
        for power, value in terms.items():
            for other_power, other in polynomial.items():
                product[power + other_power] = product.get(power + other_power, 0.0) + value * other
    return product


def lag_terms(polynomial: Polynomial) -> Doubles:
    """Rows of (lag, c), by rising lag, for the polynomial 1 − Σ c·B^lag.

    >>> lag_terms(multiply([difference(1), difference(24)])).tolist()
    [[1.0, 1.0], [24.0, 1.0], [25.0, -1.0]]
    """
    terms = [(lag, -value) for lag, value in sorted(polynomial.items()) if lag]
    return np.array(terms, np.float64) if terms else np.empty((0, 2))


class Product(NamedTuple):
    """A product of factors, multiplied out once for any coefficients: 1 − Σ c·B^lag, where c = `weights` · monomials.

    A monomial takes one coefficient from each factor, by its place among them. The place −1 stands for 1.
    """

    lags: Integers
    weights: Doubles  # [lag, monomial]
    places: Integers  # [monomial, factor]

    def values(self, coefficients: Doubles) -> Doubles:
        """The c of each lag. With several columns of `coefficients`, a column for each."""
        padded = np.concatenate([coefficients, np.ones((1, *coefficients.shape[1:]))])
        return np.asarray(self.weights @ padded[self.places].prod(axis=1))

    def terms(self, coefficients: Doubles) -> Doubles:
        """Its `lag_terms`."""
        rows = np.empty((len(self.lags), 2))
        rows[:, 0], rows[:, 1] = self.lags, self.values(coefficients)
        return rows


@functools.lru_cache(maxsize=1024)
def product(*factors: tuple[range, int, int]) -> Product:
    """Each factor is given by the places of its coefficients, its number of differences, and its season."""
    differences = [difference(season) for _, count, season in factors for _ in range(count)]
    choices = [
        {-1: {0: 1.0}} | {place: {power * season: -1.0} for power, place in enumerate(places, 1)}
        for places, _, season in factors
    ]
    monomials = [multiply([*chosen, *differences]) for chosen in itertools.product(*map(dict.values, choices))]
    lags = sorted(set().union(*monomials) - {0})
    weights = np.array([[-monomial.get(lag, 0.0) for monomial in monomials] for lag in lags])
    return Product(
        np.array(lags, np.int64), weights.reshape(-1, len(monomials)), np.array([*itertools.product(*choices)])
    )


def longest_lag(terms: Doubles) -> int:
    return int(terms[-1, 0]) if len(terms) else 0


@inlined
def lagged_sum(terms: Doubles, values: Array, at: int) -> float:
    """Σ c · values[at − lag]."""
    total = 0.0
    for k in range(len(terms)):
        total += terms[k, 1] * values[at - int(terms[k, 0])]
    return total


@inlined
def integrate(terms: Doubles, values: Doubles, start: int) -> None:
    """From `start` on, values[t] += Σ c · values[t − lag]. Stretches as long as the shortest lag go at once."""
    if len(terms) == 0:
        return
    shortest = int(terms[0, 0])
    if shortest < 8:
        for at in range(start, len(values)):
            values[at] += lagged_sum(terms, values, at)
        return
    for at in range(start, len(values), shortest):
        for k in range(len(terms)):
            add_scaled(values[at : at + shortest], terms[k, 1], values[at - int(terms[k, 0]) :])

"""A regression's moments A = Σ x·xᵀ + ridge, kept as their square root: the upper triangle R with Rᵀ·R = A.

Solving with R, and adding a row to it, each take n² steps where A would take n³. And R can be kept in 16 bits, as
multiples of a unit for each column: rounding it is like rounding the data, so A stays positive definite.
Over the years, that blurs a term by about 0.03% of its size.
"""

import math
from typing import NamedTuple

import numpy as np

from stream_stlf.core.arrays import Doubles, Integers, Shorts, Singles
from stream_stlf.core.state import Labels, State, carry, expect
from stream_stlf.numeric.kernels import add_scaled, dot, inlined
from stream_stlf.numeric.scratch import scratch

_LARGEST_MULTIPLE = 32_000
_SMALLEST = 1e-15
"""No entry of a diagonal is below this."""
_ROUNDING_RIDGE = 1e-5
"""In `solve_pooled`, a ridge of this share of a term's moment outweighs rounding, when errors have long been nil."""
_GOLDEN_RATIO = (math.sqrt(5.0) - 1.0) / 2.0


class Roots(NamedTuple):
    """Several roots, one for each group of times of day."""

    diagonals: Singles  # [group, term]
    multiples: Shorts  # [group, the entries to the right of the diagonal, packed by rows]
    units: Singles  # [group, term]
    updates: Integers  # how often each has been written [group]


def new_roots(groups: int, ridge: Doubles) -> Roots:
    """The roots of the ridge alone."""
    diagonals = np.empty((groups, len(ridge)), np.float32)
    diagonals[:] = np.maximum(np.sqrt(ridge), _SMALLEST)
    multiples = np.zeros((groups, math.comb(len(ridge), 2)), np.int16)
    return Roots(diagonals, multiples, diagonals.copy(), np.zeros(groups, np.int64))


def moments_of(roots: Roots) -> Doubles:
    """A, for each group."""
    groups, size = roots.diagonals.shape
    root = np.zeros((groups, size, size))
    root[:, *np.triu_indices(size, 1)] = roots.multiples
    root = root * roots.units[:, None] + roots.diagonals[:, None] * np.eye(size)
    return np.asarray(root.transpose(0, 2, 1) @ root)


def set_moments(roots: Roots, moments: Doubles) -> None:
    """The inverse of `moments_of`."""
    size = moments.shape[1]
    root = np.linalg.cholesky(moments + (1e-12 * moments + _SMALLEST**2) * np.eye(size)).transpose(0, 2, 1)
    roots.diagonals[:] = root.diagonal(axis1=1, axis2=2)
    roots.units[:] = np.abs(root).max(axis=1) / _LARGEST_MULTIPLE
    roots.multiples[:] = np.rint(root / roots.units[:, None])[:, *np.triu_indices(size, 1)]


def restore(roots: Roots, state: State, terms: Labels, ridge: Doubles | None = None) -> None:
    """Take on stored roots, which may be of other terms, and add `ridge` to their moments."""
    old = Roots(**state)
    expect((old.diagonals > 0).all() and (old.units > 0).all() and (old.updates >= 0).all(), "regression")
    if terms[0] == terms[1] and (ridge is None or not ridge.any()):
        for name, array in roots._asdict().items():
            carry(state[name], array)
        return
    moments = np.zeros((len(roots.units), len(terms[1]), len(terms[1])))
    carry(moments_of(old), moments, None, terms, terms)
    set_moments(roots, moments if ridge is None else moments + np.diag(ridge))
    carry(old.updates, roots.updates)


@inlined
def _start(roots: Roots, j: int) -> int:
    """Where row j starts in `multiples`."""
    return j * (2 * len(roots.units[0]) - j - 1) // 2


@inlined
def solve_forward(roots: Roots, group: int, right: Singles, out: Doubles) -> None:
    """Solve Rᵀ·out = `right`."""
    multiples, diagonal, units = roots.multiples[group], roots.diagonals[group], roots.units[group]
    for j in range(len(out)):
        out[j] = np.float64(right[j]) / units[j]
    for j in range(len(out)):
        out[j] *= np.float64(units[j]) / diagonal[j]
        add_scaled(out[j + 1 :], -out[j], multiples[_start(roots, j) :])


@inlined
def solve_back(roots: Roots, group: int, right: Doubles, out: Doubles) -> None:
    """Solve R·out = `right`. With a shorter `out`, that is for the regression on its first terms alone."""
    multiples, diagonal, units = roots.multiples[group], roots.diagonals[group], roots.units[group]
    for j in range(len(out) - 1, -1, -1):
        out[j] = (right[j] - dot(out[j + 1 :], multiples[_start(roots, j) :])) * (units[j] / np.float64(diagonal[j]))
    for j in range(len(out)):
        out[j] /= units[j]


@inlined
def update(roots: Roots, group: int, forgetting: float, rows: Singles, wander: float) -> None:
    """A = `forgetting`·A + Σ row·rowᵀ, which leaves the `rows` zero.

    Then the first coefficient takes a random step of the variance `wander`. That, the Kalman time update, changes
    only the root's first row.
    """
    size = rows.shape[1]
    root = scratch((size, size), np.float32)
    _read(roots, group, np.float32(np.sqrt(forgetting)), root)
    _add_rows(root, rows)
    rows[:] = 0.0
    kept = 1.0 / np.sqrt(1.0 + wander * root[0, 0] ** 2)
    for k in range(size):
        root[0, k] *= kept
    _write(root, roots, group)


@inlined
def _read(roots: Roots, group: int, factor: np.float32, root: Singles) -> None:
    """Fill the upper triangle of `root` with `factor` · R."""
    for j in range(len(root)):
        row, multiples, units = (
            root[j, j + 1 : len(root)],
            roots.multiples[group, _start(roots, j) :],
            roots.units[group, j + 1 :],
        )
        root[j, j] = factor * roots.diagonals[group, j]
        for k in range(len(row)):
            row[k] = factor * np.float32(multiples[k]) * units[k]


@inlined
def _add_rows(root: Singles, rows: Singles) -> None:
    """A += Σ row·rowᵀ, by Givens rotations, each of which turns one entry of a row to zero."""
    for j in range(len(root)):
        own, length = root[j, j + 1 :], np.float64(root[j, j])
        for i in range(len(rows)):
            first, row = np.float64(rows[i, j]), rows[i, j + 1 :]
            if first != 0.0:
                before, length = length, np.sqrt(length * length + first * first)
                cosine, sine = np.float32(before / length), np.float32(first / length)
                for k in range(len(own)):
                    own[k], row[k] = cosine * own[k] + sine * row[k], cosine * row[k] - sine * own[k]
        root[j, j] = length


@inlined
def _write(root: Singles, roots: Roots, group: int) -> None:
    """Store a factor as 16-bit multiples of a unit, for `_read`.

    The rounding is dithered. Always rounding to the nearest would lose every change of under half a unit.
    """
    sizes = scratch(len(root), np.float32)
    for j in range(len(root)):
        roots.diagonals[group, j] = sizes[j] = max(root[j, j], _SMALLEST)
    for j in range(len(root)):
        row, largest = root[j, j + 1 :], sizes[j + 1 :]
        for k in range(len(row)):
            largest[k] = max(largest[k], abs(row[k]))
    for j in range(len(root)):
        roots.units[group, j] = sizes[j] / _LARGEST_MULTIPLE
        sizes[j] = 1.0 / roots.units[group, j]
    roots.updates[group] += 1
    dither = np.float32(roots.updates[group] * _GOLDEN_RATIO % 1.0)
    for j in range(len(root)):
        row, multiples, per_unit = root[j, j + 1 :], roots.multiples[group, _start(roots, j) :], sizes[j + 1 :]
        for k in range(len(row)):
            multiples[k] = np.int32(np.floor(row[k] * per_unit[k] + dither))


@inlined
def solve_pooled(roots: Roots, groups: tuple[int, int, int], borrowed: float, ridge: Doubles, out: Doubles) -> None:
    """The ridge regression of the last column on the others, by Cholesky's factor.

    Its moments are those of the first of the `groups`, and the share `borrowed` of the other two.
    """
    size, width = len(out), (len(out) + 8) // 8 * 8  # Rows are padded, to spare the loops their scalar ends.
    stack = scratch((len(groups) + 1, size + 1, width), np.float32)
    stack[:] = 0.0
    for k, group in enumerate(groups):
        _read(roots, group, np.float32(np.sqrt(borrowed) if k else 1.0), stack[k])
    factor, inverses = stack[len(groups)], scratch(size, np.float64)
    for j in range(size):
        # Row j of each root adds to the moments that are left, and the factor's last row, zero at first, takes away.
        own, left, right, last = stack[0, j], stack[1, j], stack[2, j], factor[j - 1]
        for k in range(j, size):
            row, a, b, c, d = factor[k], own[k], left[k], right[k], last[k]
            for i in range(width):
                row[i] += a * own[i] + b * left[i] + c * right[i] - d * last[i]
        row = factor[j]
        least = ridge[j] + _ROUNDING_RIDGE * (_LARGEST_MULTIPLE * np.float64(roots.units[groups[0], j])) ** 2
        inverses[j] = 1.0 / np.sqrt(max(row[j], 0.0) + least)
        for k in range(width):
            row[k] = row[k] * np.float32(inverses[j]) if k > j else np.float32(0.0)
    for j in range(size - 1, -1, -1):
        total = np.float64(factor[j, size])
        for k in range(size - 1, j, -1):
            total -= factor[j, k] * out[k]
        out[j] = total * inverses[j]

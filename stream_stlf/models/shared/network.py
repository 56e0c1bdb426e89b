"""The network: two hidden layers of rectifiers. It weighs a lead's parts into a median, and spaces quantiles round it.

Its weights are a `.npz` file of plain arrays, which is never unpickled.
"""

import functools
import hashlib
import zipfile
import zlib
from importlib import resources
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from stream_stlf.core.arrays import Doubles, Singles
from stream_stlf.exceptions import SettingsError
from stream_stlf.models.shared.experts import HIGHEST, LOW
from stream_stlf.models.shared.inputs import OF_LEAD, OF_ORIGIN, PARTS, VERSION, squashed
from stream_stlf.numeric.kernels import copy_into, entry, inlined
from stream_stlf.numeric.scratch import scratch

LEVELS = np.array([0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.98])
MEDIAN = len(LEVELS) // 2
OUTPUTS = PARTS + 1 + 4 * MEDIAN
"""A weight for each part; a shift; and each gap between two quantiles, in units, plus a share of the way from the
median to the highest or a low load of like days. That lets the band reach a car that charges on some nights."""
PART_GAIN, SHIFT_GAIN, REACH_GAIN = 1 / 6, 1 / 4, 1 / 4

_MAX_BYTES = 2**24


class Weights(NamedTuple):
    """Each layer's matrix [input, neuron], whose last row is the bias. The first takes a lead's inputs first."""

    first: Singles
    second: Singles
    last: Singles

    @property
    def digest(self) -> str:
        return hashlib.blake2b(b"".join(layer.tobytes() for layer in self), digest_size=8).hexdigest()

    def write(self, out: IO[bytes]) -> None:
        np.savez(out, stlf_inputs=np.array(VERSION), **self._asdict())


@functools.lru_cache(maxsize=16)
def weights_in(path: str | None) -> Weights:
    """Those in a file of `stlf pretrain`, or else the shipped ones. Raises `SettingsError`."""
    source = Path(path) if path else resources.files(__package__) / "weights.npz"
    try:
        with source.open("rb") as file:
            if sum(member.file_size for member in zipfile.ZipFile(file).infolist()) > _MAX_BYTES:
                raise ValueError("it is too large")
            file.seek(0)
            arrays = np.load(file, allow_pickle=False)
            version, weights = arrays["stlf_inputs"].item(), Weights(*(arrays[name] for name in Weights._fields))
        width = weights.second.shape[1]
    except OSError as error:
        raise SettingsError(f"cannot read the weights {source}: {error.strerror or error}") from None
    except (zipfile.BadZipFile, zlib.error, ValueError, LookupError, EOFError, RuntimeError, MemoryError) as error:
        raise SettingsError(f"{source} is damaged, or was not written by `stlf pretrain`: {error}") from None
    shapes = [(OF_LEAD + OF_ORIGIN + 1, width), (width + 1, width), (width + 1, OUTPUTS)]
    fit = all(each.dtype == np.float32 and np.isfinite(each).all() for each in weights)
    if version != VERSION or [each.shape for each in weights] != shapes or not fit:
        raise SettingsError(f"the weights in {source} do not fit this release's network; run `stlf pretrain` again")
    return Weights(*map(np.ascontiguousarray, weights))


@entry
def respond(weights: Weights, common: Singles, rows: Singles, bases: Doubles, unit: float, out: Singles) -> None:
    """For each row of inputs, fill a row of `out` with the median, and around it how far each quantile is from that."""
    width, single = weights.second.shape[1], np.float32
    start, hidden, deeper = scratch(width, single), scratch(width, single), scratch(width, single)
    inputs, outputs = scratch(OF_LEAD, single), scratch(OUTPUTS, single)
    _layer(common, weights.first[OF_LEAD:], weights.first[-1], -np.inf, start)
    for lead in range(len(rows)):
        row, quantiles = rows[lead], out[lead]
        copy_into(inputs, row)
        for k in range(PARTS):
            inputs[k] = squashed(row[k])
        _layer(inputs, weights.first, start, 0.0, hidden)
        _layer(hidden, weights.second, weights.second[-1], 0.0, deeper)
        _layer(deeper, weights.last, weights.last[-1], -np.inf, outputs)
        median = SHIFT_GAIN * outputs[PARTS]
        for k in range(PARTS):
            median += PART_GAIN * outputs[k] * row[k]
        above, below, gaps, shares = 0.0, 0.0, outputs[PARTS + 1 :], outputs[PARTS + 1 + 2 * MEDIAN :]
        up, down = REACH_GAIN * max(row[HIGHEST] - median, 0.0), REACH_GAIN * max(median - row[LOW], 0.0)
        for k in range(MEDIAN):
            above += _gap(gaps[k]) + up * _gap(shares[k])
            below += _gap(gaps[MEDIAN + k]) + down * _gap(shares[MEDIAN + k])
            quantiles[MEDIAN + 1 + k], quantiles[MEDIAN - 1 - k] = unit * above, -unit * below
        quantiles[MEDIAN] = bases[lead] + unit * median


@inlined
def _layer(inputs: Singles, matrix: Singles, bias: Singles, lowest: float, out: Singles) -> None:
    """Four inputs at a time, which saves most of the loads and stores of `out`."""
    copy_into(out, bias)
    for i in range(0, len(inputs) - 3, 4):
        a, b, c, d = inputs[i], inputs[i + 1], inputs[i + 2], inputs[i + 3]
        of_a, of_b, of_c, of_d = matrix[i], matrix[i + 1], matrix[i + 2], matrix[i + 3]
        for j in range(len(out)):
            out[j] += a * of_a[j] + b * of_b[j] + c * of_c[j] + d * of_d[j]
    for i in range(len(inputs) // 4 * 4, len(inputs)):
        for j in range(len(out)):
            out[j] += inputs[i] * matrix[i, j]
    for j in range(len(out)):
        out[j] = max(out[j], np.float32(lowest))


@inlined
def _gap(z: float) -> float:
    """Positive, and near zero for a very negative z."""
    return ((z + np.sqrt(z * z + 1.0)) / 2) ** 2  # type: ignore[no-any-return]

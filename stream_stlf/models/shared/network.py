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
from stream_stlf.numeric.kernels import add_scaled, copy_into, entry, inlined
from stream_stlf.numeric.scratch import scratch

LEVELS = np.array([0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.98])
MEDIAN = len(LEVELS) // 2
OUTPUTS = PARTS + 1 + 4 * MEDIAN
"""A weight for each part; a shift; and each gap between two quantiles, in units, plus a share of the way from the
median to the highest or a low load of like days. That lets the band reach a car that charges on some nights."""
PART_GAIN, SHIFT_GAIN, REACH_GAIN = 1 / 6, 1 / 4, 1 / 4
WIDTH = 64
"""Of the hidden layers."""

_TOGETHER = 2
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
    except OSError as error:
        raise SettingsError(f"cannot read the weights {source}: {error.strerror or error}") from None
    except (zipfile.BadZipFile, zlib.error, ValueError, LookupError, EOFError, RuntimeError, MemoryError) as error:
        raise SettingsError(f"{source} is damaged, or was not written by `stlf pretrain`: {error}") from None
    shapes = [(OF_LEAD + OF_ORIGIN + 1, WIDTH), (WIDTH + 1, WIDTH), (WIDTH + 1, OUTPUTS)]
    fit = all(each.dtype == np.float32 and np.isfinite(each).all() for each in weights)
    if version != VERSION or [each.shape for each in weights] != shapes or not fit:
        raise SettingsError(f"the weights in {source} do not fit this release's network; run `stlf pretrain` again")
    return Weights(*map(np.ascontiguousarray, weights))


@entry
def respond(weights: Weights, common: Singles, rows: Singles, bases: Doubles, unit: float, out: Singles) -> None:
    """For each row of inputs, fill a row of `out` with the median, and around it how far each quantile is from that."""
    single, count = np.float32, (len(rows) + _TOGETHER - 1) // _TOGETHER * _TOGETHER
    inputs, hidden, deeper = (
        scratch((count, OF_LEAD), single),
        scratch((count, WIDTH), single),
        scratch((count, WIDTH), single),
    )
    start, last = scratch(WIDTH, single), scratch((count, OUTPUTS), single)
    copy_into(start, weights.first[-1])
    for i in range(len(common)):
        add_scaled(start, common[i], weights.first[OF_LEAD + i])
    for lead in range(count):
        row = rows[min(lead, len(rows) - 1)]
        copy_into(inputs[lead], row)
        for k in range(PARTS):
            inputs[lead, k] = squashed(row[k])
    _layer(inputs, weights.first, start, 0.0, hidden)
    _layer(hidden, weights.second, weights.second[-1], 0.0, deeper)
    _layer(deeper, weights.last, weights.last[-1], -np.inf, last)
    for lead in range(len(rows)):
        row, outputs, quantiles = rows[lead], last[lead], out[lead]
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
    """A row for each lead. Two leads share each weight that is fetched, and four inputs each sum that is stored."""
    fours = inputs.shape[1] // 4 * 4
    for lead in range(0, len(inputs), _TOGETHER):
        x, y, of_x, of_y = inputs[lead], inputs[lead + 1], out[lead], out[lead + 1]
        copy_into(of_x, bias)
        copy_into(of_y, bias)
        for i in range(0, fours, 4):
            x0, x1, x2, x3, y0, y1, y2, y3 = x[i], x[i + 1], x[i + 2], x[i + 3], y[i], y[i + 1], y[i + 2], y[i + 3]
            for j in range(len(of_x)):
                w0, w1, w2, w3 = matrix[i, j], matrix[i + 1, j], matrix[i + 2, j], matrix[i + 3, j]
                of_x[j] += x0 * w0 + x1 * w1 + x2 * w2 + x3 * w3
                of_y[j] += y0 * w0 + y1 * w1 + y2 * w2 + y3 * w3
        for i in range(fours, len(x)):
            add_scaled(of_x, x[i], matrix[i])
            add_scaled(of_y, y[i], matrix[i])
        for j in range(len(of_x)):
            of_x[j], of_y[j] = max(of_x[j], np.float32(lowest)), max(of_y[j], np.float32(lowest))


@inlined
def _gap(z: float) -> float:
    """Positive, and near zero for a very negative z."""
    return ((z + np.sqrt(z * z + 1.0)) / 2) ** 2  # type: ignore[no-any-return]

"""The blend: online aggregation of the members by ML-Poly (Gaillard, Stoltz and van Erven 2014), for each anchor lead."""

import numpy as np

from stream_stlf.arrays import Integers, Singles
from stream_stlf.engine.ledger import anchor_leads
from stream_stlf.models.kernels import kernel
from stream_stlf.state import Stateful

REGRET, ENERGY, LOSS = range(3)
_MEMORY_DAYS = 60.0


class Blend(Stateful):
    """A member's weight is its positive regret under absolute error, times a learning rate of its own.

    A member without a forecast sleeps: it has no weight and gathers no regret. Weights run linearly from each anchor
    to the next, so the forecast has no seams.
    """

    _fixed = ("records", "weights")

    def __init__(self, per_day: int, members: int) -> None:
        self.anchors = anchor_leads(per_day)
        self._keep = 1.0 - 1.0 / (_MEMORY_DAYS * per_day)
        self.records = np.zeros((len(self.anchors), members, 3))
        self.weights = np.zeros((len(self.anchors), members), np.float32)

    def learn(self, due: Singles, load: float) -> None:
        _learn(due, load, self._keep, self.records)

    def rescale(self, gain: float) -> None:
        """The meter's loads have grown by `gain`."""
        self.records *= [gain, gain**2, gain]

    def combine(self, members: Singles, out: Singles) -> None:
        """At least one row of `members` must be awake."""
        _combine(members, self.anchors, self.records, self.weights, out)


@kernel
def _learn(due: Singles, load: float, keep: float, records: Singles) -> None:
    anchors, members, _ = records.shape
    for a in range(anchors):
        blend = np.float64(due[a, members])
        for m in range(members):
            regret = np.sign(blend - load) * (blend - due[a, m])
            if not np.isnan(regret):
                record = records[a, m]
                record[REGRET] = keep * record[REGRET] + regret
                record[ENERGY] = keep * record[ENERGY] + regret * regret
                record[LOSS] = keep * record[LOSS] + abs(due[a, m] - load) - abs(blend - load)


@kernel
def _combine(members: Singles, anchors: Integers, records: Singles, weights: Singles, out: Singles) -> None:
    count = len(members)
    for a in range(len(anchors)):
        total, best = 0.0, -1
        shares = np.zeros(count)
        for m in range(count):
            if not np.isnan(members[m, 0]):
                if records[a, m, REGRET] > 0.0:
                    shares[m] = records[a, m, REGRET] / records[a, m, ENERGY]
                total += shares[m]
                if best < 0 or records[a, m, LOSS] < records[a, best, LOSS]:
                    best = m
        for m in range(count):
            weights[a, m] = shares[m] / total if total > 0.0 else m == best
    out[:] = 0.0
    start = 0
    for a, stop in enumerate(anchors):
        for m in range(count):
            lower, upper = weights[max(a - 1, 0), m], weights[a, m]
            if lower or upper:
                values, member, slope = out[start:stop], members[m, start:], (upper - lower) / np.float32(stop - start)
                for t in range(len(values)):
                    values[t] += (lower + slope * np.float32(t + 1)) * member[t]
        start = stop

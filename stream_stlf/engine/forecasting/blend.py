"""The blend: online aggregation of the members at each anchor lead."""

from collections.abc import Sequence

import numpy as np

from stream_stlf.core.arrays import Doubles, Integers, Singles
from stream_stlf.core.state import Labels, Stateful, carry, stored
from stream_stlf.engine.forecasting.issued import Entries, anchor_leads
from stream_stlf.models.registry import SHARED
from stream_stlf.numeric.kernels import copy_into, dot, entry, inlined
from stream_stlf.numeric.scratch import scratch

REGRET, ENERGY, EXCESS, COUNT = range(4)
"""A member's record: fading sums of its regret, that squared, its error less the blend's, and 1."""
_FAVOURITES = ("regression", "arima")
_MEMORY_DAYS, _SCALE_DAYS = 120.0, 10.0
_HEAD_START, _RECOVERY_DAYS = 1.5, 14.0
_JOINT, _SQUARED, _DAYS, _OWN_MISS, _SHARED_MISS, _MIXING = range(6)
"""For the share: fading sums of d·e and d², where d is own − shared and e is load − shared, and of the days.
Then the two sides' recent errors."""
_RECENT_DAYS, _RECENT_LEADS, _TOLERATED = 2.0, 3.0, 1.1
"""Their memory, in days and leads. An own blend that is lately worse by more than this factor loses its share."""
_FIRST_SHARE_DAYS, _HALF_SHARE_DAYS, _MATURE_SHARE, _EVIDENCE_DAYS = 7.0, 30.0, 0.7, 40.0
"""The curve begins at the first of these, and is halfway to its end so much later. Then the days that weigh as much."""
_FAR_FAVOUR = 0.25
"""A week ahead the evidence is a few spells of weather, and `shared` knows no season. So the share is raised."""


class Blend(Stateful):
    """ML-Poly (Gaillard, Stoltz and van Erven 2014) under absolute error, with fading memory.

    A member's weight is its positive regret over the energy of its regrets. One without a forecast sleeps: it has no
    weight and gathers no regret. Weights run linearly from each anchor to the next, so the forecast has no seams.

    Errors at a lead overlap for the length of that lead, so a run of luck looks like skill. Two things keep the blend
    from chasing it: the regression, or else ARIMA, starts ahead by the regret that luck can gather, and a member whose
    error is over twice the blend's gets no weight, however well it would have cancelled a bias.

    All that makes the meter's *own* blend. It then gets a share s, and `shared` the rest. The share starts from a curve
    of the meter's age, and moves with the evidence to the one that would have had the least absolute error.
    """

    _fixed = stored(records="_records", scales="_scales", weights="weights", own="_own", mixing="_mixing")

    def __init__(self, per_day: int, members: Sequence[str]) -> None:
        self.anchors, self._per_day = anchor_leads(per_day), per_day
        self._favourite = next((members.index(name) for name in _FAVOURITES if name in members), -1)
        self._records = np.zeros((len(self.anchors), len(members), 4))
        self._scales = np.zeros(len(self.anchors))
        """The blend's recent mean error, which is the unit of the records."""
        self.weights, self._own = (np.zeros((len(self.anchors), len(members)), np.float32) for _ in range(2))
        """Of all members, and within the meter's own blend."""
        self._shared = members.index(SHARED) if SHARED in members else -1
        self._mixing = np.zeros((len(self.anchors), _MIXING))

    def learn(self, due: Entries, load: float, longest: int, worst: float, is_mixed: bool = False) -> None:
        """From the leads up to `longest`. No error counts for more than the `worst`."""
        _learn(due, load, longest, worst, is_mixed, self.anchors, self._per_day, self._shared, self._own, self._scales,
               self._records, self._mixing)  # fmt: skip

    def combine(self, members: Singles, age: int, out: Singles, steady: float = np.inf) -> bool:
        """Fill `out` from the members' rows, for a meter that is so many steps old. False if all of them sleep.

        If its load has been `steady` for less time, the own blend's share grows back over two weeks.
        """
        trust = min(steady / (_RECOVERY_DAYS * self._per_day), 1.0) ** 2 if steady < age else 1.0
        return _combine(members, self.anchors, self._favourite, self._shared, age / self._per_day, trust, self._records,
                        self._mixing, self._own, self.weights, out)  # fmt: skip

    def rescale(self, gain: float) -> None:
        self._scales *= gain

    def forget(self, share_too: bool = False) -> None:
        self._records[:] = 0.0
        if share_too:
            self._mixing[:] = 0.0

    def inherit(self, old: "Blend", members: Labels) -> None:
        self._scales = old._scales
        if all(name in members[0] for name in members[1]):
            self._mixing = old._mixing
        carry(old._records, self._records, None, members)


@entry
def _learn(
    due: Entries, load: float, longest: int, worst: float, is_mixed: bool, anchors: Integers, per_day: int, shared: int,
    own: Singles, scales: Doubles, records: Doubles, mixing: Doubles,
) -> None:  # fmt: skip
    members = records.shape[1]
    keep = 1.0 - 1.0 / (_MEMORY_DAYS * per_day)
    for a, lead in enumerate(anchors):
        blend = _weighted(due.members[a], own[a]) if shared >= 0 or is_mixed else np.float64(due.blend[a])
        error = abs(blend - load)
        if np.isnan(error) or lead > longest:
            continue
        count = 0.0
        for m in range(members):
            count = max(count, records[a, m, COUNT])
        scales[a] += (min(error, worst) - scales[a]) / min(count + 1.0, _SCALE_DAYS * per_day)
        for m in range(members):
            if scales[a] > 1e-30 and not np.isnan(due.members[a, m]):
                # The caps matter only after days without any error, when the scale has shrunk to nothing.
                regret = min(max(np.sign(blend - load) * (blend - due.members[a, m]) / scales[a], -100.0), 100.0)
                excess = min(max((abs(due.members[a, m] - load) - error) / scales[a], -100.0), 100.0)
                for k, value in enumerate((regret, regret * regret, excess, 1.0)):
                    records[a, m, k] = keep * records[a, m, k] + value
        if shared >= 0 and scales[a] > 1e-30 and not np.isnan(due.members[a, shared]):
            _learn_share((blend - due.members[a, shared]) / scales[a], (load - due.members[a, shared]) / scales[a],
                         keep, per_day, lead, mixing[a])  # fmt: skip


@inlined
def _weighted(values: Singles, weights: Singles) -> float:
    """Their mean, without those that are NaN. NaN if no weight is left."""
    total, weight = 0.0, 0.0
    for m in range(len(values)):
        if not np.isnan(values[m]):
            total, weight = total + weights[m] * np.float64(values[m]), weight + weights[m]
    return total / weight


@inlined
def _learn_share(difference: float, miss: float, keep: float, per_day: int, lead: int, sums: Doubles) -> None:
    """Least squares, in which a case weighs the less the larger its error, comes near to the least absolute error."""
    error = miss - _best_share(sums, 0.5) * difference
    weight = 1.0 / max(abs(error), 1.0, abs(difference) / 4) / max(1.0, abs(difference) / 8)
    for k, value in enumerate((weight * difference * miss, weight * difference * difference, 1.0 / per_day)):
        sums[k] = keep * sums[k] + value
    for k, each in ((_OWN_MISS, miss - difference), (_SHARED_MISS, miss)):
        sums[k] += (min(abs(each), 20.0) - sums[k]) / (_RECENT_DAYS * per_day + _RECENT_LEADS * lead)


@inlined
def _best_share(sums: Doubles, otherwise: float) -> float:
    share: float = min(max(sums[_JOINT] / sums[_SQUARED], 0.0), 1.0) if sums[_SQUARED] > 0.0 else otherwise
    return share


@inlined
def _share(days: float, is_far: bool, sums: Doubles) -> float:
    """That of the meter's own blend, at this age."""
    grown = max(days - _FIRST_SHARE_DAYS, 0.0)
    expected = _MATURE_SHARE * grown / (grown + _HALF_SHARE_DAYS)
    evidence: float = sums[_DAYS] ** 2 / (sums[_DAYS] ** 2 + _EVIDENCE_DAYS**2)
    lately: float = min(_TOLERATED * sums[_SHARED_MISS] / sums[_OWN_MISS], 1.0) if sums[_OWN_MISS] > 0.0 else 1.0
    share = expected + evidence * (_best_share(sums, expected) - expected)
    return min(share * (1.0 + is_far * _FAR_FAVOUR * evidence), 1.0) * lately**4


@inlined
def _weigh(
    members: Singles, anchors: Integers, favourite: int, shared: int, records: Doubles, weights: Singles
) -> None:
    shares = scratch(len(members), np.float64)
    for a, lead in enumerate(anchors):
        record, best, rival = records[a], -1, np.inf
        for m in range(len(members)):
            if m != shared and not np.isnan(members[m, 0]):
                if m != favourite and record[m, ENERGY] > 0.0:
                    rival = min(rival, record[m, ENERGY])
                if best < 0 or record[m, EXCESS] < record[best, EXCESS]:
                    best = m
        # The closest rival's energy is added to all, or a member that equals the blend would have no bound on its rate.
        rival, total = rival if rival < np.inf else 1.0, 0.0
        for m in range(len(members)):
            regret = record[m, REGRET] + (_HEAD_START * np.sqrt(rival * lead) if m == favourite else 0.0)
            eligible = m != shared and not np.isnan(members[m, 0]) and record[m, EXCESS] <= record[m, COUNT]
            shares[m] = max(regret, 0.0) / (record[m, ENERGY] + rival) if eligible else 0.0
            total += shares[m]
        for m in range(len(members)):
            weights[a, m] = shares[m] / total if total > 0.0 else m == best


@entry
def _combine(
    members: Singles, anchors: Integers, favourite: int, shared: int, days: float, trust: float, records: Doubles,
    mixing: Doubles, own: Singles, weights: Singles, out: Singles,
) -> bool:  # fmt: skip
    _weigh(members, anchors, favourite, shared, records, own)
    for a in range(len(anchors)):
        copy_into(weights[a], own[a])
        if shared >= 0 and not np.isnan(members[shared, 0]):
            share = trust * _share(days, a == len(anchors) - 1, mixing[a]) if dot(own[a], own[a]) else 0.0
            for m in range(len(members)):
                weights[a, m] = 1.0 - share if m == shared else share * own[a, m]
    out[:] = 0.0
    start = 0
    for a, stop in enumerate(anchors):
        for m in range(len(members)):
            lower, upper = weights[max(a - 1, 0), m], weights[a, m]
            if lower or upper:
                values, member, slope = out[start:stop], members[m, start:], (upper - lower) / np.float32(stop - start)
                for t in range(len(values)):
                    values[t] += (lower + slope * np.float32(t + 1)) * member[t]
        start = stop
    return dot(weights[0], weights[0]) > 0.0

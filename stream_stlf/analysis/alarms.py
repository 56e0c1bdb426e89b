"""The record of a limit's probabilities: what an alarm on them would have done, and whether they came true."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from stream_stlf.core.arrays import Doubles, Mask
from stream_stlf.settings.values import lead_label

THRESHOLDS = (0.1, 0.3, 0.5, 0.8)
_EDGES = (0.0, 0.02, *THRESHOLDS, 1.0)


class Record(NamedTuple):
    """The `probabilities` that were issued for some intervals, and in which of them the limit was `crossed`."""

    about: dict[str, Any]
    probabilities: Doubles
    crossed: Mask

    @classmethod
    def of(cls, side: str, lead: int, probabilities: Doubles, crossed: Doubles) -> Self:
        """`lead` is in minutes. NaN is where none was issued."""
        about = {"direction": side.removeprefix("p_"), "lead": lead_label(lead), "lead_minutes": lead or None}
        known = np.isfinite(probabilities)
        return cls(about, probabilities[known].round(4), crossed[known] > 0)

    def alarms(self) -> Iterator[dict[str, Any]]:
        """An alarm sounds at a probability of at least the threshold."""
        for threshold in THRESHOLDS:
            alarm, crossed = self.probabilities >= threshold, self.crossed
            counts = {"hits": alarm & crossed, "misses": ~alarm & crossed, "false_alarms": alarm & ~crossed}
            yield self.about | {"threshold": threshold} | {name: int(each.sum()) for name, each in counts.items()}

    def reliability(self) -> Iterator[dict[str, Any]]:
        ranges = np.searchsorted(_EDGES[1:-1], self.probabilities, "right")
        for k in np.unique(ranges).tolist():
            said, came = self.probabilities[ranges == k], self.crossed[ranges == k]
            shares = {"probability": float(said.mean()), "observed": float(came.mean())}
            yield self.about | {"from": _EDGES[k], "to": _EDGES[k + 1], "count": len(said)} | shares

"""A site: the weather of one place, held once for all its meters."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from stream_stlf.core.arrays import Integers
from stream_stlf.core.messages import SiteWeather, variable_named
from stream_stlf.engine.storage import snapshot
from stream_stlf.engine.weather.points import NO_POINTS, Points, points_of
from stream_stlf.engine.weather.verdict import Verdict, judged
from stream_stlf.exceptions import SnapshotError
from stream_stlf.settings.values import DAY

_KEPT_DAYS = 16
"""How long observations are kept for meters that report late."""
_KEPT_SPANS, _MAX_POINTS = 8, 32_768
"""History may be sent in parts, ahead of its readings. So a message also keeps so many times its own past."""


@dataclass(frozen=True)
class Site:
    """What a site's messages have said so far. It never changes: a message makes a new one.

    `issued` has the issue time of each of the `points`, which are observations up to `observed_until`.
    `impossible` names the variables for which the last message had values that no weather can have.
    """

    points: Mapping[str, Points] = field(default_factory=dict)
    issued: Mapping[str, Integers] = field(default_factory=dict)
    observed_until: Mapping[str, int] = field(default_factory=dict)
    impossible: tuple[str, ...] = ()
    verdicts: Mapping[str, Verdict] = field(default_factory=dict)
    token: object = None
    """What a meter can tell this state of the site by, without keeping it alive."""
    version: str = ""
    """What a worker's journals call this state of the site."""

    def after(self, message: SiteWeather) -> "Site":
        """The site with this message taken in. Over the time that two messages span, the newer `issued` counts."""
        points, issued, until, impossible = dict(self.points), dict(self.issued), dict(self.observed_until), []
        verdicts = dict(self.verdicts)
        for name, new, had_impossible in points_of(message.stamps, message.weather):
            impossible += [name] * had_impossible
            if len(new.stamps):
                points[name], issued[name] = self._merged(name, new, message.issued)
                stamps = points[name].stamps
                until[name] = int(stamps[stamps <= issued[name]].max(initial=-1))
                if math.isfinite(variable_named(name).spread) and (seen := np.count_nonzero(stamps <= until[name])):
                    observed = Points(stamps[:seen], points[name].values[:seen])
                    verdicts[name] = judged(observed, variable_named(name), self._standing_verdict(name, observed))
        return Site(points, issued, until, tuple(impossible), verdicts, object())

    @functools.cached_property
    def believed(self) -> Mapping[str, Points]:
        """`points`, without the observations that are in doubt."""
        believed = dict(self.points)
        for name, verdict in self.verdicts.items():
            for since, until in verdict.doubts:
                stamps, values = believed[name]
                kept = (stamps <= since) | (stamps >= min(until, self.observed_until[name] + 1))
                believed[name] = Points(stamps[kept], values[kept])
        return believed

    @property
    def newest_issue(self) -> int | None:
        """The latest `issued` of what it holds."""
        return max((int(each.max()) for each in self.issued.values()), default=None)

    @property
    def nbytes(self) -> int:
        """The memory that its points take."""
        return sum(3 * each.nbytes for each in self.issued.values())

    def snapshot(self) -> bytes:
        """Its stored form."""
        columns = {
            name: [*points, self.issued[name], self.observed_until[name]] for name, points in self.points.items()
        }
        return snapshot.pack({"variables": columns, "impossible": self.impossible, "verdicts": self.verdicts})

    @classmethod
    def restore(cls, blob: bytes) -> Self:
        """The site of a `snapshot`. Raises `SnapshotError`."""
        try:
            state = snapshot.unpack(blob)
            columns = state["variables"]
            points = {name: Points(*each[:2]) for name, each in columns.items()}
            issued, until = ({name: each[k] for name, each in columns.items()} for k in (2, 3))
            if all(each.is_sound() and each.stamps.shape == issued[name].shape for name, each in points.items()):
                verdicts = {name: Verdict(*each) for name, each in state["verdicts"].items()}
                return cls(points, issued, until, tuple(state["impossible"]), verdicts, object())
        except (LookupError, TypeError, ValueError, AttributeError):
            pass
        raise SnapshotError("the snapshot does not describe a site")

    def _standing_verdict(self, name: str, observed: Points) -> Verdict | None:
        """None if all has to be judged again, because earlier weather has come, or doubted values have changed."""
        verdict, old = self.verdicts.get(name), self.points.get(name, NO_POINTS)
        if verdict is None or observed.stamps[0] < old.stamps[0]:
            return None
        for since, until in verdict.doubts:
            span = [max(since + 1, observed.stamps[0]), min(until, self.observed_until[name] + 1)]
            was, now = (each.values[slice(*np.searchsorted(each.stamps, span))] for each in (old, observed))
            if not np.array_equal(was, now):
                return None
        return verdict

    def _merged(self, name: str, new: Points, issue: int) -> tuple[Points, Integers]:
        old, issues = self.points.get(name, NO_POINTS), self.issued.get(name, NO_POINTS.stamps)
        newer = np.concatenate([[False], issues > issue, [False]])
        before, after = np.searchsorted(old.stamps, new.stamps, "right"), np.searchsorted(old.stamps, new.stamps) + 1
        taken = ~(newer[before] & newer[after])
        kept = newer[1:-1] | (old.stamps < new.stamps[0]) | (old.stamps > new.stamps[-1])
        past = min(issue, new.stamps[-1]) - new.stamps[0]
        kept &= old.stamps >= min(issue, new.stamps[-1]) - max(_KEPT_DAYS * DAY, _KEPT_SPANS * past)
        stamps = np.concatenate([old.stamps[kept], new.stamps[taken]])
        values = np.concatenate([old.values[kept], new.values[taken]])
        issues = np.concatenate([issues[kept], np.full(taken.sum(), issue)])
        order = np.argsort(stamps)[-_MAX_POINTS:]
        return Points(stamps[order], values[order]), issues[order]


NO_SITE = Site()

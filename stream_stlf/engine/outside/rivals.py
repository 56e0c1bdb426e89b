"""Outside sources beside a meter's own forecast: each is scored, and those in `blend` are mixed in."""

from collections.abc import Callable

import numpy as np

from stream_stlf.core.arrays import Doubles, Singles
from stream_stlf.core.state import State, Stateful, stored
from stream_stlf.engine.decisions.effects import Applied
from stream_stlf.engine.forecasting.issued import Entries, Issued, anchor_leads
from stream_stlf.engine.outside.issues import Issues
from stream_stlf.engine.scoring.errors import ErrorTable, RollingErrors
from stream_stlf.engine.series import Series
from stream_stlf.settings.meter import MeterSettings

_JOINT, _SQUARED, _DAYS, _DISTANCE, _MISS, _OUR_MISS, _RECENT_MISS, _OUR_RECENT_MISS, _SUMS = range(9)
_MEMORY_DAYS, _RECENT_DAYS = 30.0, 0.25
_FIRST_SHARE, _FIRST_DAYS = 0.4, 4.0
"""A source whose errors are like ours starts from this share, which weighs as much as so many days of evidence."""
_FARTHEST, _TOLERATED = 9.0, 2.0
"""How far from ours a source's forecast can count, in its usual distances; and how much it may lately worsen."""


class Rival(Stateful):
    """One source. Its share w of the forecast, ours + w · (its − ours), is that which would have erred least."""

    _fixed = stored(issued="issued", errors="errors", sums="_sums", week="week")

    def __init__(self, name: str, series: Series, leads: tuple[int, ...]) -> None:
        self._per_day, self._anchors = series.clock.per_day, anchor_leads(series.clock.per_day)
        self.issued = Issued(self._per_day, leads, members=2, quantiles=0)
        """As members: its forecast as it was sent, and without effects. As the blend: ours before this one joined."""
        self.errors = RollingErrors((name,), np.empty(0), self.issued.scored_rows, leads, series.clock.interval)
        self._sums = np.zeros((len(self._anchors), _SUMS))
        self.week = np.full((3, series.clock.horizon), np.nan, np.float32)
        """Those three, from the origin."""

    def learn(self, load: float, worst: float) -> None:
        """Least squares, in which a case weighs the less the larger its error, comes near the least absolute error."""
        members, ours, _ = self.issued.due
        for sums, theirs, own in zip(self._sums, members[:, 1].tolist(), ours.tolist(), strict=False):
            if np.isfinite(theirs + own):
                distance, miss = min(max(theirs - own, -worst), worst), min(max(load - own, -worst), worst)
                sums[_DAYS] += 1 / self._per_day
                rates = 1 / np.maximum(
                    np.minimum(sums[_DAYS], [_MEMORY_DAYS] * 3 + [_RECENT_DAYS] * 2) * self._per_day, 1
                )
                sizes = np.abs([distance, miss - distance, miss, miss - distance, miss])
                sums[_DISTANCE:] += rates * (sizes - sums[_DISTANCE:])
                left = abs(miss - distance * self._least(sums))
                weight = 1 / max(left, min(sums[_MISS], sums[_OUR_MISS]) / 2, abs(distance) / 10, 1e-30)
                sums[:_DAYS] += rates[0] * (weight * distance * np.array([miss, distance]) - sums[:_DAYS])

    def shares(self) -> Doubles:
        """At each anchor lead. One without evidence has its nearest neighbour's."""
        return self._spread(np.array([self._share(sums) for sums in self._sums]))

    def mix_into(self, forecast: Singles) -> None:
        self.week[2], leads = forecast, np.arange(1, len(forecast) + 1)
        share, usual = (
            np.interp(leads, self._anchors, each) for each in (self.shares(), self._spread(self._sums[:, _DISTANCE]))
        )
        distance = np.nan_to_num(self.week[1] - forecast)
        # What is much further off than this source has been is likelier a fault than an insight.
        forecast += (
            share * distance / (1 + np.minimum(np.abs(distance) / np.maximum(_FARTHEST * usual, 1e-30), 10) ** 16)
        )

    def narrowing(self, horizon: int) -> Doubles:
        """By lead, the share of our error that is left with it mixed in."""
        ratios = self._spread(np.minimum(self._sums[:, _MISS] / np.maximum(self._sums[:, _OUR_MISS], 1e-30), 1.0))
        gain = np.interp(np.arange(1, horizon + 1), self._anchors, self.shares() * (1 - ratios))
        return np.asarray(1 - gain * np.isfinite(self.week[1]))

    def _spread(self, values: Doubles) -> Doubles:
        known = np.flatnonzero(self._sums[:, _DAYS] > 0)
        return np.interp(np.arange(len(values)), known, values[known]) if len(known) else np.zeros(len(values))

    @staticmethod
    def _least(sums: Doubles) -> float:
        return float(min(max(sums[_JOINT] / max(sums[_SQUARED], 1e-300), 0.0), 1.0))

    def _share(self, sums: Doubles) -> float:
        if not sums[_DAYS]:
            return 0.0
        ratio, recent = (sums[theirs] / max(sums[theirs + 1], 1e-30) for theirs in (_MISS, _RECENT_MISS))
        expected = 1 / (1 + (1 / _FIRST_SHARE - 1) * min(ratio, 1e3) ** 4)
        evidence = sums[_DAYS] / (sums[_DAYS] + _FIRST_DAYS)
        lately = min(_TOLERATED * min(max(ratio, 0.5), 1.0) / max(recent, ratio, 1e-30), 1.0)
        return float((expected + evidence * (self._least(sums) - expected)) * min(sums[_DAYS], 1.0) * lately**4)


class Rivals(Stateful):
    """A forecast counts for the origins whose intervals end after it was `issued`."""

    def __init__(
        self,
        issues: Issues,
        series: Series,
        leads: tuple[int, ...],
        settings: MeterSettings,
        effects_ahead: Callable[[], Applied | None],
    ) -> None:
        self._issues, self._series, self._leads = issues, series, leads
        self._blended, self._amounts = settings.blend, settings.values != "power"
        self._effects_ahead = effects_ahead
        self.each: dict[str, Rival] = {}
        self._merged: dict[str, tuple[tuple[int, int], int, Doubles]] = {}

    def known(self, source: str, time: int) -> Singles:
        """Its loads for the week after the origin, from what it had issued before that time."""
        series, horizon = self._series, self._series.clock.horizon
        key = self._issues.version, self._issues.count_before(source, time)
        was, first, loads = self._merged.get(source, (None, 0, np.empty(0)))
        if was != key or not 0 <= series.step + 1 - first <= horizon:
            first, loads = series.step + 1, np.full(2 * horizon, np.nan)
            for issue in self._issues.of.get(source, [])[: key[1]]:
                newer = issue.on_steps(series.clock, first, len(loads), self._amounts)
                loads = np.where(np.isnan(newer), loads, newer)
            self._merged[source] = key, first, loads
        return loads[series.step + 1 - first :][:horizon].astype(np.float32)

    def mix_into(self, forecast: Singles) -> None:
        """Look up each source's week, and mix the blended ones into our forecast, which is without effects."""
        if not (self.each or self._issues.of):
            return
        if self.each.keys() != self._issues.of.keys():
            self.each = {
                name: self.each.get(name) or Rival(name, self._series, self._leads) for name in sorted(self._issues.of)
            }
        effects, now = self._effects_ahead() if self.each else None, self._series.clock.stamp(self._series.step + 1)
        for name, rival in self.each.items():
            rival.week[:2] = self.known(name, now)
            if effects:
                rival.week[1] = (rival.week[0] - effects.offset) / np.where(effects.gain > 0, effects.gain, np.nan)
            if name in self._blended:
                rival.mix_into(forecast)

    def narrow(self, gaps: Singles) -> None:
        """The band is of our own errors. Narrow it, in place, where a better source has joined."""
        for name in self._blended:
            if name in self.each:
                gaps *= self.each[name].narrowing(gaps.shape[1])

    def issue(self, step: int) -> None:
        for rival in self.each.values():
            rival.issued.issue(step, rival.week[:2], rival.week[2], rival.week[:0], None)

    def settle(self, step: int) -> None:
        for rival in self.each.values():
            rival.issued.settle(step)

    def score(self, ours: Singles, load: float, day: int) -> None:
        """Score each source, and our published forecast on the same intervals."""
        for rival in self.each.values():
            theirs = np.where(np.isnan(ours), np.float32(np.nan), rival.issued.due.members[:, 0])
            both = Entries(
                theirs[:, None], np.where(np.isnan(theirs), theirs, ours), np.full((len(ours), 1), np.nan, np.float32)
            )
            rival.errors.add(both, load, day)

    def learn(self, load: float, worst: float) -> None:
        for name in self._blended:
            if name in self.each:
                self.each[name].learn(load, worst)

    def shares(self) -> dict[str, Doubles]:
        """Of the blended sources, in the order in which they are mixed in."""
        return {name: rival.shares() for name, rival in self.each.items() if name in self._blended}

    def joined(self, table: ErrorTable) -> ErrorTable:
        """The table with a row for each source, before the blend's."""
        if not self.each:
            return table
        theirs, beside = np.transpose([rival.errors.table().values for rival in self.each.values()], (1, 0, 2, 3))
        values = np.concatenate([table.values[:-1], theirs, table.values[-1:]])
        return table._replace(models=(*table.models[:-1], *self.each, "blend"), values=values, beside=beside)

    def state(self) -> State:
        return {"leads": self._leads, "sources": {name: rival.state() for name, rival in self.each.items()}}

    def restore(self, state: State) -> None:
        """With other leads, only the shares are kept."""
        self.each = {name: Rival(name, self._series, self._leads) for name in state["sources"]}
        lost = {} if tuple(state["leads"]) == self._leads else {"issued": None, "errors": None}
        for name, rival in self.each.items():
            rival.restore(state["sources"][name] | lost)

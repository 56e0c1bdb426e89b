"""One portfolio's totals, and the effects of its changes of members."""

from collections.abc import Iterator, Sequence
from datetime import datetime, time
from typing import Any

import msgspec
import numpy as np

from stream_stlf.core.arrays import Doubles, Integers
from stream_stlf.core.calendar import date_of
from stream_stlf.core.messages import MAX_LOAD, MAX_STAMP, Effect, Reading, Weather
from stream_stlf.core.state import State
from stream_stlf.engine.decisions.effects import MEMBERS
from stream_stlf.settings.lists import LAST_DAY, Membership
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.settings.values import DAY, HOUR, seconds, zone
from stream_stlf.sources.totals.ledger import Ledger, mean_of_known

_QUORUM, _PATIENCE = 0.5, 2 * DAY
"""A total is first given when this share of the members has been read, or else when others are so much further."""
_AHEAD, _BEHIND, _KEPT = 8 * DAY, 5 * DAY, 28 * DAY
"""How far ahead changes are declared; how far back an edit of the list reaches; and how long totals are remembered."""
_SAME_SCALE, _MOST_SCALE = 1e-3, 1e4
_STORED: dict[str, Any] = {
    "interval": int, "newest": int, "changed": set[tuple[int, int]], "weather": dict[int, tuple[int, dict[str, float]]],
    "declared": dict[int, Effect], "_given": dict[int, Reading], "_waiting": set[int], "_reviewed_on": int,
}  # fmt: skip


class Portfolio:
    """A member that was not read counts with its usual load u at that time of day, moved as the others' loads y:

        estimate = u + |u| · Σ (y − u) / (Σ |u| + one member's mean |u|)

    One without a past counts as the mean of the others. `share` is that of the members' sizes, |u|, that was read.
    """

    def __init__(self, name: str, ledger: Ledger) -> None:
        self.name, self._ledger, self.interval, self.newest = name, ledger, 0, 0
        self.changed: set[tuple[int, int]] = set()
        """The spans whose members' loads have changed."""
        self.weather: dict[int, tuple[int, Weather]] = {}
        """By stamp, that of the first member which has any, with that member's row."""
        self.declared: dict[int, Effect] = {}
        self._given: dict[int, Reading] = {}
        self._waiting: set[int] = set()
        self._reviewed_on = -1

    def configure(self, settings: MeterSettings, members: Sequence[Membership]) -> None:
        """After an edit, the last days' totals are worked out again."""
        clock, self._is_amount = zone(settings.timezone or "UTC"), settings.values != "power"
        self.interval = self.interval or (round(seconds(settings.interval)) if settings.interval else 0)
        days = {day for each in members for day in (each.first, each.last + 1)}
        midnights = {
            day: int(datetime.combine(date_of(day), time(), clock).timestamp()) for day in days if 0 < day <= LAST_DAY
        }
        table = [
            (self._ledger.members[name].row, midnights.get(first, 0), midnights.get(last + 1, MAX_STAMP))
            for name, first, last in members
        ]
        self._rows, self._starts, self._ends = np.array(table, np.int64).reshape(-1, 3).T.copy()
        self._changes, self._reviewed_on = sorted(midnights.values()), -1
        self._waiting |= {stamp for stamp in self._given if stamp > self.newest - _BEHIND}

    def messages(self) -> Iterator[Reading | Effect]:
        """What follows from the readings since the last call, oldest first."""
        if self.changed and not self.interval:
            self.interval = int(np.bincount(self._ledger.cadences[self._rows])[1:].argmax()) + 1
        for start, length in self.changed:
            self._waiting.update(range(start - start % self.interval, start + length, self.interval))
        self.changed, frontier = set(), max(self._waiting, default=0)
        for stamp in sorted(self._waiting):
            if not len(rows := self._members_at(stamp)) or stamp < self.newest - _KEPT:
                self._waiting.discard(stamp)
                continue
            loads = self._ledger.loads(rows, stamp, self.interval)
            is_due = stamp <= max(self.newest, frontier - _PATIENCE)
            if (read := np.isfinite(loads).mean()) < _QUORUM and not is_due:
                continue
            self._waiting.discard(stamp)
            if read:
                if stamp > self.newest:
                    yield from self._review_changes(stamp)
                    self.newest = stamp
                if (total := self._total(stamp, rows, loads)) != self._given.get(stamp):
                    self._given[stamp] = total
                    yield total
        if self._reviewed_on < 0 < self.newest:
            yield from self._review_changes(self.newest)

    def state(self) -> State:
        return {name: getattr(self, name) for name in _STORED}

    def restore(self, state: State) -> None:
        for name, kind in _STORED.items():
            setattr(self, name, msgspec.convert(state[name], kind))

    def _members_at(self, stamp: int) -> Integers:
        return self._rows[(self._starts <= stamp) & (stamp < self._ends)]

    def _total(self, stamp: int, rows: Integers, loads: Doubles) -> Reading:
        share, is_read = 1.0, np.isfinite(loads)
        if not is_read.all():
            usual = self._ledger.usual(rows, stamp, self.interval)
            both, sizes = is_read & np.isfinite(usual), np.abs(usual)
            moved = (loads - usual)[both].sum() / max(sizes[both].sum() + np.nan_to_num(mean_of_known(sizes)), 1e-30)
            loads = np.where(is_read, loads, usual + sizes * moved)
            loads, sizes = (np.where(np.isnan(each), mean_of_known(each), each) for each in (loads, sizes))
            share = min(sizes[is_read].sum() / sizes.sum() if sizes.sum() > 0 else is_read.mean(), 0.9999)
        total = float(np.clip(loads.sum() * (self.interval / HOUR if self._is_amount else 1.0), -MAX_LOAD, MAX_LOAD))
        weather = self.weather.get(stamp, (0, {}))[1]
        return Reading(self.name, stamp, float(f"{total:.7g}"), weather, round(float(share), 4))

    def _review_changes(self, now: int) -> Iterator[Effect]:
        """Each day, and for the last time as a change takes effect, scale the total by the members' sizes."""
        if now // DAY == self._reviewed_on and not any(self.newest < at <= now for at in self.declared):
            return
        self._reviewed_on, earliest = now // DAY, now - _BEHIND
        self._given = {stamp: each for stamp, each in self._given.items() if stamp > now - _KEPT}
        self.weather = {stamp: each for stamp, each in self.weather.items() if stamp > now - _KEPT}
        self.declared = {at: each for at, each in self.declared.items() if at > earliest}
        for at in sorted(self.declared.keys() - set(self._changes)):
            yield Effect(self.name, MEMBERS, self.declared.pop(at).start)
        for at in self._changes:
            if earliest < at < now + _AHEAD and (at > self.newest or at not in self.declared):
                effect, was = self._effect_at(at, min(at, now)), self.declared.get(at)
                is_close = (
                    was and was.kind == effect.kind and abs(was.value - effect.value) <= _SAME_SCALE * effect.value
                )
                if effect != was and not (is_close and at > now):
                    self.declared[at] = effect
                    yield effect

    def _effect_at(self, at: int, known_until: int) -> Effect:
        if not len(after := self._members_at(at)):
            return Effect(
                self.name, MEMBERS, at, int(self._starts.min(initial=MAX_STAMP, where=self._starts > at)), "set"
            )
        before = self._members_at(min(int(self._ends.max(initial=0, where=self._starts < at)), at) - 1)
        rows = np.union1d(before, after)
        sizes = self._ledger.sizes(rows, known_until)
        sizes = np.where(np.isnan(sizes), np.nan_to_num(mean_of_known(sizes), nan=1.0), sizes)
        old, new = (float(sizes[np.isin(rows, each)].sum()) for each in (before, after))
        # Where export and import nearly cancel, a ratio says nothing, and the difference is the better guess.
        if len(before) and not (old * new > 0 and abs(old) > np.abs(sizes[np.isin(rows, before)]).sum() / 2):
            return Effect(
                self.name, MEMBERS, at, kind="add", value=(new - old) * (self.interval / HOUR if self._is_amount else 1)
            )
        scale = min(max(new / old, 1 / _MOST_SCALE), _MOST_SCALE) if len(before) else 1.0
        return Effect(self.name, MEMBERS, at, kind="scale", value=float(f"{scale:.5g}"))

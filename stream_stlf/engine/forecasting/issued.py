"""Forecasts as they were issued, kept until their targets arrive."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stream_stlf.core.arrays import Doubles, Integers, Singles
from stream_stlf.core.state import Labels, State, Stateful, carry, expect, stored
from stream_stlf.engine.decisions.effects import Applied
from stream_stlf.numeric.kernels import copy_into, entry

SHOWN_HOURS = (1, 24, 168)
"""The leads at which the past week's blend is kept, for the page."""


class Entries(NamedTuple):
    """Forecasts for some targets, one in each row. NaN is where there was none."""

    members: Singles  # [target, member]
    blend: Singles  # [target]
    bands: Singles  # [target, quantile]


@functools.cache
def anchor_leads(per_day: int) -> Integers:
    """The leads, in steps, at which the blend and the quantiles learn. The leads between them interpolate."""
    return np.array(sorted({1, *(hours * per_day // 24 for hours in (3, 8, *SHOWN_HOURS))}), np.int64)


@functools.cache
def _layout(per_day: int, scored: tuple[int, ...]) -> list[Integers]:
    anchors = anchor_leads(per_day).tolist()
    leads = anchors + [lead for lead in scored if lead not in anchors]
    shown = [hours * per_day // 24 for hours in SHOWN_HOURS]
    return [np.array(rows, np.int64) for rows in (leads, *([*map(leads.index, some)] for some in (scored, shown)))]


class Issued(Stateful):
    """A ring of entries for each lead. `due` has those whose target is the origin, in a row for each lead.

    Its first rows are the `anchor_leads`. `scored_rows` and `shown_rows` locate the scored leads and `SHOWN_HOURS`.
    """

    _fixed = stored(
        members="_pending.members", blend="_pending.blend", bands="_pending.bands", shown="_shown",
        due_members="due.members", due_blend="due.blend", due_bands="due.bands",
    )  # fmt: skip
    _varying = stored(effects="_effects")

    def __init__(self, per_day: int, scored: tuple[int, ...], members: int, quantiles: int) -> None:
        self._leads, self.scored_rows, self.shown_rows = _layout(per_day, scored)
        self.leads = tuple(self._leads.tolist())
        self._pending, self.due = (
            Entries(*(np.full(shape, np.nan, np.float32) for shape in ((rows, members), (rows,), (rows, quantiles))))
            for rows in (self._leads.sum(), len(self._leads))
        )
        self._effects: Doubles | None = None
        """Once there have been any: the gain and offset that each entry, and then each due one, was published with."""
        self._shown = np.full((7 * per_day, len(SHOWN_HOURS)), np.nan, np.float32)

    def issue(self, step: int, members: Singles, blend: Singles, bands: Singles, effects: Applied | None) -> None:
        """`members` and `bands` have a row for each, and a column for each lead. They are without the `effects`."""
        _issue(step, self._leads, members, blend, bands, self._pending)
        if effects and self._effects is None:
            self._effects = np.tile([1.0, 0.0], (len(self._pending.blend) + len(self._leads), 1))
        if self._effects is not None:
            self._effects[self._places_of(step)] = np.transpose(effects)[self._leads - 1] if effects else (1.0, 0.0)

    @property
    def published(self) -> Entries:
        """`due`, with the effects that were known when each was issued."""
        if self._effects is None:
            return self.due
        effects = Applied(*self._effects[-len(self._leads) :].T)
        return Entries(*(np.ascontiguousarray(effects.to(each.T).T) for each in self.due))

    def settle(self, step: int) -> None:
        """Move the entries whose target is `step` to `due`."""
        _settle(step, self._leads, self._pending, self.due, self.shown_rows, self._shown)
        if self._effects is not None:
            self._effects[-len(self._leads) :] = self._effects[self._places_of(step)]

    def shown(self, steps: Integers, hours: int = 24) -> Singles:
        """The blend for these steps of the past week, as it was issued so many of `SHOWN_HOURS` before."""
        return self._shown[:, SHOWN_HOURS.index(hours)].take(steps % len(self._shown))

    def inherit(self, old: "Issued", members: Labels, levels: Labels) -> None:
        rings, self._shown = (old._places(), self._places()), old._shown
        for was, now, columns in zip(old._pending, self._pending, (members, None, levels), strict=True):
            carry(was, now, rings, columns)
        if old._effects is not None:
            self._effects = np.tile([1.0, 0.0], (len(self._pending.blend) + len(self._leads), 1))
            carry(old._effects, self._effects, ([*rings[0], *old.leads], [*rings[1], *self.leads]))

    def restore(self, state: State) -> None:
        super().restore(state)
        if self._effects is not None:
            self._effects = np.array(self._effects, np.float64)
            expect(self._effects.shape == (len(self._pending.blend) + len(self._leads), 2), "effects")

    def _places_of(self, step: int) -> Integers:
        return np.asarray(self._leads.cumsum() - self._leads + step % self._leads)

    def _places(self) -> Sequence[tuple[int, int]]:
        return [(lead, place) for lead in self._leads.tolist() for place in range(lead)]


@entry
def _issue(step: int, leads: Integers, members: Singles, blend: Singles, bands: Singles, pending: Entries) -> None:
    start = 0
    for lead in leads:
        place = start + step % lead
        copy_into(pending.members[place], members[:, lead - 1])
        pending.blend[place] = blend[lead - 1]
        copy_into(pending.bands[place], bands[:, lead - 1])
        start += lead


@entry
def _settle(step: int, leads: Integers, pending: Entries, due: Entries, shown_rows: Integers, shown: Singles) -> None:
    start = 0
    for row, lead in enumerate(leads):
        place = start + step % lead
        copy_into(due.members[row], pending.members[place])
        due.blend[row] = pending.blend[place]
        copy_into(due.bands[row], pending.bands[place])
        pending.members[place, :] = pending.blend[place] = pending.bands[place, :] = np.nan
        start += lead
    for k, row in enumerate(shown_rows):
        shown[step % len(shown), k] = due.blend[row]

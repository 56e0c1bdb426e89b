"""Forecasts as they were issued, kept until their targets arrive."""

import functools

import numpy as np

from stream_stlf.arrays import Integers, Singles
from stream_stlf.models.kernels import copy_into, kernel
from stream_stlf.state import Stateful

SHOWN_HOURS = (1, 24, 168)


@functools.cache
def anchor_leads(per_day: int) -> Integers:
    """The leads, in steps, at which the blend and the quantiles learn. The leads between them interpolate."""
    return np.array(sorted({1, *(hours * per_day // 24 for hours in (3, 8, *SHOWN_HOURS))}), np.int64)


@functools.cache
def _layout(per_day: int, scored: tuple[int, ...]) -> tuple[Integers, Integers, Integers]:
    anchors = anchor_leads(per_day).tolist()
    leads = anchors + [lead for lead in scored if lead not in anchors]
    shown = [hours * per_day // 24 for hours in SHOWN_HOURS]
    return np.array(leads), *(np.array([leads.index(lead) for lead in some], np.int64) for some in (scored, shown))  # type: ignore[return-value]


class Ledger(Stateful):
    """An entry has each member's forecast, then the blend, then its quantiles; NaN where there was none.

    `leads` starts with the anchors; `scored_rows` locates the scored leads in it. `shown` keeps the past week's blend
    at `SHOWN_HOURS`, in the row of the target's step modulo a week.
    """

    _fixed = ("pending", "shown")

    def __init__(self, per_day: int, scored: tuple[int, ...], members: int, quantiles: int) -> None:
        self.leads, self.scored_rows, self._shown_rows = _layout(per_day, scored)
        self._members = members
        self.pending = np.full((self.leads.sum(), members + 1 + quantiles), np.nan, np.float32)
        self.shown = np.full((7 * per_day, len(SHOWN_HOURS)), np.nan, np.float32)

    def issue(self, step: int, members: Singles, forecast: Singles, bands: Singles) -> None:
        _issue(step, self.leads, members, forecast, bands, self.pending)

    def settle(self, step: int) -> Singles:
        """Take out the entries whose target is `step`: a row for each lead."""
        due = np.empty((len(self.leads), self.pending.shape[1]), np.float32)
        _settle(step, self.leads, self.pending, self._shown_rows, self._members, self.shown, due)
        return due


@kernel
def _issue(step: int, leads: Integers, members: Singles, forecast: Singles, bands: Singles, pending: Singles) -> None:
    start, count = 0, len(members)
    for lead in leads:
        entry = pending[start + step % lead]
        copy_into(entry[:count], members[:, lead - 1])
        entry[count] = forecast[lead - 1]
        copy_into(entry[count + 1 :], bands[:, lead - 1])
        start += lead


@kernel
def _settle(
    step: int, leads: Integers, pending: Singles, shown_rows: Integers, blend: int, shown: Singles, due: Singles
) -> None:
    start = 0
    for row, lead in enumerate(leads):
        copy_into(due[row], pending[start + step % lead])
        pending[start + step % lead, :] = np.nan
        start += lead
    for k, row in enumerate(shown_rows):
        shown[step % len(shown), k] = due[row, blend]

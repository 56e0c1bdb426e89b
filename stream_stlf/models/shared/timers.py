"""A load that is switched by UTC, or by the sun, moves by an hour on the local clock when that changes."""

import numpy as np

from stream_stlf.core.arrays import Singles
from stream_stlf.models.window import Window
from stream_stlf.settings.values import DAY

_DAYS_BEFORE, _DAYS_AFTER, _BETTER = 5, 3, 0.75


def found_move(window: Window) -> tuple[int, int] | None:
    """At the end of a day: the local index and the size of a recent clock change, if the load has ignored it."""
    per_day, today = window.per_day, window.index // window.per_day
    offsets = [window.calendar.offset(max(today - back, 0) * DAY + DAY // 2) for back in range(_DAYS_AFTER + 1)]
    days, shift = offsets.count(offsets[0]), (offsets[0] - offsets[-1]) * per_day // DAY
    if not shift or window.age < (days + _DAYS_BEFORE) * per_day:
        return None
    loads = window.loads()[-(days + _DAYS_BEFORE) * per_day :].reshape(-1, per_day)
    usual = np.median(loads[:_DAYS_BEFORE], axis=0)
    moved, kept = (np.abs(loads[_DAYS_BEFORE:] - np.roll(usual, each)).sum() for each in (shift, 0))
    return ((today + 1 - days) * per_day, shift) if moved < _BETTER * kept else None


def as_if_moved(window: Window, index: int, shift: int) -> Singles:
    """The window's loads, with those before that index at the times of day that they have had since."""
    load, at = window.load.copy(), window.now - window.index + index
    load[window.first : at] = window.load[np.arange(window.first - shift, at - shift).clip(window.first, window.now)]
    return load

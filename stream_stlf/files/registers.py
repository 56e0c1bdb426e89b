"""A cumulative register's readings to the energy of each interval."""

from dataclasses import replace

import numpy as np

from stream_stlf.core import registers
from stream_stlf.core.history import History
from stream_stlf.exceptions import FileError
from stream_stlf.files import limits
from stream_stlf.files.cells.arrays import Floats, Ints, Mask, groups, runs
from stream_stlf.files.cells.evidence import is_running
from stream_stlf.files.cells.numbers import exact_digits
from stream_stlf.files.notes import Notes, shown
from stream_stlf.files.time.placing import SETTLED_RUN, interval_lengths
from stream_stlf.settings.values import DAY, HOUR, MINUTE, WEEK

_JITTER = 0.1  # The share by which a span may miss the usual interval and still be regular.
_MOST_IRREGULAR = 0.25  # With a larger share of irregular spans, the register is interpolated.
_GRID = 15 * MINUTE
_LONGEST_RAMP, _MOST_RAMP_STEPS = 16 * HOUR, 12  # No load climbs for both so long and so many steps.
_FEWEST_STEPS, _CREEP = 6, 0.005  # Nor does one creep up step after step, by this share of its level in all.
_PROVING_DAYS, _RISING_DAYS, _SLOWING_STEPS = 7, 0.9, 0.1  # A count of days, and the least shares of days and of steps.


def looks_like_register(history: History) -> bool:
    """Whether values climb for longer, or more slowly, than a load does. They may stand still, and dip now and then."""
    given = np.isfinite(history.load)
    stamps, values = history.stamps[given], history.load[given]
    rises = np.diff(values)
    if len(rises) < _FEWEST_STEPS or (rises > 0).sum() < (rises < 0).sum() or not is_running(values):
        return False
    if np.allclose(rises, rises[0]) and abs(values[0]) <= rises[0]:
        return False  # A count of the rows, as in a trial file.
    is_long = len(rises) >= _MOST_RAMP_STEPS and stamps[-1] - stamps[0] >= _LONGEST_RAMP
    return bool(is_long or np.ptp(values) < _CREEP * values.min())


def climbs_like_register(history: History) -> bool:
    """Whether values climb day after day for a week or more, now faster and now slower, as a sum of loads does.

    A load that rises through each day, or a straight or smooth trend in a trial file, does not.
    """
    given = np.isfinite(history.load)
    stamps, values = history.stamps[given], history.load[given]
    daily = [np.median(values[rows]) for rows in groups(stamps // DAY)]
    if len(daily) < _PROVING_DAYS or (np.diff(daily) > 0).mean() < _RISING_DAYS:
        return False
    rates = np.diff(values) / np.diff(stamps)
    return bool((rates[1:] < 0.99 * rates[:-1]).mean() >= _SLOWING_STEPS)


def falls_often(history: History) -> bool:
    """Whether values fall more often than resets and glitches would explain."""
    rises = np.diff(history.load[np.isfinite(history.load)])
    return int((rises < 0).sum()) > max(2, len(rises) // 5)


def as_read(history: History) -> History:
    """A register that was read at the ends of intervals, stamped with those ends in place of their starts."""
    if len(history.stamps) < 2:
        return history
    return replace(history, stamps=history.stamps + interval_lengths(-history.stamps[::-1])[::-1])


def differences(history: History, at_ends: bool, notes: Notes) -> History:
    """The energy of each interval, from a register's running total. It is NaN across a gap, a reset or a glitch.

    `at_ends` says that the register was read at the end of each stamp's interval, not at the stamp.
    """
    rows = np.flatnonzero(np.isfinite(history.load))
    stamps, register = history.stamps[rows], history.load[rows]
    load = np.full(len(history.stamps), np.nan)
    if len(rows) < 2:
        return History(history.meter, history.stamps, load, history.weather)
    rises, spans = registers.rises(register), np.diff(stamps)
    if falls_often(history):
        falls = int((np.diff(register) < 0).sum())
        raise FileError(
            f"meter {shown(history.meter)} falls at {falls:,} of {len(rises):,} steps, so it is not a cumulative "
            "register; leave out --cumulative"
        )
    sound = np.isfinite(rises)
    notes.skip(int((~sound).sum()), "interval| at a register's reset")
    digits = exact_digits(register)
    step = np.sort(spans)[(len(spans) - 1) // 2]
    regular = np.abs(spans - step) <= _JITTER * step
    is_off_pace = np.abs(spans - np.maximum(1, np.round(spans / step)) * step) > _JITTER * step
    is_mostly_slower = step < _GRID and spans[~regular & (spans <= HOUR)].sum() > spans[regular].sum()
    if is_off_pace.mean() > _MOST_IRREGULAR or is_mostly_slower:
        notes.infer("an irregular register, interpolated to 15 minutes")
        known = sound & (spans <= np.clip(4 * step, HOUR, WEEK))
        return _on_grid(history, stamps, np.where(sound, rises, 0), known, digits)
    counts = runs(spans)[1]
    regular |= np.repeat(counts >= SETTLED_RUN, counts)  # The meter's interval has changed.
    notes.skip(int((sound & ~regular).sum()), "gap| in a register")
    load[rows[1:] if at_ends else rows[:-1]] = np.where(sound & regular, np.round(rises, digits), np.nan)
    return History(history.meter, history.stamps, load, history.weather)


def _on_grid(history: History, stamps: Ints, rises: Floats, known: Mask, digits: int) -> History:
    """The energy shared out over even intervals, since that of spans of different lengths cannot be compared."""
    firsts = -(-stamps // _GRID)
    counts = np.diff(firsts) * known  # of the intervals that start in each span
    limits.check(f"meter {shown(history.meter)}", int(counts.sum()), limits.MAX_ROWS, "quarter hours")
    starts = _GRID * (np.repeat(firsts[:-1] - np.cumsum(counts) + counts, counts) + np.arange(counts.sum()))
    edges = np.array([starts := starts[starts + _GRID <= stamps[-1]], starts + _GRID])
    energy, doubt = (
        np.diff(np.interp(edges, stamps, np.append(0, np.cumsum(each))), axis=0)[0] for each in (rises, ~known)
    )
    load = np.where(doubt > 0, np.nan, np.round(energy, digits))
    newest = np.searchsorted(history.stamps, edges[1]) - 1
    weather = {name: np.where(doubt > 0, np.nan, values[newest]) for name, values in history.weather.items()}
    return History(history.meter, starts.astype(np.int64), load, weather)

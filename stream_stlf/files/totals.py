"""A meter's channels to its load: tariffs are added, and an export is subtracted or left out."""

import itertools

import numpy as np

from stream_stlf.core.history import History
from stream_stlf.exceptions import FileError
from stream_stlf.files.cells.arrays import Ints
from stream_stlf.files.cells.flows import EXPORT_LEFT_OUT
from stream_stlf.files.cells.numbers import exact_digits
from stream_stlf.files.layout.channels import Channel
from stream_stlf.files.notes import Notes, listed, shown

_FEWEST_STAMPS = 3  # Fewer do not show a channel's interval.
_MOST_GAPS = 0.2  # A channel that is empty more often, against the times when all are filled, is empty for zero.


def total(channels: dict[Channel, History], net: bool, notes: Notes) -> History:
    """The signed sum of one meter's channels.

    Where the channels usually all have a value, a gap in one leaves the sum unknown. Where they take turns, a channel
    without a value counts as zero. With `net`, an export that is never positive has its sign already.
    """
    counted = {channel: history for channel, history in channels.items() if channel.sign}
    if not counted:
        notes.infer("the export as the load, for want of an import")
    elif len(counted) < len(channels):
        notes.infer(f"left out a table ({EXPORT_LEFT_OUT})")
    channels = counted or {channel._replace(sign=1): history for channel, history in channels.items()}
    (channel, first), *others = channels.items()
    if not others and channel.sign > 0:
        return first

    _check_addable(channels)
    if len(tariffs := [each.tariff for each in channels if each.sign > 0 and each.tariff]) > 1:
        notes.infer(f"the sum of {listed(tariffs, 4)}")
    stamps = np.unique(np.concatenate([each.stamps for each in channels.values()]))
    loads = np.full((len(channels), len(stamps)), np.nan)
    is_due = np.zeros(loads.shape, np.bool_)
    weather = {name: np.full(len(stamps), np.nan) for name in first.weather}
    for index, (channel, history) in enumerate(channels.items()):
        at = np.searchsorted(stamps, history.stamps)
        is_signed = net and channel.sign < 0 and not (history.load > 0).any()
        loads[index, at] = history.load if is_signed else channel.sign * history.load
        is_due[index, at[0] : at[-1] + 1] = np.isfinite(history.load).any()
        for name, values in history.weather.items():
            weather[name][at] = np.where(np.isnan(values), weather[name][at], values)

    given = np.isfinite(loads)
    is_added = np.array([channel.sign > 0 for channel in channels])
    known = given[is_added if is_added.any() else slice(None)].any(axis=0)
    lacking = known & (is_due & ~given).any(axis=0)
    if lacking.sum() <= _MOST_GAPS * given[given.any(axis=1)].all(axis=0).sum():
        known &= ~lacking
    load = np.round(np.nansum(loads, axis=0), exact_digits(np.nan_to_num(loads))) + 0.0  # No negative zero.
    return History(first.meter, stamps, np.where(known, load, np.nan), weather)


def _check_addable(channels: dict[Channel, History]) -> None:
    for (one, first), (other, second) in itertools.combinations(channels.items(), 2):
        is_whole_and_part = one.sign == other.sign and not (one.tariff and other.tariff)
        if is_whole_and_part and np.isin(first.stamps, second.stamps).any():
            raise FileError(
                f"meter {shown(first.meter)} is split by tariff in one file and not in another, and the two overlap; "
                "convert them one at a time"
            )
        intervals = _interval(first.stamps, second.stamps), _interval(second.stamps, first.stamps)
        if all(intervals) and intervals[0] != intervals[1]:
            spelled = [each.tariff or ("import" if each.sign > 0 else "export") for each in (one, other)]
            raise FileError(
                f"meter {shown(first.meter)}: {listed(spelled)} have intervals of different lengths, and cannot be "
                "combined; choose one with --where"
            )


def _interval(stamps: Ints, beside: Ints) -> int:
    """The usual step of `stamps` while the channel `beside` them runs, or 0 if they hardly meet."""
    shared = stamps[(stamps >= beside[0]) & (stamps <= beside[-1])]
    return int(np.quantile(np.diff(shared), 0.25, method="lower")) if len(shared) >= _FEWEST_STAMPS else 0

"""Merging the entries of all files into a history for each channel of each meter: in time order, each stamp once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_stlf.core.history import History
from stream_stlf.core.messages import WEATHER_VARIABLES, format_stamp
from stream_stlf.exceptions import FileError
from stream_stlf.files import limits
from stream_stlf.files.cells.arrays import Floats, Ints, Mask, runs
from stream_stlf.files.layout.channels import Channel
from stream_stlf.files.layout.entries import STAMP_BITS, Entries, sort_keys
from stream_stlf.files.notes import Notes, listed, shown

Channels = dict[Channel, History]
"""The series of one meter."""


def assemble(parts: Sequence[Entries], repeats: str | None, notes: Notes) -> list[Channels]:
    """Each meter's channels, by id. `repeats` says what to keep of different loads at one stamp; None refuses them."""
    ids = sorted({meter for part in parts for meter in part.ids})
    limits.check(parts[-1].source, len(ids), limits.MAX_METERS, "meters")
    ranks = {meter: rank for rank, meter in enumerate(ids)}
    channels = list(dict.fromkeys(channel for part in parts for channel in part.channels))
    limits.check(parts[-1].source, len(channels), limits.MAX_CHANNELS, "tariffs and directions")

    def series(part: Entries) -> Ints:
        firsts: Ints = np.array([ranks[id_] * len(channels) for id_ in part.ids])[part.meters]
        return firsts + np.array([channels.index(each) for each in part.channels], np.int16)[part.channel_codes]

    keys = _joined([sort_keys(series(part), part.stamps) for part in parts])
    load = _joined([part.load for part in parts])
    weather = {
        name: _joined([part.weather.get(name, np.broadcast_to(np.nan, len(part.load))) for part in parts])
        for name in dict.fromkeys([*WEATHER_VARIABLES, *(name for part in parts for name in part.weather)])
        if any(name in part.weather for part in parts)
    }
    order = None
    if (np.diff(keys) < 0).any():
        order = np.argsort(keys, kind="stable")
        keys, load, weather = keys[order], load[order], {name: values[order] for name, values in weather.items()}

    is_new = np.diff(keys, prepend=-1) != 0
    if not is_new.all():
        # In a feed of messages, a later reading corrects an earlier one, as it does for a worker.
        policy = repeats or ("last" if all(part.are_messages for part in parts) else None)
        given = np.flatnonzero(np.isfinite(load))
        again = np.diff(keys[given]) == 0
        differs = again & (np.diff(load[given]) != 0)
        if differs.any() and policy is None:
            pair = given[differs.argmax() :][:2]
            meter, stamp = divmod(int(keys[pair[0]]), 1 << STAMP_BITS)
            raise _conflict(
                parts, pair if order is None else order[pair], ids[meter // len(channels)], stamp, int(differs.sum())
            )
        if policy in ("sum", "mean") and again.any():
            notes.infer(f"the {policy} of loads at one stamp")
        else:
            notes.skip(int((again & ~differs).sum()), "exact duplicate")
            notes.skip(int(differs.sum()), "other load| at a repeated stamp", f"the {policy} is kept")
        load = _merged(load, is_new, policy or "last")
        rule = "first" if policy == "first" else "last"
        keys, weather = keys[is_new], {name: _merged(values, is_new, rule) for name, values in weather.items()}

    stamps = keys & ((1 << STAMP_BITS) - 1)
    meters: dict[str, Channels] = {}
    for start, count in zip(*runs(keys >> STAMP_BITS), strict=True):
        rank, code = divmod(int(keys[start]) >> STAMP_BITS, len(channels))
        rows = slice(start, start + count)
        history = History(ids[rank], stamps[rows], load[rows], {name: each[rows] for name, each in weather.items()})
        meters.setdefault(ids[rank], {})[channels[code]] = history
    return list(meters.values())


def _joined(arrays: list[NDArray[Any]]) -> NDArray[Any]:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _merged(values: Floats, is_new: Mask, policy: str) -> Floats:
    """One value for each run of a repeated stamp. Missing values do not count."""
    given = np.flatnonzero(np.isfinite(values))
    places = (np.cumsum(is_new) - 1)[given]
    merged = np.full(int(is_new.sum()), np.nan)
    if not len(given):
        return merged
    starts, counts = runs(places)
    if policy in ("sum", "mean"):
        merged[places[starts]] = np.add.reduceat(values[given], starts) / (counts if policy == "mean" else 1)
    else:
        merged[places[starts]] = values[given[starts if policy == "first" else starts + counts - 1]]
    return merged


def _conflict(parts: Sequence[Entries], pair: Ints, meter: str, stamp: int, count: int) -> FileError:
    starts = np.cumsum([0, *(len(part.load) for part in parts)])
    owners = [int(owner) for owner in np.searchsorted(starts, pair, "right") - 1]
    places: list[str] = []
    for owner, entry in zip(owners, pair, strict=True):
        part, at = parts[owner], entry - starts[owner]
        source = "" if places and owners[0] == owners[1] else f"{part.source}, "
        places.append(f"{source}{part.line_word} {part.lines[at]}")
    if owners[0] != owners[1]:
        cause = "If each file is a meter, give --meter-id '{file}'"
    elif parts[owners[0]].has_only_dates:
        cause = "If a column holds the time of day, give --time-column DATE,TIME"
    elif labels := parts[owners[0]].labels:
        cause = (
            f"If {listed(labels, 4)} tells the rows apart, give --meter-column or --where, once for each value to add"
        )
    else:
        cause = "If the clocks went back then, give their zone as --clock; if the meters differ, give --meter-column"
    others = f", as at {count - 1:,} more" if count > 1 else ""
    return FileError(
        f"{' and '.join(places)}: meter {shown(meter)} has different loads at {format_stamp(stamp)}{others}. "
        f"{cause}; or else give --repeats first, last, mean or sum"
    )

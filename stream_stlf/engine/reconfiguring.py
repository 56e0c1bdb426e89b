"""Carrying a meter over to new settings, keeping all that they leave valid."""

from collections.abc import Iterator, Sequence

import numpy as np

from stream_stlf.engine.pipeline import Pipeline
from stream_stlf.messages import WEATHER_VARIABLES, Reading
from stream_stlf.state import Stateful


def kept_readings(meter: str, pipeline: Pipeline, interval: int | None = None) -> Iterator[Reading]:
    """The window's readings. For a shorter `interval`, each is repeated over the time that it covers."""
    clock = pipeline.clock
    first, loads, _, weather = pipeline.record.readings(pipeline.step - len(pipeline.window.load), pipeline.step + 1)
    absent = np.full(len(loads), np.nan)
    observed = np.array([weather.get(name, absent) for name in WEATHER_VARIABLES]).T.tolist()
    for row in np.flatnonzero(np.isfinite(loads)).tolist():
        for part in range(0, clock.interval, interval or clock.interval):
            yield Reading(meter, clock.stamp(first + row) + part, float(loads[row]), tuple(observed[row]))


def carry_over(old: Pipeline, new: Pipeline) -> None:
    """Give `new`, which is empty and has the same clock, the history of `old`. Members that changed are rebuilt."""
    days = new.window.days
    old.window.lengthen(days)
    for part in ("window", "record", "cleaner", "outlook", "drift", "retraining"):
        source: Stateful = getattr(old, part)
        getattr(new, part).restore(source.state())
    for name in ("step", "forecast", "bridge", "bridge_step", "level_step", "counts", "latest_load"):
        setattr(new, name, getattr(old, name))

    members, changed = new.members, 0
    kept: list[tuple[int, int]] = []
    for row, name in enumerate(members.names):
        was = old.members.names.index(name) if name in old.members.names else None
        if was is not None and old.members.models[was].options == members.models[row].options:
            members.models[row] = old.members.models[was]
            new.blend.records[:, row] = old.blend.records[:, was]
            kept.append((was, row))
        else:
            changed |= 1 << row
    members.rebuild(new.window, changed)
    new.retraining.keep_period(new.step)
    if changed or not members.trained():
        new.retraining.restart(new.step)

    blends = (len(old.members.names), len(members.names))
    new.blend.scales = old.blend.scales
    levels = _shared(old.quantiles.levels.tolist(), new.quantiles.levels.tolist())
    new.quantiles.profiles, new.quantiles.trackers = old.quantiles.profiles, old.quantiles.trackers
    for was, row in levels:
        new.quantiles.multiples[:, row] = old.quantiles.multiples[:, was]
    if np.array_equal(old.quantiles.levels, new.quantiles.levels):
        _carry_scores(old, new, [*kept, blends], [(blends[0] + 1 + k, blends[1] + 1 + k) for k, _ in levels])
    else:
        _carry_scores(old, new, kept, [])
    new.refresh()


def _carry_scores(old: Pipeline, new: Pipeline, models: list[tuple[int, int]], bands: list[tuple[int, int]]) -> None:
    new.scores.day, new.ledger.shown = old.scores.day, old.ledger.shown
    for was_lead, lead in _shared(old.leads, new.leads):
        for was, row in models:
            new.scores.sums[row, lead] = old.scores.sums[was, was_lead]
            new.scores.peaks[row, lead] = old.scores.peaks[was, was_lead]
    old_rings, new_rings = (np.split(each.pending, np.cumsum(each.leads)) for each in (old.ledger, new.ledger))
    for was_lead, lead in _shared(old.ledger.leads.tolist(), new.ledger.leads.tolist()):
        for was, column in models + bands:
            new_rings[lead][:, column] = old_rings[was_lead][:, was]


def _shared(old: Sequence[float], new: Sequence[float]) -> list[tuple[int, int]]:
    """The old and the new position of each value that both have."""
    return [(old.index(value), row) for row, value in enumerate(new) if value in old]

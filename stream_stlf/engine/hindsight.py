"""Verdicts that take hours or days to reach, and so revise the window: gaps, stuck meters, and changes of level."""

from typing import TYPE_CHECKING

import numpy as np

from stream_stlf.arrays import Doubles
from stream_stlf.engine.ledger import SHOWN_HOURS
from stream_stlf.models.window import Flag

if TYPE_CHECKING:
    from stream_stlf.engine.pipeline import Pipeline

_PROVISIONAL_DAYS = 9


def withdraw_first_day_spikes(pipeline: "Pipeline") -> None:
    window, record = pipeline.window, pipeline.record
    if spikes := pipeline.cleaner.first_day_spikes():
        typical = float(np.median(window.loads()))
        for step, position in _places(pipeline, record.first_step):
            if position in spikes:
                _withdraw(pipeline, step, position, typical, Flag.SPIKE)
        pipeline.members.rebuild(window, (1 << len(pipeline.members.names)) - 1)
        pipeline.quantiles.begin(typical)
        pipeline.blend.records[:] = 0.0
        pipeline.level_step = pipeline.step


def join_bridge(pipeline: "Pipeline", miss: float) -> None:
    """Readings have resumed `miss` away from the bridge. Bend its last day to meet them, or the step would be a lag."""
    window, cleaner = pipeline.window, pipeline.cleaner
    length = 0
    while length < min(window.per_day, window.age) and window.flags[window.now - length]:
        length += 1
    for back in range(length):
        position = window.now - back
        value = window.load.item(position) + miss * (length - back) / (length + 1)
        pipeline.revise(position, min(max(value, cleaner.low), cleaner.high), Flag(window.flags[position]))


def withdraw_stuck_readings(pipeline: "Pipeline") -> None:
    """Replace the stuck readings that were accepted with the shape of an earlier day."""
    window, cleaner = pipeline.window, pipeline.cleaner
    places = _places(pipeline, pipeline.step + 1 - cleaner.run)
    if all(window.flags[position] for _, position in places):
        return
    back, before = window.per_day * (7 if window.age > 9 * window.per_day else 1), places[0][1] - 1
    shift = float(window.load[before] - window.load[before - back])
    for step, position in places:
        value = min(max(float(window.load[position - back]) + shift, cleaner.low), cleaner.high)
        _withdraw(pipeline, step, position, value, Flag.STUCK)
    # The bridge was issued from stuck readings.
    pipeline.bridge, pipeline.bridge_step = pipeline.last_season(), pipeline.step


def review_run(pipeline: "Pipeline") -> None:
    """A day of flagged readings that keep the meter's shape is a new level. A shapeless one is accepted as it is."""
    record, stuck = pipeline.record, pipeline.cleaner.stuck
    steps = [step for step in record.aside_steps[-pipeline.cleaner.run :].tolist() if pipeline.holds(step)]
    if not (steps := [step for step in steps if step > record.levels[-1][0]]):
        return
    read = np.array([record.value(step) for step in steps], np.float64)
    bridged = pipeline.window.load[[record.position(step) for step in steps]].astype(np.float64)
    gain, offset = _level(read, bridged, stuck)
    misfit = np.abs(read - gain * bridged - offset).mean()
    # A meter that now reports in a much larger unit looks flat, but still has its shape.
    if stuck and not misfit < 0.5 * np.abs(read - read.mean()).mean():
        return
    pipeline.cleaner.accept_run()
    if misfit < 0.5 * np.abs(read - bridged).mean():
        _change_level(pipeline, steps[0], gain, offset)
        record.provisional = True
    else:
        _accept(pipeline, steps[0], 1.0, 0.0)


def review_level(pipeline: "Pipeline") -> None:
    """Undo a recent change of level if the load has crept back to the old one, as after a festival.

    Weather can take it there too, so the day-ahead forecasts must have been surprised by as much.
    """
    record, window, day = pipeline.record, pipeline.window, pipeline.window.per_day
    since, gain, offset = record.levels[-1]
    lasted = pipeline.step - since
    if lasted > _PROVISIONAL_DAYS * day or len(record.levels) < 2:
        record.provisional = False
    back = 7 * day * (lasted // (7 * day) + 1)
    if not record.provisional or pipeline.cleaner.run or lasted < 2 * day or window.age < back + day:
        return
    _, old_gain, old_offset = record.levels[-2]
    gain, offset = gain / old_gain, (offset - old_offset) / old_gain
    recent, usual = (float(window.load[end - day : end].mean()) for end in (window.now + 1, window.now + 1 - back))
    way_back = (usual - offset) / gain - usual
    steps = np.arange(max(pipeline.level_step + day, pipeline.step + 1 - 7 * day), pipeline.step + 1)
    _, load_gain, load_offset = record.levels[-1]
    issued = (pipeline.ledger.shown[steps % (7 * day), SHOWN_HOURS.index(24)] - load_offset) / load_gain
    surprise = float(np.nansum(window.load[window.now - pipeline.step + steps] - issued)) / day
    if min((recent - usual) * way_back, surprise * way_back) > 0.65 * way_back**2:
        _change_level(pipeline, pipeline.step + 1 - day, 1.0 / gain, -offset / gain)
        record.provisional = False


def _level(read: Doubles, bridged: Doubles, stuck: bool) -> tuple[float, float]:
    """A gain or an offset, whichever better turns `bridged` into `read`. Loads more often scale than shift."""
    one_sided = abs(bridged.sum()) > 0.5 * np.abs(bridged).sum()
    gain, offset = float(read.sum() / bridged.sum()) if one_sided else 0.0, float((read - bridged).mean())
    scales = stuck or np.abs(read - gain * bridged).mean() <= 1.2 * np.abs(read - bridged - offset).mean()
    return (gain, 0.0) if scales and 1e-6 < gain < 1e6 else (1.0, offset)


def _change_level(pipeline: "Pipeline", since: int, gain: float, offset: float) -> None:
    pipeline.record.change_level(since, gain, offset)
    _accept(pipeline, since, gain, offset)
    pipeline.quantiles.profiles *= gain
    pipeline.blend.scales *= gain
    pipeline.drift.days *= gain
    pipeline.level_step = pipeline.step
    pipeline.counts["level_change"] += 1


def _accept(pipeline: "Pipeline", since: int, gain: float, offset: float) -> None:
    """Put the readings from `since` on into the window, converting those that it has already to the new level."""
    record, window = pipeline.record, pipeline.window
    for step, position in _places(pipeline, since):
        if window.flags[position] == Flag.OBSERVED:
            pipeline.revise(position, (float(window.load[position]) - offset) / gain, Flag.OBSERVED)
        elif (value := record.value(step)) is not None:
            pipeline.revise(position, float(value), Flag.OBSERVED)
            record.set_aside(step, None)


def _withdraw(pipeline: "Pipeline", step: int, position: int, value: float, flag: Flag) -> None:
    window = pipeline.window
    if window.flags[position] == Flag.OBSERVED:
        pipeline.record.set_aside(step, float(window.load[position]))
        pipeline.counts[flag.name.lower()] += 1
    pipeline.revise(position, value, Flag(window.flags[position] or flag))


def _places(pipeline: "Pipeline", since: int) -> list[tuple[int, int]]:
    """The steps from `since` to the origin that have a position in the window, with it."""
    steps = range(since, pipeline.step + 1)
    return [(step, pipeline.record.position(step)) for step in steps if not pipeline.clock.is_repeat(step)]

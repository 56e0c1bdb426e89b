"""Readings for intervals that have passed: duplicates, late readings and corrections."""

import math

import numpy as np

from stream_stlf.engine.outcome import Outcome
from stream_stlf.engine.pipeline import Pipeline
from stream_stlf.engine.weather import possible
from stream_stlf.messages import Weather
from stream_stlf.models.window import WEATHER_UNITS, Window


def repair(pipeline: Pipeline, step: int, load: float, weather: Weather) -> Outcome:
    """Take a reading of a step that the window holds. It serves later lags and retraining, and is not scored."""
    record, window = pipeline.record, pipeline.window
    position, repeated = record.position(step), pipeline.clock.is_repeat(step)
    gain, offset = record.level_at(step)
    value, known = (load - offset) / gain, record.value(step)
    # A value that a change of level has converted can differ from a fresh conversion in its last bit.
    tolerance = 0.0 if gain == 1.0 and not offset else 1e-6
    same = known is not None and math.isclose(np.float32(value), known, rel_tol=tolerance)
    news = {} if repeated else _changed_weather(window, position, weather)
    if same and not news:
        return Outcome.DUPLICATE

    pipeline.retraining.before_revising(position)
    for name, stored in news.items():
        window.weather[name][position] = stored
        window.revision += 1
    if known is None:
        pipeline.outlook.fill(position, news)
    if not same:
        present, was_bridged = window.load.item(position), window.flags[position]
        flag = pipeline.cleaner.judge_late(value, present if known is None else None, -offset / gain)
        record.set_aside(step, value if flag or repeated else None)
        if flag:
            pipeline.counts[flag.name.lower()] += 1
        if not repeated:
            pipeline.revise(position, present if flag else value, flag)
            if was_bridged and not flag:
                pipeline.members.fill(window, position)
    pipeline.refresh()
    return Outcome.LATE if known is None else Outcome.CORRECTED


def _changed_weather(window: Window, position: int, weather: Weather) -> dict[str, int]:
    """In the window's units, the variables that differ from it by more than rounding."""
    scaled = {name: value / WEATHER_UNITS[name] for name, value in possible(weather).items() if name in window.weather}
    return {
        name: round(value) for name, value in scaled.items() if abs(value - window.weather[name].item(position)) > 0.51
    }

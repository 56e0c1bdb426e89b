"""The one way to undo what was learned from a past that has since changed: to learn it again, in time order."""

import math
from collections import deque
from collections.abc import Mapping

from stream_stlf.core.messages import Weather, rows_of
from stream_stlf.engine.pipeline import Pipeline
from stream_stlf.models.base import Parameters

Loads = dict[int, tuple[float, Weather]]
"""Readings by their step."""


def loads_of(pipeline: Pipeline, first: int = -1) -> Loads:
    """What its window holds of the readings from the step `first` on."""
    series = pipeline.series
    kept = pipeline.readings(max(first, series.step - len(series.window.load)))
    weather = rows_of({name: values.tolist() for name, values in kept.weather.items()}, len(kept.loads))
    return {kept.first + row: (load, weather[row]) for row, load in enumerate(kept.loads.tolist()) if load == load}


class Replay:
    """Takes a `pipeline` through the readings after its origin, as if they had come once, in order and right.

    For late, corrected and shuffled readings it starts from a `Checkpoint`; for history that is sent after a meter has
    gone live, and to start again, from a new pipeline.
    `promoted` has the trained parameters that took effect on the way, by their step.
    """

    def __init__(
        self, pipeline: Pipeline, readings: Loads, promoted: Mapping[int, dict[str, Parameters]] | None = None
    ) -> None:
        self.pipeline, self._promoted = pipeline, promoted or {}
        self._left = deque((step, *readings[step]) for step in sorted(readings) if step > pipeline.series.step)

    def run(self, last: float = math.inf) -> bool:
        """Go on up to the step `last`. Returns whether every reading has been taken."""
        pipeline = self.pipeline
        while self._left and (step := self._left[0][0]) <= last:
            for since, parameters in self._promoted.items():
                if pipeline.series.step < since <= step:
                    pipeline.adopt(since, parameters)
            pipeline.advance(*self._left.popleft())
        return not self._left

    def run_slice(self, steps: float) -> bool:
        """The same, for so many steps from the next reading."""
        return self.run(self._left[0][0] + steps)

"""The schedules and the probabilities that a meter issued over a backtest."""

from typing import NamedTuple

import numpy as np

from stream_stlf.core.arrays import Integers, Singles
from stream_stlf.engine.decisions.schedule import Frozen
from stream_stlf.engine.revision.timeline import Timeline
from stream_stlf.settings.values import MINUTE, seconds


class Scheduled(NamedTuple):
    """What was frozen for each target of a backtest; NaN where nothing was. `leads` are in minutes."""

    forecast: Singles
    bands: Singles  # [target, level]
    leads: Integers
    outside: dict[str, Singles]
    probabilities: dict[str, Singles]


class Decisions:
    """Listens to a meter's timeline, which itself keeps no probabilities and only five weeks of schedules."""

    def __init__(self, leads: tuple[str, ...]) -> None:
        self._leads = np.array(sorted({round(seconds(lead)) for lead in leads}))
        self._frozen: dict[int, Frozen] = {}
        self._probabilities: dict[int, dict[str, Singles]] = {}
        """By origin and side, at each scored lead."""
        self._interval = 0

    def listen(self, timeline: Timeline) -> None:
        pipeline = timeline.pipeline
        assert pipeline
        if timeline.schedule:
            self._frozen |= {frozen.start: frozen for _, frozen in timeline.schedule.take_fresh()}
        if pipeline.limits:
            if (interval := pipeline.clock.interval) != self._interval:  # The opening readings showed another grid.
                self._interval, self._probabilities = interval, {}
            steps = self._leads[self._leads % interval == 0] // interval
            self._probabilities[pipeline.clock.stamp(pipeline.series.step)] = pipeline.limits.at(
                steps, pipeline.effects_ahead()
            )

    def scheduled(self, stamps: Integers, interval: int, levels: int) -> Scheduled:
        """The frozen forecasts of these targets, which are in time order."""
        forecast, bands = np.full(len(stamps), np.nan, np.float32), np.full((len(stamps), levels), np.nan, np.float32)
        leads, outside, probabilities = np.zeros(len(stamps), np.int64), dict[str, Singles](), dict[str, Singles]()
        for frozen in self._frozen.values() if len(stamps) else ():
            rows = np.searchsorted(stamps, frozen.stamps).clip(max=len(stamps) - 1)
            read = (stamps[rows] == frozen.stamps) & (frozen.interval == interval)
            forecast[rows[read]], bands[rows[read]] = frozen.forecast[read], frozen.bands.T[read]
            leads[rows[read]] = (frozen.stamps[read] - frozen.origin) // MINUTE
            for columns, own in ((outside, frozen.outside), (probabilities, frozen.probabilities)):
                for name, values in own.items():
                    columns.setdefault(name, np.full(len(stamps), np.nan, np.float32))[rows[read]] = values[read]
        return Scheduled(forecast, bands, leads, outside, probabilities)

    def probabilities(self, stamps: Integers, leads: tuple[int, ...]) -> dict[str, Singles]:
        """For each side that has a limit: [target, lead], NaN where none was issued. `leads` are in minutes."""
        sides = next(iter(self._probabilities.values()), {})
        found = {side: np.full((len(stamps), len(leads)), np.nan, np.float32) for side in sides}
        for side, table in found.items():
            for k, lead in enumerate(leads):
                issued = map(self._probabilities.get, (stamps - lead * MINUTE).tolist())
                table[:, k] = [each[side][k] if each else np.nan for each in issued]
        return found

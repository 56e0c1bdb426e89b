"""The members, their blend and its quantiles, as one forecaster of loads."""

import numpy as np

from stream_stlf.core.arrays import Singles
from stream_stlf.core.state import Labels, Stateful, stored
from stream_stlf.engine.forecasting.blend import Blend
from stream_stlf.engine.forecasting.issued import Issued
from stream_stlf.engine.forecasting.members import Members
from stream_stlf.engine.forecasting.quantiles import Quantiles
from stream_stlf.engine.series import Series
from stream_stlf.models.window import SILENT, Flag


class Ensemble(Stateful):
    """`forecast` has the loads of the week after the origin. `leads` are the scored ones, in steps."""

    _fixed = stored(members="members", blend="blend", quantiles="quantiles", issued="issued", forecast="forecast")

    def __init__(self, series: Series, members: Members, leads: tuple[int, ...], levels: tuple[float, ...]) -> None:
        self._series, self.members, per_day = series, members, series.clock.per_day
        self.blend, self.quantiles = Blend(per_day, members.names), Quantiles(per_day, levels)
        self.issued = Issued(per_day, leads, len(members.names), len(levels))
        self.forecast = np.zeros(series.clock.horizon, np.float32)

    def learn_errors(self, load: float, flag: Flag, index: int, longest: int) -> None:
        """Learn from the forecasts that are due, at the leads up to `longest`. A spike only counts against coverage."""
        self.blend.learn(self.issued.due, load, longest)
        if flag not in (*SILENT, Flag.IGNORED):
            self.quantiles.learn(self.issued.due, load, index, longest)

    def refresh(self) -> Singles:
        """Forecast from the origin with all that is now known. Returns the members' loads, a row for each."""
        series = self._series
        rows = series.as_loads(self.members.forecast(series.window, series.low, series.high))
        self.forecast = np.empty(len(self.forecast), np.float32)
        if not self.blend.combine(rows, self.forecast):
            self.forecast = series.last_season()
        return rows

    def issue(self, members: Singles) -> None:
        """Keep the present forecast, to be scored."""
        self.issued.issue(self._series.step, members, self.forecast, self.bands())

    def bands(self) -> Singles:
        """The quantiles of `forecast`: a row for each level, rising."""
        floor = min(self._series.floor, self.forecast.item(0))
        return self.quantiles.bands(self.forecast, self._series.window.index, floor)

    def rescale(self, gain: float) -> None:
        """Loads are now so many times as large."""
        self.quantiles.rescale(gain)
        self.blend.rescale(gain)

    def start_again(self, typical_load: float) -> None:
        """Forget all that was learned, and learn the window afresh."""
        self.members.rebuild(self._series.window, self.members.names)
        self.quantiles.begin(typical_load)
        self.blend.forget()

    def inherit(self, old: "Ensemble") -> Labels:
        """Take over all that other settings leave valid. Returns the labels by which members kept their past."""
        members = self.members.inherit(old.members, self._series.window)
        levels = (old.quantiles.levels.tolist(), self.quantiles.levels.tolist())
        self.blend.inherit(old.blend, members)
        self.quantiles.inherit(old.quantiles, levels)
        self.issued.inherit(old.issued, members, levels)
        return members

"""The members, their blend and its quantiles, as one forecaster of loads."""

import numpy as np

from stream_stlf.core.arrays import Singles
from stream_stlf.core.state import Labels, Stateful, stored
from stream_stlf.engine.forecasting.blend import Blend
from stream_stlf.engine.forecasting.issued import Issued
from stream_stlf.engine.forecasting.members import Members
from stream_stlf.engine.forecasting.quantiles import Quantiles
from stream_stlf.engine.forecasting.shape import MEAN_WEIGHTS, Shape
from stream_stlf.engine.series import Series
from stream_stlf.models.window import SILENT, Flag
from stream_stlf.settings.meter import MeterSettings


class Ensemble(Stateful):
    """`forecast` has the loads of the week after the origin. `leads` are the scored ones, in steps."""

    _fixed = stored(
        members="members", blend="blend", quantiles="quantiles", shape="_shape", issued="issued", forecast="forecast"
    )

    def __init__(self, series: Series, members: Members, leads: tuple[int, ...], settings: MeterSettings) -> None:
        self._series, self.members, per_day = series, members, series.clock.per_day
        self.blend, self.quantiles = Blend(per_day, members.names), Quantiles(per_day, settings.quantiles)
        self._shape, self._aims_at_mean = Shape(per_day, self.quantiles.levels), settings.point == "mean"
        self.issued = Issued(per_day, leads, len(members.names), len(settings.quantiles))
        self.forecast = np.zeros(series.clock.horizon, np.float32)

    def learn_errors(self, load: float, flag: Flag, index: int, longest: int) -> None:
        """Learn from the forecasts that are due, at the leads up to `longest`. A spike only counts against coverage."""
        due, is_shaped = self.issued.due, self.members.is_shaped
        self.blend.learn(due, load, longest)
        if flag not in (*SILENT, Flag.IGNORED):
            self.quantiles.learn(due, load, index, longest, not is_shaped)
            if is_shaped:
                self._shape.learn(due, load)
            if self._aims_at_mean:
                self.quantiles.learn_bias(due, load)

    def refresh(self) -> Singles:
        """Forecast from the origin with all that is now known. Returns the members' loads, a row for each."""
        series = self._series
        rows = series.as_loads(self.members.forecast(series.window, series.low, series.high))
        self.forecast = np.empty(len(self.forecast), np.float32)
        if not self.blend.combine(rows, series.window.age, self.forecast):
            self.forecast = series.last_season()
        if self._aims_at_mean:
            self.forecast = np.maximum(self.forecast + self._above_median(self.gaps()), np.float32(series.floor))
        return rows

    def gaps(self) -> Singles | None:
        """If `shared` is serving: how far the blend's quantiles are from its median [one of `LEVELS`, lead]."""
        if (gaps := self.members.gaps(self._series.window)) is not None:
            gaps = self._series.on_steps(gaps)[:, : len(self.forecast)] * np.float32(self._series.level.gain)
            self._shape.stretch(gaps)
        return gaps

    def median(self, gaps: Singles | None) -> Singles:
        return self.forecast - self._above_median(gaps) if self._aims_at_mean else self.forecast

    def issue(self, members: Singles) -> None:
        """Keep the present forecast, to be scored."""
        self.issued.issue(self._series.step, members, self.forecast, self.bands())

    def bands(self) -> Singles:
        """The quantiles of `forecast`: a row for each level, rising."""
        floor, gaps = min(self._series.floor, self.forecast.item(0)), self.gaps()
        if gaps is None:
            return self.quantiles.bands(self.forecast, self._series.window.index, floor)
        return self._shape.bands(self.median(gaps), gaps, floor)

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
        self._shape.restore(old._shape.state())
        self.issued.inherit(old.issued, members, levels)
        return members

    def _above_median(self, gaps: Singles | None) -> Singles:
        """The mean: what the distribution's skew adds, and what it has lately taken beyond that."""
        bias = self.quantiles.spreads(len(self.forecast), self._series.window.index, self.quantiles.biases)
        return bias if gaps is None else bias + MEAN_WEIGHTS @ gaps

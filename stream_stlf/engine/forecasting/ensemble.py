"""The members, their blend and its quantiles, as one forecaster of loads."""

import numpy as np

from stream_stlf.core.arrays import Doubles, Integers, Singles
from stream_stlf.core.state import Labels, Stateful, stored
from stream_stlf.engine.decisions.effects import Applied
from stream_stlf.engine.forecasting.blend import Blend
from stream_stlf.engine.forecasting.issued import Issued
from stream_stlf.engine.forecasting.members import Members
from stream_stlf.engine.forecasting.quantiles import Quantiles
from stream_stlf.engine.forecasting.shape import MEAN_WEIGHTS, Shape, logits_of
from stream_stlf.engine.outside.rivals import Rivals
from stream_stlf.engine.series import Series
from stream_stlf.models.shared.network import MEDIAN
from stream_stlf.models.window import SILENT, Flag
from stream_stlf.numeric.kernels import entry
from stream_stlf.settings.meter import MeterSettings

_LONG_TAIL = 30.0
_WORST_MISS = 2.0
"""In widths of the meter's range: the most that any error counts for in what is learned."""


class Ensemble(Stateful):
    """`forecast` has the loads of the week after the origin. `leads` are the scored ones, in steps.

    Learning needs only the leads that are `issued`. So a refresh makes a `draft`, which is right at those, and the rest
    is filled in when somebody reads it.
    """

    _fixed = stored(
        members="members", blend="blend", quantiles="quantiles", shape="_shape", issued="issued", forecast="forecast"
    )

    def __init__(
        self,
        series: Series,
        members: Members,
        leads: tuple[int, ...],
        settings: MeterSettings,
        rivals: Rivals,
    ) -> None:
        self._rivals, self._is_mixed = rivals, bool(settings.blend)
        self._series, self.members, per_day = series, members, series.clock.per_day
        self.blend, self.quantiles = Blend(per_day, members.names), Quantiles(per_day, settings.quantiles)
        self._shape, self._aims_at_mean = Shape(per_day, self.quantiles.levels), settings.point == "mean"
        self.issued = Issued(per_day, leads, len(members.names), len(settings.quantiles))
        self.draft = np.zeros(series.clock.horizon, np.float32)
        self._rows: Singles | None = None
        """The members' values, until the draft has been completed."""

    @property
    def forecast(self) -> Singles:
        self.complete()
        return self.draft

    @property
    def worst_miss(self) -> float:
        return _WORST_MISS * self._series.width or np.inf

    def learn_errors(self, load: float, flag: Flag, index: int, longest: int) -> None:
        """Learn from the forecasts that are due, at the leads up to `longest`. A spike only counts against coverage."""
        due, is_shaped = self.issued.due, self.members.is_shaped
        self.blend.learn(due, load, longest, worst := self.worst_miss, self._is_mixed)
        if flag not in (*SILENT, Flag.IGNORED):
            self.quantiles.learn(due, load, index, longest, worst, not is_shaped)
            if is_shaped:
                self._shape.learn(due, load, index, self._series.usual)
            if self._aims_at_mean:
                self.quantiles.learn_bias(due, load)

    def refresh(self, whole: bool) -> Singles:
        """Forecast from the origin with all that is now known. Returns the members' loads, a row for each."""
        series = self._series
        leads = None if whole or series.nears_clock_change else self.issued.leads
        rows = self.members.forecast(series.window, series.low, series.high, leads)
        self.draft, self._rows = (
            np.empty(len(self.draft), np.float32),
            rows if leads and self.members.is_shaped else None,
        )
        return self._combine(rows)

    def complete(self) -> None:
        """Fill in the draft, in place. That must be done before the origin moves on, if at all."""
        if (rows := self._rows) is not None:
            series, self._rows = self._series, None
            self.members.complete(series.window, series.low, series.high, rows)
            self._combine(rows)

    def _combine(self, rows: Singles) -> Singles:
        series, rows = self._series, self._series.as_loads(rows)
        steady = self.members.shared.steady_for(series.window) if self.members.is_shaped else series.window.age
        if not self.blend.combine(rows, series.window.age, self.draft, steady):
            self.draft[:] = series.last_season()
        self._rivals.mix_into(self.draft)
        if self._aims_at_mean:
            self.draft += self._above_median(self._draft_gaps())
        _clip(self.draft, series.floor, series.ceiling)
        return rows

    def gaps(self) -> Singles | None:
        """If `shared` is serving: how far the blend's quantiles are from its median [one of `LEVELS`, lead]."""
        self.complete()
        return self._draft_gaps()

    def shed(self) -> None:
        """Free what was worked out for publishing, which is an eighth of a light meter. It can be worked out again."""
        if self._rows is None and self.members.is_shaped:
            self.members.shared.gaps = None

    def _draft_gaps(self) -> Singles | None:
        if not self.members.is_shaped:
            return None
        series, shared = self._series, self.members.shared
        if shared.gaps is None:  # It has been restored, or has shed them.
            shared.forecast(series.window, np.empty(series.window.horizon, np.float32))
        assert shared.gaps is not None
        gaps = self._shape.stretched(series.on_steps(shared.gaps), series.level.gain, series.window.index)
        self._rivals.narrow(gaps)
        return gaps

    def median(self, gaps: Singles | None) -> Singles:
        return self.draft - self._above_median(gaps) if self._aims_at_mean else self.draft

    def logits(self, loads: Doubles, gaps: Singles, rows: Integers) -> Doubles:
        """At those `rows` of the forecast, the logit of the probability that the load stays under these."""
        median = self.median(gaps)[rows]
        return logits_of(self._shape.unbent(loads, median, rows, self._series.usual) - median, gaps[:, rows])

    def issue(self, members: Singles, effects: Applied | None) -> None:
        """Keep the present forecast, to be scored."""
        self.issued.issue(self._series.step, members, self.draft, self._bands(self._draft_gaps()), effects)

    def bands(self) -> Singles:
        """The quantiles of `forecast`: a row for each level, rising."""
        return self._bands(self.gaps())

    def _bands(self, gaps: Singles | None) -> Singles:
        if gaps is None:
            bands = self.quantiles.bands(self.draft, self._series.window.index)
        else:
            bands = self._shape.bands(self.median(gaps), gaps, self._series.usual)
        _hold(bands, self.draft, *self._series.plausible)
        return bands

    def expected_miss(self) -> float:
        """The mean error that it expects over the next day."""
        series, day = self._series, self._series.clock.per_day
        if not (self.members.is_shaped and self.members.shared.forecast(series.window, np.empty(day, np.float32))):
            return float(self.quantiles.spreads(len(self.draft), series.window.index)[:day].mean())
        gaps = self.members.shared.gaps
        assert gaps is not None
        # The narrower side counts, as a load that is mostly at rest rightly has a long tail on the other.
        narrower, wider = np.sort([gaps[MEDIAN + 2], -gaps[MEDIAN - 2]], axis=0).mean(axis=1).tolist()
        return series.level.gain * float(max(narrower, wider / _LONG_TAIL))

    def rescale(self, gain: float) -> None:
        """Loads are now so many times as large."""
        self.quantiles.rescale(gain)
        self.blend.rescale(gain)

    def start_again(self, typical_load: float) -> None:
        """Forget all that was learned, and learn the window afresh."""
        self.members.rebuild(self._series.window, self.members.names)
        self.quantiles.begin(typical_load)
        self.blend.forget(share_too=True)

    def inherit(self, old: "Ensemble") -> Labels:
        """After a change of settings, copy what `old` has learned and is still valid.

        Returns a label for each old member and for each new one. Equal labels mark a member that was kept.
        """
        members = self.members.inherit(old.members, self._series.window)
        levels = (old.quantiles.levels.tolist(), self.quantiles.levels.tolist())
        self.blend.inherit(old.blend, members)
        self.quantiles.inherit(old.quantiles, levels)
        self._shape.restore(old._shape.state())
        self.issued.inherit(old.issued, members, levels)
        return members

    def _above_median(self, gaps: Singles | None) -> Singles:
        """The mean: what the distribution's skew adds, and what it has lately taken beyond that."""
        bias = self.quantiles.spreads(len(self.draft), self._series.window.index, self.quantiles.biases)
        return bias if gaps is None else bias + MEAN_WEIGHTS @ gaps


@entry
def _clip(forecast: Singles, floor: float, ceiling: float) -> None:
    for t in range(len(forecast)):
        forecast[t] = max(min(forecast[t], np.float32(ceiling)), np.float32(floor))


@entry
def _hold(bands: Singles, forecast: Singles, low: float, high: float) -> None:
    """Keep the bands within these loads, unless the forecast itself is outside them."""
    for band in bands:
        for t in range(len(band)):
            band[t] = min(max(band[t], min(np.float32(low), forecast[t])), max(np.float32(high), forecast[t]))

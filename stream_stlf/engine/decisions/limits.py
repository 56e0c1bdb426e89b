"""The probability that the load crosses a rating, in each interval and on each day."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from stream_stlf.core.arrays import Array, Doubles, Integers, Shorts, Singles
from stream_stlf.core.messages import MAX_LOAD, format_stamp
from stream_stlf.core.state import Stateful, stored
from stream_stlf.engine.decisions.effects import Applied
from stream_stlf.engine.forecasting.ensemble import Ensemble
from stream_stlf.engine.series import Series
from stream_stlf.models.window import SILENT, Flag
from stream_stlf.settings.meter import MeterSettings

SIDES = {"p_over": "limit", "p_under": "lower_limit"}
"""The name of each probability, and of the setting that it is about."""
LIMIT_COLUMNS = (*SIDES, *(f"{side}_day" for side in SIDES))
LIKELY = 0.5

_DAYS = 91
_BLUR = 0.2
"""h, in spreads."""
_UNIT, _LARGEST = 1 / 256, 100.0
"""Errors are kept as 16-bit multiples of so many spreads, and up to so many."""
_DECIMALS = 4
_LOGITS_IN_SPREAD = np.log(4)
"""The mean size of the logit of a level that is drawn evenly."""


class Limits(Stateful):
    """Each of the last 91 days' errors, laid on the present forecast, is a scenario.

    With ŷ the forecast, s its spread (see `Quantiles`), and z[k] the error a day ahead at the same time of day on day
    k, over its spread then, scenario k exceeds the limit L by m[k, t] = z[k] − (L − ŷ[t]) / s[t] spreads. Then

        P(over L at t) = mean over k of σ(m[k, t] / h)
        P(over L at any time of a day) = mean over k of σ(max over t of m[k, t] / h)

    where the logistic function σ blurs each scenario a little. Whole days keep the skew of the errors, and the way
    that they hang together from hour to hour, on which a day's probability depends.

    With `shared`, each interval has its own distribution F, which the band is read from too. Then only the rank of z[k]
    among that time of day's errors counts, and m[k, t] is the logit of that rank less the logit of F(L).
    """

    _fixed = stored(errors="_errors", issued="_issued", issued_at="_issued_at")

    def __init__(self, series: Series, ensemble: Ensemble, settings: MeterSettings) -> None:
        self._series, self._ensemble, per_day = series, ensemble, series.clock.per_day
        self.ratings = {side: load for side, name in SIDES.items() if (load := getattr(settings, name)) is not None}
        self._errors = np.tile(_first_errors(), (per_day, 1))
        """z [time of day, a ring of days]."""
        self._issued, self._issued_at = np.zeros((per_day, 2), np.float32), np.full(per_day, -2 * per_day, np.int64)
        """A ring of the forecasts a day ahead with their spreads, and the steps at which they were issued."""

    def advance(self, step: int, load: float, flag: Flag) -> None:
        """Learn from the forecast that was issued a day ago, and keep today's. A spike crosses a limit too."""
        clock = self._series.clock
        place, (day, slot) = step % clock.per_day, divmod(clock.index(step), clock.per_day)
        if self._issued_at.item(place) == step - clock.per_day and flag not in (*SILENT, Flag.IGNORED):
            forecast, spread = self._issued[place].tolist()
            self._errors[slot, day % _DAYS] = round(min(max((load - forecast) / spread, -_LARGEST), _LARGEST) / _UNIT)
        self._issued[place] = self._ensemble.draft[clock.per_day - 1], self._spreads()[clock.per_day - 1]
        self._issued_at[place] = step

    def at(self, leads: Integers, effects: Applied | None) -> dict[str, Singles]:
        """For each side that has a limit, the probability at these leads, which are in steps."""
        return {side: _probability(margins) for side, margins in self._margins(leads - 1, effects).items()}

    def published(self, peaks: list[dict[str, Any]], effects: Applied | None) -> dict[str, Any]:
        """The fields that a forecast gains. Its `peaks`, one for each local day, gain those of their days."""
        clock = self._series.clock
        days = np.maximum.accumulate(clock.indices_ahead(self._series.step) // clock.per_day)
        _, starts, lengths = np.unique(days, return_index=True, return_counts=True)
        margins, fields = self._margins(np.arange(clock.horizon), effects), dict[str, Any]()
        for side, each in margins.items():
            fields |= {SIDES[side]: self.ratings[side], side: _probability(each)}
            of_days = _probability(np.maximum.reduceat(each, starts))
            for peak, length, probability in zip(peaks, lengths.tolist(), of_days, strict=True):
                peak |= {"intervals": length, side: probability}
        risks = {"risk": _risk(margins, clock.per_day), "week_risk": _risk(margins, clock.horizon)}
        crossings = filter(None, (self._crossing(side, each, starts) for side, each in margins.items()))
        first = min(crossings, key=lambda each: each["timestamp"], default=None)
        return fields | risks | {"crossing": first, "peaks": peaks}

    def beyond(self, load: float) -> dict[str, Any] | None:
        """The limit that this load is beyond, if any."""
        for side, rating in self.ratings.items():
            if is_beyond(side, load, rating):
                return {"direction": side.removeprefix("p_"), "limit": rating, "load": load}
        return None

    def _crossing(self, side: str, margins: Singles, days: Integers) -> dict[str, Any] | None:
        """The first interval by which the limit has `LIKELY` been crossed, with the probability by that day's end."""
        if _probability(margins.max(axis=0)[None]).item() < LIKELY:
            return None
        by_then = _probability(np.maximum.accumulate(margins))
        at = int((by_then >= LIKELY).argmax())
        day_end = next((start for start in days.tolist() if start > at), len(by_then)) - 1
        return {
            "timestamp": format_stamp(self._series.clock.stamp(self._series.step + 1 + at)),
            "direction": side.removeprefix("p_"),
            "limit": self.ratings[side],
            "probability": round(by_then.item(day_end), _DECIMALS),
        }

    def _spreads(self) -> Singles:
        """Never zero, as they would be for a load that is constant."""
        spreads = self._ensemble.quantiles.spreads(len(self._ensemble.draft), self._series.window.index)
        return np.maximum(spreads, np.float32(1e-20))

    def _ranked(self, slots: Integers) -> Shorts:
        """For each error at these times of day, the logistic one of its rank, narrowed by what the blur adds."""
        distinct, places = np.unique(slots, return_inverse=True)
        narrower, ranked = np.sqrt(1 - (_BLUR * _LOGITS_IN_SPREAD) ** 2), np.empty((len(distinct), _DAYS), np.int16)
        np.put_along_axis(ranked, self._errors[distinct].argsort(kind="stable"), np.sort(_first_errors()) * narrower, 1)
        return np.asarray(ranked[places])

    def _margins(self, rows: Integers, effects: Applied | None) -> dict[str, Singles]:
        """m [each of these `rows` of the forecast, scenario], for each side."""
        series, margins = self._series, {}
        slots = series.clock.indices_ahead(series.step)[rows] % series.clock.per_day
        gaps = self._ensemble.gaps()
        errors = self._errors[slots] if gaps is None else self._ranked(slots)
        for side, rating in self.ratings.items():
            sign = 1 if side == "p_over" else -1
            # The limit for the load without effects. Where the load is set, it is certainly over or under.
            net = np.full(len(rows), float(rating)) if effects is None else _net_limit(rating, sign, effects)[rows]
            if gaps is None:
                spreads = (net - self._ensemble.median(None)[rows]) / self._spreads()[rows]
            else:
                spreads = self._ensemble.logits(net, gaps, rows) / _LOGITS_IN_SPREAD
            distance = np.clip(sign * spreads, -2 * _LARGEST, 2 * _LARGEST)
            # No load is beyond the floor or the ceiling.
            distance[net < series.floor if sign > 0 else net <= series.floor] = -sign * 2 * _LARGEST
            distance[net >= series.ceiling if sign > 0 else net > series.ceiling] = sign * 2 * _LARGEST
            margins[side] = errors * np.float32(sign * _UNIT) - distance.astype(np.float32)[:, None]
        return margins


def is_beyond(side: str, load: Any, rating: float) -> Any:
    return load > rating if side == "p_over" else load < rating


def _risk(margins: Mapping[str, Singles], leads: int) -> float:
    """The probability of crossing either limit within so many leads."""
    worst = np.max([each[:leads].max(axis=0) for each in margins.values()], axis=0)
    return round(_probability(worst[None]).item(), _DECIMALS)


def _net_limit(rating: float, sign: int, effects: Applied) -> Doubles:
    certain = np.where(sign * (effects.offset - rating) > 0, -sign, sign) * 1e3 * MAX_LOAD
    return np.asarray(np.divide(rating - effects.offset, effects.gain, out=certain, where=effects.gain > 0))


def limit_columns(forecast: Mapping[str, Any]) -> dict[str, Array]:
    """A published forecast's probabilities as columns: each interval's, and as `p_over_day` that of its local day."""
    columns = {side: np.array(forecast[side], np.float64) for side in SIDES if side in forecast}
    for side in list(columns):
        of_days, lengths = zip(*((peak[side], peak["intervals"]) for peak in forecast["peaks"]), strict=True)
        columns[f"{side}_day"] = np.repeat(np.array(of_days, np.float64), lengths)
    return columns


def _probability(margins: Singles) -> Singles:
    """For each row. σ(x) is (1 + tanh(x / 2)) / 2, which cannot overflow."""
    blurred = np.tanh(margins * np.float32(0.5 / _BLUR)).mean(axis=1)
    return np.asarray(np.round(0.5 + 0.5 * blurred, _DECIMALS), np.float32)


@functools.cache
def _first_errors() -> Shorts:
    """Until days have been seen: the quantiles of a logistic distribution of mean size 1, evenly shuffled."""
    levels = (np.arange(_DAYS) * 34 % _DAYS + 0.5) / _DAYS
    return np.asarray(np.rint(np.log(levels / (1 - levels)) / _LOGITS_IN_SPREAD / _UNIT), np.int16)

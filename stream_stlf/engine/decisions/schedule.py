"""The day-ahead schedule: tomorrow's forecast, frozen at a local time and never revised."""

import functools
import itertools
from datetime import datetime, time
from typing import Any, NamedTuple

import numpy as np
import orjson

from stream_stlf.core.arrays import Integers, Singles
from stream_stlf.core.calendar import LocalCalendar, date_of, local_calendar
from stream_stlf.core.measures import point_measures, quantile_measures
from stream_stlf.core.messages import format_stamp
from stream_stlf.core.state import State, Stateful, expect
from stream_stlf.engine.decisions.limits import SIDES
from stream_stlf.engine.pipeline import Pipeline
from stream_stlf.engine.scoring.errors import ErrorTable
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.settings.values import DAY, DAY_AHEAD, MINUTE

DAYS_KEPT = 35
_MOST_FRESH = 64


class Frozen(NamedTuple):
    """One local day's schedule. Only `actual`, the loads that came, ever changes. `late` is told in `Schedule`."""

    gate: int
    origin: int
    start: int
    interval: int
    late: bool
    status: str
    levels: list[float]
    forecast: Singles
    bands: Singles  # [level, interval]
    actual: Singles
    frozen_at: int | None
    """None if it was made in hindsight."""
    outside: dict[str, Singles]
    """What each source had issued by the gate."""
    probabilities: dict[str, Singles]
    """Of crossing each limit."""

    @property
    def stamps(self) -> Integers:
        return self.start + self.interval * np.arange(len(self.forecast), dtype=np.int64)


class Schedule(Stateful):
    """The frozen `days`, by their number on the local calendar, oldest first.

    The gate closes in event time, with the reading of the last interval that ends by then. If a later reading comes
    first, the day is frozen before that reading is learned, from an older origin, and is marked `late`. A day that has
    begun by then gets no schedule.

    With the gate `arrival`, it is `close`d at the gate's real time instead, from whatever has arrived by then.

    It belongs to the timeline and not to the pipeline, which a replay may replace: what was promised stays promised.
    """

    def __init__(self, settings: MeterSettings) -> None:
        self._gate = time(*map(int, str(settings.schedule).split(":")))  # type: ignore[arg-type]
        self.by_arrival, self._calendar = (
            settings.gate == "arrival",
            local_calendar(settings.timezone, settings.holidays),
        )
        self.now: float | None = None
        """When the present message really arrived, if that is known."""
        self.fresh: list[tuple[int, Frozen]] = []
        """The days that have been frozen since `take_fresh`."""
        self.days: dict[int, Frozen] = {}
        self._measures: dict[str, float] | None = None

    @property
    def newest(self) -> Frozen | None:
        return next(reversed(self.days.values()), None)

    def before_advance(self, pipeline: Pipeline, step: int) -> None:
        """Close a gate that the reading of `step` is about to leap over."""
        origin, clock = pipeline.series.step, pipeline.clock
        if step > origin + 1 and pipeline.series.window.age and not self.by_arrival:
            today = clock.index(step) // clock.per_day
            if origin < self._last_step(pipeline, today) < step:
                self._freeze(pipeline, today + 1)

    def advanced(self, pipeline: Pipeline) -> None:
        """Close the gate if the origin is its last interval. That of a gate at midnight lies in the day before."""
        origin, clock = pipeline.series.step, pipeline.clock
        today = clock.index(origin) // clock.per_day
        for day in () if self.by_arrival else (today, today + 1):
            if origin == self._last_step(pipeline, day):
                self._freeze(pipeline, day + 1)

    def next_gate(self, after: float) -> int:
        """The stamp of the first gate from that time on."""
        gates = (_stamp_of(self._calendar, day, self._gate) for day in itertools.count(int(after) // DAY - 1))
        return next(gate for gate in gates if gate >= after)

    def close(self, pipeline: Pipeline, gate: int, is_real: bool) -> None:
        """Freeze the day after this gate."""
        self.now = gate if is_real else None
        self._freeze(pipeline, (gate + self._calendar.offset(gate)) // DAY + 1)

    def take_fresh(self) -> list[tuple[int, Frozen]]:
        fresh, self.fresh = self.fresh, []
        return fresh

    def keep(self, published: bytes, pipeline: Pipeline | None) -> None:
        """Let the days in an earlier `json` stand, whatever the meter has since made of them. Damage is passed over."""
        try:
            document = orjson.loads(published)
            kept = dict(map(_frozen, (document, *document["earlier"])))
        except (ValueError, LookupError, TypeError, AttributeError):
            return
        own, self.days = self.days, kept
        if pipeline:
            read = pipeline.readings(pipeline.series.step - DAYS_KEPT * pipeline.clock.per_day)
            for step, load in enumerate(read.loads.tolist(), read.first):
                self.score(pipeline, step, load)
        for day, each in own.items():
            # Its own days have the loads as they came. The window may have rounded them, or have started again.
            if day in kept and each.actual.shape == kept[day].actual.shape:
                kept[day] = kept[day]._replace(actual=each.actual, outside=each.outside)
        self.days, self._measures = dict(sorted((own | kept).items())[-DAYS_KEPT:]), None

    def score(self, pipeline: Pipeline, step: int, load: float) -> None:
        """Take the load of a step: on time, late or corrected."""
        clock = pipeline.clock
        frozen = self.days.get(clock.index(step) // clock.per_day)
        if frozen and frozen.interval == clock.interval:
            at, rest = divmod(clock.stamp(step) - frozen.start, frozen.interval)
            if 0 <= at < len(frozen.actual) and not rest:
                frozen.actual[at], self._measures = load, None

    def drop_after(self, day: int) -> None:
        """The later days were a wrong clock's."""
        self.days, self._measures = {number: frozen for number, frozen in self.days.items() if number <= day}, None

    def scored(self, table: ErrorTable) -> ErrorTable:
        """The table with one more lead, `DAY_AHEAD`, at which only the blend and outside sources have forecasts."""
        if self._measures is None:
            self._measures = measures_of(list(self.days.values()))
        column = np.full((len(table.models), 1, len(table.measures)), np.nan, np.float32)
        column[:, 0, table.measures.index("count")] = 0
        column[-1, 0] = [self._measures[name] for name in table.measures]
        if (beside := table.beside) is not None:
            beside = np.hstack([beside, beside[:, :1]])
            for row in range(-len(beside), 0):
                for found, into in zip(
                    self._compared(table.models[row - 1]), (column[row - 1], beside[row]), strict=True
                ):
                    into[-1] = [found.get(name, np.nan) for name in table.measures]
        return table._replace(leads=(*table.leads, DAY_AHEAD), values=np.hstack([table.values, column]), beside=beside)

    def _compared(self, source: str) -> list[dict[str, float]]:
        """The errors of a source, and those of the schedules on the same intervals."""
        days = [
            (each.actual, each.outside[source], each.forecast, np.full(len(each.actual), day))
            for day, each in self.days.items()
            if source in each.outside
        ]
        columns = np.hstack(days, dtype=np.float64) if days else np.empty((4, 0))
        actual, *forecasts, day = columns[:, np.isfinite(columns).all(axis=0)]
        return [point_measures(actual, each, day.astype(np.int64)) for each in forecasts]

    def json(self, meter: str, more: dict[str, Any]) -> bytes | None:
        """The newest day, and under `earlier` the others, newest first."""
        if not self.days:
            return None
        newest, *earlier = (day_document(*each) for each in reversed(self.days.items()))
        document = {"meter": meter, **newest, **more, "earlier": earlier}
        return orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY)

    def state(self) -> State:
        return {"days": [[day, *frozen] for day, frozen in self.days.items()]}

    def restore(self, state: State) -> None:
        self.days, self._measures = {int(day): Frozen(*fields) for day, *fields in state["days"]}, None
        for each in self.days.values():
            expect(each.interval > 0 and each.bands.shape == (len(each.levels), *each.actual.shape), "schedule")
            expect(each.forecast.shape == each.actual.shape, "schedule")

    def _last_step(self, pipeline: Pipeline, day: int) -> int:
        """Of the last interval that ends by that day's gate."""
        clock = pipeline.clock
        return (_stamp_of(clock.calendar, day, self._gate) - clock.phase) // clock.interval - 1

    def _freeze(self, pipeline: Pipeline, day: int) -> None:
        clock, origin, ensemble = pipeline.clock, pipeline.series.step, pipeline.ensemble
        days = clock.indices_ahead(origin) // clock.per_day
        rows = np.flatnonzero(days == day)
        if (
            day <= max(self.days, default=-1)
            or not len(rows)
            or clock.index(origin + clock.horizon + 1) // clock.per_day <= day
        ):
            return
        self.days = {number: frozen for number, frozen in self.days.items() if number > day - DAYS_KEPT}
        forecast, bands = pipeline.published()
        self.days[day] = Frozen(
            gate=(gate := _stamp_of(clock.calendar, day - 1, self._gate)),
            outside={name: pipeline.rivals.known(name, gate + 1)[rows] for name in pipeline.rivals.each},
            origin=clock.stamp(origin),
            start=clock.stamp(origin + 1 + rows.item(0)),
            interval=clock.interval,
            late=origin < self._last_step(pipeline, day - 1),
            status=pipeline.status,
            levels=ensemble.quantiles.levels.tolist(),
            forecast=forecast[rows],
            bands=bands.take(rows, axis=1),
            actual=np.full(len(rows), np.nan, np.float32),
            probabilities=pipeline.limits.at(rows + 1, pipeline.effects_ahead()) if pipeline.limits else {},
            frozen_at=int(self.now) if self.now and self.now < clock.stamp(origin + 2 + rows.item(-1)) else None,
        )
        self.fresh, self._measures = [*self.fresh[1 - _MOST_FRESH :], (day, self.days[day])], None


def measures_of(days: list[Frozen]) -> dict[str, float]:
    """The errors of these days so far. Quantiles are judged on the days that have the newest one's levels."""
    if not days:
        nothing = np.empty(0)
        return point_measures(nothing, nothing, nothing) | quantile_measures(nothing, nothing, nothing)
    actual, forecast = np.hstack([(each.actual, each.forecast) for each in days], dtype=np.float64)
    day = np.repeat(np.arange(len(days)), [len(each.actual) for each in days])
    known = np.isfinite(actual)
    alike = np.array([each.levels == days[-1].levels for each in days])[day]
    bands = np.hstack([each.bands for each in days if each.levels == days[-1].levels]).T[known[alike]]
    judged = quantile_measures(actual[known & alike], bands, np.array(days[-1].levels))
    return point_measures(actual[known], forecast[known], day[known]) | judged


@functools.lru_cache(maxsize=1024)
def _stamp_of(calendar: LocalCalendar, day: int, gate: time) -> int:
    """A time that the clock repeats counts the first time, and one that it skips counts an hour later."""
    return round(datetime.combine(date_of(day), gate, calendar.zone).timestamp())


def day_document(day: int, frozen: Frozen) -> dict[str, Any]:
    return {
        "origin": format_stamp(frozen.origin),
        "date": date_of(day).isoformat(),
        "gate": format_stamp(frozen.gate),
        "frozen_at": None if frozen.frozen_at is None else format_stamp(frozen.frozen_at),
        "late": frozen.late,
        "status": frozen.status,
        "start": format_stamp(frozen.start),
        "interval_minutes": frozen.interval // MINUTE,
        "forecast": frozen.forecast,
        "quantiles": dict(zip(map(np.format_float_positional, frozen.levels), frozen.bands, strict=True)),
        **frozen.probabilities,
    }


def _frozen(document: dict[str, Any]) -> tuple[int, Frozen]:
    """The reverse of `day_document`."""

    def stamp(name: str) -> int:
        return round(datetime.fromisoformat(document[name]).timestamp())

    forecast, bands = (
        np.array(document["forecast"], np.float32),
        np.array([*document["quantiles"].values()], np.float32),
    )
    return (datetime.fromisoformat(document["date"]).date() - date_of(0)).days, Frozen(
        stamp("gate"), stamp("origin"), stamp("start"), document["interval_minutes"] * MINUTE, document["late"],
        document["status"], [*map(float, document["quantiles"])], forecast, bands.reshape(-1, len(forecast)),
        np.full(len(forecast), np.nan, np.float32), stamp("frozen_at") if document.get("frozen_at") else None, {},
        {side: np.array(document[side], np.float32) for side in SIDES if side in document},
    )  # fmt: skip

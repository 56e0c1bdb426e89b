"""A backtest: the forecasts that a worker would have issued, beside the loads that followed."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, TextIO

import numpy as np
import orjson

from stream_stlf.analysis.alarms import Record
from stream_stlf.analysis.decisions import Decisions, Scheduled
from stream_stlf.analysis.frames import frame_of
from stream_stlf.analysis.running import Progress
from stream_stlf.analysis.weather_clock import clock_warnings
from stream_stlf.core.arrays import Array, Doubles, Integers, Mask, Singles
from stream_stlf.core.history import History
from stream_stlf.core.measures import COMPARED, MEASURES, OF_QUANTILES, point_measures, quantile_measures
from stream_stlf.core.messages import Arrival, Reading, format_stamp
from stream_stlf.engine.clock import Grid
from stream_stlf.engine.decisions.explanation import explanation
from stream_stlf.engine.decisions.limits import SIDES, is_beyond
from stream_stlf.engine.forecasting.members import MemberFactory
from stream_stlf.engine.offline import run_history
from stream_stlf.engine.pipeline import Pipeline
from stream_stlf.exceptions import SettingsError
from stream_stlf.files import csv_line
from stream_stlf.settings.analysis import BacktestSettings
from stream_stlf.settings.meter import FleetSettings, MeterSettings
from stream_stlf.settings.values import DAY, DAY_AHEAD, MINUTE, lead_label, quantile_column, seconds

if TYPE_CHECKING:
    from pandas import DataFrame

SCHEDULE = "schedule"
_ALL = BacktestSettings()
_BURST_PAUSE, _FIRST_BURST, _LATER_BURST = 5.0, 2 * DAY, 8 * DAY
"""Seconds: the longest pause within readings that come at once, and the span beyond which they are history."""


class Track(NamedTuple):
    """One model's forecasts at one lead, for the `rows` of a `Scored` that have one. `common` selects among those."""

    model: str
    lead: int
    rows: Integers
    common: Mask
    minutes: Integers
    forecast: Singles
    bands: Singles | None
    probabilities: dict[str, Singles]
    ours: Singles | None = None
    """For an outside source, the blend's forecasts of the same rows."""


@dataclass(frozen=True)
class Scored:
    """One meter's scored intervals. `forecasts[target, lead, model]` is NaN where none was issued.

    The last model is `blend`, and `bands[target, lead, level]` are its quantiles. `stamps` are the targets in UTC and
    `local_stamps` the same on the local clock, both in seconds; `leads` are in minutes. `counts` are of events.
    `probabilities` are the blend's, of crossing each limit, by target and lead. `explanation` is of the last forecast.
    """

    meter: str
    timezone: str
    models: tuple[str, ...]
    leads: tuple[int, ...]
    levels: tuple[float, ...]
    stamps: Integers
    local_stamps: Integers
    actual: Doubles
    forecasts: Singles
    bands: Singles
    counts: dict[str, int]
    scheduled: Scheduled | None = None
    probabilities: dict[str, Singles] = field(default_factory=dict)
    explanation: dict[str, Any] | None = None
    sources: tuple[str, ...] = ()
    """Those of the `models` that are outside sources."""
    limits: dict[str, float] = field(default_factory=dict)
    """By the name of their probabilities."""
    unit: str | None = None
    warnings: tuple[str, ...] = ()

    def common(self, k: int) -> Mask:
        """The targets that every model forecast at the `k`-th lead, leaving out a member that never did.

        Members join at different times, and an early week can be easier or harder than the rest. An outside
        source need not have forecast them all, and is scored on those of them that it did.
        """
        known = np.isfinite(self.forecasts[:, k, [model not in self.sources for model in self.models]])
        return np.asarray(known[:, known.any(axis=0)].all(axis=1) & known[:, -1])

    def tracks(self) -> Iterator[Track]:
        """Each model at each lead; then the schedule, whose common targets are those of the lead nearest to a day."""
        common = [self.common(k) for k in range(len(self.leads))]
        for m, model in enumerate(self.models):
            for k, lead in enumerate(self.leads):
                rows = np.flatnonzero(np.isfinite(self.forecasts[:, k, m]))
                bands = self.bands[rows, k] if model == "blend" else None
                risks = {side: each[rows, k] for side, each in self.probabilities.items() if model == "blend"}
                minutes = np.full(len(rows), lead)
                ours = self.forecasts[rows, k, -1] if model in self.sources else None
                yield Track(model, lead, rows, common[k][rows], minutes, self.forecasts[rows, k, m], bands, risks, ours)
        if self.scheduled:
            rows, nearest = (
                np.flatnonzero(np.isfinite(self.scheduled.forecast)),
                np.abs(np.array(self.leads) * MINUTE - DAY).argmin(),
            )
            (forecast, bands, minutes, outside, risks), day = self.scheduled, common[nearest]
            for source, theirs in outside.items():
                both = rows[np.isfinite(theirs[rows])]
                yield Track(source, DAY_AHEAD, both, day[both], minutes[both], theirs[both], None, {}, forecast[both])
            risks = {side: each[rows] for side, each in risks.items()}
            yield Track(SCHEDULE, DAY_AHEAD, rows, day[rows], minutes[rows], forecast[rows], bands[rows], risks)


@dataclass(frozen=True)
class Backtest:
    """The result of a backtest: for each of `meters`, the forecasts as they were issued, and the loads that came.

    A load that repeats every week is forecast exactly by last week's:

    >>> import pandas as pd, stream_stlf
    >>> times = pd.date_range("2026-01-05", periods=21 * 24, freq="h", tz="UTC")
    >>> load = pd.Series(100.0 + times.hour % 12 + times.day_of_week, times, name="load")
    >>> errors = stream_stlf.backtest(load, models="naive", score_from="2026-01-20").errors_frame()
    >>> float(errors.mae.max())
    0.0
    """

    meters: Sequence[Scored]

    @property
    def levels(self) -> list[float]:
        """The quantiles that any meter has."""
        return sorted({level for issued in self.meters for level in issued.levels})

    @property
    def sides(self) -> list[str]:
        """`p_over` and `p_under`, if any meter has that limit."""
        return [side for side in SIDES if any(side in issued.probabilities for issued in self.meters)]

    def errors(self) -> list[dict[str, Any]]:
        """A row of measures for each model and lead, over all meters. Undefined measures are None.

        At each lead, a meter's models are all scored on the same targets: those that every one of them forecast.
        The schedule comes last. Its `lead` is `day-ahead`, and it has no `lead_minutes`.
        An outside source's `blend_mae` and `blend_wape` are ours on the `count` intervals that both forecast.
        """
        parts: dict[tuple[int, str], list[tuple[Doubles, Singles, Integers]]] = {}
        ours: dict[tuple[int, str], list[tuple[Doubles, Singles, Integers]]] = {}
        judged: dict[tuple[int, str], list[tuple[int, dict[str, float]]]] = {}
        for number, issued in enumerate(self.meters):
            days = issued.local_stamps // DAY + (number << 20)
            for track in issued.tracks():
                key, rows = (track.lead, track.model), track.rows[track.common]
                parts.setdefault(key, []).append((issued.actual[rows], track.forecast[track.common], days[rows]))
                if track.ours is not None:
                    ours.setdefault(key, []).append((issued.actual[rows], track.ours[track.common], days[rows]))
                if track.bands is not None and len(rows):
                    found = quantile_measures(issued.actual[rows], track.bands[track.common], np.array(issued.levels))
                    judged.setdefault(key, []).append((len(rows), found))
        table = []
        for lead, model in sorted(parts, key=lambda key: (key[0] == DAY_AHEAD, key[0], key[1] == "blend")):
            row = point_measures(*map(np.concatenate, zip(*parts[lead, model], strict=True)))
            for name in OF_QUANTILES:
                shares = judged.get((lead, model), [])
                row[name] = sum(count * found[name] for count, found in shares) / row["count"] if shares else np.nan
            defined = {name: None if np.isnan(row[name]) else row[name] for name in MEASURES}
            if ours:
                same = ours.get((lead, model))
                found = point_measures(*map(np.concatenate, zip(*same, strict=True))) if same and row["count"] else {}
                defined |= {f"blend_{name}": found.get(name) for name in COMPARED}
            table.append({"model": model, "lead": lead_label(lead), "lead_minutes": lead or None} | defined)
        return table

    def alarms(self) -> list[dict[str, Any]]:
        """For each limit, lead and threshold of probability, the intervals that were hits, misses and false alarms."""
        return [row for record in self._records() for row in record.alarms()]

    def reliability(self) -> list[dict[str, Any]]:
        """For each limit, lead and range of probability, how often the limit was really crossed."""
        return [row for record in self._records() for row in record.reliability()]

    def _records(self) -> list[Record]:
        found: dict[tuple[str, bool, int], list[Doubles]] = {}
        for issued in (each for each in self.meters if each.limits):
            for track in issued.tracks():
                for side, probabilities in track.probabilities.items():
                    crossed = is_beyond(side, issued.actual[track.rows], issued.limits[side])
                    found.setdefault((side, not track.lead, track.lead), []).append(np.array([probabilities, crossed]))
        return [Record.of(side, lead, *np.hstack(each)) for (side, _, lead), each in sorted(found.items())]

    def errors_frame(self) -> "DataFrame":
        """`errors()` as a pandas frame."""
        return frame_of(self.errors())

    def to_frame(self) -> "DataFrame":
        """`columns()` as a pandas frame."""
        return frame_of(self.columns())

    def columns(self) -> dict[str, Array]:
        """The columns of `stlf backtest --out`, ready for `pandas.DataFrame`."""
        blocks = list(self._blocks())
        return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]} if blocks else {}

    def write_csv(self, out: TextIO) -> None:
        """Write what `stlf backtest --out` does."""
        bands = "".join(f"{quantile_column(level)}," for level in self.levels)
        out.write(f"meter,model,timestamp,lead_minutes,forecast,{bands}{','.join(['actual', *self.sides])}\n")
        for block in self._blocks():
            meters, models, stamps, *numbers = block.values()
            if len(stamps):
                start = csv_line([meters[0], models[0]], end=",")
                cells = zip(np.datetime_as_string(stamps, "s", "UTC").tolist(), *map(_cells, numbers), strict=True)
                out.write("".join([f"{start}{','.join(row)}\n" for row in cells]))

    def _blocks(self) -> Iterator[dict[str, Array]]:
        levels, sides = self.levels, self.sides
        for issued in self.meters:
            for model, _, rows, _, minutes, forecast, bands, probabilities, _ in issued.tracks():
                known = {} if bands is None else dict(zip(issued.levels, bands.T, strict=True))
                blank = np.full(len(rows), np.nan, np.float32)
                yield {
                    "meter": np.full(len(rows), issued.meter, object),
                    "model": np.full(len(rows), model, object),
                    "timestamp": issued.stamps[rows].astype("datetime64[s]"),
                    "lead_minutes": minutes,
                    "forecast": forecast,
                    **{quantile_column(level): known.get(level, blank) for level in levels},
                    "actual": issued.actual[rows],
                    **{side: probabilities.get(side, blank) for side in sides},
                }


def _cells(values: Array) -> list[str]:
    """The shortest decimals that read back as the same values, as in Redis; empty for NaN."""
    text = orjson.dumps(np.ascontiguousarray(values), option=orjson.OPT_SERIALIZE_NUMPY).decode()
    return text[1:-1].replace("null", "").split(",")


def check_scored(histories: Sequence[History], fleet: FleetSettings, scoring: BacktestSettings) -> None:
    """Refuse, before the work, a `score_from` that lies after every reading."""
    if any(each.recorded for each in histories):
        return
    ends = ((each.stamps.max(initial=0), fleet.of(each.meter).timezone or "UTC") for each in histories)
    if not any(end >= scoring.first_scored(timezone) for end, timezone in ends):
        last = format_stamp(max(int(each.stamps.max(initial=0)) for each in histories))
        raise SettingsError(f"score-from, {scoring.score_from}, is after the last reading, at {last}")


def _came_live(recorded: Sequence[Arrival], stamps: Integers, interval: int) -> Mask:
    """Which intervals were not history. That is the files', and readings that came at once and span many days."""
    readings = [(time, message.stamp) for time, message, _ in recorded if isinstance(message, Reading)]
    times, of_readings = np.array(readings).reshape(-1, 2).T
    bursts = np.split(of_readings, np.flatnonzero(np.diff(times) > _BURST_PAUSE) + 1) if readings else []
    longest = itertools.chain([_FIRST_BURST], itertools.repeat(_LATER_BURST))
    live = np.sort(
        np.hstack([[np.inf], *(each for each, most in zip(bursts, longest, strict=False) if np.ptp(each) <= most)])
    )
    return np.asarray(live[live.searchsorted(stamps)] < stamps + interval)


def backtest_history(
    history: History,
    settings: MeterSettings,
    progress: Progress | None = None,
    extra: Mapping[str, MemberFactory] | None = None,
    scoring: BacktestSettings = _ALL,
    explain: bool = False,
) -> Scored | None:
    """One meter's backtest. None if the history is too short for a first forecast."""
    rows: list[tuple[int, int, float, Singles, Singles, Singles]] = []
    grids: list[Grid] = []
    outside: dict[str, dict[int, Singles]] = {}

    def listen(pipeline: Pipeline, step: int) -> None:
        clock, grid = pipeline.clock, pipeline.grid
        if not grids or grid.interval != grids[0].interval or step == grid.first_step <= rows[-1][0] // grid.interval:
            # The meter has started again from its opening readings, which showed another grid.
            rows[:], grids[:] = [], [grid]
        members, blend, bands = pipeline.ensemble.issued.published
        for source, rival in pipeline.rivals.each.items():
            outside.setdefault(source, {})[clock.stamp(step)] = rival.issued.due.members[rival.issued.scored_rows, 0]
        local_stamp = clock.index(step) * clock.interval
        rows.append((clock.stamp(step), local_stamp, pipeline.latest_load, members.copy(), blend.copy(), bands.copy()))

    decisions = Decisions(settings.leads)
    delay = seconds(scoring.delay) if scoring.delay else None
    meter = run_history(history, settings, extra, listen, progress, decisions.listen, delay)
    if (pipeline := meter.pipeline) is None:
        return None
    table, timezone = pipeline.errors.table(), settings.timezone or "UTC"
    if not table.leads:
        raise SettingsError(
            f"meter {meter.id!r} runs at {pipeline.clock.interval // 60} minutes, and none of the leads "
            f"{','.join(settings.leads)} is a multiple of that"
        )
    columns = [np.array(column) for column in zip(*rows, strict=True)]
    told, first_told = np.unique(columns[0], return_index=True)
    is_scored = told >= scoring.first_scored(timezone)
    if history.recorded:
        is_scored &= _came_live(history.recorded, told, pipeline.clock.interval)
    stamps, local_stamps, actual, *due = (each[first_told[is_scored]] for each in columns)
    scheduled = (
        decisions.scheduled(stamps, pipeline.clock.interval, len(settings.quantiles)) if settings.schedule else None
    )
    members, blend, bands = (each[:, pipeline.ensemble.issued.scored_rows] for each in due)
    blank = np.full(len(table.leads), np.nan, np.float32)
    theirs = [np.reshape([each.get(at, blank) for at in stamps.tolist()], blend.shape) for each in outside.values()]
    return Scored(
        meter.id, timezone, (*table.models[:-1], *outside, "blend"), table.leads,
        tuple(sorted(settings.quantiles)), stamps, local_stamps, actual, np.dstack([members, *theirs, blend]), bands,
        meter.counts, scheduled, decisions.probabilities(stamps, table.leads),
        explanation(meter.id, pipeline) if explain else None, tuple(outside),
        pipeline.limits.ratings if pipeline.limits else {}, settings.unit,
        tuple(clock_warnings(pipeline.series.window)),
    )  # fmt: skip

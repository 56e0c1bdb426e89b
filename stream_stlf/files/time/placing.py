"""Local times, as a table spells them, to the UTC starts of their intervals."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from stream_stlf.exceptions import FileError
from stream_stlf.files.cells import names
from stream_stlf.files.cells.arrays import Floats, Ints, Mask, groups, runs
from stream_stlf.files.cells.table import Table
from stream_stlf.files.notes import Notes, shown
from stream_stlf.files.time import ends, zones
from stream_stlf.files.time.clock_changes import PASSES, SECOND, localise
from stream_stlf.files.time.columns import TimeColumns
from stream_stlf.files.time.periods import elapsed_periods, number_periods
from stream_stlf.files.time.stamps import Times
from stream_stlf.settings.files import FileSettings
from stream_stlf.settings.values import DAY, HOUR, MINUTE, zone

_NO_OFFSET = 10**6
SETTLED_RUN = 12
"""So many equal spans in a row show a meter's interval, where fewer may be gaps."""


@dataclass
class Placer:
    """The converter of one table's local times to UTC, for each entry: a row, or one period of a row of a day."""

    table: Table
    columns: TimeColumns
    settings: FileSettings
    timezone: str | None
    notes: Notes
    has_loads: bool = False
    spans_intervals: bool = False
    """Set by `place`: whether entries were labelled as intervals, rather than by an instant."""
    ends_shown: bool | None = None
    """Set by `place`, if only the data could say: whether they showed the stamps to be ends."""

    def given_zone(self) -> tzinfo | None:
        """The zone of --clock, else of --timezone."""
        name = self.settings.clock or self.timezone
        return zone(name) if name else None

    def place(
        self, times: Times, rows: Ints, meters: Ints, load: Floats, registers: Sequence[Floats] = ()
    ) -> tuple[Ints, Mask]:
        """Each entry's stamp, and whether it exists. `rows` are the entries' rows in the table.

        `registers` are running totals that stand beside the load.
        """
        offsets, passes, named = self._markers(times, rows)
        exists = np.ones(len(rows), np.bool_)
        steps: Ints | None
        if times.numbers is not None:
            wall, steps = self._numbered(times, rows, meters, load, offsets, passes, exists, named)
        else:
            wall, steps = self._stamped(times, rows, meters, offsets, load, registers)
        self.spans_intervals = steps is not None or times.are_ranges

        stamps = wall - offsets
        local = np.flatnonzero((offsets == _NO_OFFSET) & exists)
        if len(local):
            clock = self._zone(rows[local[0]], named)
            lengths = None if steps is None else steps[local]
            stamps[local], skipped, by_order = localise(
                wall[local], lengths, passes[local], meters[local], load[local], clock, self.columns.bound == "start"
            )
            exists[local[skipped]] = False
            if self.columns.slots and self.columns.slots.times:  # Columns for the repeated hour are filled on any day.
                is_first = stamps[local] == zones.instants(wall[local], clock)[0]
                exists[local[is_first & (passes[local] == PASSES["B"])]] = False
            self._report_skipped_hour(rows[local[skipped & (np.nan_to_num(load[local]) != 0)]], clock)
            if by_order:
                self.notes.infer("repeated hour by the order of rows")
        return stamps, exists

    @property
    def _heading(self) -> str:
        return " ".join(self.table.names[column] for column in self.columns.main())

    def _markers(self, times: Times, rows: Ints) -> tuple[Ints, Ints, tzinfo | None]:
        """Each entry's offset and its pass of the repeated hour, and the zone if the rows name one."""
        used = np.bincount(times.marker_codes, minlength=len(times.markers)) > 0
        markers = [marker if is_used else "" for marker, is_used in zip(times.markers, used, strict=True)]
        local: dict[str, int] = {}
        if (clock := self.given_zone()) and any(marker.isalpha() and marker not in PASSES for marker in markers):
            middle = int(np.clip(times.days[len(rows) // 2], 400, 80_000))
            local = zones.abbreviations(clock, [(middle + days) * DAY for days in range(-360, 361, 60)])
        offsets: list[int] = []
        named = None
        for code, marker in enumerate(markers):
            east = zones.offset(marker)
            east = zones.abbreviation_offset(marker, set(markers), local) if east is None else east
            if east is None and marker not in PASSES:
                stated = zones.named_zone(marker) or zones.stated_zone(marker)
                if not isinstance(stated, tzinfo) or named not in (None, stated):
                    raise FileError(
                        f"{self.table.place(rows[(times.marker_codes == code).argmax()])}: cannot tell the offset of "
                        f"{shown(marker)}; give --clock with the one zone that goes by that name"
                    )
                named = stated
            offsets.append(_NO_OFFSET if east is None else east)
        passes = np.array([PASSES.get(marker, 0) for marker in markers], np.int8)
        return np.array(offsets, np.int32)[times.marker_codes], passes[times.marker_codes], named

    def _zone(self, row: int, named: tzinfo | None) -> tzinfo:
        titled = re.search(r"(?i)(?:time ?zone|zeitzone|all times (?:are )?(?:in )?)(.{1,40})", self.table.titles)
        stated = zones.stated_zone(self._heading) or (zones.stated_zone(titled[1]) if titled else None)
        clock = self.given_zone()
        if named:
            clock = named
        elif isinstance(stated, tzinfo) and (self.columns.trust_heading or not self.settings.clock):
            clock = stated
        elif isinstance(stated, str) and not self.settings.clock:
            year = [day * DAY for day in range(18_000, 18_360, 60)]
            if clock is None or stated not in zones.abbreviations(clock, year):
                raise FileError(
                    f"{self.table.source}: the header says {stated}, which may or may not include summer time; "
                    "give --clock with a zone like Europe/Paris or a fixed offset like +01:00"
                )
        elif clock is None:
            raise FileError(
                f"{self.table.place(row)}: {shown(self.table.cell(row, self.columns.date[0]))} is in an unknown zone; "
                "give --clock with a zone like Europe/Paris, UTC or an offset like +10:00"
            )
        assert clock is not None
        overridden = isinstance(stated, tzinfo) and str(stated) != str(clock) and stated.utcoffset(None) is not None
        self.notes.infer(f"clock {clock}" + (f", though the header says {stated}" if overridden else ""))
        return clock

    def _stamped(
        self, times: Times, rows: Ints, meters: Ints, offsets: Ints, load: Floats, registers: Sequence[Floats]
    ) -> tuple[Ints, Ints | None]:
        """The local start of each entry, and its length if the stamp marked its end."""
        is_local = offsets == _NO_OFFSET
        if is_local.all() and not self.columns.slots and not times.are_ranges:
            times.seconds = _midnights_as_24(times, meters)
        wall = times.days.astype(np.int64) * DAY + times.seconds
        if times.are_ranges:
            self.notes.infer("ranges by their start")
            return wall, None
        marks_ends, evidence = self._marks_ends(times, rows), ""
        if marks_ends is None:
            evidence = self._evidence_of_ends(wall, offsets, meters, load, registers)
            marks_ends = self.ends_shown = bool(evidence)
        if not marks_ends:
            if self.has_loads:
                self.notes.infer("stamps as interval starts")
            return wall, None
        self.notes.infer("stamps as interval ends" + (f", since {evidence} (--stamps)" if evidence else ""))
        steps = self._steps(wall - np.where(is_local, 0, offsets), meters)
        # 00:29:59 and 00:29 both end the half hour.
        short = -wall % steps
        wall += np.where((steps >= 5 * MINUTE) & np.isin(short, (1, MINUTE)), short, 0)
        return wall - steps, steps

    def _marks_ends(self, times: Times, rows: Ints) -> bool | None:
        """Whether a flag, the header or the layout says that stamps are ends. None leaves it to the data."""
        if self.settings.stamps:
            return self.settings.stamps == "end"
        late = times.seconds == DAY
        if self.columns.slots:
            return bool(late.any() and times.seconds.min() > 0)
        if names.says_end(self._heading) or re.search(r"(?i)(hour|interval|period)[ -]ending", self.table.titles):
            return True
        if self.columns.bound:
            return self.columns.bound == "end"
        if late.any() and not names.START(self._heading) and not self.settings.cumulative:
            raise FileError(
                f"{self.table.place(rows[late.argmax()])}: a day that runs to 24:00 suggests that stamps mark the "
                "ends of intervals, but the header does not say so; give --stamps end or --stamps start"
            )
        is_settled = names.START(self._heading) or self.settings.cumulative or self.table.is_tidy
        return None if self.has_loads and not is_settled else False

    def _evidence_of_ends(
        self, wall: Ints, offsets: Ints, meters: Ints, load: Floats, registers: Sequence[Floats]
    ) -> str:
        """What shows the stamps to be ends, or nothing. Refuses evidence that has another likely cause."""
        first, clock = int(wall.argmin()), self.given_zone()
        east = int(offsets[first])
        if east == _NO_OFFSET:
            east = int(wall[first] - zones.instants(wall[[first]], clock)[0][0]) if clock else 0
        step = ends.step_of_ended_days(wall) or ends.step_of_ended_days(wall[np.isfinite(load)])
        stamps = wall - np.where(offsets == _NO_OFFSET, 0, offsets)
        if not step and clock and (offsets != _NO_OFFSET).all():  # The stamps may be on another clock than the days.
            edges = [stamps.min(), stamps[stamps > stamps.min()].min(initial=stamps.max()), stamps.max()]
            step = ends.step_of_ended_days(zones.local_times(edges, clock))
            step = step if step < HOUR else 0

        if ends.register_shows_ends(registers, load, meters, stamps):
            evidence, is_doubtful = "a register rises by each load up to its stamp", ends.spans_started_days(wall)
        elif step:
            # One hour east of Greenwich, the starts of whole days of UTC run from 01:00 to 00:00 too.
            evidence, is_doubtful = (
                f"whole days run from {step // HOUR:02}:{step % HOUR // MINUTE:02} to 00:00",
                east == step,
            )
        else:
            return ""
        if is_doubtful:
            raise FileError(
                f"{self.table.source}: {evidence}, which suggests that stamps mark the ends of intervals, but the "
                "header does not say so; give --stamps end or --stamps start"
            )
        return evidence

    def _steps(self, stamps: Ints, meters: Ints) -> Ints:
        steps = np.zeros(len(stamps), np.int64)
        for rows in groups(meters):
            ends, codes = np.unique(stamps[rows], return_inverse=True)
            if len(ends) > 1:
                steps[rows] = interval_lengths(ends)[codes]
        if not steps.any():
            raise FileError(f"{self.table.source}: one stamp does not show how long the interval that it ends is")
        return np.where(steps, steps, int(np.median(steps[steps > 0])))

    def _numbered(
        self,
        times: Times,
        rows: Ints,
        meters: Ints,
        load: Floats,
        offsets: Ints,
        passes: Ints,
        exists: Mask,
        named: tzinfo | None,
    ) -> tuple[Ints, Ints]:
        """The local start and length of numbered periods. Where clocks change, sets `offsets`, `passes`, `exists`."""
        assert times.numbers is not None
        if self.columns.slots:
            periods, step = times.numbers, self.columns.slots.step
        else:
            periods, step = number_periods(self.table, self.columns, times, self.settings)
        self.notes.infer(f"numbered periods of {step // MINUTE} minutes, the first of which starts at 00:00")
        starts, midnights = periods.astype(np.int64) * step, times.days.astype(np.int64) * DAY
        if (offsets == _NO_OFFSET).any() or starts.max() >= DAY:
            clock = self._zone(rows[0], named)
            if step == HOUR and not self.columns.slots:
                # An hour numbered 25 that stands in the night, before hour 3, is the repeat of the hour above it.
                above, own, below = periods[:-2], periods[1:-1], periods[2:]
                repeats = 1 + np.flatnonzero((own == 24) & (above < 3) & (below == above + 1))
                starts[repeats], passes[repeats] = starts[repeats - 1], SECOND
            periods = starts // step
            elapsed, lengths = elapsed_periods(times.days, periods, step, meters, load, clock)
            starts = periods * step
            offsets[elapsed] = midnights[elapsed] - zones.instants(midnights[elapsed], clock)[0]
            exists &= starts < np.where(elapsed, lengths, DAY)
            if (beyond := ~exists & (np.nan_to_num(load) != 0)).any():
                message = f"{self.table.place(rows[beyond.argmax()])}: a period lies past the end of its day in {clock}"
                if self.settings.damaged != "skip":
                    raise FileError(f"{message}; correct --clock or --period-length, or give --damaged skip")
                self.notes.skip(int(beyond.sum()), "load| past the end of a day", message)
        return midnights + starts, np.full(len(rows), step)

    def _report_skipped_hour(self, rows: Ints, clock: tzinfo) -> None:
        """A load at a time that never was is padding, or shows that the stamps keep standard time all year."""
        if not len(rows):
            return
        message = f"{self.table.place(rows[0])}: the clocks skip this time in {clock}"
        hint = "if the stamps ignore summer time, give --clock with a fixed offset"
        if self.settings.damaged == "refuse" or not (self.settings.clock or self.settings.damaged):
            raise FileError(f"{message}; {hint}, or else --damaged skip")
        self.notes.skip(len(rows), "load| in a skipped hour", f"{message}; {hint}")


def interval_lengths(ends: Ints) -> Ints:
    """The length of the interval that each of these rising stamps ends. It may change, but a gap is not a change."""
    gaps = np.diff(ends)
    if (gaps % MINUTE).any() and np.median(gaps) >= 5 * MINUTE:
        gaps = np.maximum(MINUTE, (gaps + MINUTE // 2) // MINUTE * MINUTE)
    starts, counts = runs(gaps)
    settled = starts[(counts >= SETTLED_RUN) & (gaps[starts] <= max(HOUR, gaps.min()))]
    if not len(settled):
        values, counts = np.unique(gaps, return_counts=True)
        return np.full(len(ends), values[counts.argmax()])
    newest = np.searchsorted(settled, np.arange(-1, len(gaps)), "right") - 1
    lengths: Ints = gaps[settled[newest.clip(0)]]
    return lengths


def _midnights_as_24(times: Times, meters: Ints) -> Ints:
    """Some files end each day with 00:00 under that same day's date."""
    if not (times.seconds == 0).any():
        return times.seconds
    order = np.argsort(meters, kind="stable")
    seconds, days = times.seconds[order], times.days[order]
    midnights = 1 + np.flatnonzero((seconds[1:] == 0) & (np.diff(meters[order]) == 0))
    closing = (days[midnights] == days[midnights - 1]) & (seconds[midnights - 1] >= DAY - HOUR)
    # A day that goes on after its 00:00 is being listed again, for another channel, and that 00:00 opens it.
    following = np.minimum(midnights + 1, len(days) - 1)
    closing &= (
        (following == midnights)
        | (days[following] != days[midnights])
        | (np.diff(meters[order], append=-1)[midnights] != 0)
    )
    if not closing.any() or closing.mean() < 0.9 or (np.diff(seconds) < 0).sum() > 2 * len(midnights) + 0.1 * len(days):
        return times.seconds
    return np.where(times.seconds == 0, DAY, times.seconds)

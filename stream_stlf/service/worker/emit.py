"""The third stage: what is to be saved and published. `BatchSaver` then makes it last."""

from collections.abc import Iterable, Mapping, Sequence

from stream_stlf.core.messages import SiteWeather
from stream_stlf.engine.meter import Outcome
from stream_stlf.engine.router import Run
from stream_stlf.service.broker.dead_letters import dead_letter
from stream_stlf.service.store.directory import Position
from stream_stlf.service.worker.admit import SNAPSHOTS_AT_ONCE
from stream_stlf.service.worker.advance import Advance
from stream_stlf.service.worker.backlog import Pending
from stream_stlf.service.worker.batch import Batch
from stream_stlf.service.worker.counters import DEAD_LETTER
from stream_stlf.service.worker.live_meter import LiveMeter
from stream_stlf.service.worker.roster import Roster
from stream_stlf.service.worker.unpublished import Unpublished


def emit(entries: Sequence[Pending], offset: int, advance: Advance, roster: Roster, later: Unpublished) -> Batch:
    """The batch of these entries, which reaches up to `offset`. While catching up, publishing is left for `later`."""
    batch = Batch(Position(offset, roster.topic_id), advances=True, forecasts=advance.forecasts)
    for entry in entries:
        if entry.refusal:
            batch.outcomes.append(DEAD_LETTER)
            batch.refusals.append(entry.refusal)
            batch.letters.append(dead_letter(entry.record, entry.refusal, roster.topic_id))
        elif isinstance(entry.message, SiteWeather):
            batch.outcomes.append(Outcome.WEATHER.value)
        else:
            batch.outcomes.append(entry.outcome)
            batch.sent_at += [entry.record.timestamp] * (entry.message is not None)
    due = dict[LiveMeter, Sequence[Run[Pending]]]()
    for live, runs in advance.fed.items():
        if later.catching_up and not live.snapshot_needed:
            batch.changes.append(live.journal_change(runs))
            _archive(batch, live)
            roster.trainers.request(live)
            later.defer(live.meter.id)
        else:
            due[live] = runs
            later.discard(live.meter.id)
    return emit_meters(batch, roster, [*due, *overdue(roster, later)], due)


def overdue(roster: Roster, later: Unpublished) -> list[LiveMeter]:
    """The next meters that have waited long enough to be published."""
    return list(filter(None, map(roster.meters.get, later.take(SNAPSHOTS_AT_ONCE))))


def emit_meters(
    batch: Batch,
    roster: Roster,
    meters: Iterable[LiveMeter],
    unsaved: Mapping[LiveMeter, Sequence[Run[Pending]]] | None = None,
) -> Batch:
    """Add the meters to the batch. However many `unsaved` runs one has had, it is saved once and published once."""
    room = SNAPSHOTS_AT_ONCE
    for live in meters:
        if live.snapshot_needed or (live.meter.snapshot_due and room > 0):
            batch.changes.append(live.snapshot_change())
            room -= 1
        elif unsaved and live in unsaved:
            batch.changes.append(live.journal_change(unsaved[live]))
        _archive(batch, live)
        if published := live.publication():
            batch.publications.append(published)
        roster.trainers.request(live)
    in_journals = (id for live in roster.meters.values() for id in live.site_versions)
    batch.changes += roster.sites.changes(in_journals, is_written=bool(batch.changes))
    return batch


def _archive(batch: Batch, live: LiveMeter) -> None:
    batch.schedules += map(live.outgoing, live.meter.take_fresh_schedules())

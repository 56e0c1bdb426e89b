"""One partition in a worker. `consume` is the way of its messages: admit, advance, emit."""

import functools
import logging
import time
from collections.abc import Callable, Collection

from stream_stlf.core.place import Place
from stream_stlf.engine.meter import Meter
from stream_stlf.service.broker.consumer import Fetched
from stream_stlf.service.store.partition_store import PartitionStore
from stream_stlf.service.worker.admit import GATE, SITES, SNAPSHOTS_AT_ONCE, TRAINING, admit
from stream_stlf.service.worker.advance import Advance
from stream_stlf.service.worker.backlog import CLOCKS_DIFFER, Pending
from stream_stlf.service.worker.batch import Batch
from stream_stlf.service.worker.context import ReloadNeeded, WorkerContext
from stream_stlf.service.worker.emit import emit, emit_meters, overdue
from stream_stlf.service.worker.live_meter import LiveMeter
from stream_stlf.service.worker.moves.handover import Moves
from stream_stlf.service.worker.moves.takeover import Takeover
from stream_stlf.service.worker.roster import Roster
from stream_stlf.service.worker.unpublished import Unpublished

log = logging.getLogger(__name__)


_EDITING_SLICE = 0.05


class Partition:
    """A partition's work, one `Batch` at a time. Only the batch in hand is ahead of Redis, and is finished first."""

    def __init__(self, number: int, context: WorkerContext) -> None:
        self.number, self.backlog, self._context = number, context.backlog(number), context
        self.store = PartitionStore(context.saver.connection, context.saver.scope, number)
        self.roster = Roster(number, context.fleet, context.trainers)
        self.roster.hold_back = context.edits.hold_back
        self.moves = Moves(self.roster, self.backlog, self.store, context.saver)
        self.takeover = Takeover(self.roster, self.store, self.moves, context)
        self.unpublished = Unpublished(context.settings.batch_size)
        self.unsaved: Batch | None = None
        self.waits_for: str | None = None
        """What the next message is waiting for."""
        self.progress_at = time.monotonic()
        self._in_hand: tuple[list[Pending], int, Advance] | None = None
        self._fetched_to, self._has_edited = 0, False

    def consume(self) -> Batch | None:
        """Take the backlog's next messages through the three stages. A batch without changes is a slice of work."""
        roster, settings = self.roster, self._context.settings
        if self._in_hand is None:
            entries, self.waits_for = admit(self.backlog, roster, self.moves.others, settings)
            offset = entries[-1].record.offset + 1 if entries else 0
            if not self.backlog.entries:
                offset, self._fetched_to = self._fetched_to or offset, 0
            if not offset:
                if self.waits_for == GATE:
                    return self._close_gates(self.backlog.entries[0].time)
                return self.takeover.catch_up() if self.waits_for == SITES else None
            runs, every = roster.sites.route(entries), bool(settings.forecast_topic)
            self._in_hand = entries, offset, Advance(runs, roster, self._undo, every_forecast=every)
        entries, offset, advance = self._in_hand
        if not advance.work():
            self.waits_for = TRAINING if advance.waits_for_training else None
            return None if advance.waits_for_training else Batch(roster.position)
        self._in_hand = None
        return emit(entries, offset, advance, roster, self.unpublished)

    def next_batch(self, unread: int, drained: Callable[[], bool]) -> Batch | None:
        """The most urgent work of a partition that is loaded."""
        if self.takeover.recheck():
            # Published keys lie on any shard, and nothing tells whether one has lost them.
            for live in self.roster.meters.values():
                live.forget_publication()
            self.unpublished.start_over(self.roster.meters)
        if self._in_hand:
            return self.consume()
        if self.takeover.lags:
            self.waits_for = "it is catching up on earlier messages"
            return self.takeover.catch_up()
        self.unpublished.review(self.roster.offset, unread, len(self.roster.meters))
        self.roster.follow(self._context.fleet)
        batch = self.moves.adopt() or self._apply_edits() or self.consume()
        if batch or self._in_hand:
            return batch
        # Only a worker that has nothing left to read looks at its clock.
        if (now := time.time() - CLOCKS_DIFFER) > self.roster.gates.next and not self.backlog.entries and drained():
            return self._close_gates(now)
        return self.moves.release(drained) or self._republish()

    def take_over_publishing(self, meters: Collection[str]) -> None:
        """Another group has stopped publishing these. The schedules that it has frozen stand."""
        own = [live for name in meters if (live := self.roster.meters.get(name))]
        self.takeover.keep_schedules(own)
        for live in own:
            live.forget_publication()
            self.unpublished.defer(live.meter.id)

    def _apply_edits(self) -> Batch | None:
        """A slice of that work, at every other turn, so that readings go on."""
        roster, changed, deadline = self.roster, list[LiveMeter](), time.monotonic() + _EDITING_SLICE
        self._has_edited = bool(roster.outdated) and not (
            self._has_edited and self.backlog.entries and not self.waits_for
        )
        if not self._has_edited:
            return None
        while roster.outdated and len(changed) < SNAPSHOTS_AT_ONCE and time.monotonic() < deadline:
            changed += filter(None, [roster.bring_up_to_date(roster.outdated.pop())])
        return emit_meters(Batch(roster.position), roster, changed)

    def _close_gates(self, before: float) -> Batch | None:
        roster = self.roster
        if not roster.sites.complete:
            return self.takeover.catch_up()
        if roster.outdated:
            return None
        closed = {roster.meters[meter.id]: None for meter in roster.gates.close(before, True, SNAPSHOTS_AT_ONCE)}
        for live in closed:
            live.saved, live.is_replayed = None, roster.offset < roster.replayed_until
        return emit_meters(Batch(roster.position), roster, closed)

    def receive(self, fetched: Fetched) -> None:
        """Put records into the backlog."""
        self._fetched_to = fetched.next_offset
        if self._context.clients.wants_append_time and fetched.records and not fetched.records[0].timestamp_type:
            _warn_of_create_time()
        self.moves.expect(self.backlog.add(fetched.records))

    def claim(self, room: int) -> None:
        """Make this the home of new meters, and ask for the others."""
        meters = self.moves.claim(room)
        for start in range(0, len(meters), SNAPSHOTS_AT_ONCE):
            self.takeover.take_in(some := meters[start : start + SNAPSHOTS_AT_ONCE])
            for meter in some:
                del self.moves.awaited[meter]

    def save(self) -> bool:
        """Save the last batch. Returns whether nothing is left unsaved."""
        if (batch := self.unsaved) and self._context.saver.save(batch, self.store):
            self.roster.position, self.unsaved, self.progress_at = batch.position, None, time.monotonic()
            if batch.damaged:
                self._mend(batch.damaged)
        elif batch:
            self.waits_for = "Kafka has yet to acknowledge dead letters or forecasts"
        return self.unsaved is None

    def close(self) -> None:
        """Stop what is under way in the background."""
        self.takeover.close()
        for live in self.roster.meters.values():
            self.roster.trainers.cancel(live)

    def _mend(self, damaged: list[str]) -> None:
        """Save again, from memory, what a write has found damaged."""
        meters = self.roster.meters
        if "" in damaged:
            self.roster.sites.save_again()
            damaged = damaged + [name for name, live in meters.items() if live.site_versions]
        for name in meters.keys() & damaged:
            log.warning("meter %r was damaged in Redis, and is saved again from memory", name)
            self._context.saver.counters.note_loss(1)
            meters[name].saved = None
            self.unpublished.defer(name)

    def _republish(self) -> Batch | None:
        batch = emit_meters(Batch(self.roster.position), self.roster, overdue(self.roster, self.unpublished))
        return batch if batch.publications or batch.changes else None

    def _undo(self, live: LiveMeter) -> None:
        """Set the meter back to what Redis has. If that cannot be done at once, the whole partition is."""
        name, settings = live.meter.id, live.meter.settings
        try:
            stored = self.store.read(name)
            meter = stored.restore(self.roster.fleet) if stored else Meter(name, settings)
        except Exception as error:
            raise ReloadNeeded from error
        if stored and stored.mark != str(meter.place and meter.place.mark):
            raise ReloadNeeded
        meter.reconfigure(settings)
        meter.take_fresh_schedules()
        live.meter, meter.place = meter, meter.place or Place()
        if not stored:
            self.takeover.keep_schedules([live])


@functools.cache
def _warn_of_create_time() -> None:
    log.warning(
        "the topic's records have their producers' times, so --gate arrival is only as exact as those; set the "
        "topic's message.timestamp.type to LogAppendTime"
    )

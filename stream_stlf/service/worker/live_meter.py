"""A meter in a worker's memory, and how far Redis is behind it."""

import logging
from collections.abc import Sequence

from stream_stlf.core.messages import Message
from stream_stlf.core.place import Place
from stream_stlf.engine.events import EVENTS, TROUBLES
from stream_stlf.engine.meter import Meter
from stream_stlf.engine.router import Run
from stream_stlf.service.broker.outbox import Outgoing
from stream_stlf.service.store.partition_store import Change
from stream_stlf.service.store.published import Glance, Publication, publication
from stream_stlf.service.store.stored import Offsets, SiteChange, StoredMeter, journal_entry
from stream_stlf.service.worker.backlog import Pending
from stream_stlf.training.jobs import TrainingResult

log = logging.getLogger(__name__)

_JOURNAL_BYTES = 64 * 1024
"""Reached by weather forecasts, and by some 1,000 readings while a partition catches up."""
_JOURNAL_SITE_VERSIONS = 32
"""Redis has to keep each version of a site that a journal names."""


class LiveMeter:
    """A `meter`, the place that is `saved` of it, and the `site_versions` that its journal in Redis refers to."""

    __slots__ = (
        "_entries", "_gate", "_journal_bytes", "_published", "_result", "_result_in_use", "_sent",
        "_trouble", "is_replayed", "meter", "saved", "shown", "site_versions",
    )  # fmt: skip

    def __init__(self, meter: Meter, stored: StoredMeter | None = None) -> None:
        """`stored` is given if Redis holds the meter as it is."""
        self.meter, meter.place = meter, meter.place or Place()
        meter.take_fresh_schedules()
        self.saved = meter.place if stored else None
        """None if a journal cannot go on from what Redis has."""
        journal = stored.journal if stored else ()
        self._entries, self._journal_bytes = len(journal), sum(map(len, journal))
        self.site_versions = tuple(stored.site_parts()) if stored and meter.settings.site_name else ()
        self._published = meter.origin or 0
        """The origin of the forecast that was last published."""
        self._gate: int | None = 0
        """The gate of the schedule that was last published. 0 matches none, so the schedule's key is written next."""
        self._sent = 0
        """The hash of what `new_forecast` last gave."""
        self._result: TrainingResult | None = None
        self._result_in_use = False
        self._trouble: str | None = None
        self.shown: Glance | None = None
        """Unless the meter has changed since."""
        self.is_replayed = False
        """Whether its last message had been worked on before, by a state that was lost."""

    @property
    def place(self) -> Place:
        assert self.meter.place
        return self.meter.place

    @property
    def snapshot_needed(self) -> bool:
        """Whether a journal will not do: it could not be replayed, or has grown too long."""
        too_long = self._journal_bytes > _JOURNAL_BYTES or len(self.site_versions) > _JOURNAL_SITE_VERSIONS
        if (schedule := self.meter.timeline.schedule) and any(frozen.frozen_at for _, frozen in schedule.fresh):
            return True  # A journal does not know when its messages arrived.
        return self._result_in_use or self.saved is None or self.saved.topic != self.place.topic or too_long

    @property
    def training_due(self) -> int | None:
        """The origin of the job whose result is missing."""
        due = self.meter.training_due
        return None if self._result and self._result.origin == due else due

    def keep(self, result: TrainingResult) -> None:
        self._result = result

    def prepare_for(self, message: Message, with_result: bool = False) -> bool:
        """False if the message has to wait for a training.

        Results are not stored, so a journal must replay without one. The meter therefore gets its result only when a
        message needs it, and is saved by snapshots from then until the result has taken effect.
        """
        meter = self.meter
        if meter.training_due is None or not (with_result or meter.awaits_training(message)):
            return True
        if self._result is None or self.training_due is not None:
            return False
        meter.deliver(self._result)
        self._result_in_use = True
        return True

    def snapshot_change(self) -> Change:
        """What replaces the meter in Redis. It counts as saved from here on."""
        self.saved, self._entries, self._journal_bytes, self.site_versions = self.place, 0, 0, ()
        self._result_in_use = self.meter.holds_result
        return Change("snapshot", self.meter.id, self.meter.snapshot(), self.place.mark)

    def journal_change(self, runs: Sequence[Run[Pending]]) -> Change:
        """The same for the `runs` that it has had since it was saved, which will do unless `snapshot_needed`."""
        assert self.saved
        first, place = runs[0].items[0].record, self.place
        until = place.offsets[first.partition]
        items: list[Message | SiteChange | Offsets]
        items = [Offsets(self.saved.mark, first.partition, first.offset, until, place.time, place.heard)]
        for run in runs:
            if version := run.site.version:
                items.append(SiteChange(version))
                self.site_versions += (version,) * (version not in self.site_versions)
            items += run.messages
        entry = journal_entry(items)
        self.saved, self._entries, self._journal_bytes = place, self._entries + 1, self._journal_bytes + len(entry)
        return Change("append", self.meter.id, entry, place.mark, self._entries)

    def forget_publication(self) -> None:
        """Redis may have lost what was published, so the next publication has the schedule too."""
        self._gate = 0

    def publication(self) -> Publication | None:
        """What to publish of the meter, if anything. It has the schedule only if there is a new one."""
        try:
            published = publication(self.meter, self._published, self._gate != self.meter.last_gate)
        except Exception:  # One meter must not take down a worker, and then each one that takes over.
            log.exception("the forecast of meter %r cannot be published", self.meter.id)
            return None
        self._published = self.meter.origin or 0
        if pipeline := self.meter.pipeline:
            pipeline.ensemble.shed()
        if published:
            self.shown = published.glance
            self._gate, warnings = self.meter.last_gate, self.meter.warnings
            was, self._trouble = self._trouble, next((name for name in TROUBLES if name in warnings), None)
            if self._trouble and self._trouble != was:
                log.warning("meter %r, status %s: %s", self.meter.id, self.meter.status, EVENTS[self._trouble].message)
        return published

    def glance(self) -> Glance:
        if self.shown is None:
            is_rated = (pipeline := self.meter.pipeline) and pipeline.limits
            self.shown = Glance.of(self.meter, self.meter.forecast_document() if is_rated else None)
        return self.shown

    def outgoing(self, value: bytes) -> Outgoing:
        """A forecast or a schedule, for its topic."""
        return Outgoing(self.meter.id.encode(), value, [("replayed", b"true")] * self.is_replayed)

    def new_forecast(self) -> bytes | None:
        """The forecast, unless it is the one that this gave last."""
        try:
            forecast = self.meter.forecast_json()
        except Exception:  # `publication` meets the same fault, and logs it.
            return None
        before, self._sent = self._sent, hash(forecast)
        return forecast if self._sent != before else None

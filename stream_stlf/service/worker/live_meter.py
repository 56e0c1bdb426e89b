"""A meter in a worker's memory, with what is not yet saved of it."""

import logging
from collections.abc import Iterator

from stream_stlf.core.messages import Message
from stream_stlf.engine.meter import Meter, Outcome
from stream_stlf.service.store.partition_store import Change
from stream_stlf.service.store.published import Publication, publication
from stream_stlf.service.store.sites import NO_VERSION, SiteVersion
from stream_stlf.service.store.stored import SiteChange, StoredMeter, journal_entry
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.training.jobs import TrainingResult

log = logging.getLogger(__name__)

_JOURNAL_BYTES = 64 * 1024
"""Reached by weather forecasts, and by some 1,500 readings while a partition catches up."""
_JOURNAL_SITE_VERSIONS = 32
"""Redis has to keep each version of a site that a journal names."""


class LiveMeter:
    """A `meter`, its `unsaved` messages, and the `site_versions` that its journal in Redis refers to."""

    __slots__ = (
        "_gate",
        "_journal_bytes",
        "_published",
        "_result",
        "_result_in_use",
        "_sent",
        "_site",
        "_stored",
        "meter",
        "site_versions",
        "unsaved",
    )

    def __init__(self, meter: Meter) -> None:
        self.meter = meter
        self.unsaved: list[tuple[Message, SiteVersion]] = []
        self.site_versions: tuple[str, ...] = ()
        self._site: str | None = NO_VERSION.id
        """The version that is in force at the journal's end, if that is known."""
        self._published = 0
        """The origin of the forecast that was last published."""
        self._gate: int | None = 0
        """The gate of the schedule that was last published. 0 matches none, so the schedule's key is written next."""
        self._sent = 0
        """The hash of what `new_forecast` last gave."""
        self._stored = False
        self._journal_bytes = 0
        self._result: TrainingResult | None = None
        self._result_in_use = False

    @classmethod
    def restore(cls, stored: StoredMeter, settings: MeterSettings) -> "LiveMeter":
        live = cls(stored.restore())
        live._published = live.meter.origin or 0  # A longer interval takes the origin back, on purpose.
        live.meter.reconfigure(settings)
        live._stored = True
        live._journal_bytes = sum(map(len, stored.journal))
        if stored.sites:
            live.site_versions, live._site = tuple(stored.sites), None
        return live

    @property
    def snapshot_needed(self) -> bool:
        """Whether a journal will not do: it could not be replayed, or has grown too long."""
        too_long = self._journal_bytes > _JOURNAL_BYTES or len(self.site_versions) > _JOURNAL_SITE_VERSIONS
        return self._result_in_use or not self._stored or too_long

    @property
    def snapshot_due(self) -> bool:
        """Whether a snapshot is needed, or would keep a takeover short."""
        return self.meter.snapshot_due or self.snapshot_needed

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

    def receive(self, message: Message, site: SiteVersion) -> Outcome:
        """Give the meter a message. If that raises, the meter has to be rolled back."""
        outcome = self.meter.receive(message, site.site)
        self.unsaved.append((message, site))
        return outcome

    def change(self) -> Change | None:
        """What brings Redis up to date. The meter counts as saved from here on."""
        if not self.snapshot_due:
            return self.journal_change() if self.unsaved else None
        change = Change("snapshot", self.meter.id, self.meter.snapshot())
        self._stored, self._journal_bytes = True, 0
        self.site_versions, self._site = (), NO_VERSION.id
        self._result_in_use = self.meter.holds_result
        self.unsaved.clear()
        return change

    def journal_change(self) -> Change:
        """The unsaved messages as a journal entry, which will do unless `snapshot_needed`. They count as saved."""
        entry = journal_entry(self._journal_items())
        self._journal_bytes += len(entry)
        self.unsaved.clear()
        return Change("append", self.meter.id, entry)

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
        if published:
            self._gate = self.meter.last_gate
        return published

    def new_forecast(self) -> bytes | None:
        """The forecast, unless it is the one that this gave last."""
        try:
            forecast = self.meter.forecast_json()
        except Exception:  # `publication` meets the same fault, and logs it.
            return None
        before, self._sent = self._sent, hash(forecast)
        return forecast if self._sent != before else None

    def roll_back(self, stored: StoredMeter | None) -> None:
        """Undo a message that failed halfway through the engine: restore the meter, and redo what is unsaved."""
        self.meter = stored.restore() if stored and self._stored else Meter(self.meter.id, self.meter.settings)
        for message, site in self.unsaved:
            self.prepare_for(message, with_result=True)
            self.meter.receive(message, site.site)

    def _journal_items(self) -> Iterator[Message | SiteChange]:
        for message, site in self.unsaved:
            if site.id != self._site:
                self.site_versions, self._site = (*self.site_versions, site.id), site.id
                yield SiteChange(site.id)
            yield message

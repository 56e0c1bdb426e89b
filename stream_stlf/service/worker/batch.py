"""One unit of a partition's work, and the order in which it is made to last."""

import logging
import time
from dataclasses import dataclass, field

from stream_stlf.exceptions import MessageError
from stream_stlf.service.broker.dead_letters import count_letters
from stream_stlf.service.broker.outbox import Outbox, Outgoing
from stream_stlf.service.store.connection import Connection
from stream_stlf.service.store.directory import Directory, Position, Transfer
from stream_stlf.service.store.partition_store import Change, PartitionStore
from stream_stlf.service.store.published import Publication, publish
from stream_stlf.service.worker.counters import Counters
from stream_stlf.service.worker.peers import Peers

log = logging.getLogger(__name__)


@dataclass
class Batch:
    """The changes to a partition's meters up to `position`, and all that follows from them."""

    position: Position
    changes: list[Change] = field(default_factory=list)
    refusals: list[MessageError] = field(default_factory=list)
    letters: list[Outgoing] = field(default_factory=list)
    forecasts: list[Outgoing] = field(default_factory=list)
    """For `--forecast-topic`: every one that the batch's messages have made."""
    schedules: list[Outgoing] = field(default_factory=list)
    publications: list[Publication] = field(default_factory=list)
    arrivals: list[Transfer] = field(default_factory=list)
    departures: list[Transfer] = field(default_factory=list)
    outcomes: list[str] = field(default_factory=list)
    sent_at: list[int] = field(default_factory=list)
    """The Kafka record time of each message that reached a meter, in milliseconds."""
    advances: bool = False
    """Whether `position` is new."""
    written: bool = False
    damaged: list[str] = field(default_factory=list)
    """The meters whose keys the write found damaged."""


@dataclass(frozen=True)
class BatchSaver:
    """The commit order: what goes to Kafka, then state and offset in one write, then everything derived from it."""

    connection: Connection
    scope: str
    directory: Directory
    dead_letters: Outbox
    forecasts: Outbox
    schedules: Outbox
    counters: Counters
    peers: Peers

    def save(self, batch: Batch, store: PartitionStore) -> bool:
        """Returns whether the batch is done. If it is not, or if Redis fails, call again with the same batch."""
        if not batch.written:
            outgoing = batch.letters, batch.forecasts, batch.schedules
            for outbox, records in zip((self.dead_letters, self.forecasts, self.schedules), outgoing, strict=True):
                if records and outbox.topic and not outbox.deliver(records):
                    return False
            if batch.changes or batch.advances:
                batch.damaged = store.write(batch.changes, batch.position)
            batch.written = True
        try:
            self._publish(batch, store)
        finally:
            # After the forecasts, for whoever watches the count to know when they are there; but once, come what may.
            self._count(batch)
        for transfer in batch.arrivals:
            self.directory.arrived(transfer)
        for transfer in batch.departures:
            self.directory.grant(transfer)
        if batch.departures:
            store.left([transfer.meter for transfer in batch.departures])
        return True

    def _publish(self, batch: Batch, store: PartitionStore) -> None:
        if theirs := self.peers.theirs([each.meter for each in batch.publications]):
            batch.publications = [each for each in batch.publications if each.meter not in theirs]
            self.counters.withheld += len(theirs)
        withheld = publish(self.connection, self.scope, batch.publications, store)
        if withheld and not self.counters.withheld:
            log.warning(
                "meter %r already has a later forecast in Redis, which stays until it is overtaken", withheld[0]
            )
        self.counters.published += len(batch.publications) - len(withheld)
        self.counters.withheld += len(withheld)
        if batch.sent_at:
            now = time.time()
            self.counters.latency.observe([max(0.0, now - sent / 1000) for sent in batch.sent_at if sent > 0])
        batch.publications, batch.sent_at = [], []

    def _count(self, batch: Batch) -> None:
        if batch.outcomes:
            self.counters.saved_at = time.time()
        count_letters(self.counters.dead_letters, batch.refusals)
        self.counters.outcomes.update(batch.outcomes)
        self.counters.snapshots += sum(change.kind == "snapshot" for change in batch.changes)
        batch.outcomes, batch.refusals, batch.changes = [], [], []

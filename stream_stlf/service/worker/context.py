"""What a worker's partitions share."""

from dataclasses import dataclass, field

from stream_stlf.service.broker.clients import Clients
from stream_stlf.service.edits import Edits
from stream_stlf.service.worker.backlog import Backlog
from stream_stlf.service.worker.batch import BatchSaver
from stream_stlf.service.worker.trainers import Trainers
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.settings.service import WorkerSettings


class ReloadNeeded(Exception):
    """Memory holds part of a batch that cannot be finished. The partition has to be loaded again."""


@dataclass(frozen=True)
class WorkerContext:
    """The worker's settings, and its ways to Kafka, to Redis and to the trainers."""

    settings: WorkerSettings
    edits: Edits
    clients: Clients
    saver: BatchSaver
    trainers: Trainers
    failed: set[tuple[str, int, int]] = field(default_factory=set)
    """The topic, partition and offset of messages that broke the engine when they were read again."""

    @property
    def fleet(self) -> FleetSettings:
        return self.edits.fleet

    def backlog(self, partition: int) -> Backlog:
        """An empty backlog for the partition."""
        return Backlog(partition, self.settings, self.fleet.inputs, lambda meter: self.fleet.by_pattern(meter).models)

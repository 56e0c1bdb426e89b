"""The weather that a partition has missed, because it was added to the topic later.

Partition 0 has had every site message. Those that are older than a partition's first record, by Kafka's record time,
are that partition's past. This depends on nothing but the topic, so it comes out the same whenever it is worked out.
"""

from stream_stlf.core.messages import SiteWeather
from stream_stlf.engine.weather.site import NO_SITE, Site
from stream_stlf.service.broker.rereading import Rereader
from stream_stlf.service.worker.backlog import may_be_of_a_site
from stream_stlf.service.worker.context import WorkerContext


class Inheritance:
    """The `sites` that a partition starts from, on their way from Kafka. Any method can raise `KafkaError`."""

    def __init__(self, partition: int, context: WorkerContext) -> None:
        self._partition, self._backlog = partition, context.backlog(0)
        self._reader = Rereader(context.clients, dict.fromkeys((0, partition)))
        self._began: int | None = None
        """The time of the partition's first record."""
        self.sites: dict[str, Site] = {}
        self.done = False

    def advance(self) -> None:
        """Do a moment's work, and set `done` when `sites` is complete."""
        number = self._partition if self._began is None else 0
        if number not in self._reader.unread:
            self.close()
            return
        for record in self._reader.fetch([number])[number]:
            if self._began is None:
                self._began = record.timestamp
                return
            if record.timestamp >= self._began:
                self.close()
                return
            if may_be_of_a_site(record):
                self._backlog.add([record])
                if isinstance(message := self._backlog.pop().message, SiteWeather):
                    self.sites[message.site] = self.sites.get(message.site, NO_SITE).after(message)

    def close(self) -> None:
        """Stop reading."""
        self.done = True
        self._reader.close()

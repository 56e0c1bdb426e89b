"""Making meters again from Kafka, when Redis has lost their state after they changed partitions.

A partition that Redis loses reads its own messages again. What a meter had received in other partitions is read here.
"""

import logging
from collections.abc import Mapping

from stream_stlf.core.messages import SiteWeather
from stream_stlf.engine.meter import Meter
from stream_stlf.engine.weather.site import NO_SITE, Site
from stream_stlf.service.broker.rereading import Rereader
from stream_stlf.service.store.directory import Trail
from stream_stlf.service.worker.backlog import may_be_of_a_site
from stream_stlf.service.worker.context import WorkerContext
from stream_stlf.service.worker.inheritance import Inheritance
from stream_stlf.service.worker.live_meter import LiveMeter

log = logging.getLogger(__name__)

_MESSAGES_AT_ONCE = 500


class Rebuild:
    """The meters of `trails`, on their way to the state that they had at their last move."""

    def __init__(self, trails: Mapping[str, Trail], topic_id: str, context: WorkerContext) -> None:
        self._context = context
        self._keys = {None, b"", *(meter.encode() for meter in trails)}
        self._ends = {meter: trail.offsets(topic_id) for meter, trail in trails.items()}
        self._failed: set[tuple[int, int]] = set()
        """The partitions and offsets of messages that break the engine. They were dead letters the first time."""
        self._inheritance: Inheritance | None = None
        self.done = False
        self._begin()

    def advance(self) -> bool:
        """Do a moment's work, and set `done` when `meters` is complete. Returns whether there is more to do at once."""
        if heirs := self._backlogs.keys() - self._sites.keys():
            self._inherit(min(heirs))
            return True
        unread = self._reader.unread
        if empty := [number for number in unread if not self._backlogs[number].entries]:
            for number, records in self._reader.fetch(empty).items():
                self._backlogs[number].add(each for each in records if each.key in self._keys or may_be_of_a_site(each))
        for _ in range(_MESSAGES_AT_ONCE):
            if any(not self._backlogs[number].entries for number in unread):
                break  # That partition may hold the earliest message.
            if not (waiting := [backlog for backlog in self._backlogs.values() if backlog.entries]):
                self.done = True
                return False
            backlog = min(waiting, key=lambda backlog: backlog.entries[0].order)
            record, message = backlog.entries[0].record, backlog.entries[0].message
            sites = self._sites[record.partition]
            if isinstance(message, SiteWeather):
                sites[message.site] = sites.get(message.site, NO_SITE).after(message)
            elif message is not None and self._was_received(message.meter, record.partition, record.offset):
                if (live := self.meters.get(message.meter)) is None:
                    settings = self._context.fleet.of(message.meter)
                    live = self.meters[message.meter] = LiveMeter(Meter(message.meter, settings))
                if not live.prepare_for(message, with_result=True):
                    self._context.trainers.hurry(live)
                    return False
                try:
                    live.meter.receive(message, sites.get(live.meter.settings.site_name or "", NO_SITE))
                except Exception:
                    log.exception("meter %r failed on the message at offset %d", message.meter, record.offset)
                    self._failed.add((record.partition, record.offset))
                    self.close()
                    self._begin()
                    break
            backlog.pop()
        return True

    def close(self) -> None:
        """Stop reading."""
        self._reader.close()
        if self._inheritance:
            self._inheritance.close()

    def _was_received(self, meter: str, partition: int, offset: int) -> bool:
        return offset < self._ends.get(meter, {}).get(partition, 0) and (partition, offset) not in self._failed

    def _inherit(self, partition: int) -> None:
        self._inheritance = self._inheritance or Inheritance(partition, self._context)
        self._inheritance.advance()
        if self._inheritance.done:
            self._sites[partition], self._inheritance = self._inheritance.sites, None

    def _begin(self) -> None:
        ends: dict[int, int] = {}
        for offsets in self._ends.values():
            ends |= {number: max(offset, ends.get(number, 0)) for number, offset in offsets.items()}
        self.meters: dict[str, LiveMeter] = {}
        self._backlogs = {number: self._context.backlog(number) for number in ends}
        with_sites = any(self._context.fleet.of(meter).site_name for meter in self._ends)
        self._sites: dict[int, dict[str, Site]] = {number: {} for number in ends if not (number and with_sites)}
        """Each partition's own, once it has those that it inherits."""
        self._reader = Rereader(self._context.clients, ends)

"""Reading Kafka again, for the meters and sites that lack messages which their partition is already past."""

import logging
from collections.abc import Generator, Iterator, Mapping
from contextlib import closing
from itertools import takewhile

from stream_stlf.core.messages import SiteWeather
from stream_stlf.engine.gates import Gates
from stream_stlf.engine.router import Router
from stream_stlf.service.broker.rereading import Rereader
from stream_stlf.service.store.directory import EVERYTHING
from stream_stlf.service.worker.advance import Advance
from stream_stlf.service.worker.backlog import Pending, may_be_of_a_site
from stream_stlf.service.worker.context import ReloadNeeded, WorkerContext
from stream_stlf.service.worker.live_meter import LiveMeter
from stream_stlf.service.worker.roster import Roster

log = logging.getLogger(__name__)

_MESSAGES_AT_ONCE = 2000


def catch_up(
    roster: Roster, ends: Mapping[str, Mapping[int, int]], context: WorkerContext
) -> Generator[bool, None, None]:
    """Feed each meter what it lacks before its `ends`, by partition. Without any meter, complete the roster's sites.

    After each moment's work it yields whether there is more to do at once. It can raise `KafkaError`.
    """
    starts, stops = dict[int, int](), dict[int, int]() if ends else {roster.number: roster.offset}
    for meter, offsets in ends.items():
        for number, end in offsets.items():
            if (start := roster.meters[meter].place.offset(roster.topic_id, number)) < end:
                starts[number], stops[number] = min(start, starts.get(number, start)), max(end, stops.get(number, 0))
    routers = {number: Router(roster.site_name) for number in stops}
    gates = {number: Gates(roster.meter_of, router) for number, router in routers.items()}
    if with_sites := not ends or any(map(roster.site_name, ends)):
        for number in routers.keys() - {0}:
            yield from _inherit(routers[number], number, context)
    if any(stops.values()):
        with closing(Rereader(context.clients, stops, {} if with_sites else starts)) as reader:
            if ends and any(start < reader.earliest[number] for number, start in starts.items()):
                log.warning("partition %d: Kafka no longer has all that its meters may lack", roster.number)
            for salvage in filter(None, map(roster.lagging.get, ends)):
                salvage(reader.earliest.get(roster.number, 0))
                yield True
            for name in ends if roster.number in gates else ():
                if since := (place := roster.meters[name].place).time or place.history_at:
                    gates[roster.number].watch(roster.meters[name].meter, since / 1000)
            for number, entries in _in_order(reader, ends, with_sites, context):
                wanted = [entry for entry in entries if _is_wanted(entry, roster, ends, context)]
                for stretch in gates[number].between(wanted, _MESSAGES_AT_ONCE):
                    yield from _feed(stretch, routers[number], roster, context)
                yield True
    if not ends:
        roster.sites.complete_with(routers[roster.number].sites)


def _in_order(
    reader: Rereader, meters: Mapping[str, object], with_sites: bool, context: WorkerContext
) -> Iterator[tuple[int, list[Pending]]]:
    """Stretches of one partition each, as a worker would have met them. One is empty while Kafka is waited for."""
    keys = {None, b"", *(meter.encode() for meter in meters)}
    backlogs = {number: context.backlog(number) for number in reader.unread}
    while reader.unread or any(backlog.entries for backlog in backlogs.values()):
        if empty := [number for number in reader.unread if not backlogs[number].entries]:
            for number, records in reader.fetch(empty).items():
                backlogs[number].add(r for r in records if r.key in keys or (with_sites and may_be_of_a_site(r)))
            yield empty[0], []
            continue
        (_, number), *others = sorted((each.entries[0].order, k) for k, each in backlogs.items() if each.entries)
        backlog, rival = backlogs[number], others[0][0] if others else EVERYTHING
        stretch = [backlog.pop()]
        while backlog.entries and len(stretch) < _MESSAGES_AT_ONCE and backlog.entries[0].order <= rival:
            stretch.append(backlog.pop())
        yield number, stretch


def _is_wanted(entry: Pending, roster: Roster, ends: Mapping[str, Mapping[int, int]], context: WorkerContext) -> bool:
    message, number, offset = entry.message, entry.record.partition, entry.record.offset
    if message is None or isinstance(message, SiteWeather):
        return message is not None
    if offset >= ends.get(message.meter, {}).get(number, 0) or (roster.topic_id, number, offset) in context.failed:
        return False
    place = roster.meters[message.meter].place
    return not place.has_had(message, roster.topic_id, number, offset, entry.record.timestamp)


def _feed(entries: list[Pending], router: Router, roster: Roster, context: WorkerContext) -> Iterator[bool]:
    def undo(_: LiveMeter) -> None:
        """What came before is only in memory, so all starts again, without the message that broke the engine."""
        refused = (entry.record for entry in entries if entry.refusal)
        context.failed.update((roster.topic_id, record.partition, record.offset) for record in refused)
        raise ReloadNeeded

    advance = Advance(router.route(entries), roster, undo, careful=True)
    while not advance.work():
        yield not advance.waits_for_training


def _inherit(router: Router, partition: int, context: WorkerContext) -> Iterator[bool]:
    """A partition that was added to the topic has missed the site messages that partition 0 had before its first."""
    with closing(Rereader(context.clients, dict.fromkeys((0, partition)), {})) as reader:
        first = []
        while partition in reader.unread and not (first := reader.fetch([partition])[partition]):
            yield True
        backlog = context.backlog(0)
        while first and 0 in reader.unread:
            records = reader.fetch([0])[0]
            earlier = list(takewhile(lambda record: record.timestamp < first[0].timestamp, records))
            backlog.add(filter(may_be_of_a_site, earlier))
            router.route([backlog.pop() for _ in list(backlog.entries)])
            if len(earlier) < len(records):
                break
            yield True

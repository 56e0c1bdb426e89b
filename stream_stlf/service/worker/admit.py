"""The first stage: may this message be fed now?"""

import math
import time
from collections.abc import Mapping
from typing import NamedTuple

from stream_stlf.core.codec import Reason
from stream_stlf.core.messages import SiteWeather
from stream_stlf.engine.meter import Outcome
from stream_stlf.service.store.directory import EVERYTHING, MoveRequest, Order
from stream_stlf.service.worker.backlog import Backlog, Pending
from stream_stlf.service.worker.roster import Roster
from stream_stlf.settings.service import WorkerSettings

SNAPSHOTS_AT_ONCE = 32
"""Bounds the size of a read or a write, and so how long Redis and the worker's loop are held up."""

SITES, OTHERS, HANDOVER, TRAINING, GATE = (
    "the sites' earlier weather is being read",
    "other partitions have earlier messages",
    "another partition has yet to hand over a meter",
    "a meter's training is not done",
    "schedules are being frozen",
)
"""What a message may wait for."""


class Precedence(NamedTuple):
    """What other partitions go first with: all beyond `safe_until`, and the meters that they have asked for."""

    safe_until: Order = EVERYTHING
    requests: Mapping[str, MoveRequest] = {}


def admit(
    backlog: Backlog, roster: Roster, others: Precedence, settings: WorkerSettings
) -> tuple[list[Pending], str | None]:
    """Take the next batch from the backlog. Also says what the message after it waits for, if anything."""
    admitted, large, sites = list[Pending](), set[object](), set[str]()
    while backlog.entries and len(admitted) < settings.batch_size and len(large) < SNAPSHOTS_AT_ONCE:
        entry = backlog.entries[0]
        if roster.gates.next < math.inf and entry.time > roster.gates.next:
            return admitted, GATE
        if isinstance(message := entry.message, SiteWeather):
            if not roster.sites.complete:
                return admitted, SITES
            if message.site not in roster.sites.sites and message.site not in sites:
                if len(roster.sites.sites) + len(sites) < settings.max_meters:
                    sites.add(message.site)
                else:
                    entry.refuse(Reason.TOO_MANY_METERS, "the partition has as many sites as --max-meters")
            large.add(len(admitted))
        elif message is not None:
            if wait := _wait(entry, message.meter, roster, others):
                return admitted, wait
            record = entry.record
            if message.meter in roster.outdated:
                roster.bring_up_to_date(message.meter)
            if (live := roster.meters.get(message.meter)) is None:
                entry.refuse(Reason.UNREADABLE_STATE, roster.unreadable[message.meter])
            elif live.place.has_had(message, roster.topic_id, record.partition, record.offset, record.timestamp):
                entry.message, entry.outcome = None, Outcome.DUPLICATE.value
            elif live.training_due is not None and live.meter.awaits_training(message):
                roster.trainers.hurry(live)
                return admitted, TRAINING
            else:
                if live.snapshot_needed:
                    large.add(live)
                if live.meter.settings.gate == "arrival" and entry.time:
                    roster.gates.watch(live.meter, entry.time)
        admitted.append(backlog.pop())
    return admitted, None


def _wait(entry: Pending, meter: str, roster: Roster, others: Precedence) -> str | None:
    if (
        entry.order > others.safe_until
        or (entry.not_before and entry.not_before > time.monotonic())
        or (meter in others.requests and others.requests[meter].order < entry.order)
    ):
        return OTHERS
    if meter not in roster:
        return HANDOVER
    return SITES if not roster.sites.complete and roster.site_name(meter) else None

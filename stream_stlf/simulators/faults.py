"""Seeded faults: of a meter, which change its history, and of the feed, which change the records on Kafka."""

import dataclasses
import heapq
import random
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator

import msgspec
import numpy as np

from stream_stlf.core.codec import encode
from stream_stlf.core.history import History, timeline
from stream_stlf.core.messages import Message, Reading, SiteWeather
from stream_stlf.settings.simulation import FEED_FAULTS, METER_FAULTS, FaultSettings
from stream_stlf.settings.values import DAY, HOUR, seconds
from stream_stlf.simulators.replay import Record

_Sent = tuple[int, Message | SiteWeather]

_SPELL = 12
"""How many readings a stuck meter or a gap lasts."""

_FAR_AHEAD = 220 * 365 * DAY


def with_meter_faults(history: History, settings: FaultSettings) -> History:
    """The history with the chosen faults: hundredfold spikes, dropouts to zero, spells at one value, and gaps."""
    kinds = settings.chosen(METER_FAULTS)
    if not kinds:
        return history
    rng = np.random.default_rng([settings.seed, zlib.crc32(history.meter.encode())])
    load = history.load.copy()
    for kind in kinds:
        spell = _SPELL if kind in ("stuck", "gap") else 1
        for start in np.flatnonzero((rng.random(len(load)) < settings.fault_rate / spell) & np.isfinite(load)):
            level = history.load[start]
            load[start : start + spell] = {"spike": 100 * level, "dropout": 0, "stuck": level, "gap": np.nan}[kind]
    return dataclasses.replace(history, load=load)


def faulty_records(
    histories: Iterable[History], settings: FaultSettings, injected: Counter[str] | None = None
) -> Iterator[Record]:
    """The feed of `histories` with faults, counted by kind in `injected`. Every true reading is still sent.

    `late` delays it by one to six hours; `corrected` first sends it 30% off; `no-key` sends it without its key.
    The other kinds add a record: a copy, one stamped in 2189 or 1970, a damaged one, a tombstone, one with a wrong key.
    """
    kinds, rng = settings.chosen(FEED_FAULTS), random.Random(settings.seed)
    delayed: list[tuple[int, int, Record]] = []
    for count, (sent, message) in enumerate(
        _delivered(((int(each.time), each.message) for each in timeline(histories)), settings.delivery)
    ):
        while delayed and delayed[0][0] <= sent:
            yield heapq.heappop(delayed)[2]
        record = Record.of(sent, message)
        if not isinstance(message, Reading) or not kinds or rng.random() >= settings.fault_rate * len(kinds):
            yield record
            continue
        kind = rng.choice(kinds)
        if injected is not None:
            injected[kind] += 1
        yield from _sent_at_once(kind, record, message, rng)
        if kind in ("late", "corrected", "duplicate"):
            again = sent + rng.randint(1, 6) * HOUR
            heapq.heappush(delayed, (again, count, record._replace(time=again)))
    for _, _, record in sorted(delayed):
        yield record


def _delivered(messages: Iterator[_Sent], delivery: str | None) -> Iterator[_Sent]:
    """With each span's readings held back until the next span, in which every meter has a time of its own."""
    span = int(seconds(delivery)) if delivery else 0
    held: list[tuple[int, int, Reading]] = []
    for count, (sent, message) in enumerate(messages):
        while held and held[0][0] <= sent:
            due, _, reading = heapq.heappop(held)
            yield due, reading
        if span and isinstance(message, Reading):
            due = (sent // span + 1) * span + zlib.crc32(message.meter.encode()) % span
            heapq.heappush(held, (due, count, message))
        else:
            yield sent, message
    yield from ((due, reading) for due, _, reading in sorted(held))


def _sent_at_once(kind: str, record: Record, reading: Reading, rng: random.Random) -> list[Record]:
    def altered(**changes: float) -> Record:
        return record._replace(value=encode(msgspec.structs.replace(reading, **changes)))

    match kind:
        case "late":
            return []
        case "corrected":
            return [altered(load=1.3 * reading.load)]
        case "no-key":
            return [record._replace(key=None)]
        case "future":
            return [altered(stamp=_FAR_AHEAD + reading.stamp % DAY), record]
        case "epoch":
            return [altered(stamp=reading.stamp % DAY), record]
        case "broken":
            return [record._replace(value=_damaged(encode(reading), rng)), record]
        case "tombstone":
            return [record._replace(value=None), record]
        case "wrong-key":
            return [record._replace(key=b"not-" + reading.meter.encode()), record]
    return [record]


def _damaged(value: bytes, rng: random.Random) -> bytes:
    return rng.choice(
        [
            value[: rng.randrange(1, len(value))],
            value.replace(b'"load"', b'"lo\xffd"'),
            value.replace(b'"load":', b'"load":Infinity,"was":'),
            value.replace(b'"load":', b'"load":"high","was":'),
            value.replace(b'"load":', b'"lost":'),
            value.replace(b'"timestamp":"', b'"timestamp":"at '),
            b"[" * 2000 + value + b"]" * 2000,
        ]
    )

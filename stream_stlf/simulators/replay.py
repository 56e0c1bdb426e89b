"""History as a feed: every meter's messages in time order, at any speed."""

import math
import threading
import time
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

from stream_stlf.core.codec import encode
from stream_stlf.core.history import History, timeline
from stream_stlf.core.messages import Message, SiteWeather, addressee


class Record(NamedTuple):
    """A Kafka record, and the event time at which it is sent."""

    time: int
    key: bytes | None
    value: bytes | None
    is_site: bool = False
    """Whether it is a site's, and so goes to every partition."""

    @classmethod
    def of(cls, time: int, message: Message | SiteWeather) -> Self:
        return cls(time, addressee(message).encode(), encode(message), isinstance(message, SiteWeather))


def records(histories: Iterable[History]) -> Iterator[Record]:
    """The messages of all meters as Kafka records, in time order."""
    for sent, message, _ in timeline(histories):
        yield Record.of(int(sent), message)


def in_real_time(feed: Iterable[Record]) -> Iterator[Record]:
    """Yield no record before its time."""
    for record in feed:
        time.sleep(max(record.time - time.time(), 0))
        yield record


def paced(feed: Iterable[Record], speed: float, stop: threading.Event | None = None) -> Iterator[Record]:
    """Yield the records at `speed` times real time, counted from the first, so that delays do not add up."""
    stop = stop or threading.Event()
    began = first = None
    for record in feed:
        if began is None or first is None:
            began, first = time.monotonic(), record.time
        if speed < math.inf and (wait := began + (record.time - first) / speed - time.monotonic()) > 0:
            stop.wait(min(wait, threading.TIMEOUT_MAX))
        if stop.is_set():
            return
        yield record

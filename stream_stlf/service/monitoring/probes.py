"""The rule behind `/readyz` and `/healthz`, for a loop that reads partitions.

A process that is not reading what it should is not ready, at the latest after the stall timeout. It is unhealthy only
if a restart would help: its loop is stuck, or it leaves messages unread for no cause that it knows.
"""

import math
import time
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from stream_stlf.service.monitoring.logs import Problem

_LONGEST_BLOCK = 60.0
"""Seconds that one turn of the loop may spend on servers' timeouts and on a rebalance without counting as stuck."""


class Unread(NamedTuple):
    """A partition with unread messages: its saved offset and topic id, and what it waits for, if known."""

    position: tuple[int | None, str] | None
    cause: str | None = None


class Probes:
    """The answers to both probes. The loop calls `turn`, and any thread may ask."""

    def __init__(self, stall_timeout: float) -> None:
        self._timeout = stall_timeout
        self._turned_at = self._served_at = math.inf
        self._positions: dict[int, object] = {}
        self._waited: dict[int, defaultdict[str | None, float]] = {}
        self._outage: str | None = "starting"
        self._stall = Problem("reading goes on")
        self._unexplained: str | None = None

    def turn(self, outage: str | None, unread: Mapping[int, Unread]) -> None:
        """Note a turn of the loop, with what keeps the whole process from serving, if anything.

        Only progress resets a partition's wait: losing it and being given it again does not.
        """
        now = time.monotonic()
        elapsed, self._turned_at, self._outage = max(now - self._turned_at, 0.0), now, outage
        self._served_at = min(self._served_at, now)
        self._waited = {
            number: self._waited[number] if self._positions.get(number, ()) == each.position else defaultdict(float)
            for number, each in unread.items()
        }
        stalled: dict[str | None, list[int]] = defaultdict(list)
        for number, each in sorted(unread.items()):
            waited, cause = self._waited[number], outage or each.cause
            waited[cause] += elapsed if waited else 0.0
            if (sum(waited.values()) if cause else waited[None]) > self._timeout:
                stalled[cause].append(number)
        self._positions = {number: each.position for number, each in unread.items()}
        if outage is None:
            self._served_at = now
        stalls = {
            cause: f"no progress in partitions {numbers}" + (f": {cause}" if cause else "")
            for cause, numbers in stalled.items()
        }
        lasting = outage if now - self._served_at > self._timeout else None
        self._stall.report("; ".join(stalls.values()) or lasting)
        self._unexplained = stalls.get(None)

    def readiness(self) -> str | None:
        """Why the process is not reading what it should, or None."""
        return self._stuck(self._timeout) or self._outage or self._stall.text

    def health(self) -> str | None:
        """Why the process should be restarted, or None."""
        return self._stuck(max(self._timeout, _LONGEST_BLOCK)) or self._unexplained

    def _stuck(self, patience: float) -> str | None:
        return "the loop is stuck" if time.monotonic() - self._turned_at > patience else None

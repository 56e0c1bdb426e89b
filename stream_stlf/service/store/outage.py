"""Riding out a Redis that is unreachable, full or loading."""

import logging
import time
from collections.abc import Callable

from redis.exceptions import AuthenticationError

from stream_stlf.exceptions import SettingsError
from stream_stlf.service.store.connection import REDIS_ERRORS, Connection

log = logging.getLogger(__name__)

_SHORTEST_PAUSE, _LONGEST_PAUSE, _REMIND_EVERY = 0.05, 2.0, 30.0


class Backoff:
    """Never sleeps, so that the caller keeps polling Kafka while its backlogs fill and its partitions pause."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self.problem: str | None = f"Redis at {connection.address} has not answered yet"
        self.failures = 0
        self._has_worked = False
        self._pause = self._retry_at = self._logged_at = 0.0

    def attempt(self, work: Callable[[], bool]) -> bool:
        """What `work` returns, or False if it failed or it is too early to try again."""
        if time.monotonic() < self._retry_at:
            return False
        try:
            result = work()
        except REDIS_ERRORS as error:
            self._fail(error)
            return False
        if self._pause:
            log.info("Redis is back")
        self.problem, self._pause, self._has_worked = None, 0.0, True
        return result

    def _fail(self, error: Exception) -> None:
        self.problem = f"Redis at {self._connection.address}: {str(error).partition(' script: ')[0].rstrip('.')}"
        # Later refusals are outages: someone may be rotating a password.
        if isinstance(error, AuthenticationError) and not self._has_worked:
            raise SettingsError(self.problem) from None
        now = time.monotonic()
        if not self._pause or now - self._logged_at > _REMIND_EVERY:
            log.warning("%s; waiting", self.problem)
            self._logged_at = now
        self.failures += 1
        self._pause = min(_LONGEST_PAUSE, 2 * self._pause or _SHORTEST_PAUSE)
        self._retry_at = now + self._pause
        self._connection.close()

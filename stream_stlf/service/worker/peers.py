"""The other workers of a namespace: those of this group, whose settings should be the same, and those of others."""

import logging
import secrets
import time
from collections.abc import Collection, Iterable

from stream_stlf.exceptions import SettingsError
from stream_stlf.service.store.connection import Connection
from stream_stlf.service.store.keys import Keys
from stream_stlf.settings.servers import PRODUCTION

log = logging.getLogger(__name__)

_DISAGREEING_AFTER = 10.0
"""Seconds. Workers do not notice an edited file at the same moment."""


class Peers:
    """Each worker keeps saying that it lives. A group leaves alone the meters that its living `rivals` publish."""

    def __init__(self, connection: Connection, scope: str, lifetime: float) -> None:
        self._connection, self._scope, self._lifetime, self._id = connection, scope, lifetime, secrets.token_hex(8)
        self.rivals: set[str] = set()
        self.yielded: set[str] = set()
        """The meters that it has left to them."""
        self.freed: set[str] = set()
        """Those that it may now be able to take over."""
        self.disagrees = False
        self._agreed_at = time.monotonic()

    def beat(self, digest: str, topics: Collection[str] = ()) -> None:
        """`digest` is that of its settings, and `topics` are those that it writes to."""
        keys = self._connection.keys
        said = self._connection.run(
            "beat", [keys.workers], [self._id, f"{digest} {self._scope}", round(self._lifetime)]
        )
        if topics:
            self._connection.client.sadd(keys.topics, *topics)
        others = [each.decode().partition(" ")[::2] for each in said]
        was, self.rivals = self.rivals, {scope for _, scope in others} - {self._scope}
        if was - self.rivals:
            self.freed, self.yielded = self.freed | self.yielded, set()
        if all(other == digest for other, scope in others if scope == self._scope):
            self._agreed_at = time.monotonic()
        disagreed, self.disagrees = self.disagrees, time.monotonic() - self._agreed_at > _DISAGREEING_AFTER
        if self.disagrees and not disagreed:
            log.warning("the settings or lists of this group's workers differ, so forecasts depend on who has a meter")

    def leave(self) -> None:
        self._connection.run("beat", [self._connection.keys.workers], [self._id, "", 0])

    def theirs(self, meters: list[str]) -> set[str]:
        """Those of these meters that a rival publishes."""
        sources = self._connection.client.hmget(self._connection.keys.sources, meters) if self.rivals and meters else ()
        found = {meter: source.decode() for meter, source in zip(meters, sources, strict=False) if source}
        if (theirs := {meter for meter, scope in found.items() if scope in self.rivals}) and not self.yielded:
            log.warning(
                "another group (%s) publishes meters such as %r, so this one does not until that has stopped. To run "
                "beside it, give --namespace", found[min(theirs)], min(theirs),
            )  # fmt: skip
        self.yielded |= theirs
        return theirs

    def apart_from_production(self, namespace: str, topics: Iterable[str]) -> list[str]:
        """The topics to write to in place of these. A shadow may have been given production's settings."""
        client, production = self._connection.client, Keys(PRODUCTION)
        if namespace == PRODUCTION:
            return list(topics)
        if any(each.decode().endswith(f" {self._scope}") for each in client.hvals(production.workers)):
            raise SettingsError(
                "production has this group, and a shadow would take its partitions; give another --group"
            )
        taken = {each.decode() for each in client.smembers(production.topics)}
        for topic in taken.intersection(topics := list(topics)):
            log.warning("production writes to the topic %s, so this shadow writes to %s.%s", topic, namespace, topic)
        return [f"{namespace}.{topic}" if topic in taken else topic for topic in topics]

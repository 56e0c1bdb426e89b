"""A partition's sites in a worker's memory, with what is not yet saved of them."""

import logging
from collections.abc import Iterable, Mapping

from stream_stlf.core.messages import SiteWeather
from stream_stlf.engine.weather.site import Site
from stream_stlf.exceptions import SnapshotError
from stream_stlf.service.store.partition_store import Change
from stream_stlf.service.store.sites import INHERITED, NO_VERSION, PRESENT, VERSION, SiteVersion, version_of

log = logging.getLogger(__name__)


class Sites:
    """The `present` version of each site, as of the partition's last message. `stored` is its hash in Redis.

    A site's message touches no meter: each is handed the present version with its own next message.
    """

    def __init__(self, stored: Mapping[str, bytes]) -> None:
        self.present: dict[str, SiteVersion] = {}
        self.inherited = INHERITED in stored
        self.unsaved: dict[str, bytes] = {}
        """The fields of the hash that have changed."""
        self._versions = {field.removeprefix(VERSION) for field in stored if field.startswith(VERSION)}
        self._pinned: set[str] = set()
        for field, id in stored.items():
            if field.startswith(PRESENT):
                name = field.removeprefix(PRESENT)
                try:
                    self.present[name] = version_of(stored.get(VERSION + id.decode(errors="replace"), b""))
                except SnapshotError as error:
                    log.error("site %r cannot be restored: %s. It starts afresh with its next message", name, error)

    def of(self, name: str | None) -> SiteVersion:
        """The present version of a meter's site."""
        return self.present.get(name, NO_VERSION) if name else NO_VERSION

    def receive(self, message: SiteWeather) -> None:
        """Make the site's next version."""
        self._set(message.site, self.of(message.site).site.after(message))

    def inherit(self, sites: Mapping[str, Site]) -> None:
        """Start from the sites as they were when the partition was added."""
        for name, site in sites.items():
            self._set(name, site)
        self.inherited, self.unsaved[INHERITED] = True, b"1"

    def note_stored(self, ids: Iterable[str]) -> None:
        """These versions are written with a meter that has moved here."""
        self._versions.update(ids)

    def pin(self) -> None:
        """Keep all that is stored now, for a journal that cannot be read may refer to any of it."""
        self._pinned |= self._versions

    def changes(self, in_journals: Iterable[str]) -> list[Change]:
        """What brings Redis up to date, without the versions that nothing needs. They count as saved from here on."""
        needed = {*in_journals, *self._pinned, *(version.id for version in self.present.values())}
        new = {field.removeprefix(VERSION) for field in self.unsaved if field.startswith(VERSION)}
        skipped = {VERSION + id for id in new if id in self._versions or id not in needed}
        changes = [Change("site", field, value) for field, value in self.unsaved.items() if field not in skipped]
        changes += (Change("drop", VERSION + id) for id in self._versions - needed)
        self._versions, self.unsaved = (self._versions | new) & needed, {}
        return changes

    def _set(self, name: str, site: Site) -> None:
        snapshot = site.snapshot()
        version = self.present[name] = version_of(snapshot)
        self.unsaved |= {VERSION + version.id: snapshot, PRESENT + name: version.id.encode()}

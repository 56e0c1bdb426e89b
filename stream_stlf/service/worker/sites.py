"""A partition's router, with what is not yet saved of its sites."""

import logging
import secrets
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

from stream_stlf.core.messages import SiteWeather
from stream_stlf.engine.router import Router
from stream_stlf.engine.weather.site import Site
from stream_stlf.exceptions import SnapshotError
from stream_stlf.service.store.partition_store import Change
from stream_stlf.service.store.sealed import seal
from stream_stlf.service.store.sites import COMPLETE, MAX_MESSAGES, PRESENT, VERSION, SiteVersions, parts_of

log = logging.getLogger(__name__)


class Sites(Router):
    """The sites as of the partition's last message. Unless they are `complete`, Kafka has to be read for others."""

    def __init__(self, site_name: Callable[[str], str | None]) -> None:
        super().__init__(site_name)
        self.complete = False
        self._sizes: dict[str, int] = {}
        """Of each part in Redis, or on its way there."""
        self._unsaved: dict[str, bytes | None] = {}
        """The fields of the hash that have changed. None is one to delete."""
        self._pinned: set[str] = set()

    def restore(self, stored: Mapping[str, bytes], are_current: bool) -> SiteVersions:
        """Take on the hash. If Redis has lost the partition's offset, its sites are ahead of what is read next."""
        parts = {field.removeprefix(VERSION): part for field, part in stored.items() if field.startswith(VERSION)}
        versions, self.complete = SiteVersions(parts), COMPLETE in stored and are_current
        self.note_stored(parts)
        for field in stored.keys() - {VERSION + id for id in parts}:
            if not are_current:
                self._unsaved[field] = None
            elif field.startswith(PRESENT):
                try:
                    self.sites[field.removeprefix(PRESENT)] = versions.get(stored[field].decode(errors="replace"))
                except SnapshotError as error:
                    log.error("%s cannot be restored: %s. It is rebuilt from Kafka", field, error)
                    self.complete, self._unsaved[COMPLETE] = False, None
        return versions

    def complete_with(self, sites: Mapping[str, Site]) -> None:
        """Add those that are missing, of the sites that Kafka's messages have made."""
        self.sites |= {name: self._saved(name, site) for name, site in sites.items() if name not in self.sites}
        self.complete, self._unsaved[COMPLETE] = True, b"1"

    def save_again(self) -> None:
        """Redis has lost the hash."""
        sites, self.sites, self._sizes = self.sites, {}, {}
        self.complete_with(sites)

    def note_stored(self, parts: Mapping[str, bytes]) -> None:
        """These parts are in Redis, or are written with a meter that has moved here."""
        self._sizes |= {id: len(part) for id, part in parts.items()}

    def pin(self) -> None:
        """Keep all that is stored now, for a journal that cannot be read may refer to any of it."""
        self._pinned |= self._sizes.keys()

    def changes(self, in_journals: Iterable[str], is_written: bool = False) -> list[Change]:
        """What brings Redis up to date, without the versions that nothing needs. They count as saved from here on.

        Whenever a meter `is_written`, Redis is asked whether it still has the hash that journals refer to.
        """
        checks = [Change("expect", COMPLETE)] * (self.complete and COMPLETE not in self._unsaved)
        if not self._unsaved:
            return checks if is_written and self.sites else []
        versions = {*in_journals, *(site.version for site in self.sites.values())}
        needed = self._pinned.union(*map(parts_of, versions))
        for id in self._sizes.keys() - needed if self.complete else ():
            self._unsaved[VERSION + id] = None
            del self._sizes[id]
        unsaved, self._unsaved = self._unsaved, {}
        written = [Change("site", field, value) for field, value in unsaved.items() if value]
        return checks + written + [Change("drop", field) for field, value in unsaved.items() if not value]

    def _after(self, site: Site, message: SiteWeather) -> Site:
        """The message is stored after the site's snapshot, until such messages outweigh that."""
        chain, part, after = parts_of(site.version), seal(message), site.after(message)
        sizes = [self._sizes[id] for id in chain]
        if 0 < len(chain) <= MAX_MESSAGES and sum(sizes[1:]) + len(part) < sizes[0]:
            return self._saved(message.site, after, f"{chain[0]}+{len(chain)}", part)
        return self._saved(message.site, after)

    def _saved(self, name: str, site: Site, version: str = "", part: bytes = b"") -> Site:
        version, part = version or secrets.token_hex(8), part or site.snapshot()
        self._unsaved |= {VERSION + version: part, PRESENT + name: version.encode()}
        self._sizes[version] = len(part)
        return replace(site, version=version)

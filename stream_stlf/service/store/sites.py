"""A partition's sites at rest: one Redis hash, which has each version of a site that something refers to.

`version:<id>` is a snapshot, and `version:<id>+<n>` the n-th message since: so a small message is a small write.
`site:<name>` is that site's present version. `inherited` marks a hash that lacks no site.
"""

from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import replace

from stream_stlf.core.messages import SiteWeather
from stream_stlf.engine.weather.site import NO_SITE, Site
from stream_stlf.service.store.sealed import unseal

VERSION, PRESENT, COMPLETE = "version:", "site:", "inherited"
MAX_MESSAGES = 64
"""After a site's snapshot."""
_CACHED_BYTES = 64 * 2**20


def parts_of(version: str) -> list[str]:
    """The versions that lead to this one, from its snapshot on.

    >>> parts_of("5e+2")
    ['5e', '5e+1', '5e+2']
    """
    base, _, count = version.partition("+")
    messages = min(int(count), MAX_MESSAGES) if count.isdecimal() else 0
    return [base, *(f"{base}+{number}" for number in range(1, messages + 1))] if base else []


class SiteVersions:
    """Makes sites of their stored `parts`. The journals of a partition meet the same few, so those are kept."""

    def __init__(self, parts: Mapping[str, bytes]) -> None:
        self.parts, self._cache, self._bytes = parts, OrderedDict[str, Site](), 0

    def get(self, version: str) -> Site:
        """Raises `SnapshotError`."""
        if not (chain := parts_of(version)):
            return NO_SITE
        if (site := self._cache.get(version)) is None:
            part = self.parts.get(version, b"")
            if len(chain) == 1:
                site = Site.restore(part)
            else:
                site = self.get(chain[-2]).after(unseal(part, "a site's weather", SiteWeather))
            self._cache[version] = site = replace(site, version=version)
            self._bytes += site.nbytes
        self._cache.move_to_end(version)
        while self._bytes > _CACHED_BYTES:
            self._bytes -= self._cache.popitem(last=False)[1].nbytes
        return site

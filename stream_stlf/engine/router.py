"""The one way into the engine: from a stream of messages to runs, each for one meter."""

from collections.abc import Callable, Iterable
from typing import Generic, NamedTuple, Protocol, TypeVar

from stream_stlf.core.messages import Message, SiteWeather
from stream_stlf.engine.weather.site import NO_SITE, Site


class _Carrier(Protocol):
    @property
    def message(self) -> Message | SiteWeather | None: ...


_Item = TypeVar("_Item", bound=_Carrier)


class Run(NamedTuple, Generic[_Item]):
    """A meter's next `messages`, which all meet its site in the same state, and the stream's `items` that held them."""

    meter: str
    site: Site
    messages: list[Message]
    items: list[_Item]


class Router:
    """Keeps the `sites`. A site's message touches no meter: each meets its site with its own next message."""

    def __init__(self, site_name: Callable[[str], str | None]) -> None:
        self._site_name = site_name
        self.sites: dict[str, Site] = {}

    def site_of(self, meter: str) -> Site:
        return self.sites.get(self._site_name(meter) or "", NO_SITE) if self.sites else NO_SITE

    def route(self, stream: Iterable[_Item]) -> list[Run[_Item]]:
        """The runs in a stretch of the stream. A meter's are in order, and meters do not depend on each other."""
        runs: list[Run[_Item]] = []
        newest: dict[str, Run[_Item]] = {}
        for item in stream:
            if isinstance(message := item.message, SiteWeather):
                self.sites[message.site] = self._after(self.sites.get(message.site, NO_SITE), message)
            elif message is not None:
                run, site = newest.get(message.meter), self.site_of(message.meter)
                if run is None or run.site is not site:
                    runs.append(run := Run(message.meter, site, [], []))
                    newest[message.meter] = run
                run.messages.append(message)
                run.items.append(item)
        return runs

    def _after(self, site: Site, message: SiteWeather) -> Site:
        return site.after(message)

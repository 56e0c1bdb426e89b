"""Gates that close by arrival: at a definite place in a stream, before the first message that came later."""

import heapq
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Protocol, TypeVar

from stream_stlf.core.messages import Message, SiteWeather
from stream_stlf.engine.meter import Meter
from stream_stlf.engine.router import Router
from stream_stlf.settings.values import WEEK


class _Timed(Protocol):
    @property
    def message(self) -> Message | SiteWeather | None: ...
    @property
    def time(self) -> float: ...
    @property
    def is_real(self) -> bool: ...


_Item = TypeVar("_Item", bound=_Timed)


class Gates:
    """The next gate of each meter that is watched. `meter_of` gives None for one that has gone."""

    def __init__(self, meter_of: Callable[[str], Meter | None], router: Router) -> None:
        self._meter_of, self._router = meter_of, router
        self._due: dict[str, int] = {}
        self._line: list[tuple[int, str]] = []

    @property
    def next(self) -> float:
        """The earliest of them."""
        return self._line[0][0] if self._line else math.inf

    def watch(self, meter: Meter, since: float, anew: bool = False) -> None:
        """Close its gates from that time on, unless it has none, or is being watched already and not `anew`."""
        if (schedule := meter.timeline.schedule) and schedule.by_arrival and (anew or meter.id not in self._due):
            self._due[meter.id] = gate = schedule.next_gate(since)
            heapq.heappush(self._line, (gate, meter.id))

    def close(self, time: float, is_real: bool, most: float = math.inf) -> list[Meter]:
        """Close gates that lie before this time, up to the `most`. Returns their meters."""
        closed: list[Meter] = []
        while self.next < time and len(closed) < most:
            gate, name = heapq.heappop(self._line)
            if self._due.get(name) == gate and self._due.pop(name) and (meter := self._meter_of(name)):
                meter.close_gate(gate, self._router.site_of(name), is_real)
                # A week after a meter's last reading, its forecast reaches no further day.
                self.watch(meter, time if gate > (meter.origin or 0) + WEEK else gate + 1)
                closed.append(meter)
        return closed

    def between(self, stream: Iterable[_Item], most: int) -> Iterator[list[_Item]]:
        """The stream in stretches. Each must be fed before the next is asked for, which closes the gates before it."""
        stretch: list[_Item] = []
        for item in stream:
            if item.time > self.next or len(stretch) >= most:
                yield stretch
                stretch = []
                self.close(item.time, item.is_real)
            message = item.message
            if (
                message
                and not isinstance(message, SiteWeather)
                and (meter := self._meter_of(message.meter))
                and item.time
            ):
                self.watch(meter, item.time)
            stretch.append(item)
        yield stretch

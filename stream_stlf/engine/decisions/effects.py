"""Changes that are known ahead. The models learn the load without them, and the forecast is published with them."""

import bisect
import math
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import msgspec
import numpy as np

from stream_stlf.core.arrays import Array, Doubles, Integers, Singles
from stream_stlf.core.codec import Reason
from stream_stlf.core.messages import MAX_LOAD, MAX_STAMP, Effect
from stream_stlf.core.state import State, Stateful
from stream_stlf.exceptions import MessageError

MAX_EFFECTS = 1000
"""That messages can give a meter, of those that have not ended before its window."""

MEMBERS = "change of members"
"""The name of the effects that the product itself gives a portfolio."""

_END = operator.attrgetter("end")


class Applied(NamedTuple):
    """For each of some intervals, load = `gain` · (the load without effects) + `offset`."""

    gain: Doubles
    offset: Doubles

    def to(self, loads: Array) -> Singles:
        return np.asarray(loads * self.gain + self.offset, np.float32)


class Effects(Stateful):
    """A meter's effects, by name and start. In an overlap, scales come before additions, and the newest `set` wins."""

    def __init__(self, listed: Iterable[Effect] = ()) -> None:
        self._hold(listed)

    def __bool__(self) -> bool:
        return bool(self._known)

    def known_as(self, effect: Effect) -> Effect | None:
        """The one that this would replace."""
        return self._known.get((effect.name, effect.start))

    def check_room(self, effect: Effect) -> None:
        if effect.kind and len(self._known) >= MAX_EFFECTS and not self.known_as(effect):
            raise MessageError(Reason.TOO_MANY_EFFECTS, f"the meter has {MAX_EFFECTS} effects; withdraw some")

    def put(self, effects: Iterable[Effect]) -> None:
        self._hold([*self._by_end, *effects])

    def forget(self, before: int) -> None:
        """Drop those that ended before this stamp. A portfolio's changes of size before it become one."""
        if self._by_end and self._by_end[0].end < before:
            self._hold(each for each in self._by_end if each.end >= before)
        old = [
            each
            for each in self._by_end
            if (each.name, each.kind, each.end) == (MEMBERS, "scale", MAX_STAMP) and each.start < before
        ]
        if len(old) > 1:
            product = Effect("", MEMBERS, 0, MAX_STAMP, "scale", math.prod(each.value for each in old))
            self.put([*(Effect("", MEMBERS, each.start) for each in old), product])

    def at(self, stamp: int, interval: int) -> tuple[float, float]:
        """The gain and the offset of one interval."""
        applied = self.over(np.array([stamp]), interval)
        return (applied.gain.item(), applied.offset.item()) if applied else (1.0, 0.0)

    def over(self, stamps: Integers, interval: int) -> Applied | None:
        """For the intervals that begin at these rising stamps; None if no effect touches them.

        An effect that covers part of an interval counts for that part.
        """
        later = self._by_end[bisect.bisect_right(self._by_end, stamps.item(0), key=_END) :]
        if not (touching := [each for each in later if each.start < stamps.item(-1) + interval]):
            return None
        gain, offset = np.ones(len(stamps)), np.zeros(len(stamps))
        for each in sorted(touching, key=lambda each: (each.kind == "set", each.start, each.name)):
            part: Any = 1.0
            if each.start > stamps.item(0) or each.end < stamps.item(-1) + interval:
                part = ((np.minimum(each.end, stamps + interval) - np.maximum(each.start, stamps)) / interval).clip(0)
            if each.kind == "scale":
                gain *= 1 - part + part * each.value
            elif each.kind == "add":
                offset += part * each.value
            else:
                gain, offset = (1 - part) * gain, (1 - part) * offset + part * each.value
        return Applied(gain, offset)

    def state(self) -> State:
        return {"known": self._by_end}

    def restore(self, state: State) -> None:
        self._hold(msgspec.convert(state["known"], list[Effect]))

    def _hold(self, effects: Iterable[Effect]) -> None:
        self._known = {
            key: each for key, each in {(each.name, each.start): each for each in effects}.items() if each.kind
        }
        self._by_end = sorted(self._known.values(), key=lambda each: (each.end, each.start, each.name))


def without(load: float, gain: float, offset: float) -> float:
    """The load as it would have been. NaN where that cannot be known."""
    return min(max((load - offset) / gain, -MAX_LOAD), MAX_LOAD) if gain else math.nan

"""The blend's members, and the guard that keeps a broken one out of it."""

import copy
import functools
import itertools
import logging
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple, cast

import numpy as np

from stream_stlf.core.arrays import Mask, Singles
from stream_stlf.core.state import Labels, State, Stateful, stored
from stream_stlf.engine.events import Events
from stream_stlf.models.base import Model, Parameters, TrainedModel
from stream_stlf.models.registry import SHARED, new_model
from stream_stlf.models.shared.model import Shared
from stream_stlf.models.window import Window
from stream_stlf.numeric.kernels import entry, inlined
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.training.gate import MAX_EXCURSION

log = logging.getLogger(__name__)

MemberFactory = Callable[[int, MeterSettings], Model]
"""Builds a member from the intervals in a day and the meter's settings, as a `Model` subclass does."""


class Standing(NamedTuple):
    """For each member: whether it is in the present forecast, was dropped from it, or is broken.

    A member is dropped if it raises, is not finite, or lies far outside the meter's range. In the first two cases it
    is broken too, until it is rebuilt.
    """

    serving: Mask
    dropped: Mask
    broken: Mask


class Members(Stateful):
    """The models of one meter, in the order of their `names`."""

    _fixed = stored(serving="_standing.serving", dropped="_standing.dropped", broken="_standing.broken")

    def __init__(
        self, per_day: int, settings: MeterSettings, extra: Mapping[str, MemberFactory], events: Events
    ) -> None:
        self._per_day, self._settings, self._extra, self._events = per_day, settings, extra, events
        self.names = (*settings.models, *extra)
        self._shared = self.names.index(SHARED) if SHARED in self.names else -1
        self.models = [self._build(name) for name in self.names]
        self.are_trained = bool(self.trained())
        self._standing = Standing(*(np.zeros(len(self.names), bool) for _ in Standing._fields))

    def trained(self) -> dict[str, TrainedModel]:
        named = zip(self._settings.models, self.models, strict=False)
        return {name: model for name, model in named if isinstance(model, TrainedModel)}

    def days_needed(self) -> int:
        """A pending job must still be derivable a day after it fell due, which takes up to two more days of window."""
        return max(model.history_days + 2 * isinstance(model, TrainedModel) for model in self.models)

    def beyond_naive(self) -> bool:
        """Whether a member is serving that is better than the fallback, or is all that was asked for."""
        serving = itertools.compress(self.names, self._standing.serving.tolist())
        return any(name != "naive" or len(self.names) == 1 for name in serving)

    @property
    def is_shaped(self) -> bool:
        """Whether `shared` is serving."""
        return self._shared >= 0 and self._standing.serving.item(self._shared)

    @property
    def shared(self) -> Shared:
        return cast(Shared, self.models[self._shared])

    def any_dropped(self) -> bool:
        return bool(self._standing.dropped.any())

    def learn(self, window: Window) -> None:
        for row, model in enumerate(self.models):
            try:
                model.learn(window)
            except Exception:
                self._break(row)

    def repair(self, window: Window, position: int) -> None:
        for model in self.models:
            model.repair(window, position)

    def fill(self, window: Window, position: int) -> None:
        for model in self.models:
            model.fill(window, position)

    def adopt(self, promoted: Mapping[str, Parameters], window: Window) -> None:
        for name, model in self.trained().items():
            if name in promoted:
                model.adopt(promoted[name], window)

    def forecast(self, window: Window, low: float, high: float, leads: tuple[int, ...] | None) -> Singles:
        """A row for each member, kept near the range from `low` to `high`, and NaN for one that is not serving.

        If `leads` are given, the row of `shared` is right only at those, until `complete`.
        """
        rows, serving = np.empty((len(self.models), window.horizon), np.float32), self._standing.serving
        for row, model in enumerate(self.models):
            try:
                some = (leads,) if row == self._shared else ()
                serving[row] = bool(model.forecast(window, rows[row], *some))
            except Exception:
                self._break(row)
        if newly_dropped := _guard(rows, self._standing, low, high):
            self._events.add("member_dropped", newly_dropped)
        return rows

    def complete(self, window: Window, low: float, high: float, rows: Singles) -> None:
        """Fill in the row of `shared`, which is serving. Reading a forecast must change no member's standing."""
        self.shared.forecast(window, rows[self._shared])
        _keep_near(rows[self._shared], low, high)

    def rebuild(self, window: Window, names: Collection[str]) -> None:
        """Start these members afresh from the window. Trained ones keep their parameters."""
        for row in map(self.names.index, names):
            old, self._standing.broken[row] = self.models[row], False
            self.models[row] = model = self._build(self.names[row])
            try:
                if isinstance(model, TrainedModel) and isinstance(old, TrainedModel) and old.parameters:
                    model.adopt(old.parameters, window)
                else:
                    model.catch_up(window)
            except Exception:
                self._break(row)

    def close_day(self) -> bool:
        """Whether any member has let go of what it had learned."""
        return any([model.close_day() for model in self.models])  # noqa: C419

    def rebuild_broken(self, window: Window) -> None:
        self.rebuild(window, list(itertools.compress(self.names, self._standing.broken.tolist())))

    def copy_custom(self, source: "Members") -> None:
        """After `restore`: a user's own member may remember more than its `state()` says."""
        built_in = len(self._settings.models)
        self.models[built_in:] = copy.deepcopy(source.models[built_in:])

    def inherit(self, old: "Members", window: Window) -> Labels:
        """Take over the members whose settings are the same, and build the others. The labels name only the former."""
        own = dict(zip(self.names, self.models, strict=True))
        kept = {
            name: was
            for name, was in zip(old.names, old.models, strict=True)
            if name in own and was.options == own[name].options
        }
        for name, was in kept.items():
            if name in self._extra:
                self.models[self.names.index(name)] = was
            else:  # A new one, for the settings that leave its state as it is.
                own[name].restore(was.state())
        self.rebuild(window, [name for name in own if name not in kept])
        return [name if name in kept else None for name in old.names], self.names

    def state(self) -> State:
        return super().state() | {
            "models": {name: model.state() for name, model in zip(self.names, self.models, strict=True)}
        }

    def restore(self, state: State) -> None:
        super().restore(state)
        for name, model in zip(self.names, self.models, strict=True):
            model.restore(state["models"][name])

    def _build(self, name: str) -> Model:
        build = self._extra.get(name) or functools.partial(new_model, name)
        return build(self._per_day, self._settings)

    def _break(self, row: int) -> None:
        if not self._standing.broken[row]:
            log.warning("the member %r failed, and is dropped until it is rebuilt", self.names[row], exc_info=True)
        self._standing.broken[row] = True


@entry
def _guard(rows: Singles, standing: Standing, low: float, high: float) -> int:
    """Drop those of the serving that must not be, and return how many were not dropped before."""
    width = _width(low, high)
    lowest, highest = np.float32(low - MAX_EXCURSION * width), np.float32(high + MAX_EXCURSION * width)
    (serving, dropped, broken), newly_dropped = standing, 0
    for m in range(len(rows)):
        row, inside, finite, ready = rows[m], np.int32(0), np.int32(0), serving[m] and not broken[m]
        if ready:
            for t in range(len(row)):
                inside += np.int32((row[t] >= lowest) & (row[t] <= highest))
                finite += np.int32(abs(row[t]) < np.float32(np.inf))
            _keep_near(row, low, high)
            broken[m] = finite < len(row)
        serving[m] = inside == len(row)
        if not serving[m]:
            row[:] = np.nan
        is_dropped = (ready or broken[m]) and not serving[m]
        newly_dropped += is_dropped and not dropped[m]
        dropped[m] = is_dropped
    return newly_dropped


@entry
def _keep_near(row: Singles, low: float, high: float) -> None:
    """Clip to one width from the range, and at zero if the range does not reach below it."""
    width = _width(low, high)
    floor, ceiling = np.float32(max(low - width, 0.0) if low >= 0.0 else low - width), np.float32(high + width)
    for t in range(len(row)):
        row[t] = min(max(row[t], floor), ceiling)


@inlined
def _width(low: float, high: float) -> float:
    return max(high - low, 0.1 * max(abs(low), abs(high)), 1e-25)

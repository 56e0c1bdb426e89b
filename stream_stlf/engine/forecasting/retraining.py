"""When a meter's models are retrained: in event time, so that the speed of training never shows in a forecast."""

import zlib

import numpy as np

from stream_stlf.core.messages import WEATHER_VARIABLES
from stream_stlf.core.state import State, Stateful, copied, stored
from stream_stlf.engine.series import Overwritten
from stream_stlf.models.window import Window
from stream_stlf.training.jobs import TrainingResult

_FIRST_AFTER_DAYS = 21
_MIN_DAYS_APART = 2


def stagger(meter: str) -> int:
    """A number that spreads meters' periodic work over time."""
    return zlib.crc32(meter.encode("utf-8", "surrogatepass"))


class Retraining(Stateful):
    """One job at a time. It falls due at a step, sees the window up to it, and takes effect a day later.

    A job is derived from the window whenever it is asked for. Late readings may have changed the window by then, so
    what they overwrite is kept in `overwritten`, by local index, until the job has taken effect.
    """

    _fixed = stored(next="next", last="last", pending="pending", due_index="due_index")
    _varying = stored(variables="variables", overwritten="overwritten")

    def __init__(self, meter: str, window: Window, period_days: float, first_step: int) -> None:
        self._window, self._period = window, round(period_days * window.per_day)
        self._stagger = stagger(meter) % self._period
        self.next = first_step + _FIRST_AFTER_DAYS * window.per_day + self._stagger % window.per_day
        self.last = first_step
        """The step at which the newest job fell due."""
        self.pending, self.due_index = False, 0
        self.variables: list[str] = []
        self.overwritten: dict[int, tuple[float, int, dict[str, int]]] = {}
        self.result: TrainingResult | None = None

    def takes_effect_by(self, step: int) -> bool:
        return self.pending and step >= self.last + self._window.per_day

    @property
    def waiting_since(self) -> int | None:
        """The step of the job whose result is missing."""
        return self.last if self.pending and self.result is None else None

    def is_time(self, step: int) -> bool:
        return step >= self.next and not self.pending

    def begin(self, step: int) -> None:
        """Let a job fall due."""
        self.pending, self.last, self.due_index = True, step, self._window.index
        self.variables = [name for name in self._window.weather if name in WEATHER_VARIABLES]
        earliest = step + _MIN_DAYS_APART * self._window.per_day
        self.next = earliest + (self._stagger - earliest) % self._period

    def deliver(self, result: TrainingResult) -> None:
        self.result = result

    def take_result(self) -> TrainingResult:
        """End the pending job, whose result now takes effect."""
        if (result := self.result) is None:
            raise RuntimeError("this reading needs the result of the pending training job; deliver it first")
        self.finish()
        return result

    def bring_forward(self, step: int) -> None:
        if self._window.age >= _FIRST_AFTER_DAYS * self._window.per_day:
            self.next = min(self.next, max(step, self.last + _MIN_DAYS_APART * self._window.per_day))

    def finish(self) -> None:
        self.pending, self.overwritten, self.result = False, {}, None

    def keep_period(self, step: int) -> None:
        """The period may have been shortened."""
        if self.next > step + self._period + _MIN_DAYS_APART * self._window.per_day:
            self.bring_forward(step)

    def restart(self, step: int) -> None:
        """The members have changed: drop a pending job, and train at once if there is history enough."""
        self.finish()
        self.last = step - _MIN_DAYS_APART * self._window.per_day
        self.bring_forward(step)

    def remember(self, was: Overwritten) -> None:
        index = self._window.index - self._window.now + was.position
        if self.pending and index <= self.due_index and index not in self.overwritten:
            self.overwritten[index] = (was.value, was.flag, {name: was.weather[name] for name in self.variables})

    def succeed(self, old: "Retraining") -> None:
        """Go on from `old`, whose window has the same origin as this one's but may have another past."""
        self.restore(copied(old.state()))
        self.result, was, now = old.result, old._window, self._window
        if self.pending:
            differs = (was.load != now.load) | (was.flags != now.flags)
            for name in self.variables:
                differs |= (was.weather[name] != now.weather[name])[: len(differs)]
            for at in np.flatnonzero(differs).tolist():
                weather = {name: was.weather[name].item(at) for name in self.variables}
                self.remember(Overwritten(at, was.load.item(at), was.flags.item(at), weather))

    def window_when_due(self, days: int) -> Window:
        then = self._window.until(self._window.now - self._window.index + self.due_index, days)
        start = self.due_index + 1 - then.age
        load, flags = then.loads(), then.flags[then.span].copy()
        weather = {name: then.variable(name) for name in self.variables}
        for index, (value, flag, observed) in self.overwritten.items():
            if index >= start:
                load[index - start], flags[index - start] = value, flag
                for name, was in observed.items():
                    weather[name][index - start] = was * then.resolution(name)
        copy = Window.of(load.astype(np.float32), then.per_day, weather, then.calendar, start)
        copy.flags[copy.span] = flags
        return copy

    def restore(self, state: State) -> None:
        super().restore(state)
        self.variables = [name for name in self.variables if name in self._window.weather]
        self.overwritten = {int(index): (float(v), int(f), dict(w)) for index, (v, f, w) in self.overwritten.items()}

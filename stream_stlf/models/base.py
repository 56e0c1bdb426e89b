"""What every model is: two verbs on a shared window."""

from abc import ABC, abstractmethod
from typing import ClassVar

from stream_stlf.core.arrays import Array, Singles
from stream_stlf.core.state import State, Stateful, stored
from stream_stlf.models.window import Window
from stream_stlf.settings.meter import MeterSettings

Parameters = dict[str, Array]


class Model(Stateful, ABC):
    """A forecaster of one meter's load, at a cost that does not grow with history: a member of the blend.

    A subclass gives `learn` and `forecast`. Both read a `Window`, which holds the meter's cleaned loads and weather.

    >>> from stream_stlf import Forecaster
    >>> class LastDay(Model):
    ...     def learn(self, window):
    ...         pass
    ...
    ...     def forecast(self, window, out):
    ...         out[:] = window.loads()[-window.per_day :].mean()
    ...         return window.age >= window.per_day
    >>> forecaster = Forecaster(models="naive", members={"last-day": LastDay})
    >>> for hour in range(72):
    ...     _ = forecaster.learn("m", f"2026-01-{1 + hour // 24:02}T{hour % 24:02}:00Z", 100.0 + hour % 2)
    >>> list(forecaster.forecast("m").weights["1h"])
    ['naive', 'last-day']
    """

    options: object = None
    """The settings that this model depends on. When they change, the model is rebuilt from the window."""

    history_days = 8
    """How long a window the model needs, for its lags or its training."""

    def __init__(self, per_day: int, settings: MeterSettings) -> None:
        """A new model, for a meter with `per_day` intervals in a day."""
        self.per_day = per_day

    @abstractmethod
    def learn(self, window: Window) -> None:
        """Take in the value at `window.now`. Called once for every interval, in order.

        A flagged value was bridged: step over it, and use it as a lag, but learn nothing from it.
        """

    @abstractmethod
    def forecast(self, window: Window, out: Singles) -> bool:
        """Fill `out` with the `window.horizon` values after the origin, or return False if the model cannot yet.

        Changes nothing.
        """

    def repair(self, window: Window, position: int) -> None:
        """The window's value at `position` has been replaced. Lags that are read from the window need nothing."""

    def fill(self, window: Window, position: int) -> None:
        """After `repair`: a late reading has replaced a bridged value, from which nothing was learned."""

    def close_day(self) -> bool:
        """Once a day. True if the model has let go of what it had learned, because that no longer holds."""
        return False

    def catch_up(self, window: Window) -> None:
        """Learn the whole window, as a new model."""
        self.learn_last(window, window.age)

    def learn_last(self, window: Window, count: int) -> None:
        """`learn` each of the window's last `count` values, of which a model may know a quicker way."""
        view = window.until(window.now)
        for view.now in range(window.now + 1 - count, window.now + 1):
            self.learn(view)


class TrainedModel(Model):
    """A model whose parameters come from `fit` in the module `trainer`, which only a training imports."""

    trainer: ClassVar[str]
    _varying = stored(parameters="parameters")
    parameters: Parameters | None = None

    def adopt(self, parameters: Parameters, window: Window) -> None:
        """Serve with `parameters`. All other state is derived from them and from the window, up to its origin."""
        self.take_parameters(parameters)
        self._rebuild(window)

    def take_parameters(self, parameters: Parameters) -> None:
        """The first half of `adopt`, which leaves the running state blank."""
        self.parameters = parameters
        self._prepare(parameters)

    def blank_parameters(self) -> Parameters | None:
        """Any parameters of the right shapes, with which a worker loads the kernels before it has trained anything."""
        return None

    def restore(self, state: State) -> None:
        if state["parameters"] is not None:
            self._prepare(state["parameters"])
        super().restore(state)

    def _prepare(self, parameters: Parameters) -> None:
        """Check the parameters' shapes, derive constants from them, and give the running state its shape."""

    @abstractmethod
    def _rebuild(self, window: Window) -> None:
        """Fill the running state as if the window had been learned with the present parameters."""


def forget_error(errors: Singles, window: Window, position: int) -> None:
    """For `repair`: in a model's newest one-step `errors`, a value that is now flagged has none."""
    if window.flags[position] and window.now - position < len(errors):
        errors[position - window.now - 1] = 0.0

"""SARIMA, corrected by a network that knows the calendar (Abreu, Santos, Lotufo and Lopes 2016)."""

import numpy as np
from msgspec.structs import replace

from stream_stlf.core.arrays import Doubles, Integers, Singles
from stream_stlf.core.calendar import weekday
from stream_stlf.core.state import expect, stored
from stream_stlf.models.arima import Arima
from stream_stlf.models.base import Parameters, TrainedModel
from stream_stlf.models.window import Window
from stream_stlf.papers.network import respond, weight_count
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.settings.models import ArimaSettings
from stream_stlf.settings.paper_models import HybridSettings

SARIMA_INPUTS = 4
_OWN = ("orders", "weights", "shares")


class Hybrid(TrainedModel):
    """The load a day ahead is SARIMA's value plus the error that the network expects of it (equation 7).

    The network's inputs are the target's calendar bits, and SARIMA's four values before the target. Its outputs are
    the load and that error. It is trained on values issued a day before the target, and is given no others: a
    nearer target has SARIMA's newest value, moved by a share of the way to the forecast made for it a day ahead.
    Beyond a day, SARIMA is alone.

    Parameters: SARIMA's own and its `orders`, the network's `weights`, and the `shares` for each lead up to a day.
    """

    trainer = "papers.hybrid_training"
    options: HybridSettings
    _fixed = stored(sarima="sarima", day_ahead="day_ahead")

    def __init__(self, per_day: int, settings: MeterSettings) -> None:
        super().__init__(per_day, settings)
        self.options, self._settings = settings.hybrid.resolved(), settings
        self.history_days = self.options.training_days
        self.sizes = np.array([4 + (per_day - 1).bit_length() + SARIMA_INPUTS, self.options.neurons, 2])
        self.sarima = self.build_sarima(ArimaSettings())
        self.day_ahead = np.zeros(per_day, np.float32)
        """For each of the next day's intervals, the forecast that was made a day before it."""

    def build_sarima(self, options: ArimaSettings) -> Arima:
        options = replace(options, weather=self.options.weather, training_days=self.options.training_days)
        return Arima(self.per_day, replace(self._settings, arima=options))

    def learn(self, window: Window) -> None:
        if self.parameters is not None:
            self.sarima.learn(window)
            path = np.empty(window.horizon, np.float32)
            self.sarima.forecast(window, path)
            inputs = network_inputs(window, np.array([window.index + self.per_day]), path[None, : self.per_day])
            error = respond(self.parameters["weights"], self.sizes, inputs)[0, 1]
            self.day_ahead[:-1] = self.day_ahead[1:]
            self.day_ahead[-1] = path[self.per_day - 1] + error

    def forecast(self, window: Window, out: Singles) -> bool:
        if self.parameters is None or not self.sarima.forecast(window, out):
            return False
        out[: self.per_day] += self.parameters["shares"] * (self.day_ahead - out[: self.per_day])
        return True

    def repair(self, window: Window, position: int) -> None:
        self.sarima.repair(window, position)

    def blank_parameters(self) -> Parameters:
        options = ArimaSettings(order=(1, 0, 0), daily=(0, 1, 0), weekly=(0, 0, 0))
        own = {"weights": np.zeros(weight_count(self.sizes)), "shares": np.zeros(self.per_day)}
        return self.build_sarima(options).blank_parameters() | own | {"orders": orders_of(options)}

    def _prepare(self, parameters: Parameters) -> None:
        expect(parameters["weights"].shape == (weight_count(self.sizes),), "hybrid")
        expect(parameters["shares"].shape == (self.per_day,) and parameters["orders"].shape == (3, 3), "hybrid")
        self.sarima = self.build_sarima(options_of(parameters["orders"]))

    def _rebuild(self, window: Window) -> None:
        assert self.parameters is not None
        view = window.until(window.now - self.per_day)
        self.sarima.adopt({name: values for name, values in self.parameters.items() if name not in _OWN}, view)
        for view.now in range(view.now + 1, window.now + 1):  # noqa: B020
            self.learn(view)


def orders_of(options: ArimaSettings) -> Integers:
    return np.array([options.order, options.daily, options.weekly], np.int64)


def options_of(orders: Integers) -> ArimaSettings:
    return ArimaSettings.parse(dict(zip(("order", "daily", "weekly"), orders.tolist(), strict=True)))


def network_inputs(window: Window, targets: Integers, paths: Singles) -> Doubles:
    """Equation 5, for each of the local indices `targets`, from the SARIMA path that ends at it.

    A row has a bit for a holiday, three for the weekday, and five for the hour, or more for shorter intervals.
    """
    days, slots = np.divmod(targets, window.per_day)
    codes = [window.calendar.is_holiday(day) | weekday(day) + 1 << 1 for day in days.tolist()] | slots << 4
    bits = codes[:, None] >> np.arange(4 + (window.per_day - 1).bit_length()) & 1
    return np.concatenate([bits, paths[:, -1 - SARIMA_INPUTS : -1]], axis=1, dtype=np.float64)

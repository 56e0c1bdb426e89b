"""A small network on a sliding window of readings (Nigrini and Jordaan)."""

import numpy as np

from stream_stlf.core.arrays import Doubles, Integers, Singles
from stream_stlf.core.state import expect
from stream_stlf.models.base import Parameters, TrainedModel
from stream_stlf.models.window import Window
from stream_stlf.numeric.kernels import copy_into, kernel, push
from stream_stlf.papers.network import propagate, weight_count
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.settings.paper_models import WindowMlpSettings


class WindowMlp(TrainedModel):
    """The next load from the last few, 6:1:1 in the paper. Later leads feed the network its own forecasts.

    It knows neither the time nor the day, so it is of use for the first hours only.

    Parameters: `weights`.
    """

    trainer = "papers.window_mlp_training"
    options: WindowMlpSettings

    def __init__(self, per_day: int, settings: MeterSettings) -> None:
        super().__init__(per_day, settings)
        self.options = settings.window_mlp.resolved()
        self.history_days = self.options.training_days
        self.sizes = np.array([self.options.window, self.options.neurons, 1])

    def learn(self, window: Window) -> None:
        """The window is all the memory that this model has."""

    def forecast(self, window: Window, out: Singles) -> bool:
        if self.parameters is None or window.age < self.options.window:
            return False
        _forecast(window.load, window.now, self.parameters["weights"], self.sizes, out)
        return True

    def blank_parameters(self) -> Parameters:
        return {"weights": np.zeros(weight_count(self.sizes))}

    def _prepare(self, parameters: Parameters) -> None:
        expect(parameters["weights"].shape == (weight_count(self.sizes),), "window-mlp")

    def _rebuild(self, window: Window) -> None:
        """There is no running state."""


@kernel
def _forecast(load: Singles, now: int, weights: Doubles, sizes: Integers, out: Singles) -> None:
    signals = np.empty(sizes.sum())
    recent = signals[: sizes[0]]
    copy_into(recent, load[now + 1 - len(recent) :])
    for lead in range(len(out)):
        propagate(weights, sizes, signals)
        out[lead] = signals[-1]
        push(recent, signals[-1])

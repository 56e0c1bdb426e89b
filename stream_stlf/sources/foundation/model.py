"""From meters' windows to Chronos-2's forecasts. This needs the extra `torch`."""

import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from stream_stlf.core.arrays import Singles
from stream_stlf.core.calendar import Day
from stream_stlf.core.messages import MAX_LOAD, OutsideForecast
from stream_stlf.engine.decisions.effects import Applied
from stream_stlf.engine.pipeline import Pipeline
from stream_stlf.exceptions import StlfError

SOURCE = "foundation"
_CONTEXT = 2048
"""The intervals of history that it is given."""
_LEFT_OUT = ("wind_direction",)


class Question(NamedTuple):
    """What the model is given for one meter, and how its answer becomes that meter's loads."""

    meter: str
    stamps: range
    inputs: dict[str, Any]
    slots: Any
    """For each of the `stamps`, its place on the local clock."""
    level: tuple[float, float]
    effects: Applied | None

    @classmethod
    def of(cls, meter: str, pipeline: Pipeline) -> "Question":
        """The cleaned window, with its weather, inputs, events and days off, past and expected."""
        series, clock, window = pipeline.series, pipeline.clock, pipeline.series.window
        count, ahead = min(window.age, _CONTEXT), window.horizon
        days = np.arange(window.index + 1 - count, window.index + 1 + ahead) // window.per_day
        known = {
            "day off": np.array([Day(window.calendar, day).off for day in range(days[0], days[-1] + 1)])[days - days[0]]
        }
        known |= {
            name: window.variable(name, ahead)[-count - ahead :] for name in window.weather if name not in _LEFT_OUT
        }
        columns = {name: values.astype(np.float32) for name, values in known.items()}
        inputs = {
            "target": np.where(window.observed(), window.loads(), np.nan)[-count:].astype(np.float32),
            "past_covariates": {name: values[:count] for name, values in columns.items()},
            "future_covariates": {name: values[count:] for name, values in columns.items()},
        }
        stamps = range(clock.stamp(series.step + 1), clock.stamp(series.step + 1 + clock.horizon), clock.interval)
        slots = (clock.indices_ahead(series.step) - window.index - 1).clip(0, ahead - 1)
        return cls(meter, stamps, inputs, slots, series.level[1:], pipeline.effects_ahead())

    def answered(self, values: Singles, issued: int) -> OutsideForecast:
        loads = self.level[0] * values[self.slots] + self.level[1]
        loads = np.nan_to_num(self.effects.to(loads) if self.effects else loads).clip(-MAX_LOAD, MAX_LOAD)
        return OutsideForecast(
            self.meter, SOURCE, issued, tuple(self.stamps), tuple(float(f"{each:.7g}") for each in loads)
        )


class Foundation:
    """The model, which is downloaded at its first use unless `name` is a folder."""

    def __init__(self, name: str) -> None:
        from chronos import Chronos2Pipeline

        try:
            self._pipeline = Chronos2Pipeline.from_pretrained(
                name, device_map="cpu", local_files_only=Path(name).is_dir()
            )
        except Exception as error:
            cause = str(error).strip().partition("\n")[0][:300] or repr(error)
            raise StlfError(
                f"cannot load the model {name}: {cause}. Without a network, give --model a folder"
            ) from None

    def answer(self, questions: Iterable[Question], at_once: int) -> Iterator[tuple[Question, Singles]]:
        """The median of each. A batch has questions of one shape."""

        def shape(question: Question) -> tuple[int, tuple[str, ...]]:
            return len(question.inputs["future_covariates"]["day off"]), tuple(question.inputs["future_covariates"])

        for (length, _), alike in itertools.groupby(questions, shape):
            while batch := list(itertools.islice(alike, at_once)):
                inputs = [each.inputs for each in batch]
                medians, _ = self._pipeline.predict_quantiles(inputs, prediction_length=length, quantile_levels=[0.5])
                yield from zip(batch, (each.numpy().ravel() for each in medians), strict=True)

"""A meter's published forecast, as an object and as CSV."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self, TextIO

import numpy as np
import orjson
from numpy.typing import NDArray

from stream_stlf.analysis.frames import frame_of
from stream_stlf.analysis.running import Progress
from stream_stlf.core.arrays import Doubles
from stream_stlf.core.history import History
from stream_stlf.engine.decisions.explanation import detail_columns, part_columns
from stream_stlf.engine.decisions.limits import LIMIT_COLUMNS, limit_columns
from stream_stlf.engine.forecasting.members import MemberFactory
from stream_stlf.engine.meter import Meter
from stream_stlf.engine.offline import run_history
from stream_stlf.files import csv_line
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.settings.values import quantile_column

if TYPE_CHECKING:
    from pandas import DataFrame

_AS_IN_JSON = ("risk", "unit", "share", "week_risk", "crossing")


@dataclass(frozen=True)
class Forecast:
    """The coming week of one meter: the content of its Redis key. Times are UTC.

    With a limit, `probabilities` has `p_over` or `p_under` for each interval, and `p_over_day` or `p_under_day` for its
    local day. `parts` add up to `values`, if they were asked for. `schedule` is the content of the schedule's key.
    `details` come with `parts`: `of_sun`, `of_wind`, `of_effects`, and the weather that was assumed.
    The other fields are as in the JSON.

    >>> import pandas as pd, stream_stlf
    >>> times = pd.date_range("2026-01-05", periods=48, freq="h", tz="UTC")
    >>> week = stream_stlf.forecast(pd.Series(100.0 + times.hour % 12, times, name="load"), models="naive")["meter"]
    >>> str(week.origin), week.values[:3].tolist(), week.to_frame().shape[0]
    ('2026-01-06T23:00:00', [100.0, 101.0, 102.0], 168)
    """

    meter: str
    origin: np.datetime64
    status: str
    timestamps: NDArray[np.datetime64]
    values: Doubles
    quantiles: dict[float, Doubles]
    peaks: list[dict[str, Any]]
    weights: dict[str, dict[str, float]]
    probabilities: dict[str, Doubles] = field(default_factory=dict)
    parts: dict[str, Doubles] = field(default_factory=dict)
    schedule: dict[str, Any] | None = None
    warnings: list[dict[str, str]] = field(default_factory=list)
    risk: float | None = None
    unit: str | None = None
    share: float | None = None
    week_risk: float | None = None
    crossing: dict[str, Any] | None = None
    details: dict[str, Doubles] = field(default_factory=dict)

    @classmethod
    def of(cls, meter: Meter, explain: bool = False) -> Self | None:
        """The meter's present forecast, if it has one."""
        if (published := meter.forecast_json()) is None:
            return None
        document = orjson.loads(published)
        origin = np.datetime64(document["origin"].rstrip("Z"), "s")
        leads = np.arange(1, len(document["forecast"]) + 1) * np.timedelta64(document["interval_minutes"], "m")
        quantiles = {float(level): np.array(band) for level, band in document["quantiles"].items()}
        explained, schedule = meter.explanation_json() if explain else None, meter.schedule_json()
        parts, details = ((found := orjson.loads(explained))["parts"], detail_columns(found)) if explained else ({}, {})
        return cls(
            meter.id, origin, document["status"], origin + leads, np.array(document["forecast"]),
            quantiles, document["peaks"], document["weights"], limit_columns(document),
            {name: np.array(part) for name, part in parts.items()}, orjson.loads(schedule) if schedule else None,
            document["warnings"], **{name: document.get(name) for name in _AS_IN_JSON},
            details={name: np.array(values) for name, values in details.items()},
        )  # fmt: skip

    def columns(self) -> dict[str, Any]:
        """The columns of `stlf forecast`, ready for `pandas.DataFrame`."""
        bands = {quantile_column(level): band for level, band in self.quantiles.items()}
        plain = {"meter": [self.meter] * len(self.values), "timestamp": self.timestamps, "forecast": self.values}
        return plain | bands | self.probabilities | part_columns(self.parts) | self.details

    def to_frame(self) -> "DataFrame":
        """`columns()` as a pandas frame."""
        return frame_of(self.columns())


def forecast_history(
    history: History,
    settings: MeterSettings,
    progress: Progress | None = None,
    extra: Mapping[str, MemberFactory] | None = None,
    explain: bool = False,
) -> Forecast | None:
    return Forecast.of(run_history(history, settings, extra, progress=progress), explain)


def write_forecasts(forecasts: Sequence[Forecast], levels: Sequence[float], out: TextIO) -> None:
    """A column that only some meters have is empty for the others."""
    risks = [name for name in LIMIT_COLUMNS if any(name in forecast.probabilities for forecast in forecasts)]
    names = ["forecast", *map(quantile_column, levels), *risks, *part_columns(forecasts[0].parts if forecasts else {})]
    names += dict.fromkeys(name for forecast in forecasts for name in forecast.details)
    out.write(csv_line(["meter", "timestamp", *names]))
    for forecast in forecasts:
        columns, blank = forecast.columns(), [""] * len(forecast.values)
        numbers = [columns[name].tolist() if name in columns else blank for name in names]
        stamps = np.datetime_as_string(forecast.timestamps, "s", "UTC").tolist()
        out.writelines(csv_line((forecast.meter, *row)) for row in zip(stamps, *numbers, strict=True))

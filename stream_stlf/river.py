"""River, both ways: our models as River forecasters, and River's forecasters as members of the blend."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import orjson
from river.time_series.base import Forecaster

from stream_stlf.core.arrays import Singles
from stream_stlf.core.codec import decode
from stream_stlf.core.messages import WEATHER_VARIABLES, Reading, format_stamp, weather_forecast
from stream_stlf.engine.checks import check_settings
from stream_stlf.engine.forecasting.members import MemberFactory
from stream_stlf.engine.meter import Meter
from stream_stlf.engine.offline import feed
from stream_stlf.exceptions import MessageError, SettingsError
from stream_stlf.models.base import Model
from stream_stlf.models.window import Window
from stream_stlf.settings.meter import FleetSettings, MeterSettings
from stream_stlf.settings.values import seconds, zone

__all__ = ["LoadForecaster", "member"]

Features = Callable[[datetime, dict[str, float]], dict[Any, Any]]
"""Makes River's `x` for an interval from its start on the meter's clock, and its weather."""

_METER = "river"
_EPOCH = datetime(1970, 1, 1)


class LoadForecaster(Forecaster):
    """One of our models, or the `blend`, with River's interface. It is one meter of the engine: see `Forecaster`.

    `x` may hold a `timestamp` and any of the weather variables; other keys are ignored. A reading without a stamp
    follows the newest by one `interval`, and the first is at `start`. `settings` are those of the flags.

    >>> model = LoadForecaster("naive")
    >>> for hour in range(48):
    ...     model.learn_one(400.0 + hour % 24)
    >>> model.forecast(3)
    [400.0, 401.0, 402.0]
    """

    def __init__(
        self, model: str = "blend", interval: str = "60m", start: datetime | str = "2024-01-01T00:00", **settings: Any
    ) -> None:
        self.model, self.interval, self.start, self.settings = model, interval, start, settings
        if model != "blend" and "models" in settings:
            raise SettingsError("`models` names the members of the blend: give it only with model='blend'")
        parsed = MeterSettings.parse(
            settings | {"interval": interval} | ({} if model == "blend" else {"models": [model]})
        )
        if parsed.weather == "perfect":
            raise SettingsError("weather 'perfect' needs a whole file: give the coming weather to forecast() as xs")
        check_settings(FleetSettings(parsed))
        self._meter, self._step = Meter(_METER, parsed), round(seconds(interval))
        self._newest: int | None = None
        self._first = self._reading(0.0, {"timestamp": start}, 0).stamp
        self._last_load = 0.0

    def learn_one(self, y: float | None, x: Mapping[Any, Any] | None = None) -> None:
        """None or NaN is a missing reading. Raises `MessageError` for what a worker would refuse."""
        missing = _is_missing(y)
        reading = self._reading(0.0 if missing else y, x, self._next_stamp())
        if not missing:
            feed(self._meter, reading)
            self._last_load = reading.load
        origin = self._meter.origin
        if reading.stamp >= (origin or 0):
            self._newest = reading.stamp

    def forecast(self, horizon: int, xs: Iterable[Mapping[Any, Any]] | None = None) -> list[float]:
        """The next `horizon` loads, or those at the stamps in `xs`. Changes nothing.

        Weather in `xs` is the weather forecast. Past 168 hours, the week repeats.
        """
        features = [{}] * operator.index(horizon) if xs is None else list(xs)
        if horizon < 0 or len(features) != horizon:
            raise ValueError(f"the horizon is {horizon}: it cannot be negative, and xs must be as long")
        targets, stamp = [], self._next_stamp()
        for x in features:
            targets.append(self._reading(0.0, x, stamp) if x else Reading(_METER, stamp, 0.0))
            stamp = targets[-1].stamp + self._step

        meter = self._meter
        if points := [(target.stamp, target.weather) for target in targets if target.weather]:
            meter = Meter.restore(meter.snapshot())
            meter.receive(weather_forecast(_METER, points))
        if meter.origin is None or (published := meter.forecast_json()) is None:
            return [self._last_load] * horizon
        week = orjson.loads(published)["forecast"]
        leads = [(target.stamp - meter.origin) // self._step for target in targets]
        if leads and min(leads) < 1:
            raise ValueError(f"a stamp in xs is not after the newest reading's interval, {format_stamp(meter.origin)}")
        return [float(week[(lead - 1) % len(week)]) for lead in leads]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_meter": self._meter.snapshot()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state | {"_meter": Meter.restore(state["_meter"])})

    def _next_stamp(self) -> int:
        return self._first if self._newest is None else self._newest + self._step

    def _reading(self, load: float | None, x: Mapping[Any, Any] | None, default_stamp: int) -> Reading:
        given = {key: x[key] for key in ("timestamp", *WEATHER_VARIABLES) if x and not _is_missing(x.get(key))}
        stamp = given.get("timestamp", format_stamp(default_stamp))
        given["timestamp"] = stamp.isoformat() if isinstance(stamp, datetime) else str(stamp)
        try:
            text = orjson.dumps(given | {"meter": _METER, "load": load}, default=float)
        except TypeError as error:
            raise MessageError("wrong_type", "loads and weather must be numbers") from error
        reading = decode(text, clock=zone(self._meter.settings.timezone or "UTC"))
        assert isinstance(reading, Reading)
        return reading


def member(
    forecaster: Forecaster | Callable[[int], Forecaster], *, features: Features | None = None, warm_days: float = 8
) -> MemberFactory:
    """A River forecaster as a member of the blend, for the `members` of `Forecaster`, `forecast` and `backtest`.

    Each meter has a fresh clone of `forecaster`; or give a function that builds one from the intervals in a day. Its
    `x` is the meter's weather, or what `features` makes of it. It is asked for forecasts after `warm_days`.

    >>> from river.time_series import HoltWinters
    >>> from stream_stlf import Forecaster
    >>> smoother = member(lambda per_day: HoltWinters(0.3, 0.01, 0.3, seasonality=7 * per_day))
    >>> forecaster = Forecaster(models="naive,burg", members={"holt-winters": smoother})
    """
    if isinstance(forecaster, type) or not (isinstance(forecaster, Forecaster) or callable(forecaster)):
        raise SettingsError(
            "a member needs a River forecaster, or a function of the intervals in a day that builds one"
        )
    if not 0 <= warm_days <= 90:
        raise SettingsError(f"warm_days must lie between 0 and 90, not {warm_days!r}")
    return functools.partial(_RiverMember, forecaster=forecaster, features=features, warm_days=warm_days)


class _RiverMember(Model):
    """A River forecaster counts steps and cannot skip one, so it learns bridged values like any other."""

    def __init__(
        self,
        per_day: int,
        settings: MeterSettings,
        forecaster: Forecaster | Callable[[int], Forecaster],
        features: Features | None,
        warm_days: float,
    ) -> None:
        super().__init__(per_day, settings)
        self._forecaster = forecaster.clone() if isinstance(forecaster, Forecaster) else forecaster(per_day)
        if not isinstance(self._forecaster, Forecaster):
            raise SettingsError(f"a member's function must return a River forecaster, not {self._forecaster!r}")
        self._features, self._waiting = features, max(warm_days * per_day, 1)

    def learn(self, window: Window) -> None:
        xs = self._xs(window, window.now, 1)
        self._forecaster.learn_one(float(window.load[window.now]), xs and xs[0])  # type: ignore[arg-type]
        self._waiting -= 1

    def forecast(self, window: Window, out: Singles) -> bool:
        if self._waiting > 0:
            return False
        values = self._forecaster.forecast(len(out), self._xs(window, window.now + 1, len(out)))
        with np.errstate(over="ignore"):
            out[:] = np.array(values, np.float64).reshape(len(out))
        return True

    def _xs(self, window: Window, start: int, count: int) -> list[dict[Any, Any]] | None:
        if not (window.weather or self._features):
            return None
        columns = {
            name: (stored[start : start + count] * window.resolution(name)).tolist()
            for name, stored in window.weather.items()
        }
        xs = [{name: values[k] for name, values in columns.items()} for k in range(count)]
        if self._features is None:
            return xs
        step, index = timedelta(days=1) / self.per_day, window.index + start - window.now
        return [self._features(_EPOCH + (index + k) * step, weather) for k, weather in enumerate(xs)]


def _is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float | np.floating) and math.isnan(value))

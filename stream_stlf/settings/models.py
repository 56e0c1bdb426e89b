"""Each model's own settings: the `[burg]`, `[arima]`, … tables of the config file."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from stream_stlf.exceptions import SettingsError
from stream_stlf.settings.group import Group
from stream_stlf.settings.lags import lag_steps

_Order = Annotated[int, Meta(ge=0, le=6)]
_Difference = Annotated[int, Meta(ge=0, le=2)]
Orders = tuple[_Order, _Difference, _Order]
TrainingDays = Annotated[int, Meta(ge=21, le=730)]


class BurgSettings(Group, frozen=True, kw_only=True):
    """An autoregression on `days` days of each time of day, its order chosen up to `max_order`."""

    preset: Literal["paper"] | None = None
    days: Annotated[int, Meta(ge=21, le=730)] = 98
    max_order: Annotated[int, Meta(ge=1, le=60)] = 10
    weekly_difference: bool = True
    correct_first_leads: bool = True

    def resolved(self) -> "BurgSettings":
        if self.preset == "paper":
            return BurgSettings(days=self.days, max_order=21, weekly_difference=False, correct_first_leads=False)
        return self


class ArimaSettings(Group, frozen=True, kw_only=True):
    """(p, d, q) × (P, D, Q) at a day × (P', D', Q') at a week, with a transfer function from temperature."""

    preset: Literal["thesis"] | None = None
    order: Orders = (3, 0, 1)
    daily: Orders = (1, 0, 1)
    weekly: Orders = (0, 1, 1)
    weather: bool = True
    training_days: TrainingDays = 91

    def __post_init__(self) -> None:
        if sum(self.daily) > 6 or sum(self.weekly) > 4:
            raise SettingsError("the daily orders may add up to 6 at most, and the weekly ones to 4")

    def resolved(self) -> "ArimaSettings":
        if self.preset == "thesis":
            return ArimaSettings(
                order=(0, 1, 0), daily=(1, 1, 1), weekly=(1, 0, 1), weather=False, training_days=self.training_days
            )
        return self


class PnarimaSettings(Group, frozen=True, kw_only=True):
    """Lags are counted in intervals, with D for a day and W for a week: `1`, `D`, `W+D`, `2D+1`.

    With lags as `differences`, the network works on the differenced load alone, as in the thesis.
    """

    preset: Literal["thesis"] | None = None
    differences: tuple[str | int, ...] = ("arima",)
    lags: tuple[str | int, ...] = ()
    error_lags: tuple[str | int, ...] = ("D", "W", "W+D")
    neurons: Annotated[int, Meta(ge=1, le=64)] = 5
    weather: bool = True
    damped: bool = True
    epochs: Annotated[int, Meta(ge=1, le=10_000)] = 100
    training_days: TrainingDays = 96

    def __post_init__(self) -> None:
        if len(self.differences) > 3:
            raise SettingsError("there may be three differences at most")
        for lag in (*(() if self.from_arima else self.differences), *self.lags, *self.error_lags):
            lag_steps(lag, per_day=24)

    @property
    def from_arima(self) -> bool:
        """Whether the network starts from ARIMA, with its differences and linear terms."""
        return self.differences == ("arima",)

    def resolved(self) -> "PnarimaSettings":
        if self.preset == "thesis":
            lags = ("D", "W", "W+D")
            return msgspec.structs.replace(
                self, differences=("1", "D"), lags=lags, error_lags=lags, neurons=5, weather=False, damped=False
            )
        usual = ("1", "2") if self.from_arima else ("1", "2", "D", "D+1", "W", "W+1", "W+D")
        return msgspec.structs.replace(self, lags=self.lags or usual)


class RegressionSettings(Group, frozen=True, kw_only=True):
    """`forgetting` is the weight that a day keeps for each day of age; `ridge` applies to standardised load."""

    forgetting: Annotated[float, Meta(ge=0.9, lt=1)] = 0.998
    ridge: Annotated[float, Meta(gt=0, le=1000)] = 1.0


class SharedSettings(Group, frozen=True, kw_only=True):
    """`weights` names a file of `stlf pretrain`, to use in place of the shipped ones."""

    weights: str | None = None

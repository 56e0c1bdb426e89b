"""The settings of the models that are not in the default blend: `[durbin]`, `[window-mlp]`, `[hybrid]` and `[bsm]`."""

from typing import Annotated, Literal

from msgspec import Meta
from msgspec.structs import replace

from stream_stlf.exceptions import SettingsError
from stream_stlf.settings.group import Group
from stream_stlf.settings.models import TrainingDays

_Neurons = Annotated[int, Meta(ge=1, le=64)]
_Epochs = Annotated[int, Meta(ge=1, le=10_000)]
_Starts = Annotated[int, Meta(ge=1, le=100)]


class DurbinSettings(Group, frozen=True, kw_only=True):
    """An ARMA model on `days` days of each time of day, its orders chosen up to `max_ar` and `max_ma`."""

    preset: Literal["paper"] | None = None
    days: Annotated[int, Meta(ge=21, le=730)] = 98
    max_ar: Annotated[int, Meta(ge=0, le=21)] = 2
    max_ma: Annotated[int, Meta(ge=0, le=21)] = 7
    long_order: Annotated[int, Meta(ge=2, le=120)] = 21
    weekly_difference: bool = True
    correct_first_leads: bool = True

    def __post_init__(self) -> None:
        if self.long_order <= self.max_ar:
            raise SettingsError("long-order must be above max-ar")

    def resolved(self) -> "DurbinSettings":
        if self.preset == "paper":
            return DurbinSettings(days=self.days, max_ar=8, weekly_difference=False, correct_first_leads=False)
        return self


class WindowMlpSettings(Group, frozen=True, kw_only=True):
    """The last `window` readings into `neurons` tanh neurons."""

    preset: Literal["paper"] | None = None
    window: Annotated[int, Meta(ge=1, le=192)] = 6
    neurons: _Neurons = 1
    epochs: _Epochs = 100
    training_days: TrainingDays = 56

    def __post_init__(self) -> None:
        # Levenberg-Marquardt's memory grows with the square of the weights, and its time with the cube.
        if self.window * self.neurons > 1000:
            raise SettingsError("window times neurons may be 1000 at most")

    def resolved(self) -> "WindowMlpSettings":
        return WindowMlpSettings(window=6, neurons=1, training_days=28) if self.preset == "paper" else self


class HybridSettings(Group, frozen=True, kw_only=True):
    """`weekly` lets the SARIMA have a weekly season beside its daily one, and `weather` a transfer function."""

    preset: Literal["paper"] | None = None
    weekly: bool = True
    weather: bool = True
    neurons: _Neurons = 27
    epochs: _Epochs = 100
    training_days: TrainingDays = 84

    def resolved(self) -> "HybridSettings":
        if self.preset == "paper":
            return HybridSettings(weekly=False, weather=False, training_days=self.training_days)
        return self


class BsmSettings(Group, frozen=True, kw_only=True):
    """For `bsm`, `bsm-linear` and `bsm-mlp`. The day is cut into `bands`, each with one model of the residual."""

    preset: Literal["paper"] | None = None
    trend: Literal["integrated", "local-linear"] = "local-linear"
    correct_first_leads: bool = True
    training_days: TrainingDays = 364

    weather_hours: Annotated[int, Meta(ge=1, le=168)] = 72
    degrees: bool = True
    bands: Annotated[int, Meta(ge=1, le=24)] = 6
    selection: Literal["best", "t-ratio", "t-ratio-pca", "pca", "pca-t-ratio"] = "best"
    components: Annotated[int, Meta(ge=1, le=50)] = 10
    choose_components: bool = True

    layers: Annotated[tuple[Annotated[int, Meta(ge=1, le=16)], ...], Meta(min_length=1, max_length=3)] = (4, 4)
    starts: _Starts = 2
    epochs: _Epochs = 100

    def resolved(self) -> "BsmSettings":
        if self.preset == "paper":
            paper = BsmSettings(trend="integrated", correct_first_leads=False, degrees=False, bands=24, starts=10)
            return replace(paper, selection="pca", choose_components=False, training_days=self.training_days)
        return self

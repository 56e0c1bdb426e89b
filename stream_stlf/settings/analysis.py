"""What the commands on files are asked for, beyond the forecasts."""

import math
from datetime import date, datetime
from typing import Annotated, Any

from stream_stlf.exceptions import SettingsError
from stream_stlf.settings.group import Group, about
from stream_stlf.settings.values import seconds, zone


def stamp_of(setting: str, given: Any, timezone: str) -> float:
    """`given` is text in ISO 8601, or a date or a time as TOML and Python have them."""
    text = given.isoformat() if isinstance(given, date) else str(given)
    try:
        moment = datetime.fromisoformat(text.strip().upper())
        return moment.replace(tzinfo=moment.tzinfo or zone(timezone)).timestamp()
    except (ValueError, OverflowError):
        raise SettingsError(f"{setting} must be a date or a time, like 2025-01-31, not {text!r}") from None


class ForecastSettings(Group, frozen=True, kw_only=True):
    """The options of `stlf forecast`."""

    explain: Annotated[bool, about("Add columns part_* that add up to the forecast, and the weather assumed.")] = False


class ChoiceSettings(Group, frozen=True, kw_only=True):
    """Which meters a command is about."""

    match: Annotated[str, about("Only the meters whose ids match.", "PATTERN")] = "*"


class PastSettings(ChoiceSettings, frozen=True, kw_only=True):
    """What `stlf forecast` and `stlf backtest` are to know."""

    from_topic: Annotated[bool, about("Read the topic, after any files. Each message is known from its arrival.")] = (
        False
    )
    as_of: Annotated[Any, about("Use only what was known by this time, on each meter's clock.", "TIME")] = None

    def __post_init__(self) -> None:
        self.last_known("UTC")

    def last_known(self, timezone: str) -> float:
        return math.inf if self.as_of is None else stamp_of("as-of", self.as_of, timezone)


class BacktestSettings(Group, frozen=True, kw_only=True):
    """The options of `stlf backtest`."""

    score_from: Annotated[
        Any, about("Score only from this day or time, on each meter's clock. Earlier readings are learned.", "DATE")
    ] = None
    delay: Annotated[str | None, about("Each reading is known only so long after its interval ends.", "DURATION")] = (
        None
    )

    def __post_init__(self) -> None:
        self.first_scored("UTC")
        seconds(self.delay or "1s")

    def first_scored(self, timezone: str) -> float:
        """The stamp from which a meter in that zone is scored.

        >>> BacktestSettings(score_from="1970-01-02").first_scored("+01:00")
        82800.0
        """
        return -math.inf if self.score_from is None else stamp_of("score-from", self.score_from, timezone)


class OfflineSettings(Group, frozen=True, kw_only=True):
    """The flags of the commands that run the engine on files."""

    jobs: Annotated[int, about("Processes to spread the meters over. [default: one for each core]", ge=0)] = 0


class ConvertSettings(Group, frozen=True, kw_only=True):
    """The one model setting that bears on how a file is read."""

    timezone: Annotated[str | None, about("The meters' zone, which --clock defaults to.", "ZONE")] = None

    def __post_init__(self) -> None:
        zone(self.timezone or "UTC")


class PretrainSettings(Group, frozen=True, kw_only=True):
    """The options of `stlf pretrain`."""

    lives: Annotated[int, about("Stretches of 110 days to train on. Each takes 0.4 MB.", ge=1)] = 8000
    epochs: Annotated[int, about("Passes over them.", ge=1)] = 10
    held_back: Annotated[float, about("The share of meters that are only reported on.", ge=0, lt=1)] = 0.15
    seed: Annotated[int, about("The same seed gives the same weights.", ge=0)] = 0


class FoundationSettings(Group, frozen=True, kw_only=True):
    """The options of `stlf foundation`."""

    model: Annotated[str, about("A Chronos-2 model on Hugging Face, or a folder that holds one.", "NAME|FOLDER")] = (
        "amazon/chronos-2"
    )
    match: Annotated[str, about("The meters to forecast. Each forecast takes about a second.", "PATTERN")] = "*"
    every: Annotated[str, about("The time between a meter's forecasts.", "DURATION")] = "6h"
    since: Annotated[Any, about("For files: the day or time of the first forecast.", "DATE")] = None
    at_once: Annotated[int, about("The forecasts in one batch.", ge=1, le=1024)] = 8

    def __post_init__(self) -> None:
        if seconds(self.every) < 1:
            raise SettingsError("every must be at least 1s")
        BacktestSettings(score_from=self.since)

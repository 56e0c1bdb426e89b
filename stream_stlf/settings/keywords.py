"""The keyword arguments of the Python interface, for editors and type checkers. Each is the flag of the same name."""

from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any, Literal, TypedDict

Table = str | Path | Any
"""A file, or a pandas frame."""


class MeterKeywords(TypedDict, total=False):
    """How meters are forecast. A list may be written `"a,b"`, and a table of the config file is a dict."""

    meter_list: Table
    events: Table
    timezone: str | None
    holidays: str | None
    site: str | None
    location: Sequence[float] | str
    values: Literal["power", "energy", "register"]
    inputs: Sequence[str]
    interval: Literal["15m", "30m", "60m", "1h"] | None
    models: Sequence[str]
    blend: Sequence[str]
    point: Literal["median", "mean"]
    weather: Literal["none", "past", "perfect"]
    quantiles: Sequence[float] | str
    leads: Sequence[str]
    retrain: str
    floor: float | None
    limit: float | None
    lower_limit: float | None
    schedule: str | None
    gate: Literal["event", "arrival"]
    unit: str | None
    silent_after: str
    cleaning: Mapping[str, float]
    burg: Mapping[str, Any]
    arima: Mapping[str, Any]
    pnarima: Mapping[str, Any]
    regression: Mapping[str, float]
    shared: Mapping[str, str | Path]
    durbin: Mapping[str, Any]
    window_mlp: Mapping[str, Any]
    hybrid: Mapping[str, Any]
    bsm: Mapping[str, Any]


class FileKeywords(TypedDict, total=False):
    """How files are read."""

    clock: str | None
    stamps: Literal["start", "end"] | None
    date_order: Literal["dmy", "mdy", "ymd"] | None
    period_length: str | None
    time_column: str | None
    load_column: str | None
    meter_column: str | None
    temperature_column: str | None
    wide: bool
    where: str | Sequence[str] | None
    meter_id: str | None
    cumulative: bool | None
    net: bool
    temperature_unit: Literal["C", "F", "K"] | None
    weather_forecasts: Table
    outside: Table
    encoding: str | None
    separator: str | None
    decimal: Literal["point", "comma"] | None
    header_line: int | None
    sheet: str | None
    repeats: Literal["first", "last", "mean", "sum"] | None
    damaged: Literal["skip", "refuse"] | None


class FetchKeywords(TypedDict, total=False):
    """The weather that is fetched for meters with coordinates."""

    fetch_weather: Literal["missing", "all", "none"]
    past_forecasts: bool
    weather_cache: str | Path | None
    weather_url: str | None
    weather_key_file: str | Path | None
    weather_timeout: str


class Keywords(MeterKeywords, FileKeywords, FetchKeywords, total=False):
    """All three kinds, and what is known. Kafka's other settings are taken too, or can come from `config`."""

    match: str
    as_of: str | date
    from_topic: bool
    kafka: str
    topic: str

"""The engine for notebooks and scripts. Keyword arguments are the settings of the flags with the same names."""

import functools
import itertools
import math
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import date, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeAlias, Unpack

import numpy as np
import orjson

from stream_stlf.analysis.backtest import Backtest, backtest_history, check_scored
from stream_stlf.analysis.forecast import Forecast, forecast_history
from stream_stlf.analysis.running import each_meter
from stream_stlf.analysis.saved import Saved, read_saved, write_saved
from stream_stlf.core.codec import Reason, decode, parse_stamp
from stream_stlf.core.history import History, timeline
from stream_stlf.core.messages import EFFECT_KINDS, WEATHER_VARIABLES, Arrival, Reading, SiteWeather
from stream_stlf.core.processes import Uninterrupted
from stream_stlf.engine.checks import check_settings
from stream_stlf.engine.forecasting.members import MemberFactory
from stream_stlf.engine.meter import Meter, Outcome
from stream_stlf.engine.offline import MESSAGES_AT_ONCE, Fleet
from stream_stlf.engine.weather.site import Site
from stream_stlf.exceptions import FileError, MessageError, SettingsError, SnapshotError
from stream_stlf.files import read_histories
from stream_stlf.files.cells.table import Table
from stream_stlf.files.containers.frames import read_frame
from stream_stlf.files.fleet import FLEET_GROUPS, read_fleet
from stream_stlf.files.frames import frames_as_files, with_frames_packed
from stream_stlf.files.writing import refuse_inputs, written
from stream_stlf.models.base import Model
from stream_stlf.models.registry import MODELS
from stream_stlf.models.window import Window
from stream_stlf.settings.analysis import BacktestSettings, ForecastSettings, PastSettings
from stream_stlf.settings.files import FileSettings
from stream_stlf.settings.group import Group, refuse_unknown
from stream_stlf.settings.keywords import FileKeywords, Keywords, MeterKeywords
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.settings.resolution import files_named, resolve
from stream_stlf.settings.servers import KafkaSettings
from stream_stlf.settings.service import DecodingSettings
from stream_stlf.settings.values import HOUR, zone
from stream_stlf.settings.weather import FetchSettings
from stream_stlf.sources.past import known
from stream_stlf.sources.totals.totals import Totals, with_portfolios
from stream_stlf.sources.weather.completion import with_weather

if TYPE_CHECKING:
    from pandas import DataFrame, Series

__all__ = ["Backtest", "Forecast", "Forecaster", "Model", "Outcome", "Window", "backtest", "forecast"]

Paths: TypeAlias = "str | Path | DataFrame | Series | Sequence[str | Path | DataFrame | Series]"
"""Files, or pandas frames, which are read as a file with their columns would be."""
_MAX_EXTRA_MEMBERS = 32


class Forecaster:
    """Meters that learn one reading at a time, as in a worker. Training runs in line.

    `members` adds models of your own to the blend, by name.

    >>> forecaster = Forecaster(models="naive")
    >>> for hour in range(24):
    ...     outcome = forecaster.learn("feeder-7", f"2026-01-05T{hour:02}:00:00Z", 400.0 + hour)
    >>> week = forecaster.forecast("feeder-7")
    >>> week.status, len(week.values), week.values[:2].tolist()
    ('warming', 168, [400.0, 401.0])
    """

    def __init__(
        self,
        *,
        members: Mapping[str, MemberFactory] | None = None,
        config: str | Path | None = None,
        **settings: Unpack[MeterKeywords],
    ) -> None:
        _refuse_unknown(settings, *FLEET_GROUPS)
        self._keywords = with_frames_packed(settings) | ({"config": config} if config else {})
        resolved = resolve(settings, config)
        with frames_as_files(resolved.values) as values:
            self._fleet = Fleet(read_fleet(values, resolved.overrides), _checked(members))
        self._settings, self._totals = self._fleet.settings.defaults, Totals(self._fleet.settings)
        if self._settings.weather == "perfect":
            raise SettingsError("weather 'perfect' needs a whole file: use forecast() or backtest()")
        check_settings(self._fleet.settings)
        self._meters, self._now = self._fleet.meters, 0
        self._files_read = _absolute(files_named(resolved))

    @property
    def meters(self) -> list[str]:
        """The ids of the meters that it has met."""
        return list(self._meters)

    def learn(self, meter: str, timestamp: datetime | str, load: float, **weather: float | None) -> Outcome:
        """Take one reading, with any of `temperature`, `humidity`, `wind_speed`, `wind_direction` and `irradiance`.

        A stamp without a zone is read in the `timezone` setting. Raises `MessageError` for what a worker would refuse.
        """
        return self._receive({"meter": meter, "load": load, **self._point(timestamp, weather)})

    def expect_weather(self, meter: str, points: Mapping[datetime | str, Mapping[str, float | None]]) -> None:
        """Take a weather forecast: the variables for each stamp."""
        self._receive({"meter": meter, "weather": self._points(points)})

    def site_weather(
        self, site: str, issued: datetime | str, points: Mapping[datetime | str, Mapping[str, float | None]]
    ) -> None:
        """Take the weather of all a site's meters. Points up to `issued` are observations, and the rest a forecast."""
        self._receive({"site": site, "issued": _spelled(issued), "weather": self._points(points)})

    def expect_load(
        self, meter: str, source: str, issued: datetime | str, loads: Mapping[datetime | str, float]
    ) -> Outcome:
        """Take somebody else's forecast: a load for each stamp. It counts from `issued` on."""
        points = [{"timestamp": _spelled(stamp), "load": load} for stamp, load in loads.items()]
        return self._receive({"meter": meter, "source": source, "issued": _spelled(issued), "forecast": points})

    def effect(
        self, meter: str, name: str, start: datetime | str, end: datetime | str | None = None, **change: float
    ) -> Outcome:
        """Declare a known effect: one of `set`, `add` and `scale`. With none, withdraw that of this name and start."""
        refuse_unknown(change, EFFECT_KINDS, "change")
        known = {kind: value for kind, value in change.items() if not _is_missing(value)}
        # JSON would spell these as null, which withdraws the effect.
        if (change and not known) or any(value in (math.inf, -math.inf) for value in known.values()):
            raise MessageError(Reason.BAD_NUMBER, f"an effect needs a finite number, not {change}")
        span = {"start": _spelled(start), "end": None if _is_missing(end) else end and _spelled(end)}
        return self._receive({"meter": meter, "effect": {"name": name, **span, **known}})

    def at(self, time: datetime | str) -> Self:
        """Say what time it is: the messages that follow arrive then. That closes the gates of `gate="arrival"`."""
        self._now = parse_stamp(_spelled(time), zone(self._fleet.settings.timezone or "UTC"))
        with Uninterrupted():
            self._flush_totals()
            self._fleet.gates.close(self._now, is_real=True)
        return self

    def learn_file(self, paths: Paths, **reading: Unpack[FileKeywords]) -> None:
        """Take all the readings and weather in some files or frames. Nothing is fetched."""
        fleet, sources = self._fleet.settings, _listed(paths)
        with frames_as_files(reading) as values:
            histories = read_histories(sources, FileSettings.parse(values), fleet=fleet, all_sites=True)
        self._files_read |= _absolute([*sources, *files_named(resolve(reading))])
        self._feed(timeline(histories, 0.0 if self._settings.gate == "arrival" else None))

    def forecast(self, meter: str, *, explain: bool = False) -> Forecast | None:
        """The meter's coming week, with its `parts` if `explain`. None until it has had two readings."""
        with Uninterrupted():
            self._flush_totals()
            self._fleet.gates.close(self._now + 0.5, is_real=True)
            if (found := self._meters.get(meter)) is None:
                return None
            found.take_up(self._fleet.router.site_of(meter))
            return Forecast.of(found, explain)

    def errors(self, meter: str) -> dict[str, dict[str, dict[str, float | None]]]:
        """Rolling errors by model, lead and measure."""
        published = self._meters[meter].errors_json() if meter in self._meters else None
        return dict(orjson.loads(published)["errors"]) if published else {}

    def save(self, path: str | Path) -> None:
        """Write all that it knows to a file, which later releases can `load` too."""
        refuse_inputs([path], self._files_read)
        meters = [meter.snapshot() for meter in self._meters.values()]
        sites = {name: site.snapshot() for name, site in self._fleet.router.sites.items()}
        write_saved(Saved(self._keywords, list(self._fleet.extra), meters, sites, self._totals.state()), Path(path))

    @classmethod
    def load(
        cls, path: str | Path, *, members: Mapping[str, MemberFactory] | None = None, **settings: Unpack[MeterKeywords]
    ) -> Self:
        """A saved forecaster, which goes on exactly as it would have. `settings` replace those that it was made with.

        Give the same `members` again. The files that `meter_list` and `events` name are read again.
        """
        saved, members = read_saved(Path(path)), members or {}
        if set(saved.members) != set(members):
            raise SettingsError(f"{path} was saved with the members {saved.members}; give those, not {list(members)}")
        keywords: Any = saved.settings | settings
        forecaster = cls(members={name: members[name] for name in saved.members}, **keywords)
        try:
            forecaster._totals.restore(saved.totals)
            forecaster._fleet.router.sites = {name: Site.restore(blob) for name, blob in saved.sites.items()}
        except SnapshotError as error:
            raise FileError(f"{path}: {error}") from None
        for number, blob in enumerate(saved.meters, 1):
            try:
                meter = Meter.restore(blob, extra=forecaster._fleet.extra, present=forecaster._fleet.settings.of)
            except SnapshotError as error:
                warnings.warn(
                    f"{path}: meter number {number} is left out, and will start afresh: {error}", stacklevel=2
                )
                continue
            meter.reconfigure(forecaster._fleet.settings.of(meter.id))
            forecaster._meters[meter.id] = meter
            forecaster._fleet.gates.watch(meter, max(meter.origin or 0, meter.last_gate or 0) + 1)
        return forecaster

    def _receive(self, body: dict[str, Any]) -> Outcome:
        fleet = self._fleet.settings
        timezone = fleet.listed.of(str(body.get("meter"))).get("timezone", fleet.timezone)
        clock = zone(timezone) if timezone else None
        try:
            text = orjson.dumps(body, default=_number)
        except TypeError as error:
            raise MessageError("wrong_type", "loads and weather must be numbers, and a meter id text") from error
        message = decode(text, clock=clock, inputs=self._settings.inputs)
        time = self._now or (message.stamp + HOUR if isinstance(message, Reading) else 0)
        if isinstance(message, SiteWeather) or fleet.by_pattern(message.meter).models:
            return self._feed([Arrival(time, message, bool(self._now))])
        self._feed([Arrival(time, message, bool(self._now))])
        return Outcome.COUNTED

    def _feed(self, stream: Iterable[Arrival]) -> Outcome:
        """Feed meters and portfolios. Returns the last outcome."""

        def forecast_ones(arrivals: list[Arrival]) -> Iterator[Arrival]:
            for arrival in arrivals:
                yield from (arrival._replace(message=each) for each in self._totals.take(arrival.message))
                if (
                    isinstance(message := arrival.message, SiteWeather)
                    or self._fleet.settings.by_pattern(message.meter).models
                ):
                    yield arrival

        last, stream = Outcome.WEATHER, iter(stream)
        while some := list(itertools.islice(stream, MESSAGES_AT_ONCE)):
            with Uninterrupted():
                for outcomes in self._fleet.feed(forecast_ones(some)):
                    last = outcomes[-1]
        return last

    def _flush_totals(self) -> None:
        self._feed([Arrival(self._now, each, bool(self._now)) for each in self._totals.flush()])

    def _points(self, points: Any) -> list[dict[str, Any]]:
        """From a mapping, or from the rows of a frame."""
        rows = points.iterrows() if hasattr(points, "iterrows") else points.items()
        return [self._point(stamp, dict(weather.items())) for stamp, weather in rows]

    def _point(self, timestamp: datetime | str, weather: Mapping[str, float | None]) -> dict[str, Any]:
        refuse_unknown(weather, (*WEATHER_VARIABLES, *self._settings.inputs), "weather variable or input")
        known = {name: value for name, value in weather.items() if not _is_missing(value)}
        return {"timestamp": _spelled(timestamp), **known}


def forecast(
    paths: Paths = (),
    *,
    members: Mapping[str, MemberFactory] | None = None,
    explain: bool = False,
    config: str | Path | None = None,
    **settings: Unpack[Keywords],
) -> dict[str, Forecast]:
    """Each meter's week after the files or frames, as from `stlf forecast`."""
    asked = ForecastSettings.parse({"explain": explain})
    task = functools.partial(forecast_history, extra=_checked(members), explain=asked.explain)
    return {each.meter: each for each in each_meter(task, *_read(paths, dict(settings), config, ahead=True)) if each}


def backtest(
    paths: Paths = (),
    *,
    members: Mapping[str, MemberFactory] | None = None,
    score_from: str | date | None = None,
    delay: str | None = None,
    config: str | Path | None = None,
    report: str | Path | None = None,
    **settings: Unpack[Keywords],
) -> Backtest:
    """The forecasts that would have been issued over the files or frames, and their errors, as from `stlf backtest`."""
    given = {name: value for name, value in {"score_from": score_from, "delay": delay}.items() if value is not None}
    scoring = BacktestSettings.among(resolve(given, config).values)
    task = functools.partial(backtest_history, extra=_checked(members), scoring=scoring, explain=report is not None)
    histories, fleet = _read(paths, dict(settings), config, ahead=False, output=report)
    check_scored(histories, fleet, scoring)
    result = Backtest([each for each in each_meter(task, histories, fleet) if each])
    if report is not None:
        from stream_stlf.analysis.report.document import report_html

        with written(Path(report)) as out:
            out.write(report_html(result, Path(report).stem).encode())
    return result


def _absolute(sources: Iterable[object]) -> set[Path]:
    return {Path(each).absolute() for each in sources if isinstance(each, str | Path)}


def _number(value: Any) -> Any:
    """A truth value of numpy stays one, and so is refused as Python's is."""
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else float(value)


def _is_missing(value: Any) -> bool:
    is_nan = isinstance(value, float | np.floating) and math.isnan(value)
    return is_nan or type(value).__name__ in ("NAType", "NaTType")


def _spelled(time: datetime | str) -> str:
    return time.isoformat() if isinstance(time, datetime) else str(time)


def _read(
    paths: Paths, settings: dict[str, Any], config: str | Path | None, ahead: bool, output: str | Path | None = None
) -> tuple[Sequence[History], FleetSettings]:
    _refuse_unknown(settings, *FLEET_GROUPS, FileSettings, FetchSettings, PastSettings, KafkaSettings, DecodingSettings)
    resolved, sources = resolve(settings, config), _listed(paths)
    refuse_inputs([output], [*sources, *files_named(resolved)])
    with frames_as_files(resolved.values) as settings:
        fleet = read_fleet(settings, resolved.overrides)
        is_only_topic = not sources and PastSettings.among(settings).from_topic
        histories = [] if is_only_topic else read_histories(sources, FileSettings.among(settings), fleet=fleet)
    say = functools.partial(print, file=sys.stderr)
    histories = with_weather(with_portfolios(histories, fleet), fleet, FetchSettings.among(settings), say, ahead=ahead)
    return known(histories, fleet, settings, say), fleet


def _refuse_unknown(settings: Mapping[str, Any], *groups: type[Group]) -> None:
    refuse_unknown(settings, [name for group in groups for name in group.__struct_fields__], "setting")


def _checked(members: Mapping[str, MemberFactory] | None) -> dict[str, MemberFactory]:
    members = dict(members or {})
    if len(members) > _MAX_EXTRA_MEMBERS:
        raise SettingsError(f"a blend takes at most {_MAX_EXTRA_MEMBERS} members of your own")
    for name in members:
        if name in MODELS or name == "blend" or not name.replace("-", "_").isidentifier():
            raise SettingsError(f"{name!r} cannot name a member: use letters, digits and dashes, and no built-in name")
    return members


def _listed(paths: Paths) -> list[str | Path | Table]:
    def is_frame(source: object) -> bool:
        return hasattr(source, "iloc")

    sources: list[Any] = [paths] if isinstance(paths, str | Path) or is_frame(paths) else list(paths)
    return [read_frame(source) if is_frame(source) else source for source in sources]

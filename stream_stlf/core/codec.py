"""Messages as they travel on Kafka: JSON in, `Message` out, and the reasons for refusing one."""

import functools
import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime, tzinfo
from enum import StrEnum
from itertools import accumulate
from typing import Any, NamedTuple

import msgspec

from stream_stlf.core.messages import (
    EFFECT_KINDS,
    MAX_LOAD,
    MAX_OUTSIDE_POINTS,
    MAX_STAMP,
    MAX_WEATHER_POINTS,
    MIN_STAMP,
    WEATHER_VARIABLES,
    Effect,
    EffectKind,
    Message,
    OutsideForecast,
    Reading,
    SiteWeather,
    Weather,
    WeatherForecast,
    format_stamp,
    rows_of,
    weather_forecast,
)
from stream_stlf.exceptions import MessageError

MAX_MESSAGE_BYTES = 512 * 1024
MAX_METER_BYTES = 256
MAX_DEPTH = 32
MAX_SOURCE_BYTES = 64
_MAX_SCALE = 1e6
_OUR_NAMES = frozenset(
    "blend schedule naive burg arima pnarima regression shared durbin window-mlp hybrid bsm bsm-linear bsm-mlp".split()  # noqa: SIM905
)


class Reason(StrEnum):
    """The `reason` header of a dead letter. The last six are found by the worker, not by `decode`."""

    TOO_LARGE = "too_large"
    BAD_UTF8 = "bad_utf8"
    BAD_JSON = "bad_json"
    TOO_DEEP = "too_deep"
    WRONG_TYPE = "wrong_type"
    MISSING_FIELD = "missing_field"
    AMBIGUOUS = "ambiguous"
    BAD_NUMBER = "bad_number"
    BAD_METER = "bad_meter"
    KEY_MISMATCH = "key_mismatch"
    BAD_STAMP = "bad_stamp"
    NO_ZONE = "no_zone"
    TOO_MANY_POINTS = "too_many_points"
    BAD_NAME = "bad_name"
    TOO_MANY_EFFECTS = "too_many_effects"
    TOO_MANY_SOURCES = "too_many_sources"
    FUTURE_STAMP = "future_stamp"
    TOO_MANY_METERS = "too_many_meters"
    UNREADABLE_STATE = "unreadable_state"
    ENGINE_ERROR = "engine_error"


_STRING = re.compile(rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', re.DOTALL)


class _Schema(NamedTuple):
    """How messages are parsed that may carry these `variables`."""

    variables: tuple[str, ...]
    decode: Callable[[bytes], Any]
    values_of: Callable[[Any], tuple[float | None, ...]]


class _Effect(msgspec.Struct, forbid_unknown_fields=True):
    """A misspelt `scale` must not withdraw the effect."""

    name: str
    start: str
    end: str | None = None
    set: float | None = None
    add: float | None = None
    scale: float | None = None


class _Load(msgspec.Struct, gc=False):
    timestamp: str
    load: float


class _Other(msgspec.Struct):
    effect: _Effect | None = None
    source: Any = None
    forecast: list[_Load] | None = None


_OTHER = msgspec.json.Decoder(_Other)


@functools.cache
def _schema(inputs: tuple[str, ...]) -> _Schema:
    spelled = {name: name for name in WEATHER_VARIABLES} | {f"input_{k}": name for k, name in enumerate(inputs)}
    variables = [(field, float | None, None) for field in spelled]
    point: Any = msgspec.defstruct("Point", [("timestamp", str), *variables], rename=spelled, gc=False)
    # Released readings may carry a `site`, an `issued` or a `share` of any type, which is ignored.
    fields = [("meter", str | None), ("timestamp", str | None), ("load", float | None), ("weather", list[point] | None)]
    optional = [(name, kind, None) for name, kind in (*fields, ("site", Any), ("issued", Any), ("share", Any))]
    spelled_share = {"share": " share"} if "share" in inputs else {}
    body = msgspec.defstruct("Body", [*optional, *variables], rename=spelled | spelled_share, gc=False)
    return _Schema(tuple(spelled.values()), msgspec.json.Decoder(body).decode, operator.attrgetter(*spelled))


def decode(
    value: bytes, key: bytes | None = None, clock: tzinfo | None = None, inputs: tuple[str, ...] = ()
) -> Message | SiteWeather:
    """Read one message, or raise `MessageError`. `clock` is the zone of stamps that have none.

    >>> decode(b'{"meter": "a", "timestamp": "1970-01-01T02:00:00+01:00", "load": 4}')
    Reading(meter='a', stamp=3600, load=4.0, weather={}, share=None)
    """
    schema = _schema(inputs)
    body = parse_json(value, schema.decode)
    if body.meter is None:
        return _site_weather(body, clock, schema)
    meter = meter_key(body.meter)
    if key and key != meter:
        raise MessageError(Reason.KEY_MISMATCH, f"the key {key[:80]!r} is not the meter {body.meter!r}")
    if body.weather is not None and body.load is None:
        return _weather_forecast(body.meter, body.weather, clock, schema)
    if body.weather:
        raise MessageError(Reason.AMBIGUOUS, "send a load and a weather forecast as two messages")
    if body.load is None and (other := _other_message(body, parse_json(value, _OTHER.decode), clock)):
        return other
    if body.load is None or body.timestamp is None:
        raise MessageError(Reason.MISSING_FIELD, f"a reading needs a {'load' if body.load is None else 'timestamp'}")
    share = float(body.share) if type(body.share) in (float, int) and 0 <= body.share <= 1 else None
    return Reading(body.meter, parse_stamp(body.timestamp, clock), bounded(body.load), _weather(body, schema), share)


def encode(message: Message | SiteWeather) -> bytes:
    """A message as JSON.

    >>> encode(Reading("a", 3600, 4.5))
    b'{"meter":"a","timestamp":"1970-01-01T01:00:00Z","load":4.5}'
    """
    if isinstance(message, Reading):
        body = {"meter": message.meter, "timestamp": format_stamp(message.stamp), "load": message.load}
        return msgspec.json.encode(
            {**body, **message.weather} | ({} if message.share is None else {"share": message.share})
        )
    if isinstance(message, Effect):
        span = {
            "start": format_stamp(message.start),
            "end": format_stamp(message.end) if message.end < MAX_STAMP else None,
        }
        change = {message.kind: message.value} if message.kind else {}
        return msgspec.json.encode({"meter": message.meter, "effect": {"name": message.name, **span, **change}})
    if isinstance(message, OutsideForecast):
        loads = [
            {"timestamp": format_stamp(at), "load": load}
            for at, load in zip(message.stamps, message.loads, strict=True)
        ]
        return msgspec.json.encode(
            {
                "meter": message.meter,
                "source": message.source,
                "issued": format_stamp(message.issued),
                "forecast": loads,
            }
        )
    weather = [
        {"timestamp": format_stamp(stamp), **point}
        for stamp, point in zip(message.stamps, rows_of(message.weather, len(message.stamps)), strict=True)
    ]
    if isinstance(message, SiteWeather):
        return msgspec.json.encode({"site": message.site, "issued": format_stamp(message.issued), "weather": weather})
    return msgspec.json.encode({"meter": message.meter, "weather": weather})


def meter_key(meter: str) -> bytes:
    """A meter's id as the key of a Kafka record, if it is within the limit."""
    key = meter.encode()
    if not 0 < len(key) <= MAX_METER_BYTES:
        raise MessageError(Reason.BAD_METER, f"a meter id takes 1 to {MAX_METER_BYTES} bytes, not {len(key)}")
    return key


def check_size(value: bytes) -> None:
    """Refuse a message that is over the limit."""
    if len(value) > MAX_MESSAGE_BYTES:
        raise MessageError(Reason.TOO_LARGE, f"{len(value)} bytes; the limit is {MAX_MESSAGE_BYTES}")


def parse_json(value: bytes, parser: Callable[[bytes], Any] = msgspec.json.decode) -> Any:
    """What the parser makes of JSON that is within the limits."""
    check_size(value)
    # The parser skips unknown fields without looking at their encoding or their depth.
    if not value.isascii():
        try:
            value = value.decode("utf-8-sig").encode()
        except UnicodeDecodeError as error:
            raise MessageError(Reason.BAD_UTF8, f"{error.reason} at byte {error.start}") from None
    if value.count(b"{") + value.count(b"[") > MAX_DEPTH and _depth(value) > MAX_DEPTH:
        raise MessageError(Reason.TOO_DEEP, f"nested more than {MAX_DEPTH} deep")
    try:
        return parser(value)
    except msgspec.ValidationError as error:
        detail = str(error)
        reason = Reason.MISSING_FIELD if "missing required" in detail else Reason.WRONG_TYPE
        raise MessageError(Reason.BAD_NUMBER if "out of range" in detail else reason, detail) from None
    except (msgspec.DecodeError, UnicodeError) as error:
        if re.search(rb":\s*-?(NaN|Infinity)\b", value):
            raise MessageError(Reason.BAD_NUMBER, "NaN and Infinity are not JSON; leave the field out") from None
        raise MessageError(Reason.BAD_JSON, str(error)) from None


def _depth(value: bytes) -> int:
    brackets = re.sub(rb"[^][{}]+", b"", _STRING.sub(b"", value))
    return max(accumulate(1 if bracket in b"[{" else -1 for bracket in brackets), default=0)


def _other_message(body: Any, other: _Other, clock: tzinfo | None) -> Effect | OutsideForecast | None:
    if other.effect and other.forecast is not None:
        raise MessageError(Reason.AMBIGUOUS, "send an effect and a forecast as two messages")
    if effect := other.effect:
        start, end = (
            parse_stamp(effect.start, clock),
            MAX_STAMP if effect.end is None else parse_stamp(effect.end, clock),
        )
        return checked_effect(
            body.meter, effect.name, start, end, {kind: getattr(effect, kind) for kind in EFFECT_KINDS}
        )
    if other.forecast is None:
        return None
    if other.source is None or body.issued is None:
        raise MessageError(Reason.MISSING_FIELD, "an outside forecast needs its `source`, and when it was `issued`")
    if not isinstance(other.source, str) or not isinstance(body.issued, str):
        raise MessageError(Reason.WRONG_TYPE, "`source` and `issued` must be text")
    points = [(parse_stamp(point.timestamp, clock), point.load) for point in other.forecast]
    return checked_outside(body.meter, other.source, parse_stamp(body.issued, clock), points)


def checked_effect(meter: str, name: str, start: int, end: int, values: Mapping[EffectKind, float | None]) -> Effect:
    """The effect that has at most one of these `values`. Raises `MessageError`."""
    if not 0 < len(name.encode()) <= MAX_METER_BYTES:
        raise MessageError(Reason.BAD_NAME, f"an effect's name takes 1 to {MAX_METER_BYTES} bytes")
    if end <= start:
        raise MessageError(Reason.BAD_STAMP, "the end is not after the start")
    given = [(kind, bounded(value)) for kind, value in values.items() if value is not None]
    if len(given) > 1:
        raise MessageError(Reason.AMBIGUOUS, "an effect has at most one of set, add and scale")
    if (scale := values.get("scale")) and not 1 / _MAX_SCALE <= scale <= _MAX_SCALE:
        raise MessageError(Reason.BAD_NUMBER, f"a scale is 0, or from {1 / _MAX_SCALE:g} to {_MAX_SCALE:g}")
    return Effect(meter, name, start, end, *given[0]) if given else Effect(meter, name, start, end)


def checked_outside(meter: str, source: str, issued: int, points: Sequence[tuple[int, float]]) -> OutsideForecast:
    """The outside forecast of these stamps and loads. Raises `MessageError`."""
    check_source(source)
    if not points:
        raise MessageError(Reason.MISSING_FIELD, "an outside forecast needs at least one point")
    if len(points) > MAX_OUTSIDE_POINTS:
        raise MessageError(Reason.TOO_MANY_POINTS, f"{len(points)} points; the limit is {MAX_OUTSIDE_POINTS}")
    if len(loads := dict(sorted(points))) < len(points):
        raise MessageError(Reason.AMBIGUOUS, "an outside forecast has two loads for one time")
    return OutsideForecast(meter, source, issued, tuple(loads), tuple(map(bounded, loads.values())))


def check_source(name: str) -> None:
    """A source is scored beside the models, so it cannot have the name of one."""
    if name in _OUR_NAMES or not 0 < len(name.encode()) <= MAX_SOURCE_BYTES or not name.isprintable():
        raise MessageError(
            Reason.BAD_NAME,
            f"{name[:80]!r} cannot name a source: use 1 to {MAX_SOURCE_BYTES} bytes of text, and no model's name",
        )
    if re.search(r'[;|][ "]*[-=+@]', name):  # Quotes keep only a line's first cell whole, where cells end at these.
        raise MessageError(Reason.BAD_NAME, f"{name!r} cannot name a source: a spreadsheet could find a formula in it")


def _site_weather(body: Any, clock: tzinfo | None, schema: _Schema) -> SiteWeather:
    if body.site is None or body.load is not None:
        raise MessageError(Reason.MISSING_FIELD, "a message needs a `meter`; or, for weather alone, a `site`")
    if body.issued is None:
        raise MessageError(Reason.MISSING_FIELD, "a site's weather needs the time at which it was `issued`")
    if not isinstance(body.site, str) or not isinstance(body.issued, str):
        raise MessageError(Reason.WRONG_TYPE, "`site` and `issued` must be text")
    if not 0 < (size := len(body.site.encode())) <= MAX_METER_BYTES:
        raise MessageError(Reason.BAD_METER, f"a site's name takes 1 to {MAX_METER_BYTES} bytes, not {size}")
    points = _weather_forecast(body.site, body.weather or [], clock, schema)
    return SiteWeather(body.site, parse_stamp(body.issued, clock), points.stamps, points.weather)


def _weather_forecast(meter: str, points: list[Any], clock: tzinfo | None, schema: _Schema) -> WeatherForecast:
    if not points:
        raise MessageError(Reason.MISSING_FIELD, "a weather forecast needs at least one point")
    if len(points) > MAX_WEATHER_POINTS:
        raise MessageError(Reason.TOO_MANY_POINTS, f"{len(points)} weather points; the limit is {MAX_WEATHER_POINTS}")
    return weather_forecast(meter, [(parse_stamp(point.timestamp, clock), _weather(point, schema)) for point in points])


def _weather(fields: Any, schema: _Schema) -> Weather:
    values = zip(schema.variables, schema.values_of(fields), strict=True)
    return {name: bounded(value) for name, value in values if value is not None}


def bounded(value: float) -> float:
    """The number, if a meter can hold it."""
    if not abs(value) <= MAX_LOAD:
        raise MessageError(Reason.BAD_NUMBER, f"{value:g} is beyond {MAX_LOAD:g}")
    return value


@functools.lru_cache(maxsize=4096)  # a fleet reports the same stamp many times over
def parse_stamp(text: str, clock: tzinfo | None) -> int:
    """An ISO 8601 time as a stamp. `clock` is its zone, if it has none."""
    try:
        moment = datetime.fromisoformat(text.upper() if len(text) <= 64 else "")
    except ValueError:
        raise MessageError(Reason.BAD_STAMP, f"{text[:64]!r} is not an ISO 8601 time") from None
    if moment.tzinfo is None:
        if clock is None:
            raise MessageError(Reason.NO_ZONE, f"{text!r} has no zone; add one, or give the worker --clock")
        moment = moment.replace(tzinfo=clock)
        if moment.utcoffset() != moment.replace(fold=1).utcoffset():
            raise MessageError(Reason.NO_ZONE, f"{text!r} is skipped or repeated in {clock}; add its offset")
    stamp = math.floor(moment.timestamp())
    if not MIN_STAMP <= stamp < MAX_STAMP:
        raise MessageError(Reason.BAD_STAMP, f"{text!r} is not between 1970 and 2200")
    return stamp

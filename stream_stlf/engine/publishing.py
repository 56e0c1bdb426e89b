"""A meter's forecast, errors and history as JSON.

The first two are written after every reading, so their numbers are formatted in bulk and dropped into templates.
"""

import functools
import re
from typing import Any

import numpy as np
import orjson

from stream_stlf.core.arrays import Array, Integers, Singles
from stream_stlf.core.calendar import date_of
from stream_stlf.core.measures import COMPARED, OF_QUANTILES
from stream_stlf.core.messages import format_stamp
from stream_stlf.engine.events import EVENTS
from stream_stlf.engine.forecasting.issued import SHOWN_HOURS
from stream_stlf.engine.pipeline import Pipeline
from stream_stlf.engine.scoring.errors import ErrorTable
from stream_stlf.numeric.kernels import entry, kernel
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.settings.values import lead_label

_NUMPY = orjson.OPT_SERIALIZE_NUMPY
_PLACE, _SKIP = 0, 1
"""Marks in a template, where a number is written or passed over. JSON never holds these bytes."""
_COMMA, _POINT, _ZERO = b",.0"
_SUMMARISED = ("origin", "interval_minutes", "risk", "week_risk", "crossing", "beyond")

_stamp = functools.lru_cache(maxsize=4096)(format_stamp)
_date = functools.lru_cache(maxsize=256)(lambda day: date_of(day).isoformat())


def daily_peaks(pipeline: Pipeline, forecast: Singles) -> list[dict[str, Any]]:
    """The highest forecast of each local day in the horizon. The first and last days are mostly not `complete`."""
    clock, step = pipeline.clock, pipeline.series.step
    days = _peaks(forecast, clock.index(step), clock.per_day, *clock.next_change(step)).tolist()
    start, interval = clock.stamp(step + 1), clock.interval
    return [
        {"date": _date(day), "timestamp": _stamp(start + at * interval), "load": forecast[at], "complete": whole > 0}
        for day, at, whole in days
    ]


@kernel
def _peaks(forecast: Singles, index: int, per_day: int, change: int, jump: int) -> Integers:
    """Rows of the local day, the position of its peak, and whether the horizon holds all of it."""
    rows, count = np.empty((10, 3), np.int64), 0
    midnight = (index // per_day + 1) * per_day
    for at in range(len(forecast) + 1):
        local = index + 1 + at + (jump if at + 1 >= change else 0)
        if count and local < midnight:
            if at == len(forecast):
                rows[count - 1, 2] = 0
            elif forecast[at] > forecast[rows[count - 1, 1]]:
                rows[count - 1, 1] = at
        elif at < len(forecast):
            rows[count, 0], rows[count, 1], rows[count, 2] = local // per_day, at, local >= midnight
            midnight, count = (local // per_day + 1) * per_day, count + 1
    return rows[:count]


def forecast_document(meter: str, pipeline: Pipeline) -> dict[str, Any]:
    clock, ensemble, (forecast, bands) = pipeline.clock, pipeline.ensemble, pipeline.published()
    leads = tuple(ensemble.blend.anchors.tolist())
    names, shares = ensemble.members.names, ensemble.blend.weights
    for source, share in pipeline.rivals.shares().items():
        names, shares = (*names, source), np.column_stack([shares * (1 - share[:, None]), share]).astype(np.float32)
    weights = _filled(_template(_weights_shape, names, leads, clock.interval), shares)
    document = {
        "meter": meter,
        "origin": _stamp(clock.stamp(pipeline.series.step)),
        "start": _stamp(clock.stamp(pipeline.series.step + 1)),
        "interval_minutes": clock.interval // 60,
        "status": pipeline.status,
        "timezone": clock.calendar.timezone or "UTC",
        "forecast": forecast,
        "quantiles": dict(zip(_level_names(ensemble.quantiles.levels.tobytes()), bands, strict=True)),
        "peaks": (peaks := daily_peaks(pipeline, forecast)),
        "weights": weights,
        "warnings": _warnings(pipeline.warnings),
    }
    if pipeline.limits:
        document |= pipeline.limits.published(peaks, pipeline.effects_ahead())
        document["beyond"] = pipeline.limits.beyond(pipeline.latest_load)
    return document


def as_json(document: dict[str, Any]) -> bytes:
    return orjson.dumps(document, option=_NUMPY)


def summary(
    status: str, warnings: tuple[str, ...], settings: MeterSettings, forecast: dict[str, Any]
) -> dict[str, Any]:
    """A meter's row in the list of meters."""
    fields = {"status": status, "timezone": settings.timezone or "UTC", "warnings": _warnings(warnings)}
    return fields | {name: value for name in _SUMMARISED if (value := forecast.get(name)) is not None}


def errors_json(meter: str, origin: int, table: ErrorTable) -> bytes:
    errors: Any = _filled(_template(_errors_shape, table.models, table.leads, table.measures), table.values)
    if table.beside is not None:
        errors = orjson.loads(orjson.dumps(errors))
        for source, of_source in zip(table.models[-1 - len(table.beside) :], table.beside, strict=False):
            for found, values in zip(errors[source].values(), _listed(of_source), strict=True):
                found |= {f"blend_{name}": values[table.measures.index(name)] for name in COMPARED}
    first, last = map(_date, table.days)
    return orjson.dumps({"meter": meter, "origin": _stamp(origin), "from": first, "until": last, "errors": errors})


def history(meter: str, pipeline: Pipeline, shares: dict[int, float]) -> dict[str, Any]:
    """The past week: loads as they were read, their flags and weather, and the blend as it was issued for them."""
    clock, stop = pipeline.clock, pipeline.series.step + 1
    first, loads, flags, weather = pipeline.readings(stop - clock.horizon)
    issued = {hours: pipeline.ensemble.issued.shown(np.arange(first, stop), hours) for hours in SHOWN_HOURS}
    if effects := pipeline.effects_over(first, stop - first):
        issued = {hours: effects.to(values) for hours, values in issued.items()}
    return {
        "meter": meter,
        "timezone": clock.calendar.timezone or "UTC",
        "start": format_stamp(clock.stamp(first)),
        "interval_minutes": clock.interval // 60,
        "load": _listed(loads),
        "flags": [flag.name.lower() if flag else None for flag in flags],
        "weather": {name: _listed(values) for name, values in weather.items()},
        "issued": {f"{hours}h": _listed(values) for hours, values in issued.items()},
        "counts": dict.fromkeys(EVENTS, 0) | pipeline.events.counts,
    } | ({"share": [shares.get(clock.stamp(step)) for step in range(first, stop)]} if shares else {})


def _listed(values: Array) -> Any:
    """Short decimals, and None for NaN."""
    return orjson.loads(orjson.dumps(np.ascontiguousarray(values), option=_NUMPY))


def _filled(template: bytes, values: Singles) -> orjson.Fragment:
    numbers = orjson.dumps(values.ravel(), option=_NUMPY)
    out = bytearray(len(template) + len(numbers))
    del out[_fill(template, numbers, out) :]
    return orjson.Fragment(bytes(out))


@entry
def _fill(template: bytes, numbers: bytes, out: bytearray) -> int:
    """Copy the template, with the next of a JSON list of `numbers` at each mark. Returns the length."""
    size, start = 0, 1
    for byte in template:
        if byte > _SKIP:
            out[size] = byte
            size += 1
            continue
        stop = start
        while stop < len(numbers) - 1 and numbers[stop] != _COMMA:
            stop += 1
        if byte == _PLACE:
            is_whole = numbers[stop - 2] == _POINT and numbers[stop - 1] == _ZERO  # Counts must read as integers.
            for at in range(start, stop - 2 * is_whole):
                out[size] = numbers[at]
                size += 1
        start = stop + 1
    return size


@functools.lru_cache(maxsize=1024)
def _warnings(events: tuple[str, ...]) -> orjson.Fragment:
    return orjson.Fragment(orjson.dumps([{"code": name, "message": EVENTS[name].message} for name in events]))


@functools.cache
def _level_names(levels: bytes) -> list[str]:
    return [np.format_float_positional(level) for level in np.frombuffer(levels)]


@functools.lru_cache(maxsize=256)
def _template(shape: Any, *arguments: Any) -> bytes:
    """The JSON of what `shape` returns, with marks for `_fill`.

    Each None is a place for a number. The key `""` passes over the measures of quantiles, which only the blend has.
    """
    text = re.sub(
        rb'("(?:[^"\\]|\\.)*")(:null)?',
        lambda found: found[1] + b":%c" % _PLACE * bool(found[2]),
        orjson.dumps(shape(*arguments)),
    )
    return text.replace(b',"":%c' % _PLACE, bytes([_SKIP] * len(OF_QUANTILES)))


def _weights_shape(members: tuple[str, ...], leads: tuple[int, ...], interval: int) -> Any:
    return {lead_label(lead * interval // 60): dict.fromkeys(members) for lead in leads}


def _errors_shape(models: tuple[str, ...], leads: tuple[int, ...], measures: tuple[str, ...]) -> Any:
    of_members = ["" if name in OF_QUANTILES else name for name in measures]
    return {
        model: {lead_label(lead): dict.fromkeys(measures if model == "blend" else of_members) for lead in leads}
        for model in models
    }

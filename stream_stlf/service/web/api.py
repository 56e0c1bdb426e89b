"""The routes under `/api/v1`. `openapi.json` describes them."""

import re
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any
from urllib.parse import quote, unquote_to_bytes, urlencode

import msgspec
import orjson

from stream_stlf.core.messages import format_stamp
from stream_stlf.engine.decisions.limits import SIDES
from stream_stlf.engine.meter import Meter
from stream_stlf.exceptions import SnapshotError
from stream_stlf.service.store.reader import Ranked, Reader
from stream_stlf.service.web import tables
from stream_stlf.service.web.routes import ANY_TEXT, JSON, Handler, Refusal, Request, Response, Route

PAGE_SIZE, LARGEST_PAGE = 50, 1000
_LONGEST_SEARCH = 256
_EVERYTHING = 10**9
_NAMED = 8
_GROUPS = ("beyond", "crossing", "silent", "doubt", "portfolios")
"""Of the meters that need attention."""
_SORTS = {"worst": "ranking", "id": "ranking", "risk": "risks", "week_risk": "week_risks"} | {
    each: each for each in _GROUPS
}
_OF_THE_LIST = ("offset", "limit", "search", "sort", "format")


class _Summary(msgspec.Struct):
    status: str | None = None
    origin: str | None = None
    interval_minutes: int | None = None
    timezone: str | None = None
    risk: float | None = None
    week_risk: float | None = None
    crossing: dict[str, str | float] | None = None
    beyond: dict[str, str | float] | None = None
    unit: str | None = None
    share: float | None = None
    warnings: list[dict[str, str]] = []
    heard: float | None = None
    silent_at: float | None = None


def routes(reader: Reader) -> list[Route]:
    """Every route of the API. Their handlers raise `Refusal`, and Redis's errors."""
    forecast = _of_meter("forecast", reader.forecast, tables.forecast)
    return [
        Route("meters", "/api/v1/meters{slashes:/*}", partial(_meters, reader), parameters=_OF_THE_LIST),
        Route("attention", "/api/v1/attention", partial(_attention, reader), parameters=("limit",)),
        replace(forecast, respond=partial(_with_age, reader, forecast.respond)),
        _of_meter("errors", reader.errors, tables.errors),
        _of_meter("schedule", reader.schedule, tables.schedule),
        # These mean restoring the meter, which is all computation: more threads would only take more memory.
        replace(_of_meter("history", partial(_worked_out, reader, _history), tables.history), threads=1),
        replace(
            _of_meter("explanation", partial(_worked_out, reader, Meter.explanation_json), tables.explanation),
            threads=1,
        ),
        Route("unknown", f"/api/{{path:({ANY_TEXT})?}}", _no_such_route),
    ]


def _of_meter(
    kind: str, read: Callable[[str], bytes | None], tabulate: Callable[[tables.Document], tables.Table]
) -> Route:
    """The route of a meter's document: `read` gives its JSON, if there is any, and `tabulate` makes CSV of that."""

    def respond(request: Request) -> Response:
        meter, as_csv = _meter_id(request), _wants_csv(request)
        if (body := read(meter)) is None:
            raise Refusal(404, "no_such_meter", f"Redis has no {kind} for the meter {meter[:300]!r}")
        if kind == "schedule" and "date" in request.query:
            body = _one_day(orjson.loads(body), request.query["date"])
        if as_csv:
            is_outer = kind == "forecast" and _choice(request, "band", ("levels", "outer")) == "outer"
            return _csv_response(
                (tables.outer_band if is_outer else tabulate)(orjson.loads(body)), f"{meter}-{kind}", {}
            )
        return Response(body, content_type=JSON)

    known = ("meter", "format", *{"schedule": ["date"], "forecast": ["band"]}.get(kind, ()))
    return Route(kind, f"/api/v1/meters/{{id:{ANY_TEXT}}}/{kind}", respond, parameters=known)


def _with_age(reader: Reader, respond: Handler, request: Request) -> Response:
    """In headers, since the body is a function of the meter's messages alone."""
    response, (summary,) = respond(request), reader.summaries([meter := _meter_id(request)])
    if "stale" not in (row := _row(Ranked(meter, None), summary)):
        return response
    age = {"Stlf-Age": str(row["age_seconds"]), "Stlf-Stale": str(row["stale"]).lower()}
    return replace(response, headers={**response.headers, **age})


def _attention(reader: Reader, request: Request) -> Response:
    limit, groups = _whole_number(request, "limit", _NAMED, 1, LARGEST_PAGE), {}
    for name in _GROUPS:
        total, page = reader.meters(0, limit, order=name)
        groups[name] = {"total": total, "meters": _rows(reader, page)}
    fleet = {"total": reader.meters(0, 0)[0], "workers": reader.workers(), "now": format_stamp(int(time.time()))}
    return Response(orjson.dumps(fleet | groups), content_type=JSON)


def _one_day(schedule: tables.Document, date: str) -> bytes:
    if not re.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", date):
        raise Refusal(400, "bad_parameter", "date must be a local date, like 2026-01-05")
    for day in (schedule, *schedule["earlier"]):
        if day["date"] == date:
            return orjson.dumps(
                {key: each for key, each in schedule.items() if key not in SIDES} | day | {"earlier": []}
            )
    raise Refusal(404, "no_such_schedule", f"no schedule is kept for {date}")


def _meters(reader: Reader, request: Request) -> Response:
    as_csv = _wants_csv(request)
    offset = _whole_number(request, "offset", 0, 0, _EVERYTHING)
    limit = _whole_number(request, "limit", PAGE_SIZE, 1, LARGEST_PAGE)
    if len(search := request.query.get("search", "")) > _LONGEST_SEARCH:
        raise Refusal(400, "bad_parameter", f"search takes up to {_LONGEST_SEARCH} characters")
    if (order := _choice(request, "sort", list(_SORTS))) == "id":
        total, everything = reader.meters(0, _EVERYTHING, search)
        page = sorted(everything, key=lambda ranked: ranked.meter)[offset : offset + limit]
    else:
        total, page = reader.meters(offset, limit, search, _SORTS[order])
    # Relative, so that it also holds behind a proxy that adds a prefix.
    following = f"?{urlencode({**request.query, 'offset': offset + limit})}" if offset + limit < total else None
    document = {"total": total, "offset": offset, "limit": limit, "next": following, "meters": _rows(reader, page)}
    if reader.any_limit():
        document["limits"] = True
    headers = {"X-Total-Count": str(total)} | ({"Link": f'<{following}>; rel="next"'} if following else {})
    if as_csv:
        return _csv_response(tables.meters(document), "meters", headers)
    return Response(orjson.dumps(document), content_type=JSON, headers=headers)


def _worked_out(reader: Reader, document_of: Callable[[Meter], bytes | None], meter: str) -> bytes | None:
    """A document that Redis does not hold, from the meter's stored state."""
    try:
        restored = reader.meter(meter)
        return document_of(restored) if restored else None
    except SnapshotError as error:
        raise Refusal(500, "unreadable_state", f"the meter's stored state cannot be read: {error}") from None


def _history(meter: Meter) -> bytes | None:
    return orjson.dumps(history) if (history := meter.history()) else None


def _no_such_route(_: Request) -> Response:
    raise Refusal(404, "no_such_route", "no such route; /api/v1/openapi.json lists them")


def _rows(reader: Reader, page: list[Ranked]) -> list[dict[str, Any]]:
    return list(map(_row, page, reader.summaries([ranked.meter for ranked in page])))


def _row(ranked: Ranked, published: bytes | None) -> dict[str, Any]:
    try:
        summary = msgspec.json.decode(published or b"{}", type=_Summary)
    except (msgspec.DecodeError, UnicodeError):  # One damaged value must not hide the rest of the fleet.
        summary = _Summary()
    wape = None if ranked.wape is None else float(f"{ranked.wape:.6g}")
    row = {"meter": ranked.meter, "wape": wape, **msgspec.structs.asdict(summary)}
    if (heard := row.pop("heard")) and summary.silent_at:
        age = {"age_seconds": max(int(time.time() - heard), 0), "stale": summary.silent_at < time.time()}
        row |= {"heard_at": format_stamp(int(heard)), **age}
    del row["silent_at"]
    return {name: value for name, value in row.items() if value is not None or name in tables.LIST_COLUMNS}


def _meter_id(request: Request) -> str:
    """`-` stands for the parameter `meter`: clients and proxies rewrite paths that hold `..` or `%2F`."""
    if request.path.rpartition("/")[0] == "/api/v1/meters/-" and "meter" in request.query:
        return request.query["meter"]
    try:
        unquote_to_bytes(request.path).decode()  # The router lets such bytes through as they were written.
    except UnicodeError:
        raise Refusal(400, "bad_parameter", "the meter id is not percent-encoded UTF-8") from None
    return request.parts["id"]


def _wants_csv(request: Request) -> bool:
    if "format" in request.query:
        return _choice(request, "format", ("json", "csv")) == "csv"
    return request.headers.get("accept", "").strip().lower().startswith("text/csv")


def _choice(request: Request, name: str, choices: Sequence[str]) -> str:
    if (value := request.query.get(name, choices[0])) not in choices:
        raise Refusal(400, "bad_parameter", f"{name} must be {' or '.join(choices)}")
    return value


def _whole_number(request: Request, name: str, default: int, least: int, most: int) -> int:
    text = request.query.get(name, str(default))
    if not re.fullmatch(r"[0-9]{1,10}", text) or not least <= int(text) <= most:
        raise Refusal(400, "bad_parameter", f"{name} must be a whole number from {least} to {most}")
    return int(text)


def _csv_response(table: tables.Table, name: str, headers: dict[str, str]) -> Response:
    file_name = quote(re.sub(r"[^\w-]+", "_", name), safe="")
    disposition = {"Content-Disposition": f"attachment; filename*=UTF-8''{file_name}.csv"}
    return Response(tables.as_csv(table), content_type="text/csv; charset=utf-8", headers=headers | disposition)

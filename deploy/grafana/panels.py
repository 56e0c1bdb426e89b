"""The pieces that `build.py` makes dashboards of, in Grafana's JSON model."""

from itertools import count
from string import ascii_uppercase
from typing import Any

Json = dict[str, Any]

PROMETHEUS = {"type": "prometheus", "uid": "${prometheus}"}
API = {"type": "yesoreyeram-infinity-datasource", "uid": "${api}"}
_COLUMNS = 24


def query(expression: str, legend: str = "__auto") -> Json:
    return {"datasource": PROMETHEUS, "expr": expression, "legendFormat": legend, "range": True, "instant": False}


def api_query(kind: str, columns: dict[str, tuple[str, str]], shape: str = "timeseries", more: str = "") -> Json:
    """`columns` gives a title and a type for each column of the API's CSV that is wanted."""
    return {
        "datasource": API,
        "type": "csv",
        "source": "url",
        "parser": "backend",
        "format": shape,
        "url": f"/api/v1/meters/-/{kind}?format=csv&meter=${{meter:percentencode}}{more}",
        "url_options": {"method": "GET"},
        "columns": [{"selector": name, "text": text, "type": of} for name, (text, of) in columns.items()],
    }


def stat(title: str, about: str, expression: str, unit: str = "short", *, bad_from: float | None = None) -> Json:
    steps: list[Json] = [{"color": "text" if bad_from is None else "green", "value": None}]
    steps += [] if bad_from is None else [{"color": "red", "value": bad_from}]
    defaults = {"unit": unit, "color": {"mode": "thresholds"}, "thresholds": {"mode": "absolute", "steps": steps}}
    options = {"graphMode": "none", "colorMode": "value", "reduceOptions": {"calcs": ["lastNotNull"]}}
    return _panel("stat", title, about, [_instant(query(expression))], defaults, options, height=4)


def chart(
    title: str,
    about: str,
    *targets: Json,
    unit: str = "short",
    stacked: bool = False,
    from_zero: bool = True,
    looks: dict[str, Json] | None = None,
    height: int = 8,
    last: str | None = None,
) -> Json:
    """`looks` overrides properties by series name. `last` replaces the dashboard's range, as in `2d`."""
    custom = {
        "drawStyle": "line",
        "lineWidth": 2,
        "fillOpacity": 25 if stacked else 0,
        "showPoints": "auto",
        "stacking": {"mode": "normal" if stacked else "none", "group": "A"},
    } | ({"axisSoftMin": 0} if from_zero else {})
    defaults = {"unit": unit, "color": {"mode": "palette-classic"}, "custom": custom}
    options = {
        "legend": {"showLegend": True, "displayMode": "list", "placement": "bottom", "calcs": []},
        "tooltip": {"mode": "multi", "sort": "desc"},
    }
    panel = _panel("timeseries", title, about, list(targets), defaults, options, height)
    panel["fieldConfig"]["overrides"] = [
        {"matcher": {"id": "byName", "options": name}, "properties": [{"id": k, "value": v} for k, v in look.items()]}
        for name, look in (looks or {}).items()
    ]
    return panel | ({"timeFrom": last} if last else {})


def bars(title: str, about: str, target: Json, link: str | None = None, most: float | None = None) -> Json:
    """Without a `displayName`, a lone bar would have no name."""
    defaults: Json = {"unit": "percentunit", "min": 0, "color": {"mode": "fixed", "fixedColor": "blue"}}
    defaults |= {"displayName": f"${{__field.labels.{target['legendFormat'].strip('{}')}}}"} | (
        {"max": most} if most else {}
    )
    defaults |= {"links": [{"title": "Open this meter", "url": link}]} if link else {}
    options = {"orientation": "horizontal", "displayMode": "basic", "reduceOptions": {"calcs": ["lastNotNull"]}}
    return _panel("bargauge", title, about, [_instant(target)], defaults, options, height=9)


def table(title: str, about: str, target: Json) -> Json:
    """Infinity sorts columns by name, so they are put back in the query's order."""
    order = {column["text"]: at for at, column in enumerate(target["columns"])}
    panel = _panel("table", title, about, [target], {}, {"showHeader": True, "cellHeight": "sm"}, height=10)
    return panel | {"transformations": [{"id": "organize", "options": {"indexByName": order}}]}


def line(color: str, *, dashed: bool = False) -> Json:
    dashes = {"custom.lineStyle": {"fill": "dash", "dash": [8, 6]}} if dashed else {}
    return {"color": {"mode": "fixed", "fixedColor": color}} | dashes


def band(low: str, high: str, color: str) -> dict[str, Json]:
    edge = line(color) | {"custom.lineWidth": 0}
    return {low: edge, high: edge | {"custom.fillBelowTo": low, "custom.fillOpacity": 20}}


def source(name: str, label: str, plugin: str) -> Json:
    return {"type": "datasource", "name": name, "label": label, "query": plugin}


def choices(name: str, *values: str, first: str) -> Json:
    """It has options before there is any data. Others can be typed in."""
    options = [{"text": value, "value": value, "selected": value == first} for value in values]
    chosen = {"current": {"text": first, "value": first}, "options": options, "allowCustomValue": True}
    return {"type": "custom", "name": name, "label": name.capitalize(), "query": ",".join(values)} | chosen


def label_values(name: str, selector: str) -> Json:
    return {
        "type": "query",
        "name": name,
        "label": name.capitalize(),
        "datasource": PROMETHEUS,
        "query": f"label_values({selector}, {name})",
        "refresh": 2,  # With each time range, or a dashboard that was opened before the first scrape stays empty.
        "sort": 7,
    }


def dashboard(uid: str, title: str, span: tuple[str, str], variables: list[Json], rows: list[list[Json]]) -> Json:
    """The panels of a row share its width."""
    panels, top, numbers = [], 0, count(1)
    for row in rows:
        width, height = _COLUMNS // len(row), max(panel["gridPos"]["h"] for panel in row)
        for at, panel in enumerate(row):
            panels.append(
                {"id": next(numbers), **panel, "gridPos": {"x": at * width, "y": top, "w": width, "h": height}}
            )
        top += height
    return {
        "uid": uid,
        "title": f"stream-stlf: {title}",
        "tags": ["stream-stlf"],
        "schemaVersion": 41,
        "graphTooltip": 1,
        "refresh": "30s",
        "time": {"from": span[0], "to": span[1]},
        "links": [{"type": "dashboards", "title": "stream-stlf", "tags": ["stream-stlf"], "includeVars": True}],
        "templating": {
            "list": [source("prometheus", "Metrics", "prometheus"), label_values("job", "stlf_meters"), *variables]
        },
        "panels": panels,
    }


def _instant(target: Json) -> Json:
    return target | {"range": False, "instant": True}


def _panel(kind: str, title: str, about: str, targets: list[Json], defaults: Json, options: Json, height: int) -> Json:
    return {
        "type": kind,
        "title": title,
        "description": about,
        "gridPos": {"h": height},
        "datasource": targets[0]["datasource"],
        "targets": [{"refId": letter, **target} for letter, target in zip(ascii_uppercase, targets, strict=False)],
        "fieldConfig": {"defaults": defaults, "overrides": []},
        "options": options,
    }

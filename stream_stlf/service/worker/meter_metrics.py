"""The metrics about meters: summaries of all that a worker holds, and series for a capped number of them."""

import heapq
import math
import re
import statistics
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import datetime
from fnmatch import translate
from typing import Any

import numpy as np
from numpy.typing import NDArray
from prometheus_client.core import Metric

from stream_stlf.engine.decisions.limits import LIKELY
from stream_stlf.engine.events import EVENTS
from stream_stlf.engine.meter import STATUSES, Meter
from stream_stlf.engine.scoring.errors import ErrorTable
from stream_stlf.engine.weather.site import NO_SITE
from stream_stlf.service.monitoring.metrics import Sample, gauge
from stream_stlf.service.store.published import Glance, silence
from stream_stlf.service.worker.loop import Worker
from stream_stlf.service.worker.roster import Roster
from stream_stlf.settings.values import lead_label

WORST_METERS = 10
_READ_AT_ONCE = 500

_MEASURES = {
    "mae": ("mae", 1, "Mean absolute error, in the load's unit"),
    "rmse": ("rmse", 1, "Root mean squared error, in the load's unit"),
    "mape": ("mape_ratio", 0.01, "Mean absolute percentage error"),
    "wape": ("wape_ratio", 0.01, "Absolute error over absolute load"),
    "max_ape": ("max_ape_ratio", 0.01, "The largest percentage error"),
    "peak_mape": ("peak_mape_ratio", 0.01, "Percentage error at the daily peaks"),
    "r": ("correlation", 1, "Pearson's R of forecast and load"),
    "coverage": ("coverage_ratio", 1, "The share of loads between the outer quantiles"),
    "pinball": ("pinball_loss", 1, "Mean pinball loss of the quantiles, in the load's unit"),
    "bias": ("bias_ratio", 0.01, "Forecast less load, over absolute load"),
}
_FLEET_MEASURES = ("wape", "mape", "peak_mape", "r", "coverage", "bias")
"""Those without a unit, which can be compared across meters."""


def meter_metrics(worker: Worker) -> Iterator[Metric]:
    partitions = [ownership.partition.roster for ownership in worker.owned.values()]
    meters = [live for partition in partitions for live in list(partition.meters.values())]
    seen: dict[str, Glance] = {}
    for start in range(0, len(meters), _READ_AT_ONCE):  # in parts, so that the worker never waits long
        with worker.lock:
            seen |= {live.meter.id: live.glance() for live in meters[start : start + _READ_AT_ONCE]}
    statuses = Counter(dict.fromkeys(STATUSES, 0) | {"unreadable": sum(len(each.unreadable) for each in partitions)})
    statuses.update(each.summary["status"] for each in seen.values())
    warnings = Counter({name: 0 for name, notice in EVENTS.items() if notice.days})
    warnings.update(name for each in seen.values() for name in each.warnings)
    yield gauge("meters", "Meters in this worker.", ["status"], (([name], count) for name, count in statuses.items()))
    warned = (([name], count) for name, count in warnings.items())
    yield gauge("warned_meters", "Meters that have this warning now.", ["warning"], warned)
    yield from _sites(partitions)
    newest = max((each.origin for each in seen.values() if each.origin is not None), default=math.nan)
    yield gauge("newest_origin_timestamp_seconds", "The latest origin of any meter.", [], [([], newest)])
    spans = [max(live.meter.settings.quantiles) - min(live.meter.settings.quantiles) for live in meters]
    target = round(statistics.median_low(spans), 9) if spans else 0
    yield gauge(
        "target_coverage_ratio", "The coverage that the outer quantiles aim at.", [], [([], target or math.nan)]
    )
    yield from _fleet_errors([each.errors for each in seen.values() if each.errors is not None])

    cap, matches = worker.settings.meter_series, re.compile(translate(worker.settings.meter_series_match)).match
    scores = ((each.score, meter) for meter, each in seen.items())
    worst = (([meter], wape / 100) for wape, meter in heapq.nlargest(min(cap, WORST_METERS), scores) if wape >= 0)
    yield gauge("worst_meter_wape_ratio", "The blend's WAPE a day ahead, where it is highest.", ["meter"], worst)
    rated = {meter: each.summary for meter, each in seen.items() if "risk" in each.summary}
    yield from _risks(rated, min(cap, WORST_METERS))
    shares = [each.summary["share"] for each in seen.values() if "share" in each.summary]
    least: list[Sample] = [([], min(shares, default=math.nan))]
    yield gauge("least_portfolio_share_ratio", "How much of a portfolio's newest total was really read.", [], least)
    chosen = heapq.nsmallest(cap, (live.meter for live in meters if matches(live.meter.id)), key=lambda each: each.id)
    yield from _silences([live.meter for live in meters], chosen)
    with worker.lock:
        latest = {each.id: (each.origin, *found) for each in chosen if (found := each.latest())}
    yield from _loads(latest)
    yield from _meter_errors({each.id: errors for each in chosen if (errors := seen[each.id].errors) is not None})


def _silences(meters: list[Meter], chosen: list[Meter]) -> Iterator[Metric]:
    now, times = time.time(), {meter.id: found for meter in meters if (found := silence(meter))[0]}
    silent = sum(at < now for _, at in times.values())
    yield gauge("silent_meters", "Meters without a new reading for their silent-after.", [], [([], silent)])
    oldest = now - min((heard for heard, _ in times.values()), default=math.nan)
    yield gauge("oldest_forecast_age_seconds", "The longest wait for a meter's next reading.", [], [([], oldest)])
    own = {each.id: times[each.id] for each in chosen if each.id in times}
    ages = (([meter], max(now - heard, 0)) for meter, (heard, _) in own.items())
    yield gauge("meter_forecast_age_seconds", "Since the meter's last new reading arrived.", ["meter"], ages)
    stale = (([meter], at < now) for meter, (_, at) in own.items())
    yield gauge("meter_forecast_stale", "1 if that is longer than its silent-after.", ["meter"], stale)


def _risks(summaries: dict[str, dict[str, Any]], named: int) -> Iterator[Metric]:
    risks = [(each["risk"], meter) for meter, each in summaries.items()]
    likely = sum(risk >= LIKELY for risk, _ in risks)
    yield gauge("meters_at_risk", "Meters that are likely to cross a limit within 24 hours.", [], [([], likely)])
    highest = (([meter], risk) for risk, meter in heapq.nlargest(named, risks))
    text = "The probability of crossing a limit within 24 hours, where it is highest."
    yield gauge("worst_meter_risk_ratio", text, ["meter"], highest)
    for name, text in (("beyond", "are beyond a limit now"), ("crossing", "are likely to cross a limit this week")):
        found = Counter(each[name]["direction"] for each in summaries.values() if name in each)
        counts = (([direction], found[direction]) for direction in ("over", "under"))
        yield gauge(f"meters_{name}_limit", f"Meters that {text}.", ["direction"], counts)
    crossings = (
        (at["timestamp"], meter, at["direction"]) for meter, each in summaries.items() if (at := each.get("crossing"))
    )
    first = ((labels, datetime.fromisoformat(when).timestamp()) for when, *labels in heapq.nsmallest(named, crossings))
    text = "The first likely crossing of a limit, where it is soonest."
    yield gauge("first_crossing_timestamp_seconds", text, ["meter", "direction"], first)


def _sites(partitions: list[Roster]) -> Iterator[Metric]:
    """Of the sites that meters use. A site is as stale as in the partition that is furthest behind."""
    issues = [
        (name, partition.sites.sites.get(name or "", NO_SITE).newest_issue)
        for partition in partitions
        for name in {live.meter.settings.site_name for live in list(partition.meters.values())} - {None}
    ]
    age = time.time() - min((issue for _, issue in issues if issue is not None), default=math.nan)
    yield gauge("site_weather_age_seconds", "Since the stalest site's newest weather was issued.", [], [([], age)])
    lacking = len({name for name, issue in issues if issue is None})
    yield gauge("sites_without_weather", "Sites that meters use, and that have had no weather.", [], [([], lacking)])


def _fleet_errors(tables: list[ErrorTable]) -> Iterator[Metric]:
    """Medians, because one nearly idle meter can have any percentage error."""
    alike = defaultdict(list)
    for table in tables:
        alike[tuple(table.models), tuple(table.leads), tuple(table.measures)].append(table.values)
    columns: dict[str, dict[tuple[str, str], list[NDArray[np.float64]]]] = defaultdict(lambda: defaultdict(list))
    for (models, leads, measures), arrays in alike.items():
        values = dict(zip(measures, np.array(arrays).transpose(3, 1, 2, 0), strict=True))
        if "naive" in models:
            with np.errstate(all="ignore"):
                values["skill"] = 1 - values["mae"] / values["mae"][models.index("naive")]
        for measure in values.keys() & {*_FLEET_MEASURES, "skill", "mae"}:
            for model, of_model in zip(models, values[measure], strict=True):
                for lead, column in zip(leads, of_model, strict=True):
                    columns[measure][model, lead_label(lead)].append(column[np.isfinite(column)])

    def medians(measure: str, scale: float) -> Iterator[Sample]:
        for labels, parts in columns[measure].items():
            if len(column := np.concatenate(parts)):
                yield labels, scale * float(np.median(column))

    labels = ["model", "lead"]
    for measure in _FLEET_MEASURES:
        name, scale, text = _MEASURES[measure]
        yield gauge(f"fleet_{name}", f"{text}: the median meter.", labels, medians(measure, scale))
    yield gauge(
        "fleet_skill_ratio", "1 - MAE / MAE of last week's load: the median meter.", labels, medians("skill", 1)
    )
    scored = ((key, sum(map(len, parts))) for key, parts in columns["mae"].items())
    yield gauge("fleet_scored_meters", "Meters that have an error at this lead.", labels, scored)


def _loads(latest: dict[str, tuple[int | None, float, dict[int, tuple[float, float, float]]]]) -> Iterator[Metric]:
    origins = (([meter], origin or 0) for meter, (origin, _, _) in latest.items())
    yield gauge("meter_origin_timestamp_seconds", "The stamp of the meter's newest interval.", ["meter"], origins)
    loads = (([meter], load) for meter, (_, load, _) in latest.items())
    yield gauge("meter_load", "The load in that interval.", ["meter"], loads)
    for index, (name, what) in enumerate(
        (("", "forecast"), ("_low", "lowest quantile"), ("_high", "highest quantile"))
    ):
        issued = (
            ([meter, lead_label(lead)], values[index])
            for meter, (_, _, by_lead) in latest.items()
            for lead, values in by_lead.items()
        )
        yield gauge(f"meter_forecast{name}", f"The {what} issued for it, a lead earlier.", ["meter", "lead"], issued)


def _meter_errors(tables: dict[str, ErrorTable]) -> Iterator[Metric]:
    """WAPE for every member, and the other measures for the blend alone."""
    for measure, (name, scale, text) in _MEASURES.items():
        samples = (
            ([meter, model, lead_label(lead)], scale * float(value))
            for meter, table in tables.items()
            for model, of_model in zip(table.models, table.values[:, :, table.measures.index(measure)], strict=True)
            if model == "blend" or measure == "wape"
            for lead, value in zip(table.leads, of_model, strict=True)
        )
        yield gauge(f"meter_{name}", f"{text}.", ["meter", "model", "lead"], samples)

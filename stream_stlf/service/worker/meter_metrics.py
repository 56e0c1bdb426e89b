"""The metrics about meters: summaries of all that a worker holds, and series for a capped number of them."""

import heapq
import math
import re
import statistics
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from fnmatch import translate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from prometheus_client.core import Metric

from stream_stlf.engine.events import EVENTS
from stream_stlf.engine.meter import STATUSES, Meter
from stream_stlf.engine.scoring.errors import ErrorTable
from stream_stlf.engine.weather.site import NO_SITE
from stream_stlf.service.monitoring.metrics import Sample, gauge
from stream_stlf.service.store.published import score
from stream_stlf.service.worker.loop import Worker
from stream_stlf.service.worker.roster import Roster
from stream_stlf.settings.values import HOUR, lead_label

SILENT_AFTER = 3 * HOUR
WORST_METERS = 10
AT_RISK = 0.5
"""The probability from which a meter counts as likely to cross its limit."""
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


class _Seen(NamedTuple):
    meter: Meter
    origin: int | None
    errors: ErrorTable | None
    risk: float | None


def meter_metrics(worker: Worker) -> Iterator[Metric]:
    partitions = [ownership.partition.roster for ownership in worker.owned.values()]
    meters = [live.meter for partition in partitions for live in list(partition.meters.values())]
    statuses = Counter(dict.fromkeys(STATUSES, 0) | {"unreadable": sum(len(each.unreadable) for each in partitions)})
    seen: list[_Seen] = []
    warnings = Counter({name: 0 for name, notice in EVENTS.items() if notice.days})
    for start in range(0, len(meters), _READ_AT_ONCE):  # in parts, so that the worker never waits long
        with worker.lock:
            part = meters[start : start + _READ_AT_ONCE]
            statuses.update(meter.status for meter in part)
            warnings.update(name for meter in part for name in meter.warnings)
            seen += [_Seen(meter, meter.origin, meter.errors(), meter.risk()) for meter in part]
    yield gauge("meters", "Meters in this worker.", ["status"], (([name], count) for name, count in statuses.items()))
    warned = (([name], count) for name, count in warnings.items())
    yield gauge("warned_meters", "Meters that have this warning now.", ["warning"], warned)
    yield from _sites(partitions)
    origins = [each.origin for each in seen if each.origin is not None]
    newest = max(origins, default=math.nan)
    yield gauge("newest_origin_timestamp_seconds", "The latest origin of any meter.", [], [([], newest)])
    silent = sum(origin < newest - SILENT_AFTER for origin in origins)
    yield gauge("silent_meters", "Meters whose origin is over three hours behind the latest.", [], [([], silent)])
    spans = [max(meter.settings.quantiles) - min(meter.settings.quantiles) for meter in meters]
    target = round(statistics.median_low(spans), 9) if spans else 0
    yield gauge(
        "target_coverage_ratio", "The coverage that the outer quantiles aim at.", [], [([], target or math.nan)]
    )
    yield from _fleet_errors([each.errors for each in seen if each.errors is not None])

    cap, matches = worker.settings.meter_series, re.compile(translate(worker.settings.meter_series_match)).match
    scores = ((score(each.errors), each.meter.id) for each in seen)
    worst = (([meter], wape / 100) for wape, meter in heapq.nlargest(min(cap, WORST_METERS), scores) if wape >= 0)
    yield gauge("worst_meter_wape_ratio", "The blend's WAPE a day ahead, where it is highest.", ["meter"], worst)
    yield from _risks([(each.risk, each.meter.id) for each in seen if each.risk is not None], min(cap, WORST_METERS))
    chosen = heapq.nsmallest(cap, (each for each in seen if matches(each.meter.id)), key=lambda each: each.meter.id)
    with worker.lock:
        latest = {each.meter.id: (each.meter.origin, *found) for each in chosen if (found := each.meter.latest())}
    yield from _loads(latest)
    yield from _meter_errors({each.meter.id: each.errors for each in chosen if each.errors is not None})


def _risks(risks: list[tuple[float, str]], named: int) -> Iterator[Metric]:
    likely = sum(risk >= AT_RISK for risk, _ in risks)
    yield gauge("meters_at_risk", "Meters that are likely to cross a limit within 24 hours.", [], [([], likely)])
    highest = (([meter], risk) for risk, meter in heapq.nlargest(named, risks))
    text = "The probability of crossing a limit within 24 hours, where it is highest."
    yield gauge("worst_meter_risk_ratio", text, ["meter"], highest)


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

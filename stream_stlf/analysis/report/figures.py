"""The numbers behind the report's charts. Lists run over the leads of `Backtest.errors`, and NaN means undefined.

Every measure is over the targets that all of a meter's models forecast. Only the charts of loads show the others.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from stream_stlf.analysis.backtest import Backtest, Scored
from stream_stlf.core.arrays import Array, Doubles, Integers
from stream_stlf.core.measures import point_measures
from stream_stlf.settings.values import DAY, HOUR, WEEK, lead_label

MOST_CHARTED, MOST_LISTED = 24, 1000
MOST_POINTS = 300_000
"""Intervals times leads, over all charted meters. It keeps the file to about ten megabytes."""

_WORST_DAYS = 7
_MONDAY = 4 * DAY  # The first Monday of 1970.
_DAY_AHEAD = 24 * 60  # Leads are in minutes.


def figures(backtest: Backtest) -> dict[str, Any]:
    """Everything that `report.js` draws, with the meters sorted from the worst error a day ahead to the best."""
    meters = [issued for issued in backtest.meters if len(issued.stamps)]
    rows = backtest.errors()
    errors = [row for row in rows if row["lead_minutes"]]
    leads = sorted({lead for issued in backtest.meters for lead in issued.leads})
    main = min(leads, key=lambda lead: abs(lead - _DAY_AHEAD))
    scores = [{lead: _blend_measures(issued, lead) for lead in leads} for issued in meters]
    order = sorted(range(len(meters)), key=lambda at: -np.nan_to_num(scores[at][main]["wape"], nan=-1.0))
    charted = set(_spread(order, MOST_CHARTED))
    listed = [at for rank, at in enumerate(order) if rank < MOST_LISTED or at in charted]
    # The worst meter is often a nearly idle one, which would be a misleading first sight.
    typical = min(charted, key=lambda at: abs(order.index(at) - len(order) // 2), default=None)
    points = MOST_POINTS // max(1, len(charted) * len(leads))
    return {
        "leads": [lead_label(lead) for lead in leads],
        "main_lead": leads.index(main),
        "models": sorted(dict.fromkeys(row["model"] for row in errors), key=lambda model: model == "blend"),
        "meter_count": len(backtest.meters),
        "errors": [[row for row in errors if row["lead_minutes"] == lead] for lead in leads],
        "schedules": [row for row in rows if not row["lead_minutes"]],
        **_judged(meters, leads),
        "unit": units.pop() if len(units := {each.unit for each in meters}) == 1 else None,
        "warnings": [[each.meter, text] for each in meters for text in each.warnings][:MOST_CHARTED],
        "span": [min(int(each.local_stamps[0]) for each in meters), max(int(each.local_stamps[-1]) for each in meters)]
        if meters
        else None,
        "meters": [
            {
                "meter": meters[at].meter,
                "typical": at == typical,
                "timezone": meters[at].timezone,
                "unit": meters[at].unit,
                "measures": list(scores[at].values()),
                "judged": _judged([meters[at]], leads) if at in charted else None,
                "charts": _charts(meters[at], leads, points) if at in charted else None,
            }
            for at in listed
        ],
    }


def _judged(meters: Sequence[Scored], leads: Sequence[int]) -> dict[str, Any]:
    """What is shown both for the fleet and for each charted meter."""
    return {
        "comparison": [comparison(meters, lead) for lead in leads],
        "times": [{model: by_time(meters, lead, model) for model in ("blend", "naive")} for lead in leads],
        "calibration": [calibration(meters, lead) for lead in leads],
        "alarms": Backtest(meters).alarms(),
        "reliability": Backtest(meters).reliability(),
    }


def worst_days(issued: Scored, lead: int) -> list[dict[str, Any]]:
    """The local days with the largest mean error of the blend, among those that are at least half scored."""
    if lead not in issued.leads or not (rows := np.flatnonzero(issued.common(k := issued.leads.index(lead)))).size:
        return []
    actual, misses = issued.actual[rows], issued.forecasts[rows, k, -1] - issued.actual[rows]
    _, firsts, day, counts = np.unique(issued.local_stamps[rows] // DAY, True, True, True)
    error, size, bias = (np.bincount(day, each) for each in (np.abs(misses), np.abs(actual), misses))
    order = [at for at in np.argsort(-error / counts).tolist() if 2 * counts[at] >= counts.max()][:_WORST_DAYS]
    return [
        {"stamp": int(issued.stamps[rows[firsts[at]]]), "mae": float(error[at] / counts[at])}
        | {"wape": _ratio(100 * error[at], size[at]), "bias": _ratio(100 * bias[at], size[at])}
        for at in order
    ]


def comparison(meters: Sequence[Scored], lead: int) -> dict[str, Any]:
    """The models' WAPE, best first.

    Where meters have different members, each is ranked by its error relative to the blend's on its own meters.
    """
    sums: dict[str, Doubles] = {}
    count = 0
    for issued, k in _with_lead(meters, lead):
        active, rows = np.flatnonzero(np.isfinite(issued.forecasts[:, k]).any(axis=0)), issued.common(k)
        count += int(rows.sum())
        misses, sizes = np.abs(issued.forecasts[rows, k] - issued.actual[rows, None]), np.abs(issued.actual[rows])
        for m in active:
            own = np.isfinite(misses[:, m])  # An outside source may have forecast only some.
            found = np.array([misses[own, m].sum(), sizes[own].sum(), misses[own, -1].sum()])
            sums[issued.models[m]] = sums.get(issued.models[m], 0.0) + found
    models = [
        {"model": model, "wape": _ratio(100 * miss, size), "relative": _ratio(miss, of_blend)}
        for model, (miss, size, of_blend) in sums.items()
    ]
    # Where the blend makes no error nothing is relative to it, and the errors themselves decide.
    models.sort(key=lambda row: [np.nan_to_num(row[name], nan=np.inf) for name in ("relative", "wape")])
    return {"count": count, "models": models}


def by_time(meters: Sequence[Scored], lead: int, model: str) -> dict[str, list[float]]:
    """A model's WAPE by the local hour and the weekday of the target."""
    sums = np.zeros((2, 7 * 24))
    for issued, k in _with_lead(meters, lead):
        if model in issued.models:
            forecast = issued.forecasts[:, k, issued.models.index(model)]
            rows = np.isfinite(forecast) & issued.common(k)
            hours, actual = (issued.local_stamps[rows] - _MONDAY) % WEEK // HOUR, issued.actual[rows]
            sums += [np.bincount(hours, np.abs(each), 7 * 24) for each in (100 * (forecast[rows] - actual), actual)]
    week = sums.reshape(2, 7, 24)
    return {"by_hour": _ratio(*week.sum(axis=1)), "by_weekday": _ratio(*week.sum(axis=2))}


def calibration(meters: Sequence[Scored], lead: int) -> dict[str, Any]:
    """How often the load was at or under each quantile; and week by week, how often it was inside the band."""
    under: dict[float, Doubles] = {}
    weeks, inside, aims = [np.empty(0, np.int64)], [np.empty(0, np.bool_)], [np.empty(0)]
    for issued, k in _with_lead(meters, lead):
        rows = issued.common(k)
        bands, actual = issued.bands[rows, k], issued.actual[rows].astype(issued.bands.dtype)
        for level, band in zip(issued.levels, bands.T, strict=True):
            under[level] = under.get(level, 0.0) + np.array([(actual <= band).sum(), len(actual)], float)
        if len(issued.levels) > 1:
            weeks.append((issued.local_stamps[rows] - _MONDAY) // WEEK)
            inside.append((bands[:, 0] <= actual) & (actual <= bands[:, -1]))
            aims.append(np.full(len(actual), issued.levels[-1] - issued.levels[0]))
    numbers, week = np.unique(np.concatenate(weeks), return_inverse=True)
    counts = np.bincount(week)
    return {
        "levels": [{"level": level, "under": _ratio(*under[level])} for level in sorted(under)],
        "aim": _ratio(np.concatenate(aims).sum(), len(week)),
        "coverage": _ratio(np.concatenate(inside).sum(), len(week)),
        "weeks": numbers * WEEK + _MONDAY,
        "inside": _ratio(np.bincount(week, np.concatenate(inside)), counts),
    }


def _daily_peaks(issued: Scored) -> Integers:
    """The row of each local day's highest load."""
    days = issued.local_stamps // DAY
    order = np.lexsort((-issued.actual, days))
    return order[np.unique(days[order], return_index=True)[1]]


def _charts(issued: Scored, leads: Sequence[int], points: int) -> dict[str, Any]:
    """A meter's last `points` intervals, and all its daily peaks. Stamps go as differences, which are shorter."""
    peaks, recent = _daily_peaks(issued), slice(-points, None)

    def by_lead(values: Array, rows: Integers | slice) -> list[Array | None]:
        return [_short(values[rows, issued.leads.index(lead)]) if lead in issued.leads else None for lead in leads]

    blend, has_band = issued.forecasts[:, :, -1], len(issued.levels) > 1
    return {
        "trimmed": len(issued.stamps) > points,
        "steps": np.diff(issued.stamps[recent], prepend=0),
        "actual": _short(issued.actual[recent]),
        "forecast": by_lead(blend, recent),
        "band": {
            "share": issued.levels[-1] - issued.levels[0],
            "low": by_lead(issued.bands[:, :, 0], recent),
            "high": by_lead(issued.bands[:, :, -1], recent),
        }
        if has_band
        else None,
        "explanation": issued.explanation,
        "limits": issued.limits,
        "worst_days": [worst_days(issued, lead) for lead in leads],
        "peaks": {
            "stamps": issued.stamps[peaks],
            "actual": _short(issued.actual[peaks]),
            "forecast": by_lead(blend, peaks),
        },
    }


def _blend_measures(issued: Scored, lead: int) -> dict[str, float]:
    k = issued.leads.index(lead) if lead in issued.leads else 0
    forecast, rows = issued.forecasts[:, k, -1], issued.common(k) & (lead in issued.leads)
    return point_measures(issued.actual[rows], forecast[rows], issued.local_stamps[rows] // DAY)


def _with_lead(meters: Sequence[Scored], lead: int) -> Iterator[tuple[Scored, int]]:
    return ((issued, issued.leads.index(lead)) for issued in meters if lead in issued.leads)


def _spread(order: list[int], most: int) -> list[int]:
    """At most `most` of `order`: half of them from its top, and the others evenly down to its last.

    >>> _spread(list(range(100)), 6)
    [0, 1, 2, 3, 51, 99]
    """
    if len(order) <= most:
        return order
    return order[: most // 2] + [order[round(at)] for at in np.linspace(most // 2, len(order) - 1, most - most // 2)]


def _ratio(above: Any, below: Any) -> Any:
    with np.errstate(all="ignore"):
        return np.where(np.asarray(below) > 0, np.divide(above, below), np.nan).tolist()


def _short(values: Array) -> Array:
    """The values to five significant digits, which is finer than a chart can show."""
    with np.errstate(all="ignore"):
        scale = 10.0 ** np.clip(4 - np.floor(np.log10(np.abs(values.astype(np.float64)))), -30, 30)
        return np.asarray(np.round(values * scale) / scale, np.float32)

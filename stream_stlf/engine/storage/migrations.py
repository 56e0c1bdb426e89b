"""From each released format to the next. These functions know only stored names, and import nothing that may change.

To change what a released format stores: raise `FORMAT`, add a step here, and, last, write the new format's fixture
with `tests/formats/write.py`. None stands for a value that the old format did not have, which then starts as in a
new meter.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from stream_stlf.core.state import State

FORMAT = 3

# Format 1 knew weather variables and the regression's terms by their positions.
_RESOLUTIONS_1 = {"temperature": 0.01, "humidity": 0.01, "wind_speed": 0.01, "wind_direction": 0.1, "irradiance": 0.1}
_TERMS_1 = (
    "level,day off,annual sine,annual cosine,monday,tuesday,wednesday,thursday,friday,saturday,sunday,holiday,"
    "weekend holiday,long holiday,after holiday,before holiday,bridge day,year end,year end workday,around year end,"
    "christmas,summer time,annual sine 2,annual cosine 2,annual sine 3,annual cosine 3,day off sine,day off cosine,"
    "air,hours,day,days,air above 20,hours below 4,hours below 10,hours above 16,hours above 22,hours above 28,"
    "day below 6,day below 12,day above 18,day above 24,days above 16,lasting heat,day off cooling,swing sine,"
    "swing cosine,humidity,wind,irradiance,humid heat,wind chill"
)
_CORRECTION_TERMS_1 = (
    "residual 0,residual 1,residual 2,recent residual,effect 0,effect 1,usual residual 0,usual residual 1,"
    "unusual baseline 0,unusual baseline 1,last residual,baseline change,target last residual,target usual residual,"
    "target mean residual,target unusual baseline,target baseline change,target weekday residual,target effect,"
    "target mean effect,target week change"
)
_FIT_GROUPS_1 = (24, 24, 24, 8, 6, 4, 4, 2, 2, 2)
"""At each of the correction's anchors, but the first for hourly meters. In format 1 their mean follows them."""
_FORESEEN_FITS_2 = 20
"""Format 2 has the correction's last so many regressions twice: without a weather forecast, and with one."""
_GROUPS_2 = 12
"""In format 2, neighbouring times of day share the baseline's moments, in so many groups."""


def migrated(state: State, format: int) -> State:
    """A snapshot's state of that format, in the present one."""
    for step in _STEPS[format - 1 :]:
        state = step(state)
    return state


def weather_from_1(values: Any) -> dict[str, Any]:
    """Format 1's weather, in snapshots and journals: a value for every variable, NaN where it is not known."""
    return {name: value for name, value in zip(_RESOLUTIONS_1, values, strict=True) if not np.isnan(value).all()}


def _from_1(old: State) -> State:
    def rows(samples: State) -> list[Any]:
        return [(stamp, load, weather_from_1(weather)) for stamp, (load, *weather) in samples.items()]

    intake = old["intake"]
    return _picked(old, "meter settings") | {
        "timeline": {
            "weather_forecasts": old["weather"],
            "grid": old["grid"],
            "backfill": None,
            "checkpoint": None,
            "schedule": None,
            "pipeline": old.get("pipeline") and _pipeline_from_1(old["pipeline"]),
        },
        "intake": _picked(intake, "settled candidate")
        | {
            "pace": _picked(intake, "cadence newest last_spacing")
            | _fresh("repeats span span_since changes changed_at pause")
        }
        | {"opening": rows(intake["opening"]), "held": rows(intake["held"]), "totals": []}
        | {"samples": {step: rows(samples) for step, samples in intake["samples"].items()}},
    }


def _pipeline_from_1(old: State) -> State:
    cleaner, record, models = old["cleaner"], old["record"], dict(old["members"]["models"])
    for name in models.keys() & {"arima", "hybrid"}:
        arima = models[name].get("sarima", models[name])
        arima["lagged_temperature"] = arima.pop("smoothed")
    if "regression" in models:
        models["regression"] = _regression_from_1(models["regression"], list(old["window"]["weather"]))
    sets = {
        name: np.array([old["members"][was] >> row & 1 for row in range(len(models))], bool)
        for name, was in (("serving", "usable"), ("dropped", "dropped"), ("broken", "broken"))
    }
    issued = {"shown": old["ledger"]["shown"]}
    for prefix, table in (("", old["ledger"]["pending"]), ("due_", old["latest_due"])):
        members, blend, bands = np.split(table, [len(models), len(models) + 1], axis=1)
        issued |= {f"{prefix}members": members, f"{prefix}blend": blend[:, 0], f"{prefix}bands": bands}
    _, gain, offset = record["levels"][-1]
    lowest = gain * cleaner["low"] + offset
    resolutions = {name: _RESOLUTIONS_1[name] for name in old["window"]["weather"]}
    sensors: State = {"own_sensor": None, "site_sensor": None, "observed": old["step"], "trusts": {}}
    return _picked(old, "drift retraining latest_load errors=scores") | {
        "outlook": {
            "drivers": {name: sensors | {"climate": each} for name, each in old["outlook"]["climates"].items()}
        },
        "series": {"window": old["window"] | {"resolutions": resolutions, "foreseen": None}, "origin": old["step"]}
        | {"exported": math.inf if lowest < 0 else 0.0}
        | _picked(cleaner, "low high")
        | _picked(record, "levels aside_steps aside_values"),
        "cleaner": {
            "norms": _picked(cleaner, "swing surges idles usual_miss=usual largest_miss=extreme"),
            "run": _picked(cleaner, "last_miss blind length=run total_miss=run_miss"),
            "bridge": _picked(old, "loads=bridge origin=bridge_step"),
            "level": {"standing": "provisional" if record["provisional"] else "settled"},
            "settled_since": old["level_step"],
            "detectors": {
                "spike": _picked(cleaner, "leniency"),
                "stuck": _picked(cleaner, "frozen still flat spells=habit")
                | {"motion": "stuck" if cleaner["stuck"] else "moving", "noisy": None},
            },
        },
        "ensemble": _picked(old, "blend forecast")
        | {"quantiles": old["quantiles"] | _fresh("leanings"), "members": sets | {"models": models}, "issued": issued},
        "limits": None,
        "events": _picked(old, "counts now=step") | {"last": {}},
    }


def _regression_from_1(old: State, variables: list[str]) -> State:
    terms, correction = _TERMS_1.split(",")[: len(old["coefficients"])], _CORRECTION_TERMS_1.split(",")
    calendar, count = terms[: len(old["plain"])], len(correction)
    groups = np.array(_FIT_GROUPS_1[len(old["scales"]) == 24 :])
    fits = np.delete(old["fits"], np.cumsum(groups + 1) - 1, axis=0)
    fits = np.concatenate([fits, fits[-_FORESEEN_FITS_2:]])
    moments, targets, coefficients, scales = np.split(fits, np.cumsum([math.comb(count + 1, 2), count, count]), 1)
    joint = np.zeros((len(fits), count + 1, count + 1))
    joint[:, :-1, :-1], joint[:, -1, -1] = _roots(moments, count), 1e-15
    joint[:, :-1, -1:] = np.linalg.solve(joint[:, :-1, :-1].transpose(0, 2, 1), targets[:, :, None])
    renamed = (
        "seen centre summaries=summary summaries_before=before baseline_scales=scales "
        "baseline_coefficients=coefficients calendar_coefficients=plain"
    )
    lags, span = ["temperature 3", "temperature 18", "temperature 96"], len(old["moments"]) // _GROUPS_2
    return _picked(old, renamed) | {
        "variables": {name: _RESOLUTIONS_1[name] for name in variables if terms != calendar},
        "labels": {"terms": terms, "calendar_terms": calendar, "lags": lags, "correction_terms": correction},
        "smoothed": old["smoothed"].T,
        "baseline_roots": _in_16_bits(_roots(old["moments"].reshape(_GROUPS_2, span, -1).mean(axis=1), len(terms))),
        "baseline_ridge": np.zeros(len(terms)),
        "correction_roots": _in_16_bits(joint),
        "correction_coefficients": coefficients,
        "correction_scales": scales[:, 0],
        "pending_terms": old["pending"][:, :-1],
        "pending_baselines": old["pending"][:, -1],
        **_fresh("pending_foreseen pending_shifts misses network_weights network_mean_weights"),
        **_fresh("network_examples network_pending network_scales baseline_today correction_today"),
    }


def _from_2(state: State) -> State:
    if "timeline" not in state:  # A site, whose observations are judged with its next message.
        return state | {"verdicts": {}}
    timeline, pace = state["timeline"], state["intake"]["pace"]
    timeline |= _fresh("former parted_at effects outside")
    for day in (timeline["schedule"] or {}).get("days", ()):
        day += None, {}, {}  # When it was frozen is not known. It had no outside sources and no probabilities.
    state["intake"] |= _fresh("behind_since")
    cadence = min(pace["cadence"] * (pace.pop("span") or 1), 3600)
    earlier = pace["cadence"] if cadence > pace["cadence"] else cadence
    pace |= {"cadence": cadence, "earlier": earlier, "since": pace.pop("span_since")} | _fresh("sparse sparse_for")
    for pipeline in filter(None, (timeline["pipeline"], (timeline["checkpoint"] or {}).get("behind"))):
        ensemble, pipeline["disagreement"] = pipeline["ensemble"], None
        pipeline["series"]["bounds"] = pipeline["almanac"] = pipeline["rivals"] = ensemble["issued"]["effects"] = None
        pipeline["series"]["usual"] = None
        ensemble["shape"], ensemble["quantiles"]["biases"] = None, None
        ensemble["blend"] |= _fresh("own mixing")
        for driver in pipeline["outlook"]["drivers"].values():
            driver["site_seen"] = (driver.pop("site_sensor") or {}).get("judged")
    return state | {"place": None, "shares": {}, "events": None}


def _roots(packed: Any, size: int) -> Any:
    """From the lower triangles of moments to their upper square roots. Rounding may have left them indefinite."""
    moments = np.zeros((len(packed), size, size))
    moments[:, *np.tril_indices(size)] = packed
    scales = np.sqrt(np.abs(moments.diagonal(axis1=1, axis2=2))[:, None] + 1e-20)
    sizes, axes = np.linalg.eigh(moments / scales / scales.transpose(0, 2, 1))
    root: Any = np.linalg.qr(np.sqrt(sizes.clip(1e-9))[:, :, None] * axes.transpose(0, 2, 1) * scales, mode="r")
    return root * np.sign(root.diagonal(axis1=1, axis2=2))[:, :, None]


def _in_16_bits(root: Any) -> State:
    units = np.abs(root).max(axis=1) / 32_000
    return {
        "diagonals": root.diagonal(axis1=1, axis2=2).astype(np.float32),
        "multiples": np.rint(root / units[:, None])[:, *np.triu_indices(root.shape[1], 1)].astype(np.int16),
        "units": units.astype(np.float32),
        "updates": np.zeros(len(root), np.int64),
    }


def _fresh(names: str) -> State:
    return dict.fromkeys(names.split())


def _picked(old: State, names: str) -> State:
    """The values of some names. `new=old` renames one."""
    return {name.partition("=")[0]: old[name.rpartition("=")[2]] for name in names.split()}


_STEPS: tuple[Callable[[State], State], ...] = (_from_1, _from_2)

"""Writes the dashboards: `python deploy/grafana/build.py [FOLDER]`. Change them here, not in their JSON."""

import json
import sys
from pathlib import Path

from panels import (
    API,
    Json,
    api_query,
    band,
    bars,
    chart,
    choices,
    dashboard,
    label_values,
    line,
    query,
    source,
    stat,
    table,
)

JOB = 'job="$job"'
AT_LEAD = f'{JOB}, lead="$lead"'
METER = f"{JOB}, meter=${{meter:doublequote}}"
LEAD = choices("lead", "1h", "24h", "168h", "day-ahead", first="24h")
TYPICAL = "Each worker's median meter, averaged over the workers by their meters; this week and the four before it."
CAPPED = "Only for the meters that --meter-series and --meter-series-match admit."


def rate(metric: str, by: str = "job") -> str:
    return f"sum by ({by}) (rate({metric}{{{JOB}}}[$__rate_interval]))"


def quantile(level: float, histogram: str, window: str = "$__rate_interval") -> str:
    return f"histogram_quantile({level}, sum by (le) (rate({histogram}_bucket{{{JOB}}}[{window}])))"


def fleet(measure: str, labels: str, by: str = "job") -> str:
    values, meters = f"stlf_fleet_{measure}_ratio{{{labels}}}", f"stlf_fleet_scored_meters{{{labels}}}"
    return f"sum by ({by}) ({values} * {meters}) / sum by ({by}) ({meters} and {values})"


def health() -> Json:
    firing = 'ALERTS{alertname=~"Stlf.*", alertstate="firing"}'
    dead = f"round(sum(increase(stlf_dead_letters_total{{{JOB}}}[1h])))"
    lag = f"max by (job, partition) (stlf_lag_messages{{{JOB}}})"  # Every worker reports one that has no owner.
    headline = [
        stat("Workers ready", "In the group, with their partitions loaded.", f"sum(stlf_ready{{{JOB}}})"),
        stat("Meters", "Held by all workers.", f"sum(stlf_meters{{{JOB}}})"),
        stat("Messages a second", "Consumed and saved.", rate("stlf_readings_total")),
        stat("Lag", "Messages in Kafka that are not yet saved.", f"sum({lag})"),
        stat("Dead letters, last hour", "stlf dead-letters shows them.", dead, bad_from=1),
        stat("Alerts firing", "Prometheus lists them, with what to do.", f"count({firing}) or vector(0)", bad_from=1),
    ]
    throughput = chart(
        "Throughput",
        "Messages a second, by what became of them.",
        query(f"{rate('stlf_readings_total', 'outcome')} > 0", "{{outcome}}"),
        stacked=True,
    )
    lags = chart(
        "Lag",
        "Messages that are not yet saved, in the 12 partitions that have most.",
        query(f"topk(12, {lag})", "partition {{partition}}"),
    )
    latency = chart(
        "Latency",
        "From a record's time in Kafka to its forecast in Redis, or to its saving while a partition catches up.",
        *(query(quantile(level, "stlf_publish_latency_seconds"), f"p{100 * level:g}") for level in (0.5, 0.95, 0.99)),
        unit="s",
    )
    letters = chart(
        "Dead letters",
        "Refused messages a second, by reason. Empty if there are none.",
        query(f"{rate('stlf_dead_letters_total', 'reason')} > 0", "{{reason}}"),
        stacked=True,
    )
    trainings = chart(
        "Trainings in the hour before",
        "A rejected model was no better than the one in service.",
        query(f"sum by (model, outcome) (increase(stlf_trainings_total{{{JOB}}}[1h]))", "{{model}} {{outcome}}"),
    )
    durations = chart(
        "Training time",
        "Of one meter's job, over the hour before.",
        *(query(quantile(level, "stlf_training_seconds", "1h"), f"p{100 * level:g}") for level in (0.5, 0.95)),
        unit="s",
    )
    queue = chart(
        "Training queue",
        "Jobs that wait or run, and trainers that died or hung in the hour before.",
        query(f"sum(stlf_trainings_pending{{{JOB}}})", "pending"),
        query(f"sum(increase(stlf_trainer_failures_total{{{JOB}}}[1h]))", "trainers lost"),
    )
    cpu = chart(
        "CPU",
        "Cores in use, without the trainers. A worker can use little more than one.",
        query(rate("stlf_process_cpu_seconds_total", "instance"), "{{instance}}"),
    )
    memory = chart(
        "Memory",
        "Resident, without the trainers.",
        query(f"stlf_process_resident_memory_bytes{{{JOB}}}", "{{instance}}"),
        unit="bytes",
    )
    upsets = chart(
        "Upsets",
        "Workers that cannot use a server, and partitions loaded from Redis in the five minutes before.",
        query(f"sum by (server) (1 - stlf_server_up{{{JOB}}})", "without {{server}}"),
        query(f"sum by (cause) (increase(stlf_partition_loads_total{{{JOB}}}[5m]))", "loaded: {{cause}}"),
    )
    settings = chart(
        "Settings",
        "Workers with a bad edit, a change that needs a restart, or other settings than the rest.",
        *(
            query(f"sum(stlf_settings_{name}{{{JOB}}})", name.replace("_", " "))
            for name in ("rejected", "need_restart", "differ")
        ),
    )
    rows = [headline, [throughput, lags], [latency, letters], [trainings, durations, queue], [cpu, memory, upsets]]
    return dashboard("stlf-health", "service health", ("now-3h", "now"), [], [*rows, [settings, *requests()]])


def requests() -> list[Json]:
    """Of every `stlf serve`, which belongs to no group of workers."""
    answers = "sum by (route, status) (rate(stlf_http_requests_total[$__rate_interval])) > 0"
    buckets = "sum by (le) (rate(stlf_http_request_seconds_bucket[$__rate_interval]))"
    times = [query(f"histogram_quantile({level}, {buckets})", f"p{100 * level:g}") for level in (0.5, 0.99)]
    return [
        chart("Requests", "Answered by stlf serve, a second.", query(answers, "{{route}} {{status}}"), stacked=True),
        chart("Time to answer", "In stlf serve, with the wait for a turn.", *times, unit="s"),
    ]


def quality() -> Json:
    blend, any_lead = f'{AT_LEAD}, model="blend"', f'{JOB}, model="blend"'
    skill = "The share of the error of last week's load that is avoided."
    headline = [
        stat("WAPE, $lead ahead", TYPICAL, fleet("wape", blend), "percentunit"),
        stat("Skill over last week's load", skill, fleet("skill", blend), "percentunit"),
        stat("Error at the daily peaks", TYPICAL, fleet("peak_mape", blend), "percentunit"),
        stat("Loads inside the band", TYPICAL, fleet("coverage", blend), "percentunit"),
        stat("Meters scored", "Those with an error at this lead.", f"sum(stlf_fleet_scored_meters{{{blend}}})"),
        stat(
            "Silent meters", "No new reading for their --silent-after.", f"sum(stlf_silent_meters{{{JOB}}})", bad_from=1
        ),
    ]
    by_model = query(fleet("wape", AT_LEAD, "model"), "{{model}}")
    colors = {"blend": line("blue") | {"custom.lineWidth": 3}, "naive": line("gray", dashed=True)}
    worst = query(f"sort_desc(topk(10, max by (meter) (stlf_worst_meter_wape_ratio{{{JOB}}})))", "{{meter}}")
    link = "/d/stlf-meter?var-meter=${__field.labels.meter:percentencode}&${job:queryparam}&${prometheus:queryparam}"
    rankings = [
        bars("Models, $lead ahead", f"WAPE. {TYPICAL}", query(f"sort({by_model['expr']})", "{{model}}")),
        bars("Worst meters", "The blend's WAPE, a day ahead or at the nearest scored lead.", worst, link),
    ]
    by_lead = query(fleet("wape", any_lead, "lead"), "{{lead}}")
    errors = [
        chart("WAPE by model, $lead ahead", TYPICAL, by_model, unit="percentunit", looks=colors),
        chart("The blend's WAPE by lead", TYPICAL, by_lead, unit="percentunit"),
    ]
    skills = chart(
        "The blend's skill by lead",
        f"{skill} It needs naive among the members.",
        query(fleet("skill", any_lead, "lead"), "{{lead}}"),
        unit="percentunit",
    )
    coverage = chart(
        "Loads inside the band, by lead",
        TYPICAL,
        query(fleet("coverage", any_lead, "lead"), "{{lead}}"),
        query(f"avg(stlf_target_coverage_ratio{{{JOB}}})", "aim"),
        unit="percentunit",
        from_zero=False,
        looks={"aim": line("gray", dashed=True)},
    )
    statuses = chart(
        "Meters by status",
        "Warming meters have little history. Those in fallback read as dead, or have no usable model.",
        query(f"sum by (status) (stlf_meters{{{JOB}}})", "{{status}}"),
        stacked=True,
        looks={
            "ok": line("green"),
            "warming": line("yellow"),
            "fallback": line("orange"),
            "doubt": line("purple"),
            "sparse": line("blue"),
            "unreadable": line("red"),
        },
    )
    riskiest = query(f"sort_desc(topk(10, max by (meter) (stlf_worst_meter_risk_ratio{{{JOB}}})))", "{{meter}}")
    at_risk = [
        query(f"sum(stlf_meters_{name}{{{JOB}}})", when)
        for name, when in (("beyond_limit", "now"), ("at_risk", "within 24 hours"), ("crossing_limit", "this week"))
    ]
    warnings = query(f"sum by (warning) (stlf_warned_meters{{{JOB}}})", "{{warning}}")
    feeds = [
        chart(
            "Silent meters over time",
            "Their forecasts are stale.",
            query(f"sum(stlf_silent_meters{{{JOB}}})", "meters"),
        ),
        chart("Warnings", "Meters that have each one now.", warnings),
        chart(
            "Sites without weather",
            "Meters use them, and they have never had any.",
            query(f"max(stlf_sites_without_weather{{{JOB}}})", "sites"),
        ),
        chart(
            "Bias by lead",
            TYPICAL,
            query(fleet("bias", any_lead, "lead"), "{{lead}}"),
            unit="percentunit",
            from_zero=False,
        ),
    ]
    risks = [
        bars("Nearest to a limit", "The probability of crossing it within 24 hours.", riskiest, link, most=1),
        chart("Meters at risk", "Those that are beyond a limit, or will more likely than not cross one.", *at_risk),
    ]
    rows = [headline, rankings, errors, [skills, coverage, statuses], risks, feeds]
    return dashboard("stlf-quality", "forecast quality", ("now-6h", "now"), [LEAD], rows)


def meter() -> Json:
    def series(name: str, more: str = "", by: str = "meter") -> str:
        """Without the instance, so that a line goes on when the meter moves to another worker."""
        return f"max by ({by}) (stlf_meter_{name}{{{METER}{more}}})"

    time, at_lead = {"timestamp": ("Time", "timestamp")}, ', lead="$lead"'
    # These columns are there whatever --leads and --quantiles say.
    past = {"load": "Load", "forecast_24h": "Forecast 24h before"}
    ahead = {"forecast": "Forecast", "low": "Lowest quantile", "high": "Highest quantile"}
    looks = {"Load": line("text"), "Forecast 24h before": line("orange"), "Forecast": line("blue")}
    looks |= band("Lowest quantile", "Highest quantile", "blue")
    week = chart(
        "The past week and the coming one",
        "From the API, for any meter, at the readings' own times. After a replay of old data, choose Zoom to data.",
        api_query("history", time | {name: (title, "number") for name, title in past.items()}),
        api_query("forecast", time | {name: (title, "number") for name, title in ahead.items()}, more="&band=outer"),
        from_zero=False,
        # Grafana would put each query's letter before these names, and the band is found by its name.
        looks={name: look | {"displayName": name} for name, look in looks.items()},
        height=12,
    )
    against = chart(
        "Actual against the forecast issued $lead before",
        f"At the times of scraping. {CAPPED}",
        query(series("load"), "Load"),
        query(series("forecast", at_lead), "Forecast"),
        query(series("forecast_low", at_lead), "Low"),
        query(series("forecast_high", at_lead), "High"),
        from_zero=False,
        looks={"Load": line("text"), "Forecast": line("blue")} | band("Low", "High", "blue"),
        last="6h",
    )
    wapes = query(series("wape_ratio", at_lead, "model"), "{{model}}")
    inside = query(series("coverage_ratio", by="lead"), "{{lead}}")
    trends = [
        chart("WAPE by model, $lead ahead", CAPPED, wapes, unit="percentunit", last="6h"),
        chart("Loads inside the band, by lead", CAPPED, inside, unit="percentunit", from_zero=False, last="6h"),
    ]
    measures = {"count": "Forecasts", "wape": "WAPE %", "mape": "MAPE %"}
    measures |= {"peak_mape": "At peaks %", "mae": "MAE", "rmse": "RMSE", "r": "R", "bias": "Bias %"}
    columns = {"model": ("Model", "string"), "lead_minutes": ("Lead, minutes", "string")}  # It may be day-ahead.
    columns |= {name: (title, "number") for name, title in measures.items()}
    errors = table("Errors", "From the API: this week and the four before it.", api_query("errors", columns, "table"))
    variables = [
        source("api", "API", API["type"]),
        # Grafana lists the meters that have series, and takes any other id that is typed in.
        label_values("meter", f'{{__name__=~"stlf_meter_load|stlf_worst_meter_wape_ratio", {JOB}}}'),
        LEAD,
    ]
    return dashboard("stlf-meter", "one meter", ("now-7d", "now+7d"), variables, [[week], [against], trends, [errors]])


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).with_name("dashboards")
    for build in (health, quality, meter):
        (folder / f"{build.__name__}.json").write_text(json.dumps(build(), indent=2) + "\n", encoding="utf-8")

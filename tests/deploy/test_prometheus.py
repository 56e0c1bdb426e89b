"""The rules and every dashboard's queries, on a real Prometheus that scrapes a real worker."""

import json
import re
import statistics
import subprocess
import time
from contextlib import contextmanager, suppress
from urllib.parse import quote, urlencode

import pytest
import yaml

from stream_stlf.service import embedded
from stream_stlf.simulators.replay import Record
from testbed.rig import STLF, Rig, until
from tests.deploy.files import DEPLOY, dashboards, program, read_yaml, rules
from tests.sources.open_meteo import OpenMeteo
from tests.synthetic import START, load_and_temperature
from tests.web.fleet import HOUR, get, reading, serve_process

METER = 'a/"b" St John\'s <ü>'
HOURS = {METER: 24 * 24, "b": 10 * 24, "c": 10 * 24, "d": 3}
"""Only the first lives to be trained. The others' readings arrived hours ago."""
SERIES_CAP = 2
VARIABLES = {
    "job": "stlf",
    "lead": "24h",
    "__rate_interval": "10m",
}


def test_promtool_accepts_the_configuration_and_every_alert_passes_its_cases():
    cases = sorted((DEPLOY / "prometheus/tests").iterdir())
    for arguments in (["check", "config", DEPLOY / "prometheus/prometheus.yml"], ["test", "rules", *cases]):
        result = subprocess.run([program("promtool"), *arguments], capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr
    checks = [check for case in cases for test in read_yaml(case)["tests"] for check in test.get("alert_rule_test", [])]
    alerts = {rule["alert"]: rule for rule in rules() if "alert" in rule}
    assert {check["alertname"] for check in checks if check.get("exp_alerts")} == alerts.keys()
    assert all(rule["annotations"].keys() == {"summary", "action"} for rule in alerts.values())


class Prometheus:
    def __init__(self, address):
        self.url = f"http://{address}"

    def ask(self, route, **parameters):
        answer = get(self.url, f"/api/v1/{route}?{urlencode(parameters)}")
        assert answer.status == 200, (parameters, answer.body)
        return answer.json["data"]

    def values(self, expression, over_time=False):
        if over_time:
            found = self.ask("query_range", query=expression, start=time.time() - 30, end=time.time(), step=1)
            values = [value for series in found["result"] for _, value in series["values"]]
        else:
            values = [series["value"][1] for series in self.ask("query", query=expression)["result"]]
        return [float(value) for value in values if value != "NaN"]

    def alerts(self):
        return {alert["labels"]["alertname"] for alert in self.ask("alerts")["alerts"]}


def discover(folder, job, *urls):
    """Put these in the place of a job's targets, as Compose's DNS does when a container starts or dies."""
    (folder / "new").write_text(json.dumps([{"targets": [url.removeprefix("http://") for url in urls]}]))
    (folder / "new").replace(folder / f"{job}.json")


@contextmanager
def scraping(folder, is_hasty=False):
    """The shipped configuration, but faster, and with `discover` in place of Compose's DNS."""
    config = read_yaml("prometheus/prometheus.yml")
    config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    # The usual number of workers is otherwise sampled only once a minute.
    text = (DEPLOY / "prometheus/rules.yml").read_text().replace("[6h:1m]", "[6h:1s]")
    (folder / "rules.yml").write_text(re.sub(r" for: \w+", " for: 1s", text) if is_hasty else text)
    del config["alerting"]
    for job in config["scrape_configs"]:
        del job["dns_sd_configs" if "dns_sd_configs" in job else "static_configs"]
        job["file_sd_configs"] = [{"files": [f"{job['job_name']}.json"], "refresh_interval": "1s"}]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    command = [program("prometheus"), f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/data"]
    with embedded.Server("prometheus", lambda port: [*command, f"--web.listen-address=127.0.0.1:{port}"]) as server:
        prometheus = Prometheus(server.address)
        until(lambda: get(prometheus.url, "/-/ready").status == 200, "Prometheus to start")
        yield prometheus


@contextmanager
def polling(rig, folder):
    """The address of `stlf weather`, which polls a stand-in for one site."""
    with OpenMeteo() as service, (log := folder / "weather.log").open("w") as out:
        flags = ["--site", "lyon", "--location", "45.8,4.8", "--weather-url", service.url, "--http", "127.0.0.1:0"]
        flags += ["--kafka", rig.kafka, "--topic", rig.topic]
        with subprocess.Popen([*STLF, "weather", *flags], stderr=out) as process:
            try:
                yield until(lambda: re.search(r"serving HTTP on (\S+)", log.read_text()))[1]
            finally:
                process.kill()


def filled(text):
    """With the variables put in, as Grafana does."""
    text = text.replace("${meter:percentencode}", quote(METER, safe=""))
    text = text.replace("${meter:doublequote}", '"' + METER.replace('"', '\\"') + '"')
    return re.sub(r"\$(\w+)", lambda found: VARIABLES[found[1]], text)


def unanswered(prometheus, api):
    """The dashboards' queries that give no data, and the selectors in them and in the rules that match nothing."""
    expressions = [rule["expr"] for rule in rules()]
    for name, dashboard in dashboards().items():
        for variable in dashboard["templating"]["list"]:
            if variable["type"] == "query":
                selector, label = re.fullmatch(r"label_values\((.+), (\w+)\)", filled(variable["query"])).groups()
                offered = prometheus.ask(f"label/{label}/values", **{"match[]": selector})
                if (METER if label == "meter" else VARIABLES[label]) not in offered or "stlf-web" in offered:
                    yield name, variable["name"]
        for panel in dashboard["panels"]:
            for target in panel["targets"]:
                if "url" in target:
                    rows = get(api, filled(target["url"])).rows
                    answered = all(any(row[column["selector"]] for row in rows) for column in target["columns"])
                else:
                    expressions.append(filled(target["expr"]))
                    answered = prometheus.values(expressions[-1], over_time=target["range"])
                if not answered:
                    yield name, panel["title"], target["refId"]
    # A healthy system gives most alerts nothing to return, which would hide a misspelt metric or label.
    pattern = r"(?<![\w:\"])(?:up\b|ALERTS|[\w:]*stlf_[\w:]+)(?:\{[^}]*\})?"
    selectors = {selector for expression in expressions for selector in re.findall(pattern, expression)}
    assert len(selectors) > 40
    selectors.remove("stlf_least_portfolio_share_ratio")  # This fleet has no portfolio.
    yield from (selector for selector in selectors if not prometheus.values(selector))


def headline(prometheus, dashboard, title):
    (panel,) = [panel for panel in dashboards()[dashboard]["panels"] if panel["title"] == title]
    return prometheus.values(filled(panel["targets"][0]["expr"]))


@pytest.mark.slow
def test_every_query_has_data_and_real_faults_raise_their_alerts(tmp_path):
    program("prometheus")
    with embedded.valkey() as valkey, Rig(redis=f"redis://{valkey.address}") as rig:
        worker = rig.worker(
            "--meter-series",
            SERIES_CAP,
            "--site",
            "lyon",
            "--limit",
            60,
            "--schedule",
            "10:00",
            models="naive,burg,arima",
        )
        _, api = rig.stack.enter_context(serve_process(tmp_path, "--redis", rig.redis_url))
        discover(tmp_path, "stlf", worker.url)
        discover(tmp_path, "stlf-web", api)
        with scraping(tmp_path) as prometheus:
            # A counter has a rate only if it was also seen before it rose.
            until(lambda: prometheus.values("stlf_ready == 1"), "the first scrape of a ready worker", patience=240)
            assert "StlfDeadLetters" not in prometheus.alerts()
            for seed, (meter, hours) in enumerate(HOURS.items()):
                loads = load_and_temperature(24, seed=seed)[0][:hours].tolist()
                sent = round(1000 * (time.time() - 4 * HOUR * (meter != METER)))
                rig.send(
                    [reading(meter, START + HOUR * hour, load) for hour, load in enumerate(loads)], timestamp_ms=sent
                )
            rig.send([Record(START, b"b", b"{broken")])
            rig.drain(patience=240)
            discover(tmp_path, "stlf-weather", rig.stack.enter_context(polling(rig, tmp_path)))
            until(lambda: prometheus.values("stlf_site_weather_age_seconds < 600"), "weather to reach the worker")
            drained = time.time()
            until(lambda: prometheus.values(f"timestamp(stlf_ready) > {drained + 1}"), "a scrape of the final state")
            until(
                lambda: {"StlfDeadLetters", "StlfMetersSilent", "StlfLimitAtRisk"} <= prometheus.alerts(),
                "the alerts of the feed",
            )
            with suppress(AssertionError):
                until(lambda: not any(unanswered(prometheus, api)), patience=20)
            assert list(unanswered(prometheus, api)) == []

            evaluated = [rule for group in prometheus.ask("rules")["groups"] for rule in group["rules"]]
            assert [rule["health"] for rule in evaluated] == ["ok"] * len(rules())
            quiet = {"StlfNoWorkers", "StlfFeedSilent", "StlfLagGrowing", "StlfTrainingFailing", "StlfStateUnreadable"}
            quiet |= {"StlfWeatherStale", "StlfWeatherNotSent"}
            assert not quiet & prometheus.alerts()

            errors = [json.loads(rig.reader.errors(meter))["errors"]["blend"]["24h"] for meter in HOURS]
            typical = statistics.median(each["wape"] for each in errors if each["count"]) / 100
            assert headline(prometheus, "quality", "WAPE, $lead ahead") == [pytest.approx(typical)]
            assert headline(prometheus, "quality", "Silent meters") == [len(HOURS) - 1]
            assert headline(prometheus, "quality", "Meters at risk") == [len(HOURS)]
            assert prometheus.values('stlf_fleet_wape_ratio{model="blend", lead="day-ahead"}')
            assert headline(prometheus, "health", "Meters") == [len(HOURS)]
            assert prometheus.ask("label/job/values", **{"match[]": "process_cpu_seconds_total"}) == [
                "stlf",
                "stlf-weather",
                "stlf-web",
            ]
            per_metric = prometheus.values('count by (__name__) (count by (__name__, meter) ({meter!=""}))')
            assert max(per_metric) == SERIES_CAP

            valkey.kill()
            until(lambda: prometheus.values('stlf_server_up{server="redis"} == 0'), "the worker to miss Redis")
            until(lambda: prometheus.values('ALERTS{alertname="StlfServerUnreachable", server="redis"}'), "its alert")
            worker.kill()
            until(lambda: {"StlfWorkerDown", "StlfNoWorkers"} <= prometheus.alerts(), "the alerts of a lost worker")
            assert "StlfWorkerMissing" not in prometheus.alerts()
            discover(tmp_path, "stlf")
            until(lambda: "StlfWorkerMissing" in prometheus.alerts(), "the alert of a worker that left the DNS")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("incident", "expected"),
    [
        ("all meters stop", {"StlfFeedSilent"}),
        ("half stop", {"StlfMetersSilent"}),
        ("all stop beside a replay", {"StlfFeedSilent"}),
        ("the feed comes once a night", set()),
        ("Redis is emptied", {"StlfStateLost"}),
    ],
)
def test_an_incident_fires_what_it_should_and_nothing_else(incident, expected, tmp_path):
    program("prometheus")
    meters, now = [f"m{number}" for number in range(20)], time.time()
    stopped = {"half stop": meters[:10], "Redis is emptied": []}.get(incident, meters)
    with Rig(partitions=1) as rig:
        worker = rig.worker(*["--silent-after", "26h"] * ("night" in incident)).wait_ready()
        for meter in meters:  # Hours go by in no time: each record has the time at which it would have come.
            last = now - 20 * HOUR * (meter in stopped)
            feed = [reading(meter, last // HOUR * HOUR - HOUR * (5 - hour), 10.0 + hour) for hour in range(5)]
            rig.send(feed, timestamp_ms=round(1000 * last))
        if "replay" in incident:
            rig.send([reading("replayed", START + HOUR * hour, 10.0 + hour % 24) for hour in range(100)])
        rig.drain()
        discover(tmp_path, "stlf", worker.url)
        with scraping(tmp_path, is_hasty=True) as prometheus:
            until(lambda: prometheus.values("count_over_time(stlf_ready[1m]) > 8"), "some scrapes")
            if "Redis" in incident:
                assert prometheus.alerts() == set()
                rig.redis.flushall()
            with suppress(AssertionError):
                until(lambda: set(firing(prometheus)) == expected, patience=60)
            assert set(firing(prometheus)) == expected


def firing(prometheus):
    return [each["labels"]["alertname"] for each in prometheus.ask("alerts")["alerts"] if each["state"] == "firing"]

"""Schedules, limits and explanations, from Kafka to Redis, the API and the page, across a crash."""

import json

import pandas as pd
import pytest
from jsonschema import Draft202012Validator
from playwright.sync_api import expect

from testbed.rig import Rig, stlf, undisturbed, until
from tests.web.browser import chromium, inked, overflow, plotted, table_of, watched_page
from tests.web.fleet import get, path_of, readings

MODELS = "naive,regression"
OWN = {
    "paris": {"timezone": "Europe/Paris", "holidays": "FR", "schedule": "10:00", "limit": 142, "lower_limit": 72},
    "delhi": {"limit": 500},
}
FEED = sorted(record for meter in ("paris", "delhi", "idle") for record in readings(meter))


@pytest.fixture(scope="module")
def rig():
    with Rig(partitions=1) as rig:
        tables = (
            f"[meters.{meter}]\n" + "".join(f"{k} = {v!r}\n" for k, v in own.items()) for meter, own in OWN.items()
        )
        (rig.folder / "stlf.toml").write_text("".join(tables))
        first = rig.worker("--config", rig.folder / "stlf.toml", models=MODELS)
        rig.send(FEED[:-40])
        rig.drain(patience=240)
        first.kill()
        rig.redis.delete("stlf:schedule:paris")
        rig.send(FEED[-40:])
        rig.live = rig.worker("--config", rig.folder / "stlf.toml", models=MODELS)
        rig.meters = undisturbed(FEED, overrides=OWN, models=MODELS)
        rig.drain(patience=240)
        until(lambda: not rig.differing(rig.meters))
        yield rig


def test_the_schedule_outlives_a_crash_and_is_served_and_scored(rig):
    url, frozen = rig.live.url, rig.meters["paris"].schedule_json()
    assert get(url, path_of("paris", "schedule")).body == rig.redis.get("stlf:schedule:paris") == frozen
    rows = get(url, path_of("paris", "schedule?format=csv")).rows
    assert [float(row["forecast"]) for row in rows if row["date"] == "2024-03-29"] == json.loads(frozen)["forecast"]
    assert (len(rows), rows[-1]["timestamp"]) == (24 * 24, "2024-03-29T22:00:00Z")
    last = get(url, path_of("paris", "errors?format=csv")).rows[-1]
    assert (last["model"], last["lead_minutes"], last["count"]) == ("blend", "day-ahead", str(23 * 24 + 1))
    assert get(url, path_of("delhi", "schedule")).status == 404


def test_the_answers_fit_their_description(rig):
    description = get(rig.live.url, "/api/v1/openapi.json").json
    for route, item in description["paths"].items():
        schema = item["get"]["responses"]["200"]["content"]["application/json"]["schema"]
        validator = Draft202012Validator(description | schema | {"unevaluatedProperties": False})
        validator.validate(get(rig.live.url, f"/api/v1{route.format(id='paris')}").json)


def test_probabilities_and_parts_are_those_of_stlf_forecast(rig, tmp_path):
    (tmp_path / "paris.jsonl").write_bytes(b"\n".join(record.value for record in readings("paris")))
    flags = ("--config", rig.folder / "stlf.toml", "--models", MODELS, "--explain", "--out", tmp_path / "out.csv")
    assert stlf("forecast", tmp_path / "paris.jsonl", *flags).returncode == 0
    served = (
        pd.DataFrame(get(rig.live.url, path_of("paris", f"{kind}?format=csv")).rows)
        for kind in ("forecast", "explanation")
    )
    printed = pd.read_csv(tmp_path / "out.csv", dtype=str)
    assert {"p_over", "p_under", "p_over_day", "p_under_day", "part_weather"} < set(printed)
    pd.testing.assert_frame_equal(pd.merge(*served), printed)


def test_the_fleet_is_listed_and_measured_by_risk(rig):
    risk = rig.forecast("paris")["risk"]
    listed = get(rig.live.url, "/api/v1/meters?sort=risk").json["meters"]
    assert [(row["meter"], row["risk"]) for row in listed] == [("paris", risk), ("delhi", 0)]
    everyone = get(rig.live.url, "/api/v1/meters").json["meters"]
    assert listed[0] | {"age_seconds": 0} in [row | {"age_seconds": 0} for row in everyone]
    assert rig.live.metric("stlf_worst_meter_risk_ratio", meter="paris") == risk > 0
    assert rig.live.metric("stlf_meters_at_risk") == (risk >= 0.5)


def test_the_page_draws_limits_and_parts_and_lists_by_risk(rig, tmp_path):
    url, forecast = rig.live.url, rig.forecast("paris")
    with chromium() as browser, watched_page(browser, url) as page:
        page.goto(f"{url}/#meter=paris")
        page.get_by_role("button", name="By risk").click()
        expect(page.locator("#fleet bdi")).to_have_text(["paris", "delhi"])
        page.get_by_role("button", name="Explain").click()
        expect(page.locator("#why-parts canvas")).to_be_visible()
        chart = plotted(page, "timeline")
        assert (set(chart["Limit"]), set(chart["Lower limit"])) == ({142}, {72})
        shown = [float(row[5].rstrip("%")) for row in table_of(page, "peaks")]
        assert shown == pytest.approx([100 * peak["p_over"] for peak in forecast["peaks"]], abs=0.51)
        parts = get(url, path_of("paris", "explanation")).json["parts"]
        assert plotted(page, "why-parts")["Holidays and events"] == parts["holidays"]
        assert inked(page, "why") > 0.001
        page.screenshot(path=tmp_path / "desktop.png", full_page=True)
        page.set_viewport_size({"width": 360, "height": 740})
        until(lambda: overflow(page) == 0)
        page.screenshot(path=tmp_path / "phone.png", full_page=True)


def test_settings_that_are_taken_away_leave_nothing_behind(rig):
    rig.live.stop()
    rig.live = rig.worker(models=MODELS)
    until(lambda: not rig.redis.exists("stlf:schedule:paris", "stlf:{fleet}:risks"), patience=240)
    assert "p_over" not in rig.forecast("paris")

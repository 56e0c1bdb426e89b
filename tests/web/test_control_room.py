"""An operator's ordinary jobs, in a browser."""

import json
import signal
import time
from datetime import datetime
from zoneinfo import ZoneInfo

import pandas as pd
import pytest
from playwright.sync_api import expect

from stream_stlf.core.messages import Effect, format_stamp
from stream_stlf.simulators.replay import Record
from testbed.rig import Rig, until
from tests.web.browser import chromium, overflow, table_of, watched_page
from tests.web.fleet import END, HOUR, get, reading, readings, serve_process

LIST = "meter,limit,lower_limit,timezone\nparis,500,,Europe/Paris\ndelhi,20,,\nquiet,,,\n"
TRANSFER = END + 50 * HOUR


@pytest.fixture(scope="module")
def rig():
    with Rig(partitions=1) as rig:
        (listed := rig.folder / "meters.csv").write_text(LIST)
        rig.live = rig.worker("--meter-list", listed, "--unit", "kW", "--schedule", "10:00")
        rig.send(
            [reading("quiet", END + HOUR * hour, 3.0 + hour) for hour in range(4)],
            timestamp_ms=1000 * (int(time.time()) - 5 * HOUR),
        )
        transfer = Record.of(END, Effect("paris", "transfer", TRANSFER, TRANSFER + 3 * HOUR, "add", 700.0))
        rig.send([*readings("paris"), *readings("delhi"), transfer])
        rig.drain(patience=240)
        until(lambda: (rig.forecast("paris") or {}).get("crossing"))
        _, rig.url = rig.stack.enter_context(serve_process(rig.folder, "--redis", rig.redis_url))
        with chromium() as rig.browser:
            yield rig


@pytest.fixture
def page(rig):
    with watched_page(rig.browser, rig.url) as opened:
        yield opened


def test_the_first_likely_crossing_is_in_the_forecast_the_api_and_a_metric(rig):
    forecast = rig.forecast("paris")
    assert forecast["crossing"] == {
        "timestamp": format_stamp(TRANSFER),
        "direction": "over",
        "limit": 500,
        "probability": 1,
    }
    assert (forecast["risk"], forecast["week_risk"], forecast["beyond"]) == (0, 1, None)
    assert get(rig.url, "/api/v1/meters?sort=crossing").json["meters"][1]["crossing"] == forecast["crossing"]
    assert rig.live.metric("stlf_first_crossing_timestamp_seconds", meter="paris", direction="over") == TRANSFER
    assert rig.live.metric("stlf_meters_beyond_limit", direction="over") == 1


def test_the_page_opens_on_what_needs_attention(page, rig):
    page.goto(rig.url)
    expect(page.locator("#group-beyond bdi")).to_have_text(["delhi"])
    expect(page.locator("#group-beyond")).to_contain_text("over its limit of 20.00 kW")
    expect(page.locator("#group-crossing li").last).to_contain_text("over 500.0 kW from Sun 31 Mar, 04:00 UTC+2")
    expect(page.locator("#group-silent li")).to_contain_text("quietnothing for 5 h")
    page.locator("#group-beyond a").click()
    expect(page.locator("#meter-status")).to_have_text("over its limit")
    page.locator("#fleet").get_by_text("quiet").click()
    expect(page.locator("#alarms")).to_contain_text("This forecast is stale")


def test_the_address_holds_the_whole_view(page, rig):
    def pressed():
        return page.locator(".choice [aria-pressed=true]").all_text_contents(), page.get_by_label(
            "Error measure"
        ).input_value()

    page.goto(f"{rig.url}/#meter=paris")
    for name in ("By risk", "168h", "±3 days", "Explain"):
        page.get_by_role("button", name=name).click()
    page.get_by_label("Error measure").select_option("bias")
    page.reload()
    expect(page.locator("#why-peak")).to_contain_text("of which known effects+700.0 kW")
    assert pressed() == (["By risk", "168h", "±3 days", "Explain"], "bias")
    expect(page.locator("#errors-words")).to_contain_text("add up to more than the load")
    page.go_back()
    expect(page.get_by_label("Error measure")).to_have_value("wape")


def test_the_newest_schedule_is_on_screen_in_local_time_and_one_click_from_a_spreadsheet(page, rig):
    page.goto(f"{rig.url}/#meter=paris")
    schedule = json.loads(rig.reader.schedule("paris"))
    expect(page.locator("#schedule-note")).to_contain_text("gate of Thu 28 Mar, 10:00 UTC+1")
    rows = table_of(page, "schedule")
    assert [row[0] for row in rows] == [f"{hour:02}:00" for hour in range(24)]
    assert [float(row[1]) for row in rows] == pytest.approx(schedule["forecast"], rel=1e-3)
    with page.expect_download() as download:
        page.get_by_role("button", name="Spreadsheet").click()
    table = pd.read_csv(download.value.path())
    assert (table.forecast.tolist(), table.p_over.tolist()) == (pytest.approx(schedule["forecast"]), schedule["p_over"])
    assert table.local_time[0] == datetime(2024, 3, 29, tzinfo=ZoneInfo("Europe/Paris")).isoformat(" ")


@pytest.mark.parametrize("width", [390, 1280])
def test_nothing_is_cut_off_and_the_keyboard_soon_reaches_the_meter(page, rig, width):
    page.set_viewport_size({"width": width, "height": 800})
    page.goto(f"{rig.url}/#meter=paris&explain=1")
    expect(page.locator("#why-peak table")).to_be_visible()
    clipped = (
        "all => all.filter(each => each.scrollWidth > each.clientWidth + 1).map(each => each.id || each.textContent)"
    )
    assert (overflow(page), page.locator(".scroll, .tile, .counts dt").evaluate_all(clipped)) == (0, [])
    expect(page.locator("#peaks").get_by_text("Band")).to_be_visible()
    for key in ("Tab", "Enter", "Tab", "Tab"):
        page.keyboard.press(key)
    expect(page.locator("#downloads button").first).to_be_focused()


def test_an_update_keeps_tooltip_focus_and_hidden_series(page, rig):
    page.goto(f"{rig.url}/#meter=paris&explain=1")
    (key := page.locator("#why-legend").get_by_role("button", name="Usual profile")).click()
    page.locator("#why .u-over").hover()
    rig.send([reading("paris", END, 90.0)])
    expect(page.locator("#meter-facts")).to_contain_text("Fri 29 Mar 2024, 01:00")
    expect(key).to_be_focused()
    expect(page.locator("#why .tooltip")).to_be_visible()
    expect(page.locator("#why .tooltip span")).to_have_text(["", "Forecast"])


def test_it_is_not_live_while_the_worker_is_frozen_or_the_server_is_gone(page, rig):
    page.goto(f"{rig.url}/#meter=paris")
    expect(page.locator("#connection")).to_have_text("Live")
    rig.live.signal(signal.SIGSTOP)
    try:
        expect(page.locator("#connection")).to_have_text("Not live: no worker is running")
    finally:
        rig.live.signal(signal.SIGCONT)
    expect(page.locator("#connection")).to_have_text("Live")
    page.context.set_offline(True)
    expect(page.locator("#outdated")).to_contain_text("s old, and are not being updated")

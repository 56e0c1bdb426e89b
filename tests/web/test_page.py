import json
import random
import re
from datetime import datetime
from urllib.parse import urlencode
from zoneinfo import ZoneInfo

import pytest
from playwright.sync_api import expect

from stream_stlf.service import embedded
from tests.web.browser import chromium, inked, overflow, plotted, table_of, watched_page
from tests.web.fleet import AWKWARD, END, HOUR, get, loads, path_of, reading, site

PHONE = {"viewport": {"width": 360, "height": 740}, "has_touch": True, "color_scheme": "dark"}


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture
def page(browser, fleet):
    with watched_page(browser, fleet.url) as opened:
        yield opened


def visit(page, url, meter):
    page.goto(f"{url}/#{urlencode({'meter': meter})}")
    shows(page, meter)


def shows(page, meter):
    expect(page.locator("#meter-name")).to_have_js_property("textContent", meter)
    expect(page.locator("#meter")).to_be_visible()


def test_the_chart_and_the_cards_hold_what_was_published(page, fleet):
    visit(page, fleet.url, "paris")
    forecast, errors = fleet.forecast("paris"), json.loads(fleet.reader.errors("paris"))["errors"]
    issued, blank = get(fleet.url, path_of("paris", "history")).json["issued"], [None] * 168
    chart = plotted(page, "timeline")
    assert chart["x"] == list(range(END - 168 * HOUR, END + 168 * HOUR, HOUR))
    assert chart["Load"] == loads("paris")[-168:] + blank
    assert chart["Forecast"] == blank + forecast["forecast"]
    assert chart["80% band"] == [blank + forecast["quantiles"][level] for level in ("0.1", "0.9")]
    assert chart["Forecast 24h before"] == issued["24h"] + blank
    assert inked(page, "timeline") > 0.005

    page.get_by_role("button", name="168h").click()
    assert plotted(page, "timeline")["Forecast 168h before"] == issued["168h"] + blank
    assert table_of(page, "errors")[0] == ["blend", *(f"{row['wape']:.2f}%" for row in errors["blend"].values())]
    page.get_by_label("Error measure").select_option("r")
    assert table_of(page, "errors")[2] == ["burg", *(f"{row['r']:.3f}" for row in errors["burg"].values())]
    shares = [100 * weight for weight in forecast["weights"]["168h"].values()]
    spoken = page.locator(".stack").last.get_attribute("aria-label")
    assert [int(share) for share in re.findall(r"(\d+)%", spoken)] == pytest.approx(shares, abs=0.51)


def test_times_are_on_the_meters_clock_also_across_its_change(page, fleet):
    visit(page, fleet.url, "paris")
    expect(page.locator("#meter-facts")).to_contain_text("Fri 29 Mar 2024, 00:00")
    peaks = [datetime.fromisoformat(peak["timestamp"]) for peak in fleet.forecast("paris")["peaks"]]
    local = [peak.astimezone(ZoneInfo("Europe/Paris")) for peak in peaks]
    assert len({peak.utcoffset() for peak in local}) == 2
    shown = [(day.removesuffix(" (part)"), time) for day, time, *_ in table_of(page, "peaks")]
    assert shown == [(f"{peak:%a} {peak.day} {peak:%b}", f"{peak:%H:%M}") for peak in local]

    area = page.locator("#timeline .u-over")
    area.hover(position={"x": area.bounding_box()["width"] - 1, "y": 50})
    expect(page.locator("#timeline .tooltip")).to_contain_text("Fri 5 Apr 2024, 01:00 UTC+02:00")

    visit(page, fleet.url, "delhi")
    expect(page.locator("#meter-facts")).to_contain_text("Fri 29 Mar 2024, 04:30")
    expect(page.locator("#meter-facts")).to_contain_text("times in UTC+05:30")
    expect(page.locator("#tiles")).to_contain_text("no band is published")


def test_ticks_and_times_agree_with_the_zone_database(page, fleet):
    visit(page, fleet.url, "paris")
    rng = random.Random(0)
    changes = {"Europe/Paris": 1_711_846_800, "America/Santiago": 1_725_768_000, "Australia/Lord_Howe": 1_712_415_600}
    for zone, change in (changes | {"Asia/Kathmandu": END, "Pacific/Kiritimati": END}).items():
        for days in (0.5, 2, 14, 60, 700):
            start = change - rng.randrange(int(days * 86_400))
            ticks = page.evaluate("([z, a, b]) => Clock.of(z).ticks(a, b, 16)", [zone, start, start + days * 86_400])
            assert 4 <= len(ticks) <= 17
            assert [stamp for stamp, _ in ticks] == sorted({stamp for stamp, _ in ticks})
            for stamp, label in ticks:
                at = datetime.fromtimestamp(stamp, ZoneInfo(zone))
                midnight = (f"{at:%a} {at.day}", f"{at.day} {at:%b}", *[f"{at:%b}", str(at.year)] * (at.day == 1))
                assert at.minute == 0
                assert label in ((f"{at:%H:%M}",) if at.hour else midnight)


def test_flags_are_drawn_and_listed(page, fleet):
    visit(page, fleet.url, "faulty")
    assert [load for load in plotted(page, "timeline")["Flagged"] if load is not None] == [5000]
    assert max(filter(None, plotted(page, "timeline")["Load"])) < 200
    assert table_of(page, "quality") == [["spike", "Thu 28 Mar, 04:00", "1"], ["gap", "Tue 26 Mar, 12:00", "4"]]
    expect(page.locator("#quality")).to_contain_text("163 of 168 intervals")


def test_a_meters_warnings_are_shown_until_another_is_chosen(page, fleet):
    visit(page, fleet.url, "faulty")
    expect(page.locator("#warnings")).to_contain_text("Spikes Readings were far from what was expected")
    visit(page, fleet.url, "paris")
    expect(page.locator("#warnings")).to_be_hidden()


def test_meters_without_errors_or_load_show_dashes(page, fleet):
    for meter in ("idle", "filler-00"):
        visit(page, fleet.url, meter)
        expect(page.locator("#notice")).to_contain_text("warming up")
        expect(page.locator("#tiles .value").nth(2)).to_have_text("–")
        assert not re.search("NaN|null|undefined|Infinity|false", page.locator("body").inner_text())


def test_the_list_is_worst_first_and_can_be_paged_and_searched(page, fleet):
    ranked = [each.meter for each in fleet.reader.meters(limit=1000)[1]]
    page.goto(fleet.url)
    names = page.locator("#fleet bdi")
    expect(names).to_have_count(50)
    assert names.all_text_contents() == ranked[:50]
    page.get_by_role("button", name="Next").click()
    expect(names).to_have_count(len(ranked) - 50)
    assert names.all_text_contents() == ranked[50:]
    page.get_by_label("Search meters").fill("PAR")
    expect(names).to_have_text(["paris"])
    page.locator("#fleet a").click()
    shows(page, "paris")
    page.goto(f"{fleet.url}/#meter=nobody")
    expect(page.locator("#empty")).to_contain_text("Redis has no forecast for nobody")


def test_awkward_ids_stay_text_and_open_their_own_meter(page, fleet):
    page.goto(fleet.url)
    expect(page.locator("#fleet a")).to_have_count(50)
    names = page.locator("#fleet bdi").all_text_contents()
    for meter in AWKWARD:
        page.locator("#fleet a").nth(names.index(meter)).click()
        shows(page, meter)
        assert plotted(page, "timeline")["Load"][:60] == loads(meter)
        assert overflow(page) == 0
    assert page.locator("#layout img, #layout script").count() == 0


def test_a_new_reading_appears_by_itself_and_keeps_the_zoom(page, fleet):
    page.goto(f"{fleet.url}/#meter=own-live")
    expect(page.locator("#empty")).to_contain_text("No such meter")
    fleet.send([reading("own-live", END + HOUR * hour, 10.0) for hour in range(3)])
    expect(page.locator("#meter-facts")).to_contain_text("02:00")
    box = page.locator("#timeline .u-over").bounding_box()
    page.mouse.move(box["x"] + 100, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + 300, box["y"] + 50, steps=3)
    page.mouse.up()
    start, end = page.locator("#timeline").evaluate("box => box.plot.span")
    assert (end - start) / HOUR == pytest.approx(170 * 200 / box["width"], rel=0.05)

    fleet.send([reading("own-live", END + 3 * HOUR, 12.5)])
    expect(page.locator("#tiles .value").first).to_have_text("12.50")
    assert page.locator("#timeline").evaluate("box => box.plot.span") == [start, end]


def test_a_phone_gets_the_list_and_then_one_meter_without_sideways_scrolling(browser, fleet):
    with watched_page(browser, fleet.url, **PHONE) as page:
        page.goto(fleet.url)
        page.locator("#fleet").get_by_role("link", name="paris").tap()
        shows(page, "paris")
        expect(page.locator("nav")).to_be_hidden()
        assert (overflow(page), inked(page, "timeline") > 0.005) == (0, True)
        page.get_by_role("link", name="The fleet").tap()
        expect(page.locator("nav")).to_be_visible()
        assert overflow(page) == 0
        visit(page, fleet.url, AWKWARD[-1])
        assert overflow(page) == 0


def test_the_page_asks_for_the_token_and_uses_it_for_downloads(browser, fleet, tmp_path):
    (tmp_path / "token").write_text("s3cret")
    with site(fleet.redis_url, api_token_file=str(tmp_path / "token")) as url, watched_page(browser, url) as page:
        page.goto(f"{url}/#meter=paris")
        page.get_by_label("API token").fill("wrong")
        page.keyboard.press("Enter")
        expect(page.get_by_role("alert")).to_contain_text("refused")
        page.get_by_label("API token").fill("s3cret")
        page.keyboard.press("Enter")
        shows(page, "paris")
        page.reload()
        with page.expect_download() as download:
            page.get_by_role("button", name="History").click()
        assert download.value.path().read_bytes() == get(fleet.url, path_of("paris", "history?format=csv")).body
        assert "s3cret" not in page.url


def test_the_page_says_when_it_is_empty_or_not_live_and_recovers(browser):
    with embedded.valkey() as valkey, site(f"redis://{valkey.address}") as url, watched_page(browser, url) as page:
        page.goto(url)
        expect(page.locator("#empty")).to_contain_text("No forecasts yet")
        valkey.kill()
        expect(page.locator("#connection")).to_contain_text("Not live: Redis is not answering")
        page.context.set_offline(True)
        expect(page.locator("#connection")).to_have_text("Not live: the server is not answering")
        valkey.start()
        page.context.set_offline(False)
        expect(page.locator("#connection")).to_have_text("Waiting for a worker")

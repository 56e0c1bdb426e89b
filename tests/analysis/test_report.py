import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

from stream_stlf.analysis.backtest import Backtest, Scored
from stream_stlf.analysis.report import figures as figures_module
from stream_stlf.analysis.report.document import report_html
from stream_stlf.analysis.report.figures import by_time, calibration, comparison, figures
from stream_stlf.files import write_tidy
from testbed.rig import stlf
from tests.synthetic import START, history
from tests.web.browser import chromium, inked, overflow, plotted, table_of, watched_page

MARKUP = "</script><!--<img src=x onerror=alert(1)>$script 変電所"


def issued(meter="m", days=14, misses=(10.0, 4.0, 2.0), models=("naive", "burg", "blend"), load=100.0):
    """A constant load from a Monday, local time, which each model overshoots by its own amount, a day ahead."""
    stamps = START + 3600 * np.arange(24 * days)
    forecasts = np.tile(np.float32(load) + np.float32(misses), (len(stamps), 1, 1))
    bands = np.tile(np.float32([load - 1, load + 5]), (len(stamps), 1, 1))
    actual = np.full(len(stamps), load)
    return Scored(meter, "+10:00", models, (1440,), (0.1, 0.9), stamps - 36_000, stamps, actual, forecasts, bands, {})


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


def test_models_are_ranked_on_the_intervals_that_all_of_them_forecast():
    meter = issued()
    meter.forecasts[:168, 0] = [150, np.nan, 150]  # A hard first week, which burg sat out.
    found = comparison([meter], 1440)
    assert found["count"] == 168
    ranked = [(row["model"], row["wape"], row["relative"]) for row in found["models"]]
    assert ranked == [("blend", 2, 1), ("burg", 4, 2), ("naive", 10, 5)]


def test_a_member_of_only_the_easy_meters_gains_no_rank_by_that():
    easy = issued(misses=(0.3, 0.1), models=("arima", "blend"))
    ranked = comparison([issued(), easy], 1440)["models"]
    assert [row["model"] for row in ranked] == ["blend", "burg", "arima", "naive"]


def test_errors_fall_in_the_local_hour_and_weekday_of_their_target():
    meter = issued()
    meter.forecasts[:, 0, -1] = 100
    meter.forecasts[2 * 24 + 5, 0, -1] = 184  # Wednesday at five, which is Tuesday in UTC.
    blend = by_time([meter], 1440, "blend")
    assert blend["by_hour"] == [84 / 14 * (hour == 5) for hour in range(24)]
    assert blend["by_weekday"] == [84 / 48 * (day == 2) for day in range(7)]


def test_calibration_counts_loads_under_each_quantile_and_inside_the_band_by_week():
    meter = issued()
    meter.actual[:42], meter.actual[-84:] = 0, 200
    found = calibration([meter], 1440)
    assert found["levels"] == [{"level": 0.1, "under": 42 / 336}, {"level": 0.9, "under": 252 / 336}]
    assert (found["weeks"].tolist(), found["inside"]) == ([START, START + 604_800], [0.75, 0.5])
    assert found["aim"] == pytest.approx(0.8)


def test_a_large_fleet_counts_in_full_but_only_some_of_it_is_charted(monkeypatch):
    monkeypatch.setattr(figures_module, "MOST_POINTS", 24 * 10)
    monkeypatch.setattr(figures_module, "MOST_LISTED", 30)
    found = figures(Backtest([issued(f"m{miss}", days=2, misses=(99, 99, miss)) for miss in range(1, 61)]))
    charted = {meter["meter"]: meter["charts"] for meter in found["meters"] if meter["charts"]}
    assert (len(charted), next(iter(charted)), list(charted)[-1]) == (24, "m60", "m1")
    assert [meter["meter"] for meter in found["meters"] if meter["typical"]] == ["m31"]
    assert 30 <= len(found["meters"]) < 60
    assert {(len(each["actual"]), len(each["peaks"]["actual"])) for each in charted.values()} == {(10, 2)}
    assert found["comparison"][0]["models"][0]["wape"] == 30.5


def test_the_report_of_a_file_shows_what_its_csv_holds(browser, tmp_path):
    with (tmp_path / "<grid>.csv").open("w", encoding="utf-8", newline="") as out:
        write_tidy([history(30, meter=MARKUP), history(30, seed=1, meter="plain")], out)
    flags = ("--models", "naive,burg", "--timezone", "Asia/Tokyo", "--out", tmp_path / "out.csv")
    result = stlf("backtest", tmp_path / "<grid>.csv", *flags, "--report", tmp_path / "report.html")
    assert result.returncode == 0, result.stderr
    rows = pd.read_csv(tmp_path / "out.csv", parse_dates=["timestamp"])
    rows["miss"], local = (rows.forecast - rows.actual).abs(), rows.timestamp.dt.tz_convert("Asia/Tokyo")
    rows["hour"], rows["day"] = local.dt.hour, local.dt.date

    url = (tmp_path / "report.html").as_uri()
    with watched_page(browser, url, offline=True) as page:
        page.goto(url)
        expect(page.locator("h1")).to_have_text("<grid>.csv")
        page.get_by_role("button", name=MARKUP).click()
        expect(page.locator("#meter-title")).to_contain_text(MARKUP)
        assert page.locator("img").count() == 0
        for lead in (24, 1):
            page.get_by_role("button", name=f"{lead}h", exact=True).click()
            at_lead = rows[rows.lead_minutes == 60 * lead]
            shared = at_lead[at_lead.groupby(["meter", "timestamp"]).model.transform("size") == 3]
            blend = shared[shared.model == "blend"]
            expect(page.locator("#tiles .value").first).to_have_text(
                f"{100 * blend.miss.sum() / blend.actual.sum():.2f}%"
            )

            own = blend[blend.meter == MARKUP]
            chart = plotted(page, "series")
            assert chart["x"][-len(own) :] == [stamp.timestamp() for stamp in own.timestamp]
            drawn = (chart["Actual"], chart["Forecast"], *chart["80% band"])
            for values, column in zip(drawn, ("actual", "forecast", "q10", "q90"), strict=True):
                assert values[-len(own) :] == pytest.approx(own[column].tolist(), rel=1e-4)
            peaks = own.loc[own.groupby("day").actual.idxmax()][1:]
            assert plotted(page, "peaks")["Forecast"][-len(peaks) :] == pytest.approx(peaks.forecast.tolist(), rel=1e-4)
            expect(page.locator("#scatter-note")).to_contain_text(f"R = {own.actual.corr(own.forecast):.4f}")

            days = shared[(shared.meter == MARKUP) & (shared.model == "blend")].groupby("day").miss
            assert float(table_of(page, "worst-days")[0][1]) == pytest.approx(
                days.mean()[days.count() >= 12].max(), rel=1e-3
            )
            for scope, chosen in (("This meter", shared[shared.meter == MARKUP]), ("All meters", shared)):
                page.get_by_role("button", name=scope).click()
                sums = chosen.groupby("model")[["miss", "actual"]].sum()
                wapes = (100 * sums.miss / sums.actual).sort_values()
                ranking = [(name.split()[1], wape) for name, _, wape, _ in table_of(page, "ranking")]
                assert ranking == [(model, f"{wape:.2f}%") for model, wape in wapes.items()]
            sums = blend.groupby("hour")[["miss", "actual"]].sum()
            assert plotted(page, "by-hour")["blend"] == pytest.approx(list(100 * sums.miss / sums.actual), rel=1e-4)
        why, added = plotted(page, "why"), plotted(page, "why-parts")
        parts = [part for label, part in added.items() if label != "x" and not label.startswith("of which")]
        assert np.sum([why["Usual profile"], *parts], axis=0) == pytest.approx(why["Forecast"])
        for chart in ("series", "why", "peaks", "scatter", "by-lead", "by-hour", "by-weekday", "coverage"):
            assert inked(page, chart) > 0.001, chart
        page.set_viewport_size({"width": 360, "height": 740})
        assert overflow(page) == 0

    with watched_page(browser, url, java_script_enabled=False) as page:
        page.goto(url)
        assert page.locator("tbody tr").count() == 3 * 3


def test_degenerate_backtests_make_readable_reports(browser, tmp_path):
    plain = issued()
    gappy = replace(plain, stamps=plain.stamps + 86_400 * (np.arange(336) > 99))
    one_row = {name: getattr(plain, name)[:1] for name in ("stamps", "local_stamps", "actual", "forecasts", "bands")}
    cases = {
        "gap": [gappy],
        "zero": [issued(load=0.0, misses=(0, 0, 0))],
        "negative": [issued(load=-3e-7, misses=(1e-8, 2e-8, 1e-9))],
        "huge": [issued(load=1e14, misses=(1e12, 2e12, 1e11))],
        "one row": [replace(plain, **one_row)],
        "median only": [replace(plain, levels=(0.5,), bands=plain.bands[:, :, :1])],
        "other leads": [plain, replace(issued("other"), leads=(60,))],
        "unscored": [replace(plain, forecasts=plain.forecasts * np.nan, bands=plain.bands * np.nan)],
    }
    with watched_page(browser, tmp_path.as_uri()) as page:
        for name, meters in cases.items():
            text = report_html(Backtest(meters), name)
            assert text == report_html(Backtest(meters), name)
            json.loads(re.search(r'type="application/json">(.*?)</script>', text)[1], parse_constant=pytest.fail)
            (tmp_path / f"{name}.html").write_text(text, encoding="utf-8")
            page.goto((tmp_path / f"{name}.html").as_uri())
            expect(page.locator("#nothing" if name == "unscored" else "#measures table")).to_be_visible()
            if name == "gap":
                assert plotted(page, "series")["Actual"][99:102] == [100, None, 100]
            if name == "other leads":
                page.get_by_role("button", name="1h").click()
            assert not re.search("NaN|null|undefined|Infinity|false", page.locator("main").inner_text()), name


@pytest.mark.parametrize(("report", "complaint"), [("missing/report.html", "cannot write"), ("out", "same place")])
def test_a_report_that_cannot_be_written_is_refused_before_the_work(tmp_path, report, complaint):
    result = stlf("backtest", tmp_path / "unread.csv", "--out", tmp_path / "out", "--report", tmp_path / report)
    assert result.returncode == 2
    assert complaint in result.stderr

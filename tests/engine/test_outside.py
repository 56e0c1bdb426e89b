"""Others' forecasts. The loads and the vendors are synthetic."""

import subprocess
import sys

import numpy as np
import orjson
import pandas as pd
import pytest

import stream_stlf
from stream_stlf.core.codec import decode
from stream_stlf.core.messages import MAX_SOURCES, OutsideForecast
from stream_stlf.engine.meter import Meter
from stream_stlf.exceptions import MessageError
from tests.engine.meters import fed, published
from tests.synthetic import START, history

HOUR, DAY, DAYS = 3600, 86_400, 45
SOURCE = history(DAYS + 3, 48, weather=False)
LOADS = pd.Series(SOURCE.load, pd.to_datetime(SOURCE.stamps, unit="s", utc=True).rename("timestamp"), name="load")


def vendor(error=0.5, days=range(DAYS), every="30min", spoil=lambda day, loads: loads):
    """Each day at 09:00, the next 48 hours."""
    rng, tables = np.random.default_rng(0), []
    for day in days:
        issued = LOADS.index[48 * day + 18]
        loads = LOADS[issued : issued + pd.Timedelta("47.5h")].resample(every).mean()
        loads = spoil(day, loads + rng.normal(0, error, len(loads)))
        tables.append(loads.reset_index().assign(source="vendor", issued=issued))
    return pd.concat(tables)


def errors(outside=None, **settings):
    found = stream_stlf.backtest(
        LOADS[: 48 * DAYS], models="naive,shared", leads="1h,24h", score_from="2024-01-20", outside=outside, **settings
    )
    return found.errors_frame().set_index(["model", "lead"])


@pytest.fixture(scope="module")
def alone():
    return errors(schedule="10:00")


def test_it_is_scored_on_the_intervals_that_both_forecast_and_changes_nothing(alone):
    table = errors(vendor(days=range(0, DAYS, 3)), schedule="10:00")
    pd.testing.assert_frame_equal(table.loc[alone.index, alone.columns], alone)
    for lead in ("1h", "24h", "day-ahead"):
        theirs = table.loc["vendor", lead]
        assert theirs.mae == pytest.approx(0.5 * np.sqrt(2 / np.pi), rel=0.15)
        assert 0 < theirs["count"] < 0.7 * alone.loc["blend", "24h"]["count"]
        assert theirs.blend_mae > theirs.mae


def test_it_is_known_from_its_issue_on_and_never_before():
    stamps = tuple(SOURCE.stamps[200:300].tolist())
    early = OutsideForecast("m", "v", START + 250 * 1800, stamps, tuple(SOURCE.load[200:300].tolist()))
    meter = fed([early, *list(SOURCE.readings())[:300]], models="naive", leads="1h")
    theirs = orjson.loads(meter.errors_json())["errors"]["v"]["1h"]
    assert (theirs["count"], theirs["mae"]) == (48, 0)
    assert theirs["blend_mae"] > 1


def test_a_far_better_source_takes_over(alone):
    table = errors(vendor(), blend="vendor")
    assert table.loc["blend", "24h"].mae < 1.1 * table.loc["vendor", "24h"].mae < 0.3 * alone.loc["blend", "24h"].mae
    assert 0.7 < table.loc["blend", "24h"].coverage < 0.93


@pytest.mark.parametrize(
    "outside",
    [
        lambda: vendor(error=60), lambda: vendor(spoil=lambda day, loads: 1000 * loads), lambda: vendor(days=range(18)),
        lambda: vendor(spoil=lambda day, loads: loads if day < 18 else 0 * loads),
        lambda: vendor().assign(issued=lambda rows: rows.issued + pd.Timedelta("3D")),
    ],
    ids=["noise", "another unit", "stops", "breaks", "late"],
)  # fmt: skip
def test_a_useless_one_costs_little(alone, outside):
    table = errors(outside(), blend="vendor")
    assert (table.loc["blend"].mae < 1.03 * alone.loc["blend"].mae).all()


@pytest.mark.parametrize(("values", "factor"), [("power", 1), ("energy", 2)])
def test_it_may_have_another_interval(values, factor):
    table = errors(vendor(0, every="1h", spoil=lambda day, loads: factor * loads), values=values)
    within_hours = np.abs(np.diff(SOURCE.load[19 * 48 : DAYS * 48])[::2]).mean() / 2
    assert table.loc["vendor", "1h"].mae == pytest.approx(within_hours, rel=0.01)


def test_a_restored_meter_goes_on_identically_and_its_state_stays_small():
    steady = restored = None
    for day in range(12):
        rows = slice(48 * day, 48 * day + 96)
        theirs = OutsideForecast(
            "m", 'a":null', START + day * DAY, tuple(SOURCE.stamps[rows].tolist()), tuple(SOURCE.load[rows].tolist())
        )
        feed, settings = (
            [theirs, *list(SOURCE.readings())[48 * day : 48 * day + 48]],
            {"models": "shared", "blend": ('a":null',), "schedule": "10:00"},
        )
        steady, restored = fed(feed, steady, **settings), Meter.restore(fed(feed, restored, **settings).snapshot())
        assert (restored.forecast_json(), restored.errors_json()) == (steady.forecast_json(), steady.errors_json())
    assert published(steady)["weights"]["24h"]['a":null'] > 0.9
    assert len(steady.timeline.issues.of['a":null']) <= 3


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"source": "blend"}, "bad_name"), ({"source": "x" * 65}, "bad_name"), ({"issued": None}, "missing_field"),
        ({"forecast": []}, "missing_field"), ({"forecast": [{"timestamp": "2024-01-01T00:00:00Z"}]}, "missing_field"),
        ({"forecast": [{"timestamp": "2024-01-01T00:00:00Z", "load": 1}] * 4097}, "too_many_points"),
    ],
)  # fmt: skip
def test_a_malformed_one_is_refused_with_its_cause(fields, reason):
    point = {"timestamp": "2024-01-01T00:00:00Z", "load": 1}
    with pytest.raises(MessageError) as refusal:
        decode(orjson.dumps({"meter": "m", "source": "v", "issued": point["timestamp"], "forecast": [point]} | fields))
    assert refusal.value.reason == reason


def test_sources_are_bounded():
    meter = fed(OutsideForecast("m", f"v{k}", START, (START,), (1.0,)) for k in range(MAX_SOURCES))
    with pytest.raises(MessageError, match="8 sources"):
        meter.receive(OutsideForecast("m", "one more", START, (START,), (1.0,)))


def test_python_has_the_report_the_warnings_and_the_risk(tmp_path):
    frame = LOADS[:480].to_frame().assign(plan=np.arange(480) % 7)
    (week,) = stream_stlf.forecast(frame, models="naive", inputs="plan", limit=50).values()
    assert ([each["code"] for each in week.warnings], week.risk) == (["input_not_ahead"], 1)
    stream_stlf.backtest(frame, models="naive", outside=vendor(days=range(9)), report=tmp_path / "trial.html")
    assert (tmp_path / "trial.html").stat().st_size > 50_000


@pytest.mark.slow
def test_the_foundation_model_writes_a_table_that_can_be_scored(tmp_path):
    pytest.importorskip("chronos", reason="needs the extra torch")
    LOADS[:960].resample("1h").mean().to_csv(file := tmp_path / "load.csv")
    command = [sys.executable, "-m", "stream_stlf", "foundation", file, "--every", "1d", "--since", "2024-01-15"]
    done = subprocess.run([*command, "--out", table := tmp_path / "theirs.csv"], capture_output=True, text=True)
    if "cannot load the model" in done.stderr:
        pytest.skip("needs Chronos-2, which could not be downloaded")
    assert "7 of 7 forecasts are done" in done.stderr
    found = stream_stlf.backtest(file, models="naive", leads="24h", outside=table).errors_frame().set_index("model")
    assert found.loc["foundation", "count"] == 120
    assert found.loc["foundation", "wape"] < 6
    refused = subprocess.run([*command, "--model", tmp_path], capture_output=True, text=True)
    assert (refused.returncode, "cannot load the model" in refused.stderr) == (2, True)

"""Portfolios on files and in Python. Loads are synthetic, but for the London homes."""

import numpy as np
import pandas as pd
import pytest

import stream_stlf
from stream_stlf.core.messages import Effect, Reading
from stream_stlf.exceptions import FileError
from stream_stlf.files.fleet import read_fleet
from stream_stlf.sources.totals.totals import Totals
from tests.synthetic import START, load_and_temperature

HOUR, DAY = 3600, 86_400


def fleet_of(folder, *rows, header="meter,portfolio,from,until,values", **settings):
    (path := folder / "meters.csv").write_text("\n".join([header, *rows]) + "\n")
    return read_fleet({"meter_list": path} | settings)


def given(fleet, readings):
    """By portfolio and stamp, the last total; and the effects."""
    totals = Totals(fleet)
    messages = [each for reading in readings for each in totals.take(reading)] + totals.flush()
    last = {(each.meter, each.stamp): each for each in messages if isinstance(each, Reading)}
    return last, [each for each in messages if isinstance(each, Effect)]


def steady(meter, load, days=3, every=HOUR):
    return [
        Reading(meter, stamp, load(stamp - START) if callable(load) else load)
        for stamp in range(START, START + days * DAY, every)
    ]


def in_order(*feeds):
    return sorted((each for feed in feeds for each in feed), key=lambda each: each.stamp)


def test_members_of_any_interval_and_kind_add_up_once_in_each_portfolio(tmp_path):
    rows = "a,inner,,,power", "b,inner,,,energy", "c,all,,,register", "d,all,,,energy", "inner,all,,,", "a,all,,,"
    fleet = fleet_of(tmp_path, *rows, values="energy", interval="30m")
    feed = in_order(
        steady("a", 2.0), steady("b", 1.0, every=900), steady("c", lambda at: 500 + 8 * at / HOUR, every=1800),
        steady("d", 1.0, every=300),
    )  # fmt: skip
    totals, _ = given(fleet, [*feed, *feed[-300:], Reading("b", START + 2 * DAY, 11.0)])
    for stamp in range(START + HOUR, START + 3 * DAY - HOUR, 1800):
        more = 10 * (stamp == START + 2 * DAY)
        assert (totals["inner", stamp].load, totals["inner", stamp].share) == (1 + 2 + more, 1)
        assert totals["all", stamp].load == pytest.approx(1 + 2 + 4 + 6 + more)


def test_a_silent_member_is_estimated_and_corrected_when_it_arrives(tmp_path):
    fleet, late = fleet_of(tmp_path, *(f"{name},p,,," for name in "abcd")), START + 9 * DAY
    feed = in_order(
        *(
            steady(name, lambda at, size=size: size * (1 + at // HOUR % 24), 10)
            for name, size in zip("abcd", (1, 1, 2, 4), strict=True)
        )
    )
    held = [each for each in feed if each.meter == "d" and each.stamp >= late]
    estimated, _ = given(fleet, early := [each for each in feed if each not in held])
    assert (estimated["p", late + 5 * HOUR].load, estimated["p", late + 5 * HOUR].share) == (48, 0.5)
    corrected, _ = given(fleet, [*early, *(Reading("d", each.stamp, 0.0) for each in held)])
    assert (corrected["p", late + 5 * HOUR].load, corrected["p", late + 5 * HOUR].share) == (24, 1)


def test_a_change_of_members_is_declared_ahead_at_local_midnight(tmp_path):
    rows = "a,p,,,", "b,p,,2024-01-10,", "new,p,2024-01-13,,"
    fleet = fleet_of(tmp_path, *rows, timezone="Asia/Tokyo")
    totals, effects = given(fleet, in_order(steady("a", 3.0, 8), steady("b", 1.0, 8)))
    assert [(each.start - START + 9 * HOUR, each.kind, each.value) for each in effects] == [
        (10 * DAY, "scale", 0.75), (12 * DAY, "scale", 2.0)
    ]  # fmt: skip
    assert {each.load for each in totals.values()} == {4}


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("b,p,2024-02-02,2024-02-01,", "before from"), ("a,p,2024-01-31,,", "overlaps line 2"),
        ("q,p,,,\np,q,,,", "inside itself"), ("p,p,,,", "inside itself"), ("b,,2024-01-01,,", "no portfolio"),
        ("b,p,soon,,", "not a time"),
    ],
)  # fmt: skip
def test_a_row_that_makes_no_sense_is_refused_with_its_line(tmp_path, row, cause):
    with pytest.raises(FileError, match=rf"line [34]: .*{cause}"):
        fleet_of(tmp_path, "a,p,,2024-01-31,", row)


def test_files_and_python_agree_and_counted_members_are_not_forecast(tmp_path):
    stamps = pd.date_range("2024-01-01", periods=480, freq="1h", tz="UTC")
    frame = pd.concat(
        pd.DataFrame({"meter": f"c{k}", "timestamp": stamps, "load": load_and_temperature(20, seed=k)[0]})
        for k in range(4)
    )
    listed = pd.DataFrame(
        {"meter": [f"c{k}" for k in range(4)], "portfolio": "p", "until": [None, None, None, "2024-01-22"]}
    )
    (config := tmp_path / "stlf.toml").write_text('models = "shared"\n[meters."c*"]\nmodels = []\n')
    ((name, of_file),) = stream_stlf.forecast(frame, meter_list=listed, config=config).items()
    assert (name, of_file.share) == ("p", 1)
    assert of_file.values[48:72].sum() / of_file.values[24:48].sum() == pytest.approx(0.75, abs=0.03)

    forecaster = stream_stlf.Forecaster(meter_list=listed, config=config)
    for k, row in enumerate(frame.sort_values("timestamp", kind="stable").itertuples()):
        assert forecaster.learn(row.meter, row.timestamp, row.load) == "counted"
        if k == 1001:
            forecaster.save(tmp_path / "saved")
            forecaster = stream_stlf.Forecaster.load(tmp_path / "saved")
    np.testing.assert_allclose(forecaster.forecast("p").values, of_file.values, rtol=1e-4)
    assert forecaster.meters == ["p"]


@pytest.mark.slow
def test_the_london_homes_with_leavers_and_silent_members(data):
    from benchmarks.portfolio import compared

    found = compared(data / "fleets/households.csv.gz", seed=0)
    assert found["error"] <= 1.08
    assert abs(found["first week"]) <= 0.06
    assert 0.72 <= found["coverage"] <= 0.88

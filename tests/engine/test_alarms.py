"""The record of a limit's probabilities, and weather on another clock."""

import numpy as np
import pytest

from stream_stlf.analysis.backtest import Backtest
from stream_stlf.core.history import History
from tests.engine.meters import history, issued
from tests.synthetic import START


def test_hits_misses_and_false_alarms_are_those_of_the_table_of_forecasts():
    result = Backtest([issued(history(40), limit=120, lower_limit=80, schedule="10:00")])
    table, alarms = result.to_frame(), result.alarms()
    assert {row["lead"] for row in alarms} == {"1h", "24h", "168h", "day-ahead"}
    for row in alarms:
        own = table[(table.model == "blend") & (table.lead_minutes == row["lead_minutes"])]
        own = own if row["lead_minutes"] else table[table.model == "schedule"]
        own = own.dropna(subset=(side := f"p_{row['direction']}"))
        crossed, alarm = own.actual > 120 if side == "p_over" else own.actual < 80, own[side] > row["threshold"] - 1e-6
        assert crossed.any()
        assert [row["hits"], row["misses"], row["false_alarms"]] == [
            each.sum() for each in (alarm & crossed, ~alarm & crossed, alarm & ~crossed)
        ]
        ranges = [
            each
            for each in result.reliability()
            if (each["lead"], each["direction"]) == (row["lead"], row["direction"])
        ]
        assert sum(each["count"] * each["observed"] for each in ranges) == pytest.approx(crossed.sum())
        assert sum(each["count"] * each["probability"] for each in ranges) == pytest.approx(own[side].sum(), rel=1e-4)


@pytest.mark.parametrize(("late", "warning"), [(0, None), (3, "3 h earlier"), (-2, "2 h later")])
def test_weather_on_another_clock_draws_a_warning(late, warning):
    rng, hours = np.random.default_rng(0), np.arange(40 * 24)
    wind = np.interp(hours, hours[::4], rng.uniform(0, 12, len(hours[::4])))
    load = 500 - 50 * np.cos(2 * np.pi * hours / 24) - 20 * wind + rng.normal(0, 10, len(hours))
    found = issued(
        History("m", START + 3600 * hours, load, {"wind_speed": np.roll(wind, late)}), models="naive"
    ).warnings
    assert [warning in each for each in found] == [True] * bool(warning)

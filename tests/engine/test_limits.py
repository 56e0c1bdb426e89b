"""The probability of crossing a limit."""

from statistics import NormalDist

import numpy as np
import pytest

from stream_stlf.analysis.backtest import Backtest
from stream_stlf.core.history import History
from stream_stlf.core.messages import Reading
from stream_stlf.engine.meter import Meter
from stream_stlf.settings.meter import MeterSettings
from tests.engine.meters import fed, issued, published, readings
from tests.synthetic import START

STAMPS = START + 3600 * np.arange(130 * 24)


@pytest.mark.parametrize("lasting", [1, 24])
def test_probabilities_are_those_of_the_noise_and_a_day_knows_how_long_an_error_lasts(lasting):
    """Last week's load as the forecast, of a load that moves each week by normal steps, which last so many hours."""
    steps = np.random.default_rng(0).normal(0, 10, 133 * 24 // lasting).repeat(lasting)
    load = 1000 + steps.reshape(-1, 168).cumsum(axis=0).ravel()[: len(STAMPS)]
    low, high = np.quantile(load[-168:], [0.1, 0.9]).tolist()
    off = dict.fromkeys(("spike", "dropout", "stuck", "level_change"), 0)
    meter = fed(History("m", STAMPS, load).readings(), models="naive", limit=high, lower_limit=low, cleaning=off)
    found, cdf = published(meter), np.vectorize(NormalDist(0, 10).cdf)
    forecast = np.array(found["forecast"])
    for side, exact in (("p_over", cdf(forecast - high)), ("p_under", cdf(low - forecast))):
        assert exact.max() > 0.3
        assert np.abs(found[side] - exact).max() < 0.2
        assert np.abs(found[side] - exact).mean() < 0.03
        daily = 1 - (1 - exact).reshape(7, 24)[:, ::lasting].prod(axis=1)
        assert [peak[side] for peak in found["peaks"]] == pytest.approx(daily, abs=0.15)
    today = found["peaks"][0]
    assert max(today["p_over"], today["p_under"]) <= found["risk"] <= today["p_over"] + today["p_under"] + 1e-4


def test_a_limit_adds_fields_changes_no_forecast_and_survives_snapshots_and_a_new_rating():
    feed = readings(12)
    rated, plain = fed(feed, limit=125), published(fed(feed))
    assert published(rated).keys() - plain.keys() == {"limit", "p_over", "risk", "week_risk", "crossing", "beyond"}
    assert published(rated)["quantiles"] == plain["quantiles"]
    stored = Meter.restore(fed(feed[:200], limit=99).snapshot(), rated.settings)
    assert fed(feed[200:], stored).forecast_json() == rated.forecast_json()
    stored.reconfigure(MeterSettings(models=rated.settings.models))
    assert published(stored) == plain


def test_a_day_of_23_hours_has_its_own_intervals():
    found = published(fed(readings(3, start=START + 85 * 86_400), models="naive", timezone="Europe/Paris", limit=120))
    assert [peak["intervals"] for peak in found["peaks"]] == [23, 24, 23, 24, 24, 24, 24, 2]
    assert found["peaks"][2]["p_over"] >= max(found["p_over"][47:70]) > 0


@pytest.mark.parametrize(("load", "over"), [(0.0, 0), (1e14, 1)])
def test_a_constant_load_is_certain_and_never_under_the_floor(load, over):
    feed = [Reading("m", stamp, load) for stamp in STAMPS[:240].tolist()]
    found = published(fed(feed, models="naive", limit=5, lower_limit=0))
    assert (set(found["p_over"][:24]), set(found["p_under"])) == ({over}, {0})


def test_a_backtest_has_the_probabilities_as_they_were_published():
    feed = readings(12)
    source = History("m", STAMPS[:288], np.array([each.load for each in feed]))
    rows = Backtest([issued(source, models="naive", limit=120)]).to_frame()
    assert rows.p_over.notna().equals(rows.model == "blend")
    found = rows.query("model == 'blend' and lead_minutes == 1440").p_over.iloc[-12]
    assert 0 < found == pytest.approx(published(fed(feed[:-35], models="naive", limit=120))["p_over"][23]) != 1

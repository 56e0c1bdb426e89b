"""The engine on real load. `benchmarks/accuracy.py` has the full tables."""

import numpy as np
import pandas as pd
import pytest

from stream_stlf.core.history import History
from stream_stlf.files import read_histories
from stream_stlf.settings.meter import MeterSettings
from testbed.feed_faults import later_error_with_faults
from tests.engine.meters import issued, wape

DAY = 86_400
DEFAULT = MeterSettings().models


def first_days(history, days):
    rows = history.stamps < history.stamps[0] + days * DAY
    weather = {name: values[rows] for name, values in history.weather.items()}
    return History(history.meter, history.stamps[rows], history.load[rows], weather)


def test_the_blend_beats_the_best_batch_peer_with_honest_quantiles(data):
    (johor,) = read_histories([data / "series/johor.csv.gz"])
    result = issued(johor, models=DEFAULT, timezone="Asia/Kuala_Lumpur", holidays="MY-01", weather="perfect")
    since = johor.stamps[-1] - 364 * DAY + 1
    peers = pd.read_csv(data / "series/peers.csv").query("series == 'johor'")[["1h", "24h", "168h"]].min()
    assert (wape(result, since) < peers.to_numpy()).all()
    assert (wape(result, since) < 1.02 * np.min([wape(result, since, model=name) for name in DEFAULT], axis=0)).all()
    actual, bands = result.actual[result.stamps >= since, None], result.bands[result.stamps >= since]
    np.testing.assert_allclose(((bands[..., 0] <= actual) & (actual <= bands[..., 1])).mean(axis=0), 0.8, atol=0.03)


def test_faults_raise_the_later_error_by_at_most_five_percent(data):
    (isone,) = read_histories([data / "series/isone.csv.gz"])
    settings = MeterSettings(timezone="America/New_York", holidays="US", weather="perfect")
    assert (later_error_with_faults(first_days(isone, 400), settings) <= 1.05).all()


@pytest.mark.parametrize(
    ("fleet", "timezone", "every"),
    [("households", "Europe/London", 8), ("substations_nl", "Europe/Amsterdam", 5), ("tetouan", "UTC", 3)],
)
def test_awkward_meters_get_plausible_forecasts_that_beat_last_weeks_load(data, fleet, timezone, every):
    ratios = []
    for history in read_histories([data / f"fleets/{fleet}.csv.gz"])[::every]:
        result = issued(first_days(history, 70), models=DEFAULT, timezone=timezone)
        blend, low, high = result.forecasts[:, :, -1], result.actual.min(), result.actual.max()
        assert np.isfinite(blend[700:]).mean() > 0.99
        assert 2 * low - high <= np.nanmin(blend) <= np.nanmax(blend) <= 2 * high - low
        since = result.stamps[0] + 21 * DAY
        ratios.append(wape(result, since) / wape(result, since, model="naive"))
    assert (np.mean(ratios, axis=0) < 1).all()

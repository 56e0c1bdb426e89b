"""The blend, its guards and its quantiles."""

import numpy as np
import pytest

from stream_stlf.analysis.backtest import backtest_history
from stream_stlf.core.history import History
from stream_stlf.engine.forecasting.blend import Blend
from stream_stlf.engine.forecasting.issued import Entries
from stream_stlf.engine.meter import Meter
from stream_stlf.models.base import Model
from stream_stlf.settings.meter import MeterSettings
from tests.engine.meters import fed, issued, published, readings, wape
from tests.synthetic import START, history

DAY = 86_400


def member(forecast):
    """A member whose forecast is `forecast(window)`."""

    class Member(Model):
        def learn(self, window):
            pass

        def forecast(self, window, out):
            out[:] = forecast(window)
            return True

    return Member


def test_a_member_that_is_clearly_better_overtakes_the_regression_at_every_lead():
    source, rng = history(200), np.random.default_rng(0)
    truth = np.append(source.load, np.zeros(200)) + rng.normal(0, 2, len(source.load) + 200)
    oracle = member(lambda window: truth[window.index + 1 - START // 3600 :][: window.horizon].clip(60))
    result = backtest_history(source, MeterSettings(models=("naive", "regression")), extra={"oracle": oracle})
    span = (START + 100 * DAY, START + 190 * DAY)
    best = np.min([wape(result, *span, model=model) for model in result.models[:-1]], axis=0)
    assert (wape(result, *span) < 1.02 * best).all()


def test_weights_run_smoothly_from_one_anchor_to_the_next():
    blend, rng = Blend(24, ("a", "b")), np.random.default_rng(0)
    for _ in range(500):
        due = rng.normal(0, 1, (len(blend.anchors), 3)).astype(np.float32)
        due[:-1, 0] *= 0.1
        due[-1, 1] *= 0.1
        due[:, 2] = due[:, :2].mean(axis=1)
        blend.learn(Entries(due[:, :2].copy(), due[:, 2].copy(), due[:, :0].copy()), 0.0, 168, np.inf)
    out = np.empty(168, np.float32)
    blend.combine(np.array([np.zeros(169), np.ones(169)], np.float32), 0, out)
    np.testing.assert_allclose(out, np.interp(np.arange(1, 169), [24, 168], [0, 1]), atol=1e-5)


def test_members_join_as_they_can_and_the_weights_are_published():
    meter, feed = Meter("m", MeterSettings()), readings(45)
    young = published(fed(feed[:48], meter))
    assert (young["status"], young["weights"]["24h"]["shared"]) == ("warming", pytest.approx(1, abs=0.05))
    grown = published(fed(feed[48:], meter))
    assert grown["status"] == "ok"
    assert np.isfinite(meter.errors().values[:, :, 1]).all()
    for weights in grown["weights"].values():
        assert sum(weights.values()) == pytest.approx(1, abs=1e-5)
    assert grown["weights"]["1h"]["naive"] == 0


@pytest.mark.parametrize("wrong", [lambda _: np.nan, lambda _: np.inf, lambda _: 1e6, lambda _: 1 / 0])
def test_a_broken_member_is_dropped_and_fallback_shows_when_nothing_better_is_left(wrong):
    for models, status in ((("naive", "burg"), "ok"), (("naive",), "fallback")):
        meter = fed(readings(20), Meter("m", MeterSettings(models=models), {"broken": member(wrong)}))
        document = published(meter)
        assert document["status"] == status
        assert document["forecast"] == published(fed(readings(20), models=models))["forecast"]
        assert meter.counts["member_dropped"] >= 1


def test_a_member_whose_state_turns_non_finite_is_rebuilt_within_a_day():
    feed = readings(30)
    meter = fed(feed[:-30], models="regression")
    meter.pipeline.ensemble.members.models[0].slots.coefficients[:] = np.nan
    last_week = [each.load for each in feed[-29 - 168 : -29]]
    fallen = published(fed(feed[-30:-29], meter))
    assert (fallen["status"], fallen["forecast"]) == ("fallback", pytest.approx(last_week))
    assert published(fed(feed[-29:], meter))["status"] == "ok"


@pytest.mark.parametrize("noise", ["normal", "exponential"])
def test_each_quantile_is_calibrated_at_each_time_of_day_and_none_cross(noise):
    stamps = START + 3600 * np.arange(400 * 24)
    daytime = np.abs(stamps % DAY / 3600 - 12) < 6
    load = 100 + getattr(np.random.default_rng(0), noise)(size=len(stamps)) * (3 - 2 * np.cos(2 * np.pi * stamps / DAY))
    levels = (0.02, 0.1, 0.45, 0.5, 0.9)
    result = issued(History("m", stamps, load), quantiles=levels, models="regression")
    below = (result.actual[:, None, None] < result.bands)[100 * 24 :]
    np.testing.assert_allclose(below.mean(axis=0), np.tile(levels, (3, 1)), atol=0.015)
    for hours in (daytime, ~daytime):
        np.testing.assert_allclose(below[hours[100 * 24 :]].mean(axis=0), np.tile(levels, (3, 1)), atol=0.04)
    assert (np.diff(result.bands[200:], axis=2) >= 0).all()


def test_a_meter_that_is_never_negative_gets_no_negative_quantile():
    source = history(40)
    result = issued(History("m", source.stamps, np.maximum(source.load - 110, 0)))
    assert np.nanmin(result.bands) == 0

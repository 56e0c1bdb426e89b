import numpy as np
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.arima.model import ARIMA

from stream_stlf.models.window import Window
from stream_stlf.papers.durbin import Durbin, continuation, durbin
from stream_stlf.settings.meter import MeterSettings
from tests.synthetic import load_and_temperature

PROCESSES = [([0.8], [0.5]), ([1.2, -0.5], [0.4]), ([], [-0.6, 0.3]), ([0.5, 0.3], []), ([-0.6], [-0.3, 0.5])]


def arma(ar, ma, size, seed=0):
    return lfilter([1, *ma], [1, *np.negative(ar)], np.random.default_rng(seed).normal(size=size))


@pytest.mark.parametrize(("ar", "ma"), PROCESSES)
def test_recovers_a_known_process(ar, ma):
    found = durbin(arma(ar, ma, 50_000), len(ar), len(ma), 30, False)
    np.testing.assert_allclose(np.concatenate(found), ar + ma, atol=0.02)


@pytest.mark.parametrize(("ar", "ma"), PROCESSES)
def test_most_often_chooses_the_true_orders(ar, ma):
    chosen = [tuple(map(len, durbin(arma(ar, ma, 4000, seed), 3, 3, 20, True))) for seed in range(30)]
    assert max(set(chosen), key=chosen.count) == (len(ar), len(ma))


def test_forecasts_as_statsmodels_does_with_the_same_coefficients():
    series = arma([1.2, -0.5], [0.4, 0.2], 200)
    expected = ARIMA(series, order=(2, 0, 2), trend="n").filter([1.2, -0.5, 0.4, 0.2, 1.0]).forecast(8)
    np.testing.assert_allclose(continuation(series, np.array([1.2, -0.5]), np.array([0.4, 0.2]), 8), expected)


def test_every_estimate_is_stationary_and_invertible():
    rng = np.random.default_rng(1)
    for size in rng.integers(28, 99, 200).tolist():
        noise = rng.standard_cauchy(size)
        for series in (noise, np.cumsum(noise), 1.1 ** np.arange(size) + noise, np.diff(noise)):
            ar, ma = durbin(series, 4, 6, 9, False)
            assert (np.abs(np.concatenate([np.roots([1, *-ar]), np.roots([1, *ma])])) < 1 + 1e-9).all()


@pytest.mark.parametrize("preset", [None, "paper"])
def test_the_stream_equals_a_batch_fit_on_the_last_98_days(preset):
    load, _ = load_and_temperature(120)
    window, model = Window.of(load, 24), Durbin(24, MeterSettings.parse({"durbin": {"preset": preset}}))
    model.catch_up(window)
    out = np.empty(window.horizon, np.float32)
    assert model.forecast(window, out)
    slot = window.loads()[23::24][-98:]
    series, base = (slot - slot.mean(), slot.mean()) if preset else (slot[7:] - slot[:-7], slot[-7:])
    expected = base + continuation(series, *durbin(series, 8 if preset else 2, 7, 21, True), 7)
    np.testing.assert_allclose(out[23::24], expected, rtol=1e-5)

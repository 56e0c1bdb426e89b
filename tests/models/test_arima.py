import functools
import warnings

import numpy as np
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.statespace.sarimax import SARIMAX

from stream_stlf.models.arima import Arima
from stream_stlf.models.window import Window
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.training.arima import estimate
from tests.synthetic import load_and_temperature

NONE = (0, 0, 0)


def polynomial(*factors):
    """The dense product of factors (1 − cB^s), given as (c, s)."""
    return functools.reduce(np.convolve, ([1, *[0] * (s - 1), -c] for c, s in factors), [1.0])


def simulate(left, right, size, seed=0):
    return lfilter(polynomial(*right), polynomial(*left), np.random.default_rng(seed).normal(size=size))


def arima(**options):
    return Arima(24, MeterSettings.parse({"arima": {"training_days": 730} | options}))


def forecast(model, window):
    out = np.empty(window.horizon, np.float32)
    assert model.forecast(window, out)
    return out


def test_recovers_the_parameters_of_a_two_season_process_within_their_intervals():
    load = 100 + simulate([(0.7, 1), (0.5, 24), (0.3, 168)], [(-0.3, 1), (0.2, 24), (0.6, 168)], 80_000)
    orders = (1, 0, 1)
    found = estimate(arima(order=orders, daily=orders, weekly=orders).options, Window.of(load, 24))
    truth = np.array([0.7, -0.3, 0.5, 0.2, 0.3, 0.6])
    assert (np.abs(found.values - truth) < 3 * found.standard_errors).all()
    assert (np.ptp(found.confidence_intervals(), axis=1) < 0.12).all()
    assert found.residuals.std() == pytest.approx(1, abs=0.03)


def test_the_thesis_preset_recovers_a_process_of_its_orders():
    load = simulate([(1, 1), (1, 24), (0.2, 24), (0.9, 168)], [(0.8, 24), (0.7, 168)], 80_000)
    found = estimate(arima(preset="thesis").options, Window.of(load, 24))
    np.testing.assert_allclose(found.values, [0.2, 0.8, 0.9, 0.7], atol=0.04)


def test_agrees_with_sarimax_on_one_season():
    load = simulate([(0.6, 1), (1, 24)], [(-0.3, 1), (0.5, 24)], 1500).astype(np.float32).astype(float)
    window, model = Window.of(load, 24), arima(order=(1, 0, 1), daily=(0, 1, 1), weekly=NONE)
    found, orders = estimate(model.options, window), {"order": (1, 0, 1), "seasonal_order": (0, 1, 1, 24)}
    with warnings.catch_warnings(action="ignore"):
        fitted = SARIMAX(load, **orders, simple_differencing=True).fit(disp=False, cov_type="oim")
    signs = np.array([1, -1, -1])
    np.testing.assert_allclose(found.values, signs * fitted.params[:3], atol=0.02)
    np.testing.assert_allclose(found.standard_errors, fitted.bse[:3], rtol=0.1)

    model.adopt(found.parameters, window)
    expected = SARIMAX(load, **orders).filter([*signs * found.values, 1.0]).forecast(window.horizon)
    np.testing.assert_allclose(forecast(model, window), expected, atol=1e-3)


@pytest.mark.parametrize(
    "options", [{}, {"preset": "thesis"}, {"order": (5, 1, 2), "daily": NONE}, {"order": NONE, "weekly": NONE}]
)
def test_incremental_equals_batch(options):
    load, temperature = load_and_temperature(70)
    load[1000:1030] = np.nan
    window = Window.of(load[:-200], 24, {"temperature": temperature})
    stepwise, batch, view = arima(**options), arima(**options), window.until(800)
    parameters = estimate(batch.options, view).parameters
    stepwise.adopt(parameters, view)
    for view.now in range(801, window.now + 1):
        stepwise.learn(view)
    batch.adopt(parameters, window)
    np.testing.assert_allclose(forecast(stepwise, window), forecast(batch, window), rtol=2e-4)


def test_the_transfer_function_recovers_a_known_heating_gain_and_uses_the_weather_ahead():
    load, temperature = load_and_temperature(100)
    window, model = Window.of(load[:-169], 24, {"temperature": temperature}), arima()
    found = estimate(model.options, window)
    assert found.values[found.names.index("heating")] == pytest.approx(1.5, abs=0.1)
    model.adopt(found.parameters, window)
    assert np.abs(forecast(model, window) - load[-169:]).mean() < 0.5 * np.abs(load[-337:-168] - load[-169:]).mean()


def test_a_constant_or_short_window_gives_no_estimate():
    assert estimate(arima().options, Window.of(np.full(2000, 5.0), 24)) is None
    assert estimate(arima().options, Window.of(load_and_temperature(9)[0], 24)) is None

"""The structural filter against statsmodels, and the three models that are built on it."""

import numpy as np
import pytest
from statsmodels.tsa.statespace.structural import UnobservedComponents

from stream_stlf.models.registry import model_class
from stream_stlf.models.window import Window
from stream_stlf.papers.bsm_training import bands, likeliest_ratios
from stream_stlf.papers.structural import DIFFUSE, whiten
from stream_stlf.papers.weather_channels import channels_of
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.training.jobs import fit
from tests.synthetic import load_and_temperature

TRENDS = {"smooth trend": (0.0, 0.02, 0.1), "local linear trend": (0.5, 0.01, 0.1)}
UNCORRECTED = {"correct_first_leads": False}


def simulated(ratios, days, seed=0):
    rng = np.random.default_rng(seed)
    steps = rng.normal(size=(3, days)) * np.sqrt(ratios)[:, None]
    seasons = list(rng.normal(0, 5, 6))
    for step in steps[2]:
        seasons.append(step - sum(seasons[-6:]))
    return 100 + np.cumsum(np.cumsum(steps[1]) + steps[0]) + seasons[6:] + rng.normal(size=days)


def reference(series, trend):
    model = UnobservedComponents(series, trend, seasonal=7, loglikelihood_burn=8)
    model.initialize_known(np.eye(8)[0] * series[0], DIFFUSE * np.eye(8))
    return model


def variances(ratios):
    return [1.0, *(ratio for ratio in ratios if ratio)]


def started(name, window, **options):
    model = model_class(name)(window.per_day, MeterSettings.parse({"bsm": options}))
    model.adopt(fit(model, window), window)
    return model


def forecast(model, window):
    out = np.empty(window.horizon, np.float32)
    assert model.forecast(window, out)
    return out


def day_ahead_error(name, window, trained_days, **options):
    view = window.until(trained_days * window.per_day - 1)
    model, errors = started(name, view, **options), []
    while view.now + window.per_day < window.now:
        view.now += 1
        model.learn(view)
        errors.append(forecast(model, view)[window.per_day - 1] - window.load[view.now + window.per_day])
    return np.abs(errors).mean()


@pytest.mark.parametrize("trend", TRENDS)
def test_the_filter_matches_unobserved_components_through_missing_days(trend):
    series, flags = simulated(TRENDS[trend], 120), np.zeros(120, np.uint8)
    flags[[20, 50, 51, 52]] = 1
    expected = reference(np.where(flags, np.nan, series), trend).filter(variances(TRENDS[trend])).filter_results
    errors = series[:, None].copy()
    found = whiten(errors, flags, np.array(TRENDS[trend]))
    np.testing.assert_allclose((series - errors[:, 0])[8:], expected.forecasts[0, 8:], atol=1e-4)
    np.testing.assert_allclose(found[8:], expected.forecasts_error_cov[0, 0, 8:], rtol=1e-4)


@pytest.mark.parametrize("trend", TRENDS)
def test_the_variances_are_as_likely_as_those_of_statsmodels(trend):
    series = simulated(TRENDS[trend], 600)
    model, start = reference(series, trend), np.where(TRENDS[trend], 1e-3, 0.0)
    best = model.fit(disp=False)
    found = np.array(variances(likeliest_ratios(series, np.zeros(600, np.uint8), start)))
    assert max(model.loglike(found * noise) for noise in np.linspace(0.7, 1.4, 29)) > best.llf - 0.1
    np.testing.assert_allclose(found, best.params / best.params[0], rtol=0.3)


@pytest.mark.parametrize(("setting", "trend"), [("integrated", "smooth trend"), ("local-linear", "local linear trend")])
def test_each_time_of_day_is_forecast_as_statsmodels_would(setting, trend):
    days = np.column_stack([simulated(TRENDS[trend], 60, seed) for seed in range(24)])
    window = Window.of(days.ravel()[:-5], 24)
    model = started("bsm", window, trend=setting, **UNCORRECTED)
    out = forecast(model, window)
    for slot in (0, 18, 19, 23):
        filtered = reference(window.loads()[slot::24], trend).filter(variances(model.parameters["ratios"][slot]))
        np.testing.assert_allclose(out[(slot - 19) % 24 :: 24][:7], filtered.forecast(7), atol=2e-3)


@pytest.mark.parametrize("per_day", [24, 96])
def test_filtering_the_components_equals_the_components_of_the_filtered_weather(per_day):
    """The paper pre-whitens every lag and then projects, as training does. The stream does it the other way round."""
    load, temperature = load_and_temperature(50, per_day)
    window = Window.of(load, per_day, {"temperature": temperature})
    view = window.until(window.now - 1)
    model = started("bsm-linear", view, choose_components=False, **UNCORRECTED)
    *_, band = bands(model, window, model.parameters["ratios"], model.parameters["channels"])
    lags = np.divide(band.weather[-1], band.scales)
    predicted = model.parameters["weights"][-1, :10] @ model.parameters["loadings"][-1] @ lags
    assert abs(predicted) > 0.1
    assert forecast(model, view)[0] == pytest.approx(load[-1] - band.residuals[-1] + predicted, abs=2e-3)


@pytest.mark.parametrize("name", ["bsm-linear", "bsm-mlp"])
def test_weather_halves_the_error_of_a_heating_load(name):
    load, temperature = load_and_temperature(110, noise=0.002)
    window = Window.of(load, 24, {"temperature": temperature})
    assert day_ahead_error(name, window, 100) < 0.5 * day_ahead_error("bsm", window, 100)


@pytest.mark.parametrize("selection", ["best", "t-ratio", "t-ratio-pca", "pca", "pca-t-ratio"])
def test_every_selection_finds_an_effect_of_the_wind_direction_alone(selection):
    rng, hours = np.random.default_rng(0), 24 * 70
    direction = np.cumsum(rng.normal(0, 12, hours)) % 360
    load = 100 + 8 * np.cos(np.radians(direction)) + rng.normal(0, 0.5, hours)
    window = Window.of(load, 24, {"wind_direction": direction})
    options = {"selection": selection, "weather_hours": 12, "bands": 2}
    assert day_ahead_error("bsm-linear", window, 62, **options) < 0.6 * day_ahead_error("bsm", window, 62)


def test_the_network_finds_an_effect_that_is_not_linear():
    rng, hours = np.random.default_rng(0), 24 * 130
    wind = 10 + rng.uniform(-5, 5, hours)
    window = Window.of(100 + (wind - 10) ** 2 + rng.normal(0, 0.5, hours), 24, {"wind_speed": wind})
    options = {"weather_hours": 1, "bands": 1, "choose_components": False}
    linear, network = (day_ahead_error(name, window, 120, **options) for name in ("bsm-linear", "bsm-mlp"))
    assert network < 0.8 * linear


def test_without_weather_the_linear_model_is_the_plain_one():
    window = Window.of(load_and_temperature(40)[0], 24)
    np.testing.assert_array_equal(*(forecast(started(name, window), window) for name in ("bsm", "bsm-linear")))


def test_the_papers_preset_has_its_inputs_and_its_network():
    load, temperature = load_and_temperature(20)
    weather = dict.fromkeys(("temperature", "humidity", "wind_speed", "wind_direction"), temperature)
    window = Window.of(load, 24, weather)
    model = started("bsm-mlp", window, preset="paper")
    assert len(channels_of(window, model.options.degrees)) == 5
    assert model.parameters["loadings"].shape == (24, 10, 5 * 72)
    assert model.sizes(10).tolist() == [12, 4, 4, 1]
    assert not model.parameters["ratios"][:, 0].any()

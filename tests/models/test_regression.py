import holidays
import numpy as np
import pytest
from statsmodels.regression.quantile_regression import QuantReg

from stream_stlf.core.calendar import date_of
from stream_stlf.core.history import History
from stream_stlf.models.regression import baseline, design, roots
from stream_stlf.models.regression.model import Regression
from stream_stlf.models.window import Window
from stream_stlf.settings.meter import MeterSettings
from tests.engine.meters import issued, wape, with_load
from tests.synthetic import START, history, load_and_temperature

DAY = 86_400


@pytest.mark.parametrize("size", [1, 7, 8, 20, 47])
def test_a_root_solves_as_numpy_does_also_on_the_leading_terms(size):
    rng = np.random.default_rng(size)
    rows, targets, ridge = rng.normal(size=(30, size)), rng.normal(size=size), rng.uniform(0.1, 1, size)
    moments, half, found = rows.T @ rows, (size + 1) // 2, np.empty(size)
    full = moments + np.diag(ridge)
    kept, between = roots.new_roots(1, ridge), np.empty(size)
    roots.set_moments(kept, full[None])
    roots.solve_forward(kept, 0, targets, between)
    for count in (size, half):
        roots.solve_back(kept, 0, between, found[:count])
        np.testing.assert_allclose(found[:count], np.linalg.solve(full[:count, :count], targets[:count]), atol=5e-3)


@pytest.mark.parametrize("size", [1, 7, 8, 21])
def test_pooled_roots_give_the_ridge_regression_of_their_weighted_rows(size):
    rng, kept = np.random.default_rng(size), roots.new_roots(3, np.zeros(size + 1))
    rows, ridge, found = rng.normal(size=(3, 40, size + 1)).astype(np.float32), rng.uniform(1, 9, size), np.empty(size)
    for group, some in enumerate(rows):
        for day in np.split(some.copy(), 10):
            roots.update(kept, group, 1.0, day, 0.0)
    roots.solve_pooled(kept, (1, 0, 2), 0.25, ridge, found)
    stacked = np.vstack([rows[1], rows[0] / 2, rows[2] / 2, np.eye(size, size + 1) * np.sqrt(ridge)[:, None]])
    np.testing.assert_allclose(found, np.linalg.lstsq(stacked[:, :-1], stacked[:, -1])[0], atol=1e-3)


@pytest.mark.parametrize("forgetting", [0.9, 0.998])
def test_four_years_in_sixteen_bits_leave_the_moments_as_exact_arithmetic_has_them(forgetting):
    """The terms are collinear but for 2%, and differ in size a thousandfold. One is never seen, one only at first."""
    rng, terms = np.random.default_rng(0), design.design((("temperature", 0.01),), 24, 1.0)
    slots, ridge = baseline.new_slots(terms, 24), terms.program.penalties
    mixing, sizes = rng.normal(0, 0.5, (4, len(ridge))), np.geomspace(0.1, 100, len(ridge))
    exact = np.zeros((len(ridge), len(ridge)))
    for day in range(1460):
        rows = sizes * (rng.normal(size=(2, 4)) @ mixing + rng.normal(0, 0.02, (2, len(ridge))))
        rows[:, 0], rows[:, 5], rows[:, 9] = 1.0, 0.0, rows[:, 9] * (day < 50)
        slots.today[:] = rows
        baseline.close_group(forgetting, ridge, slots, 1)
        exact = forgetting * exact + rows.T @ rows / 2
        exact -= 0.003 / (1 + 0.003 * exact[0, 0]) * np.outer(exact[0], exact[0])
    ratios = np.linalg.eigvals(np.linalg.solve(exact + np.diag(ridge), roots.moments_of(slots.roots)[0])).real
    assert 0.85 < ratios.min() < ratios.max() < 1.15


def test_with_known_weather_the_error_is_near_the_noise_of_the_process():
    result = issued(history(400), models="regression", weather="perfect")
    one_step, day, week = wape(result, START + 300 * DAY) * result.actual.mean() / 100
    # The noise is AR(1) with innovations of 1 and a coefficient of 0.8.
    innovation, stationary = np.sqrt(2 / np.pi), np.sqrt(2 / np.pi / (1 - 0.8**2))
    assert one_step < 1.2 * innovation
    assert max(day, week) < 1.35 * stationary


def test_regional_holidays_and_bridge_days_are_learned():
    source = history(600, start=START - 364 * DAY, weather=False)
    bavarian = holidays.country_holidays("DE", subdiv="BY", years=[2023, 2024])
    days = source.stamps // DAY
    holiday = np.array([date_of(day) in bavarian and date_of(day).weekday() < 5 for day in days.tolist()])
    bridge = np.roll(holiday, 24) & ((days + 3) % 7 == 4) & ~holiday
    load = source.load - 1.5 * np.maximum(15 - load_and_temperature(600)[1], 0) - 20 * holiday - 10 * bridge
    errors = {}
    for region in ("DE-BY", "DE-HH"):
        result = issued(with_load(source, load), models="regression", holidays=region)
        # Corpus Christi 2024 is a Thursday, and a holiday in Bavaria but not in Hamburg.
        errors[region] = [wape(result, day, day + DAY)[2] for day in (1_717_027_200, 1_717_027_200 + DAY)]
    assert errors["DE-BY"][0] < 0.3 * errors["DE-HH"][0]
    assert errors["DE-BY"][1] < 0.6 * errors["DE-HH"][1]


def test_irradiance_explains_rooftop_solar():
    source, rng = history(100), np.random.default_rng(0)
    sun = np.maximum(-np.cos(2 * np.pi * source.stamps / DAY), 0) * np.repeat(rng.uniform(100, 900, 100), 24)
    errors = [
        wape(
            issued(History("m", source.stamps, source.load - 0.03 * sun, weather), weather="perfect"), START + 60 * DAY
        )
        for weather in (source.weather, source.weather | {"irradiance": sun})
    ]
    assert errors[1][1] < 0.7 * errors[0][1]


@pytest.mark.parametrize("constant", [0.0, 100.0])
def test_a_long_run_of_one_value_does_not_wind_it_up(constant):
    load, temperature = load_and_temperature(460)
    load[30 * 24 : 400 * 24], temperature[30 * 24 : 400 * 24] = constant, 12.0
    window, model = Window.of(load, 24, {"temperature": temperature}), Regression(24, MeterSettings())
    window.lengthen(window.days + 16)
    view, out, errors = window.until(window.first), np.empty(window.horizon, np.float32), []
    for t in range(len(load) - 1):
        view.now = window.first + t
        model.learn(view)
        if model.forecast(view, out):
            assert np.abs(out).max() < 3 * load.max()
            errors.append(abs(out[0] - load[t + 1]))
    assert np.mean(errors[-14 * 24 :]) < 3.0


def test_the_network_forecasts_a_load_that_switches_better_than_any_linear_model():
    """Off, the load rests at 20. On, it is 50 with white noise. It switches about twice a day."""
    rng, count = np.random.default_rng(0), 150 * 24
    is_on = np.cumsum(rng.random(count) < 0.08) % 2
    load = 20.0 + is_on * rng.normal(30, 6, count) + rng.normal(0, 0.05, count)
    result = issued(
        with_load(history(150, weather=False), load), models="regression", cleaning={"spike": 0, "stuck": 0}
    )
    lags = np.column_stack([np.ones(count), *(np.roll(load, lag) for lag in range(1, 5))])
    linear = np.abs(QuantReg(load, lags).fit().resid[-720:]).mean()
    assert np.abs(result.forecasts[-720:, 0, 0] - load[-720:]).mean() < 0.97 * linear

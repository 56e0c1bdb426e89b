"""window-mlp and hybrid."""

import numpy as np
import pytest
from scipy.signal import lfilter

from stream_stlf.core.calendar import local_calendar
from stream_stlf.models.window import Window
from stream_stlf.papers.hybrid import Hybrid, network_inputs
from stream_stlf.papers.window_mlp import WindowMlp
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.training.jobs import fit
from tests.synthetic import START, load_and_temperature

PAPER = MeterSettings.parse({"window_mlp": {"preset": "paper"}, "hybrid": {"preset": "paper"}})


def forecast(model, window):
    out = np.empty(window.horizon, np.float32)
    assert model.forecast(window, out)
    return out


def test_the_window_network_feeds_on_its_own_forecasts():
    weights, window = np.random.default_rng(0).normal(size=9), Window.of(np.linspace(-1, 1, 48), 24)
    model, values = WindowMlp(24, PAPER), list(window.loads())
    model.adopt({"weights": weights}, window)
    for _ in range(5):
        values.append(weights[7] * np.tanh(weights[:6] @ values[-6:] + weights[6]) + weights[8])
    np.testing.assert_allclose(forecast(model, window)[:5], values[-5:], atol=1e-5)


def test_the_window_network_reaches_the_noise_of_a_known_autoregression():
    noise = np.random.default_rng(0).normal(size=48 * 40)
    window = Window.of(500 + lfilter([1], [1, -1.3, 0.5], noise), 48)
    model, view = WindowMlp(48, PAPER), window.until(28 * 48 - 1)
    model.adopt(fit(model, view), view)
    errors = [forecast(model, window.until(now))[0] - window.load[now + 1] for now in range(view.now, window.now)]
    assert np.std(errors) < 1.02 * noise[view.now + 1 :].std()


@pytest.mark.parametrize(("per_day", "inputs"), [(24, 13), (48, 14), (96, 15)])
def test_the_hybrid_has_the_papers_layers(per_day, inputs):
    assert Hybrid(per_day, PAPER).sizes.tolist() == [inputs, 27, 2]


def test_the_calendar_bits_spell_the_holiday_the_weekday_and_the_hour():
    window = Window.of(np.ones(24), 24, calendar=local_calendar("UTC", "US"))
    new_year_at_five, sunday_at_22 = START // 3600 + 5, START // 3600 + 6 * 24 + 22
    found = network_inputs(window, np.array([new_year_at_five, sunday_at_22]), np.tile(np.arange(24.0), (2, 1)))
    assert found.tolist() == [
        [1, 1, 0, 0, 1, 0, 1, 0, 0, 19, 20, 21, 22],
        [0, 1, 1, 1, 0, 1, 1, 0, 1, 19, 20, 21, 22],
    ]


@pytest.fixture(scope="module")
def hybrid_run():
    """The paper's hybrid over two unseen weeks: its forecasts, its SARIMA's, and the loads, by origin and lead."""
    window = Window.of(load_and_temperature(76, noise=0.003)[0] - heating(76), 24, index=START // 3600)
    model, view = Hybrid(24, PAPER), window.until(61 * 24 - 1)
    model.adopt(fit(model, view), view)
    rows = []
    while view.now + 24 < window.now:
        view.now += 1
        model.learn(view)
        rows.append([forecast(model, view)[:24], forecast(model.sarima, view)[:24], window.load[view.now + 1 :][:24]])
    return model, view, *np.transpose(rows, (1, 0, 2))


def heating(days):
    return 1.5 * np.maximum(15 - load_and_temperature(days)[1], 0)


def test_the_network_adds_the_weekend_that_a_daily_sarima_cannot_see(hybrid_run):
    model, _, hybrid, sarima, actual = hybrid_run
    assert not model.parameters["orders"][2].any()
    of_hybrid, of_sarima = (np.abs(each - actual).mean(axis=0) for each in (hybrid, sarima))
    assert of_hybrid[-1] < 0.5 * of_sarima[-1]
    assert (of_hybrid < 1.15 * of_sarima).all()


def test_a_day_ahead_is_sarima_plus_the_networks_error_and_later_is_sarima_alone(hybrid_run):
    model, view, *_ = hybrid_run
    path, out, weights = forecast(model.sarima, view), forecast(model, view), model.parameters["weights"]
    inputs = np.append(network_inputs(view, np.array([view.index + 24]), path[None, :24]), 1)
    error = weights[-28:] @ np.append(np.tanh(weights[: 27 * 14].reshape(27, 14) @ inputs), 1)
    assert out[23] == pytest.approx(path[23] + error, abs=1e-3)
    np.testing.assert_array_equal(out[24:], path[24:])


def test_adopting_parameters_gives_the_state_of_having_streamed_with_them(hybrid_run):
    model, view, *_ = hybrid_run
    fresh = Hybrid(24, PAPER)
    fresh.adopt(model.parameters, view)
    np.testing.assert_allclose(forecast(fresh, view), forecast(model, view), rtol=1e-4)

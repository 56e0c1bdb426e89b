import numpy as np
import pytest

from stream_stlf.models.arima import Arima
from stream_stlf.models.registry import new_model
from stream_stlf.models.window import Window
from stream_stlf.numeric.kernels import single_tanh, tanh
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.training.feedback import Problem
from stream_stlf.training.jobs import fit
from tests.synthetic import load_and_temperature


def pnarima(**options):
    return new_model("pnarima", 24, MeterSettings.parse({"pnarima": {"differences": "1,D"} | options}))


def one_step_errors(model, window, start):
    view, out, errors = window.until(start), np.empty(window.horizon, np.float32), []
    model.adopt(fit(model, view), view)
    while view.now < window.now:
        model.forecast(view, out)
        view.now += 1
        errors.append(out[0] - window.load[view.now])
        model.learn(view)
    return np.array(errors)


def test_the_fast_tanh_is_accurate():
    for x in np.linspace(-20, 20, 801):
        assert abs(tanh(x) - np.tanh(x)) < 1e-6
        assert abs(single_tanh(np.float32(x)) - np.tanh(x)) < 1e-5


@pytest.mark.parametrize("knee", [np.inf, 0.3])
def test_the_dynamic_jacobian_agrees_with_autograd(knee):
    torch = pytest.importorskip("torch", reason="needs the extra torch, for autograd")
    rng = np.random.default_rng(0)
    w, weather, flags = rng.uniform(-1, 1, 60), rng.uniform(-1, 1, (1, 60)), np.zeros(60, np.uint8)
    flags[[20, 21]] = 1
    lags, error_lags, neurons, width = [1, 4, 7], [1, 3, 7], 3, 8
    weights = rng.normal(0, 0.6, neurons * (width + 1) + 1)

    def errors(weights):
        hidden, output = weights[: neurons * width].reshape(neurons, width), weights[neurons * width :]
        found = [torch.tensor(0.0, dtype=torch.float64)] * 7
        for t in range(7, 60):
            fixed = torch.tensor([*(w[t - lag] for lag in lags), weather[0, t], 1.0])
            inputs = torch.cat([fixed[:4], torch.stack([found[t - lag] for lag in error_lags]), fixed[4:]])
            found.append((1 - int(flags[t])) * (w[t] - torch.tanh(hidden @ inputs) @ output[:-1] - output[-1]))
        plain = torch.stack(found[7:])
        return plain * torch.sqrt(2 / (1 + torch.sqrt(1 + (plain / knee) ** 2)))

    known = np.column_stack([*(w[7 - lag : -lag] for lag in lags), weather[0, 7:]])
    residuals, jacobian = Problem(w[7:], known, flags[7:] == 0, np.array(error_lags), knee).linearised(weights)
    np.testing.assert_allclose(residuals, errors(torch.tensor(weights)), atol=1e-7)
    np.testing.assert_allclose(jacobian, torch.autograd.functional.jacobian(errors, torch.tensor(weights)), atol=1e-6)


@pytest.mark.parametrize("options", [{"damped": False}, {"preset": "thesis"}, {"neurons": 11, "differences": "W"}])
def test_the_forecast_is_the_recursion_of_its_definition(options):
    load, _ = load_and_temperature(50)
    window, model = Window.of(load, 24), pnarima(**options)
    parameters = fit(model, window)
    model.adopt(parameters, window)
    out = np.empty(window.horizon, np.float32)
    model.forecast(window, out)

    differences, lags, error_lags = model.structure
    neurons, (scale,) = model.options.neurons, parameters["scales"]
    hidden, output = np.split(parameters["weights"], [-neurons - 1])
    z, e = list(window.loads()), [0.0] * 1000

    def carried(t):
        return sum(c * z[t - int(lag)] for lag, c in differences)

    for t in range(model.structure.reach, len(load) + window.horizon):
        inputs = [*((z[t - lag] - carried(t - lag)) / scale for lag in lags), *(e[-lag] for lag in error_lags), 1]
        predicted = carried(t) + scale * (np.tanh(hidden.reshape(neurons, -1) @ inputs) @ output[:-1] + output[-1])
        if t >= len(load):
            z.append(predicted)
        e.append((z[t] - predicted) / scale)
    np.testing.assert_allclose(out, z[len(load) :], atol=0.02)


def test_damping_lets_a_change_from_yesterday_fade():
    load = np.tile(np.arange(24.0), 20) + 2 * (np.arange(480) // 24)
    window, model, out = Window.of(load, 24), pnarima(), np.empty(169, np.float32)
    model.adopt(model.blank_parameters(), window)
    model.forecast(window, out)
    change = out - np.concatenate([load[-24:], out[:-24]])
    np.testing.assert_allclose(change, 2 * 0.5 ** (np.maximum(np.arange(169) - 3, 0) / 8), atol=1e-4)


def test_incremental_equals_batch():
    load, temperature = load_and_temperature(70)
    window = Window.of(load[:-200], 24, {"temperature": temperature})
    stepwise, batch = pnarima(), pnarima()
    one_step_errors(stepwise, window, 1000)
    batch.adopt(stepwise.parameters, window)
    np.testing.assert_allclose(stepwise.errors, batch.errors, atol=1e-6)


def test_beats_arima_on_a_process_that_is_really_nonlinear():
    rng = np.random.default_rng(3)
    w, load = np.zeros(90 * 24), np.full(90 * 24, 1000.0)
    for t in range(25, len(w)):
        # An even function of the lag, so that no linear model can use it.
        w[t] = 1.2 * np.cos(1.5 * w[t - 24]) - 0.45 + rng.normal(0, 0.4)
        load[t] = load[t - 1] + load[t - 24] - load[t - 25] + w[t]
    window, settings = Window.of(load, 24), MeterSettings.parse({"arima": {"preset": "thesis"}})
    of_network = one_step_errors(pnarima(preset="thesis"), window, 70 * 24).std()
    assert of_network == pytest.approx(0.4, rel=0.1)
    assert of_network < 0.75 * one_step_errors(Arima(24, settings), window, 70 * 24).std()


def test_training_recovers_from_weights_whose_feedback_runs_away():
    window, model = Window.of(load_and_temperature(60)[0], 24), pnarima()
    good = fit(model, window)
    model.parameters = good | {"weights": np.random.default_rng(0).normal(0, 30, len(good["weights"]))}
    np.testing.assert_array_equal(fit(model, window)["weights"], good["weights"])

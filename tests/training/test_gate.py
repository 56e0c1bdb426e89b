import numpy as np
import pytest

from stream_stlf.models.arima import Arima
from stream_stlf.models.window import Window
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.training import gate, jobs
from tests.synthetic import load_and_temperature

SETTINGS = MeterSettings.parse({"arima": {"order": (1, 0, 0), "daily": (0, 0, 0), "weekly": (0, 1, 0)}})


@pytest.fixture
def window():
    return Window.of(load_and_temperature(50)[0], 24)


def with_coefficient(value):
    return {"coefficients": np.array([value]), "gains": np.zeros(0), "mean": np.zeros(1)}


@pytest.mark.parametrize(
    ("candidate", "incumbent", "promoted"),
    [(0.9, None, True), (0.9, 0.1, True), (0.9, 0.9, True), (0.1, 0.9, False), (0.9, 1.1, True)],
)
def test_a_candidate_must_be_no_worse_than_the_incumbent(window, candidate, incumbent, promoted):
    incumbent = incumbent and with_coefficient(incumbent)
    assert gate.passes(Arima(24, SETTINGS), with_coefficient(candidate), incumbent, window) is promoted


@pytest.mark.parametrize("coefficient", [np.nan, np.inf, 1.1])
def test_a_candidate_that_is_not_finite_or_runs_away_is_refused(window, coefficient):
    assert not gate.passes(Arima(24, SETTINGS), with_coefficient(coefficient), None, window)


def test_a_first_candidate_far_worse_than_last_weeks_load_is_refused(window):
    none = {"order": (1, 0, 0), "daily": (0, 0, 0), "weekly": (0, 0, 0)}
    assert not gate.passes(Arima(24, MeterSettings.parse({"arima": none})), with_coefficient(0.0), None, window)


def test_training_does_not_see_the_held_back_week(window):
    def trained():
        return jobs.run_job(jobs.TrainingJob("m", 0, SETTINGS, window, {"arima": None})).promoted["arima"]

    before = trained()
    window.load[window.now - 7 * 24 + 1 : window.now + 1] += 3
    np.testing.assert_array_equal(trained()["coefficients"], before["coefficients"])


def test_one_models_failure_is_reported_and_spares_the_others(window):
    damaged = {"weights": np.zeros(3), "scales": np.ones(1)}
    result = jobs.run_job(jobs.TrainingJob("m", 0, SETTINGS, window, {"pnarima": damaged, "arima": None}))
    assert result.outcomes == {"pnarima": "failed", "arima": "promoted"}
    assert list(result.promoted) == ["arima"]

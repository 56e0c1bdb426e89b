"""The member `shared`: its filter, its weights, and what it makes of a meter's first days."""

import io
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.signal

import stream_stlf
from stream_stlf.core.history import History
from stream_stlf.core.messages import WeatherForecast
from stream_stlf.engine.checks import check_settings
from stream_stlf.engine.forecasting import shape
from stream_stlf.engine.meter import Meter
from stream_stlf.exceptions import SettingsError
from stream_stlf.models.shared import kalman
from stream_stlf.models.shared.model import Shared
from stream_stlf.models.shared.network import LEVELS, MEDIAN, respond, weights_in
from stream_stlf.models.window import Window
from stream_stlf.settings.meter import FleetSettings, MeterSettings
from tests.engine.meters import UNTRAINED, fed, issued, published, readings, wape, with_load
from tests.synthetic import START, history, load_and_temperature

DAY, LIGHT = 86_400, {"models": ("shared",)}


def needs_torch():
    return pytest.importorskip("torch", reason="needs the extra torch")


def home(days, seed=0):
    """Synthetic: a log-normal load, whose mean is well above its median."""
    source = history(days, weather=False)
    evening = 1 + (np.arange(24 * days) % 24 >= 17)
    return with_load(source, 0.3 * evening * np.random.default_rng(seed).lognormal(0, 0.9, 24 * days))


def test_the_filter_without_drift_is_ridge_regression():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(20, 4)), rng.normal(size=20)
    mean, covariance = np.zeros(4), (3.0 * np.eye(4))[np.tril_indices(4)]
    for row, load in zip(x, y, strict=True):
        noise = np.array([1.0] * 24 + [0.0, 0.0])
        kalman.update(row, load - row @ mean, 0, 0, mean, covariance, noise)
    precision = x.T @ x + np.eye(4) / 3
    np.testing.assert_allclose(mean, np.linalg.solve(precision, x.T @ y))
    np.testing.assert_allclose(covariance, np.linalg.inv(precision)[np.tril_indices(4)])


def test_the_compiled_network_is_the_one_that_is_trained():
    torch = needs_torch()
    from stream_stlf.training.pretraining.fitting import quantiles

    window, model = Window.of(load_and_temperature(20)[0], 24), Shared(24, MeterSettings())
    model.catch_up(window)
    described, out = model.describe(window, np.array([1, 7, 170])), np.empty((3, len(LEVELS)), np.float32)
    respond(model.weights, *described, out)
    examples = torch.from_numpy(np.hstack([described.rows, np.tile(described.common, (3, 1))]))
    expected = quantiles([*map(torch.from_numpy, model.weights)], examples).numpy()
    out += out[:, [MEDIAN]] * (np.arange(len(LEVELS)) != MEDIAN)
    np.testing.assert_allclose(out, described.bases[:, None] + described.unit * expected, rtol=1e-4)


def test_in_a_meters_first_days_it_beats_the_other_members():
    source, since = history(9), START + 2 * DAY
    shared, others = (wape(issued(source, weather="perfect", **each), since)[1] for each in (LIGHT, {}))
    assert shared < 0.8 * others


def test_the_blend_leans_on_it_while_a_meter_is_young():
    young, grown = (published(fed(readings(days), models=(*UNTRAINED, "shared")))["weights"]["24h"] for days in (5, 90))
    assert young["shared"] > 0.95 > 0.8 > grown["shared"]


def test_a_stored_meter_gains_it_from_its_window():
    feed = readings(20, weather=False)
    gained = Meter.restore(fed(feed).snapshot(), MeterSettings(**LIGHT))
    np.testing.assert_allclose(published(gained)["forecast"], published(fed(feed, **LIGHT))["forecast"], 1e-5)


def test_a_meter_that_sheds_what_it_has_published_publishes_the_same_again():
    meter = fed(readings(9), limit=150, **LIGHT)
    before = meter.forecast_json()
    meter.pipeline.ensemble.shed()
    assert (meter.pipeline.ensemble.members.shared.gaps, meter.forecast_json()) == (None, before)


def test_alone_it_trains_nothing_and_keeps_five_weeks():
    meter = fed(readings(60, 48), **LIGHT)
    assert meter.training_due is None
    assert len(list(meter.readings())) // 48 in (35, 36)
    assert len(meter.snapshot()) < 80_000


@pytest.mark.parametrize("per_day", [48, 96])
def test_shorter_intervals_add_up_to_a_forecast_as_good_as_the_hourly_twins(per_day):
    fine, parts = history(24, per_day, weather=False), per_day // 24
    coarse = History("m", fine.stamps[::parts], fine.load.reshape(-1, parts).mean(axis=1), {})
    errors = []
    for source, day in ((fine, per_day), (coarse, 24)):
        meter, feed, misses = None, list(source.readings()), []
        for start in range(0, 23 * day, day):
            meter = fed(feed[start : start + day], meter, **LIGHT)
            miss = published(meter)["forecast"][:day] - source.load[start + day : start + 2 * day]
            misses.append(np.abs(miss.reshape(24, -1).mean(axis=1)).mean())
        errors.append(np.mean(misses[2:]))
    assert errors[0] < 1.02 * errors[1]


def test_a_homes_band_is_skewed_and_any_level_is_covered():
    result = issued(home(60), quantiles=(0.03, 0.5, 0.97), leads=("24h",), **LIGHT)
    low, median, high = result.bands[24 * 14 :, 0].T
    assert np.mean(high - median) > 3 * np.mean(median - low)
    assert np.mean(result.actual[24 * 14 :] > high) == pytest.approx(0.03, abs=0.02)


def test_under_solar_the_band_is_wide_at_noon():
    source, hour = history(30, weather=False), np.arange(720) % 24
    sun = np.sin((hour - 6) / 12 * np.pi).clip(0) * np.repeat(np.random.default_rng(0).uniform(0, 1, 30), 24)
    bands = published(fed(with_load(source, source.load - 200 * sun).readings(), **LIGHT))["quantiles"]
    width = np.subtract(bands["0.9"], bands["0.1"])
    assert width[12] > 4 * width[26]


def test_wind_acts_through_a_power_curve():
    source, rng = history(28, weather=False), np.random.default_rng(0)
    wind = np.abs(8 + 5 * np.convolve(rng.normal(size=677), np.ones(6) / 6**0.5, "valid"))
    net = History("m", source.stamps, source.load - 300 / (1 + np.exp((8 - wind) / 1.4)), {"wind_speed": wind})
    meter, stamps, loads = (
        fed(net.readings(), **LIGHT),
        tuple((source.stamps[-1] + 3600 * np.arange(1, 49)).tolist()),
        {},
    )
    for speed in (5, 11, 17, 23):
        meter.receive(WeatherForecast("m", stamps, {"wind_speed": (float(speed),) * 48}))
        loads[speed] = np.mean(published(meter)["forecast"][12:36])
    assert loads[5] - loads[11] > 150 > 40 > abs(loads[17] - loads[23])


def test_the_bend_takes_false_crossings_from_a_load_that_cannot_pass_its_demand(monkeypatch):
    rng, hours = np.random.default_rng(0), np.arange(90 * 24)
    gusts = scipy.signal.lfilter([0.3], [1, -0.95], rng.normal(size=len(hours)))
    load = 100 + 10 * np.sin(hours * np.pi / 12) + rng.normal(0, 2, len(hours)) - 80 * np.clip(gusts + 0.3, 0, 1.5)
    frame = pd.DataFrame({"timestamp": pd.to_datetime(START + 3600 * hours, unit="s", utc=True), "load": load})
    limit = np.quantile(load, 0.97)

    def excess():
        (scored,) = stream_stlf.backtest(frame, models="shared", leads="24h", limit=limit).meters
        said, high = scored.probabilities["p_over"][-60 * 24 :, 0], scored.bands[-60 * 24 :, 0, -1]
        assert np.mean((said > 0.1) == (high > limit)) > 0.98, "the band and the probability are one distribution"
        return said.sum() - (scored.actual[-60 * 24 :] > limit).sum()

    bent = excess()
    monkeypatch.setattr(shape, "_FIRST_BENDS", (1.0, 1.0))
    monkeypatch.setattr(shape, "_learn_bends", lambda *_: None)
    assert abs(bent) < 0.7 * excess()


def test_means_add_up_where_medians_run_low():
    def bias(point):
        result = issued(home(100), point=point, leads=("24h",), **LIGHT)
        forecast, load = result.forecasts[720:, 0, result.models.index("blend")], result.actual[720:]
        return forecast.sum() / load.sum() - 1

    assert bias("median") < -0.2
    assert bias("mean") == pytest.approx(0, abs=0.05)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_damaged_and_foreign_weights_are_refused_and_run_no_code(tmp_path):
    def archive(**changes):
        np.savez(out := io.BytesIO(), **{"stlf_inputs": np.array(1)} | weights_in(None)._asdict() | changes)
        return out.getvalue()

    trap, first = Trap(tmp_path / "ran"), weights_in(None).first
    contents = (
        b"", archive()[:-99], pickle.dumps(trap), archive(first=np.array([trap])), archive(first=first[1:]),
        archive(first=first * np.nan), archive(stlf_inputs=np.array(99)), archive(second=np.float32(1)),
    )  # fmt: skip
    for number, content in enumerate(contents):
        (path := tmp_path / f"{number}.npz").write_bytes(content)
        with pytest.raises(SettingsError, match=rf"{number}\.npz.*stlf pretrain"):
            check_settings(FleetSettings(MeterSettings.parse({"shared": {"weights": str(path)}})))
    assert not trap.path.exists()


def test_other_weights_change_the_forecast_and_a_snapshot_opens_without_them(tmp_path):
    shipped, path = weights_in(None), tmp_path / "own.npz"
    with path.open("wb") as out:
        shipped._replace(last=shipped.last / 2).write(out)
    own, usual = fed(readings(9), shared={"weights": str(path)}, **LIGHT), fed(readings(9), **LIGHT)
    assert published(own)["forecast"] != published(usual)["forecast"]
    path.unlink()
    weights_in.cache_clear()
    own, usual = (fed(readings(10)[216:], each) for each in (Meter.restore(own.snapshot()), usual))
    assert published(own)["forecast"] == published(usual)["forecast"]


@pytest.mark.slow
def test_pretraining_is_seeded_and_reports_on_meters_that_it_held_back(tmp_path):
    needs_torch()
    stlf, grid = [sys.executable, "-m", "stream_stlf"], tmp_path / "grid.csv"
    subprocess.run([*stlf, "simulate", "--meters", "4", "--days", "40", "--interval", "1h", "--out", grid], check=True)
    for name in ("a.npz", "b.npz"):
        command = [*stlf, "pretrain", grid, "--lives", "30", "--epochs", "3", "--out", tmp_path / name]
        said = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "epoch 3 of 3" in said
    assert "new over shipped" in said
    assert weights_in(str(tmp_path / "a.npz")).digest == weights_in(str(tmp_path / "b.npz")).digest


def test_without_torch_pretraining_says_how_to_install_it(tmp_path):
    (grid := tmp_path / "grid.csv").write_text("timestamp,load\n")
    code = "import sys; sys.modules['torch'] = None; from stream_stlf.cli.main import main; main()"
    done = subprocess.run([sys.executable, "-c", code, "pretrain", grid, "--out", "w"], capture_output=True, text=True)
    assert done.returncode
    assert "pip install 'stream-stlf[torch]'" in done.stderr

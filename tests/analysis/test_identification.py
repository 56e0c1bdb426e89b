import base64
import re
import tomllib
from html.parser import HTMLParser

import numpy as np
import pytest
from scipy.signal import lfilter
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.arima_process import arma_acf
from statsmodels.tsa.stattools import acf, pacf
from typer.testing import CliRunner

from stream_stlf.analysis.identification import correlations
from stream_stlf.analysis.identification.series import cleaned_window
from stream_stlf.analysis.identification.workflow import identify
from stream_stlf.cli.main import app
from stream_stlf.core.history import History
from stream_stlf.core.messages import SiteWeather
from stream_stlf.exceptions import FileError, SettingsError
from stream_stlf.files import write_tidy
from stream_stlf.models.window import Window
from stream_stlf.settings.meter import FleetSettings, MeterSettings
from tests.synthetic import history, load_and_temperature

PROCESSES = [([0.8], [0.5]), ([1.2, -0.5], [0.4]), ([], [-0.6, 0.3]), ([0.5, 0.3], []), ([-0.6], [-0.3, 0.5]), ([], [])]
MARKUP = '<script>alert(1)</script> "[a]*" \\ \x1b[2J 変電所'


def arma(ar, ma, size, seed=0):
    return lfilter([1, *ma], [1, *np.negative(ar)], np.random.default_rng(seed).normal(size=size))


def sample_acf(series, lags=30):
    return correlations.autocorrelations(series, np.ones(len(series), bool), lags)


def stlf(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def saved(path, *histories):
    with path.open("w", encoding="utf-8", newline="") as out:
        write_tidy(histories, out)
    return path


@pytest.mark.parametrize(("ar", "ma"), [each for each in PROCESSES if each[0]])
def test_the_gpac_of_a_known_process_has_a_constant_column_and_a_row_of_zeros(ar, ma):
    table = correlations.gpac(arma_acf([1, *np.negative(ar)], [1, *ma], 20))
    p, q = len(ar), len(ma)
    np.testing.assert_allclose(table[q:, p - 1], ar[-1])
    np.testing.assert_allclose(table[q, p:], 0, atol=1e-6)
    assert np.isnan(table[q + 1 :, p:]).all()


@pytest.mark.parametrize(("ar", "ma"), PROCESSES)
def test_the_gpac_of_a_sample_shows_the_true_orders(ar, ma):
    found = [correlations.gpac_orders(sample_acf(arma(ar, ma, 5000, seed)), 5000) for seed in range(10)]
    assert found.count((len(ar), len(ma))) >= 8


def test_correlations_and_chi_square_match_statsmodels():
    series = arma([0.1], [], 500)
    found = sample_acf(series)
    np.testing.assert_allclose(found, acf(series, nlags=30), atol=1e-12)
    np.testing.assert_allclose(correlations.partial_autocorrelations(found), pacf(series, 30, "ywm"), atol=1e-12)
    np.testing.assert_allclose(correlations.gpac(found)[0], pacf(series, 7, "ywm")[1:])
    test = correlations.whiteness(found, 500, 24, 2)
    np.testing.assert_allclose([test.statistic, test.p_value], acorr_ljungbox(series, [24], model_df=2).iloc[0])


def test_a_smooth_input_is_blamed_one_time_in_twenty_unless_it_has_an_effect():
    observed, blamed = np.ones(600, bool), 0
    for seed in range(200):
        errors, series = arma([], [], 600, seed), arma([0.95], [], 600, 1000 + seed)
        blamed += not correlations.input_correlation(errors, observed, series, 0, 12)[1].passed
    assert 3 <= blamed <= 19
    cause = arma([], [], 600, 5000)
    found, test = correlations.input_correlation(errors + np.roll(cause, 5), observed, cause, 1, 12)
    assert (1 + found.argmax(), test.passed) == (5, False)
    assert correlations.input_correlation(errors, observed, np.ones(600), 0, 12) is None


def test_a_known_arma_process_is_identified_and_passes_its_tests():
    unrelated = {"temperature": load_and_temperature(91, seed=7)[1]}
    found = identify("m", Window.of(100 + arma([1.2, -0.5], [0.4], 24 * 91), 24, unrelated), MeterSettings())
    options = found.options
    assert (options.order, options.daily, options.weekly, options.weather) == ((2, 0, 1), (0, 0, 0), (0, 0, 0), False)
    low, high = found.estimate.confidence_intervals().T
    assert ((low < [1.2, -0.5, -0.4]) & (high > [1.2, -0.5, -0.4]) & (high - low < 0.15)).all()
    assert all(test.passed for test in (*found.whiteness.values(), *(each.test for each in found.inputs)))


def test_a_weekly_random_walk_is_differenced_and_an_input_left_out_is_named():
    humidity = 50 + arma([0.5], [], 24 * 70, 1)
    weeks = arma([0.7], [], 24 * 70).reshape(10, 168).cumsum(axis=0) + 20 * arma([], [], 168, 2)
    found = identify("m", Window.of(200 + weeks.ravel() + 0.3 * humidity, 24, {"humidity": humidity}), MeterSettings())
    assert found.scheme.name == "W"
    assert [each.name for each in found.inputs if not each.test.passed] == ["humidity"]


def test_the_printed_settings_change_a_backtest_when_pasted(tmp_path):
    path = saved(tmp_path / "load.csv", history(42))
    printed = stlf("identify", path).stdout
    for title in ("Differencing", "PACF", "GPAC", "95% from", "chi-square", "temperature", "pca-t-ratio"):
        assert title in printed
    config = tmp_path / "stlf.toml"
    config.write_text(printed[printed.index("# Settings") :])
    suggested = MeterSettings.parse(tomllib.loads(config.read_text())).arima
    assert "x".join(map(str, (suggested.order, suggested.daily, suggested.weekly))).replace(" ", "") in printed
    pasted, default = (
        stlf("backtest", path, "--models", "arima", *flags).stdout for flags in (["--config", config], [])
    )
    assert pasted != default
    assert float(re.search(r" 1h +arima +\d+ +\S+ +\S+ +(\S+)", pasted)[1]) < 2


def test_a_fleet_gets_settings_by_meter_and_a_report_in_which_ids_stay_text(tmp_path):
    path = saved(tmp_path / "fleet.csv", history(30, meter=MARKUP, weather=False), history(9, meter="young"))
    result = stlf("identify", path, "--report", tmp_path / "out.html")
    assert "skipped meter 'young': it has 9.0 days" in result.stderr
    assert "\x1b" not in result.stdout
    fleet = FleetSettings(overrides=tomllib.loads(result.stdout[result.stdout.index("# Settings") :])["meters"])
    assert fleet.of(MARKUP) != fleet.of(MARKUP.replace("[a]*", "a")) == MeterSettings()

    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed((tmp_path / "out.html").read_text(encoding="utf-8"))
    assert not {"script", "link", "a", "iframe"} & {tag for tag, _ in tags}
    images = [attributes["src"] for tag, attributes in tags if tag == "img"]
    assert len(images) == 6
    assert all(base64.b64decode(each.removeprefix("data:image/png;base64,")).startswith(b"\x89PNG") for each in images)


@pytest.mark.parametrize(
    ("days", "flags", "error", "complaint"),
    [
        (10, [], FileError, "identification needs 28"),
        (30, [], FileError, "usable readings|never changes"),
        (10, ["--days", "5"], SettingsError, "--days must lie"),
        (10, ["--meter", "x*"], SettingsError, "no meter matches"),
        (10, ["--report", "/missing/out.html"], FileError, "cannot write"),
    ],
)
def test_what_cannot_be_identified_is_refused_with_its_cause(tmp_path, days, flags, error, complaint):
    stamps = history(days).stamps
    with pytest.raises(error, match=complaint):
        stlf("identify", saved(tmp_path / "flat.csv", History("m", stamps, np.full(len(stamps), 5.0))), *flags)


def test_a_meter_is_identified_with_the_weather_of_its_site():
    hours = np.arange(30 * 24)
    stamps, temperature = 1_704_067_200 + 3600 * hours, 10 + 5 * np.sin(hours / 7)
    pairs = zip(stamps.tolist(), temperature.tolist(), strict=True)
    messages = [SiteWeather("lyon", at, (at,), {"temperature": (value,)}) for at, value in pairs]
    meter = History("a", stamps, 100 - temperature, site_weather=messages)
    window = cleaned_window(meter, MeterSettings(site="lyon"), 28)
    np.testing.assert_allclose(window.variable("temperature", 0)[-600:], temperature[-600:], atol=0.01)

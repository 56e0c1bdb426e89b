import numpy as np
import orjson
import pytest
from scipy.stats import pearsonr

from stream_stlf.analysis.backtest import Backtest
from stream_stlf.engine.offline import run_history
from stream_stlf.settings.meter import MeterSettings
from tests.engine.meters import UNTRAINED, fed, issued, published, readings, with_load
from tests.synthetic import START, history

DAY = 86_400


def by_arithmetic(actual, forecast, days, closed):
    error = np.abs(actual - forecast)
    with np.errstate(divide="ignore", invalid="ignore"):
        percent = np.where(actual != 0, 100 * error / np.abs(actual), np.nan)
    peaks = [np.flatnonzero(days == day)[actual[days == day].argmax()] for day in np.unique(days[closed])]
    return {
        "count": len(actual),
        "mae": error.mean(),
        "rmse": np.sqrt(np.mean(error**2)),
        "mape": np.nanmean(percent),
        "wape": 100 * error.sum() / np.abs(actual).sum(),
        "max_ape": np.nanmax(percent),
        "peak_mape": np.nanmean(percent[peaks]),
        "r": pearsonr(actual, forecast)[0],
    }


@pytest.mark.parametrize("shift", [0, -100, 1e4])
def test_rolling_and_backtest_errors_equal_the_arithmetic(shift):
    source = with_load(history(59), np.round(history(59).load + shift))
    errors = orjson.loads(run_history(source, MeterSettings(models=UNTRAINED)).errors_json())["errors"]
    result = issued(source)
    table = {(row["model"], row["lead_minutes"]): row for row in Backtest([result]).errors()}
    for model, lead, rows, _, _, forecast, bands, *_ in result.tracks():
        all_forecast = np.isfinite(result.forecasts[rows, result.leads.index(lead)]).all(axis=1)
        actual, days = result.actual[rows], (result.stamps[rows] - START) // DAY
        # Day 58 lies in week 8, so weeks 4 to 8 count; its own peak is not final yet.
        for found, kept, closed in (
            (errors[model][f"{lead // 60}h"], days >= 28, 58),
            (table[model, lead], all_forecast, 59),
        ):
            expected = by_arithmetic(actual[kept], forecast[kept].astype(float), days[kept], days[kept] < closed)
            if bands is not None:
                y, (low, high) = actual[kept], bands[kept].T
                expected["coverage"] = np.mean((low <= y) & (y <= high))
                losses = [
                    np.where(y < q, (1 - level) * (q - y), level * (y - q)) for level, q in ((0.1, low), (0.9, high))
                ]
                expected["pinball"] = np.mean(losses)
            assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-3)


def test_forecasts_are_scored_as_they_were_published():
    feed = readings(30)
    then = published(fed(feed[:-24]))
    load, by_lead = fed(feed).latest()
    assert load == feed[-1].load
    assert by_lead[1440] == pytest.approx([then["forecast"][23], *(band[23] for band in then["quantiles"].values())])


def test_undefined_measures_are_null():
    meter = run_history(with_load(history(3), np.zeros(72)), MeterSettings(models=("naive",)))
    errors = orjson.loads(meter.errors_json())["errors"]
    undefined = dict.fromkeys(["mape", "wape", "max_ape", "peak_mape", "r", "bias"])
    assert errors["naive"]["1h"] == {"count": 71, "mae": 0, "rmse": 0} | undefined
    assert errors["blend"]["168h"] == {"count": 0} | dict.fromkeys(["mae", "rmse", "coverage", "pinball"]) | undefined


def test_the_scored_leads_do_not_change_the_forecast():
    assert fed(readings(20), leads="2h,30h,15m").forecast_json() == fed(readings(20)).forecast_json()


def test_a_meter_that_is_slower_than_every_lead_publishes_no_errors():
    errors = orjson.loads(fed(readings(3), models="naive", leads="15m").errors_json())["errors"]
    assert errors == {"naive": {}, "blend": {}}

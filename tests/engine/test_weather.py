import numpy as np
import pytest
from msgspec.structs import replace

from stream_stlf.core.history import History
from stream_stlf.core.messages import WeatherForecast
from tests.engine.meters import fed, issued, published, readings, wape
from tests.synthetic import START, history

HOUR, DAY = 3600, 86_400
END = START + 40 * DAY


def weather_forecast(stamps, temperatures):
    return WeatherForecast("m", tuple(map(int, stamps)), {"temperature": tuple(map(float, temperatures))})


def constant_forecast(temperature, hours=range(170)):
    return weather_forecast([END + hour * HOUR for hour in hours], [temperature] * len(hours))


def expected_temperature(meter):
    window = meter.pipeline.series.window
    return window.variable("temperature", ahead=168)[-168:]


def test_the_newest_weather_forecast_counts_at_once():
    meter, levels = fed(readings(40)), []
    for temperature in (2.0, 12.0):
        assert meter.receive(constant_forecast(temperature)) == "weather"
        levels.append(np.mean(published(meter)["forecast"][48:]))
    assert levels[0] - levels[1] == pytest.approx(1.5 * 10, rel=0.35)
    assert meter.forecast_json() == fed([*readings(40), constant_forecast(12.0)]).forecast_json()


def test_a_short_new_forecast_leaves_the_rest_of_the_older_one():
    meter = fed([*readings(40), constant_forecast(2.0), constant_forecast(8.0, range(24))])
    assert expected_temperature(meter)[[0, 23, 24, 167]] == pytest.approx([8.0, 8.0, 2.0, 2.0], abs=0.5)


def test_three_hourly_points_are_interpolated_and_then_fade_to_the_recent_climate():
    meter = fed([*readings(40), weather_forecast(END + np.arange(0, 25, 3) * HOUR, np.arange(12, 21))])
    ahead = expected_temperature(meter)
    np.testing.assert_allclose(ahead[:25], 12 + np.arange(25) / 3, atol=0.05)
    assert np.abs(np.diff(ahead[24:])).max() < 2.5
    assert ahead[-24:].mean() == pytest.approx(history(40).weather["temperature"][-14 * 24 :].mean(), abs=3)


def test_a_forecast_that_comes_before_any_reading_is_kept():
    early = weather_forecast(START + np.arange(100) * HOUR, [30.0] * 100)
    assert expected_temperature(fed([early, *readings(1, weather=False)]))[50] == 30.0


def test_with_weather_none_neither_observations_nor_forecasts_count():
    with_weather = fed([*readings(40), constant_forecast(-10.0)], weather="none")
    assert with_weather.forecast_json() == fed(readings(40, weather=False)).forecast_json()


def test_impossible_values_count_as_missing():
    def with_temperature(value):
        return [
            replace(each, weather={"temperature": value} if value == value else {}) if k % 50 == 9 else each
            for k, each in enumerate(readings(20))
        ]

    impossible, missing = (fed(with_temperature(value)) for value in (-999.0, np.nan))
    assert published(impossible)["forecast"] == published(missing)["forecast"]
    assert (impossible.warnings, missing.warnings) == (("impossible_weather",), ())


def test_forecast_messages_bring_the_error_near_that_of_perfect_weather():
    source = history(100)
    stamps, temperature = source.stamps, source.weather["temperature"]
    daily = tuple(
        (int(stamps[k]), weather_forecast(stamps[k : k + 200], temperature[k : k + 200])) for k in range(0, 2400, 24)
    )
    told = wape(issued(History("m", stamps, source.load, source.weather, daily)), START + 50 * DAY)
    np.testing.assert_allclose(told, wape(issued(source, weather="perfect"), START + 50 * DAY), rtol=0.01)
    assert told[1] < 0.6 * wape(issued(source), START + 50 * DAY)[1]


@pytest.mark.parametrize("missing", [slice(0), slice(1500, None), slice(None, 1500), slice(None, None, 3)])
def test_past_weather_even_with_holes_is_not_materially_worse_than_none(missing):
    source = history(160)
    source.weather["temperature"][missing] = np.nan
    past, none = (wape(issued(source, weather=mode), START + 60 * DAY) for mode in ("past", "none"))
    assert (past < 1.06 * none).all()

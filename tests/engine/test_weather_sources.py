"""Sites, wrong weather, trust, the sun, and what the operator knows. All loads are synthetic."""

import functools

import numpy as np
import pytest
from msgspec.structs import replace

from stream_stlf.core.history import History
from stream_stlf.core.messages import SiteWeather, WeatherForecast
from stream_stlf.engine.meter import Meter
from stream_stlf.engine.offline import feed
from stream_stlf.engine.weather.site import NO_SITE, Site
from tests.engine.meters import fed, issued, published, wape
from tests.synthetic import START, history

HOUR, DAY = 3600, 86_400
SOURCE, LATE = history(98), np.arange(98 * 24) >= 60 * 24
TRUE = SOURCE.weather["temperature"]


def site_message(issued_hour, first_hour, values):
    stamps = tuple(START + (first_hour + k) * HOUR for k in range(len(values)))
    return SiteWeather("s", START + issued_hour * HOUR, stamps, {"temperature": tuple(map(float, values))})


def run(observed, foreseen=None):
    """Each midnight has a forecast of eight days, once `foreseen` is finite."""
    forecasts = tuple(
        (START + k * HOUR, WeatherForecast("m", tuple(SOURCE.stamps[k : k + 192]), {"temperature": values}))
        for k in range(0, 90 * 24, 24)
        if foreseen is not None and np.isfinite(values := tuple(foreseen[k : k + 192]))[0]
    )
    weather = {} if observed is None else {"temperature": observed}
    return issued(History("m", SOURCE.stamps, SOURCE.load, weather, forecasts))


def error(result, since=61):
    return wape(result, START + since * DAY, START + 90 * DAY)[1]


@functools.cache
def blind():
    return error(run(None))


@functools.cache
def informed():
    return run(TRUE, TRUE)


def test_the_newest_issue_counts_whatever_the_order_of_messages():
    old, new = site_message(0, 0, [1] * 6), site_message(2, 2, [5] * 3)
    for site in (NO_SITE.after(old).after(new), NO_SITE.after(new).after(old)):
        assert Site.restore(site.snapshot()).points["temperature"].values.tolist() == [1, 1, 5, 5, 5, 1]


def test_a_site_serves_as_well_as_weather_that_is_sent_to_the_meter():
    messages = tuple(site_message(k, k - 24, TRUE[k - 24 : k + 192]) for k in range(24, 90 * 24, 24))
    result = issued(History("m", SOURCE.stamps, SOURCE.load, site_weather=messages), site="s")
    assert error(result) == pytest.approx(error(informed()), rel=0.05)
    assert error(result) < 0.6 * blind()


def test_a_meter_that_first_meets_its_site_takes_the_past_that_the_site_has_observed():
    bare = [replace(each, weather={}) for each in list(SOURCE.readings())[: 20 * 24 + 1]]
    meter = fed(bare[:-1])
    feed(meter, bare[-1], NO_SITE.after(site_message(20 * 24, 10 * 24, TRUE[10 * 24 : 20 * 24 + 1])))
    assert meter.history()["weather"]["temperature"] == pytest.approx(TRUE[13 * 24 + 1 : 20 * 24 + 1], abs=0.011)


def test_a_readings_own_weather_wins_over_its_sites():
    meter, site = fed([]), NO_SITE.after(site_message(100, 0, [7.0] * 100))
    for k, reading in enumerate(list(SOURCE.readings())[:4]):
        feed(meter, replace(reading, weather={"temperature": 9.0} if k == 2 else {}), site)
    assert meter.history()["weather"]["temperature"] == [7.0, 7.0, 9.0, 7.0]


@pytest.mark.parametrize("wrong", [0 * TRUE, 1.8 * TRUE + 32, np.random.default_rng(0).uniform(-20, 40, len(TRUE))])
def test_wrong_weather_is_counted_and_no_worse_than_none(wrong):
    sensor, forecast = run(np.where(LATE, wrong, TRUE), TRUE), run(TRUE, np.where(LATE, wrong, TRUE))
    assert sensor.counts["wrong_weather"] > 100
    assert forecast.counts["wild_forecast"] > 100
    assert max(error(sensor), error(forecast)) < 1.05 * blind()
    assert informed().counts["wrong_weather"] == informed().counts["wild_forecast"] == 0


def test_forecasts_help_in_full_from_their_first_day():
    assert error(run(TRUE, np.where(LATE, TRUE, np.nan))) < 1.15 * error(informed())


def test_a_bias_by_time_of_day_is_learned():
    bias = 2.0 + 2.0 * np.sin(np.arange(len(TRUE)) * np.pi / 12)
    assert error(run(TRUE, TRUE + bias)) < 1.1 * error(informed())


def test_a_source_without_skill_loses_its_trust():
    assert error(run(TRUE, np.roll(TRUE, 20 * 24))) < 1.05 * blind()


def test_the_suns_position_forecasts_solar_without_irradiance():
    """At 60° north the days lengthen fast in spring. The sun's height is from Cooper's declination."""
    hours, latitude = np.arange(len(TRUE)) + 0.5, np.radians(60)
    declination = np.radians(23.45) * np.sin(2 * np.pi * (285 + hours / 24) / 365)
    height = np.sin(latitude) * np.sin(declination) - np.cos(latitude) * np.cos(declination) * np.cos(
        hours * np.pi / 12
    )
    source = History("m", SOURCE.stamps, 300 + SOURCE.load - 400 * height.clip(0), SOURCE.weather)
    located, lost = (issued(source, weather="perfect", **place) for place in ({"location": (60, 0)}, {}))
    assert wape(located, START + 60 * DAY)[2] < 0.9 * wape(lost, START + 60 * DAY)[2]


def planned(plan):
    return History("m", SOURCE.stamps, SOURCE.load + 0.01 * np.nan_to_num(plan), SOURCE.weather | {"plan": plan})


def mean_miss(result):
    return np.nanmean(np.abs(result.forecasts[-30 * 24 :, 1, -1] - result.actual[-30 * 24 :]))


def test_an_input_explains_its_load_and_its_absence_is_no_worse_than_never_having_it():
    plan = np.repeat(np.random.default_rng(0).integers(0, 3, len(TRUE) // 6), 6) * 2000.0
    told, untold = (issued(planned(plan), weather="perfect", inputs=names) for names in (("plan",), ()))
    assert mean_miss(told) < 1.25 * mean_miss(issued(SOURCE, weather="perfect"))
    source = planned(plan)
    source.weather["plan"] = np.where(LATE, np.nan, plan)
    assert mean_miss(issued(source, weather="perfect", inputs="plan")) < 1.15 * mean_miss(untold)


def test_spans_of_one_name_share_an_effect():
    closed = [(30, 33), (45, 47), (58, 62), (80, 83)]
    load = SOURCE.load.copy()
    for first, last in closed:
        load[first * 24 : last * 24] -= 40.0
    spans = [(START + first * DAY, START + last * DAY, "shutdown") for first, last in closed]
    result = issued(History("m", SOURCE.stamps, load, SOURCE.weather), weather="perfect", spans=spans)
    assert (wape(result, START + 80 * DAY, START + 85 * DAY)[1:] < 4.0).all()


def test_a_span_to_ignore_is_never_learned_from():
    spans, sound = [(START + 20 * DAY, START + 23 * DAY, "ignore")], list(history(30).readings())
    odd = [replace(each, load=each.load * 1.3) if 20 * 24 <= k < 23 * 24 else each for k, each in enumerate(sound)]
    meters = [fed(each, spans=spans) for each in (sound, odd)]
    assert published(meters[0])["forecast"] == published(meters[1])["forecast"]
    assert Meter.restore(meters[1].snapshot()).counts["ignored"] == 72


@pytest.mark.parametrize("fault", ["stuck", "fahrenheit"])
def test_a_sites_wrong_weather_is_judged_once_and_does_no_harm(fault):
    wrong, hours = TRUE.copy(), slice(70 * 24, 73 * 24)
    wrong[hours] = wrong[hours.start] if fault == "stuck" else np.minimum(TRUE[hours] + 30, 60)
    messages = tuple(site_message(k, k, wrong[k : k + 1]) for k in range(90 * 24))
    site = functools.reduce(Site.after, messages[: 75 * 24], NO_SITE)
    ((since, until),) = Site.restore(site.snapshot()).verdicts["temperature"].doubts
    assert (since, until) == (START + (hours.start - 1) * HOUR, START + hours.stop * HOUR)
    mended = site.after(site_message(75 * 24, hours.start, TRUE[hours]))
    assert mended.verdicts["temperature"].doubts == []

    result = issued(History("m", SOURCE.stamps, SOURCE.load, site_weather=messages), site="s")
    assert result.counts["wrong_weather"] >= 48
    assert error(result, 74) < 1.1 * error(run(TRUE), 74)

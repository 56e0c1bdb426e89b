"""Each file in `simulators/` shows what it names."""

import io
import json
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from stream_stlf.analysis.backtest import backtest_history
from stream_stlf.cli.main import app
from stream_stlf.core.codec import decode
from stream_stlf.core.messages import SiteWeather
from stream_stlf.engine.meter import Meter
from stream_stlf.engine.offline import feed
from stream_stlf.engine.weather.site import NO_SITE
from stream_stlf.exceptions import SettingsError
from stream_stlf.files.fleet import read_fleet
from stream_stlf.settings.mapping import MappingSettings
from stream_stlf.settings.resolution import resolve
from stream_stlf.settings.simulation import GridSettings
from stream_stlf.settings.values import DAY, HOUR
from stream_stlf.simulators.grid import synthetic_grid
from stream_stlf.sources.ingest.mapping import Mapper
from tests.engine.meters import UNTRAINED, wape

FOLDER = Path(__file__).parents[2] / "simulators"


def scenario(name, **changes):
    """Its settings, its fleet and its meters' histories."""
    config = resolve({"models": UNTRAINED} | changes, FOLDER / f"{name}.toml", scenario=True)
    fleet = read_fleet(config.values, config.overrides)
    grid = synthetic_grid(GridSettings.among(config.values), lambda meter: fleet.of(meter).site_name)
    return config.values, fleet, list(grid)


def simulate(name, *flags):
    arguments = ["simulate", "--scenario", FOLDER / f"{name}.toml", *flags]
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def test_the_readme_names_every_scenario_and_each_says_that_it_is_synthetic():
    paths = list(FOLDER.glob("*.toml"))
    assert len(paths) == 6
    for path in paths:
        assert f"({path.name})" in (FOLDER / "README.md").read_text()
        assert path.read_text().startswith("# Synthetic.")


def test_the_heat_wave_takes_two_feeders_over_their_limits_and_is_foreseen_a_day_ahead():
    _, fleet, histories = scenario("heat-wave")
    for history, crosses in zip(histories, (True, True, False), strict=True):
        result = backtest_history(history, fleet.of(history.meter))
        day = (result.stamps - history.stamps[0]) // DAY
        over, risk = result.actual > fleet.of(history.meter).limit, result.probabilities["p_over"][:, 1]
        in_wave = (day >= 71) & (day < 77)
        assert (over[in_wave].any(), over[~in_wave].any()) == (crosses, False)
        assert risk[(day >= 35) & (day < 70)].max() < 0.2
        assert risk[over].mean() > 0.5 if crosses else risk[in_wave].max() < 0.2


def test_solar_turns_noon_from_a_peak_into_export_and_the_forecast_follows():
    _, fleet, (history,) = scenario("solar")
    result = backtest_history(history, fleet.of(history.meter))
    day, hour = (result.stamps - history.stamps[0]) // DAY, result.local_stamps % DAY // HOUR
    first_june, second_june = day < 21, (day >= 364) & (day < 385)
    noon, night = result.actual[first_june & (hour == 13)].mean(), result.actual[first_june & (hour == 2)].mean()
    assert noon > 1.2 * night
    assert result.actual[second_june & (hour == 2)].mean() == pytest.approx(night, rel=0.1)
    assert result.actual[second_june & (hour == 13)].mean() < 0 < result.actual[day < 180].min()
    risk, exports = result.probabilities["p_under"][day >= 364, 1], result.actual[day >= 364] < 0
    assert risk[exports].mean() > 0.5 > 10 * risk[~exports].mean()
    since = history.stamps[0] + 364 * DAY
    assert wape(result, since)[1] < 0.7 * wape(result, since, model="naive")[1]


def test_late_meters_deliver_each_day_on_the_next_and_lose_nothing():
    _, fleet, histories = scenario("late-meters", meters=2, days=30)
    meters = {history.meter: Meter(history.meter, fleet.of(history.meter)) for history in histories}
    site, now, delays, outcomes = NO_SITE, 0, defaultdict(list), Counter()
    for line in simulate("late-meters", "--meters", 2, "--days", 30).splitlines():
        if isinstance(message := decode(line.encode()), SiteWeather):
            site, now = site.after(message), message.issued
        else:
            outcomes[feed(meters[message.meter], message, site)] += 1
            delays[now // DAY - message.stamp // DAY].append(message)
    assert {days: len(readings) for days, readings in delays.items()} == {1: 2 * 29 * 48, 0: 2 * 48}, "the feed ends"
    assert outcomes == {"accepted": 2 * 30 * 48}
    for meter in meters.values():
        errors = json.loads(meter.errors_json())["errors"]
        assert errors["blend"]["48h"]["wape"] < errors["naive"]["48h"]["wape"]


def test_the_foreign_feed_is_no_reading_until_its_own_table_maps_it():
    values, fleet, histories = scenario("foreign-feed", days=2)
    lines = simulate("foreign-feed", "--days", 2).encode().splitlines()
    assert not {"meter", "timestamp", "load"} & set(json.loads(lines[0]))
    mapper = Mapper(MappingSettings.of_table(values["ingest"]), fleet)
    mapped = {(each.meter, each.stamp): each for line in lines for each in mapper.map(line).readings}
    assert len(mapped) == 3 * 2 * 48
    for true in (reading for history in histories for reading in history.readings()):
        reading = mapped[true.meter, true.stamp]
        assert (reading.load, reading.weather) == (pytest.approx(true.load / 1000), true.weather)


def test_each_of_many_sites_sends_the_weather_that_moves_its_own_meters():
    _, _, histories = scenario("many-sites")
    assert sorted(Counter(each.site_weather[0].site for each in histories).values()) == [6] * 10
    assert not any(each.weather for each in histories)
    table = pd.read_csv(io.StringIO(simulate("many-sites")))
    days = table.groupby([table.timestamp.str[:10], "meter"])[["load", "temperature"]].mean().unstack()[2:].diff(7)[7:]
    of_sites = (days.load / days.load.std()).T.groupby(lambda meter: meter[-1]).mean().to_numpy()
    weather = days.temperature.T.groupby(lambda meter: meter[-1]).mean().to_numpy()
    assert np.corrcoef(of_sites, weather)[:10, 10:].argmin(axis=1).tolist() == list(range(10))


def test_flags_and_a_config_file_win_over_the_scenario(tmp_path):
    (config := tmp_path / "own.toml").write_text("meters = 2\ndays = 5")
    table = pd.read_csv(io.StringIO(simulate("heat-wave", "--config", config, "--days", 1)))
    assert table.groupby("meter").size().tolist() == [48, 48]
    assert table.timestamp[0] == "2024-05-06T00:00:00Z"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[simulate]\nheatwave = 3", "did you mean 'heat_wave'"),
        ("simulate = 3", "must be a table"),
        ("[simulate]\nheat-wave = [1, 2]", "three positive numbers"),
        ("[simulate]\nsolar = 1", "needs --location"),
        ("location = [95, 0]\n[simulate]\nsolar = 1", "latitude"),
        ("[simulate]\ndelivery = '1s'", "at least 1m"),
        ("[simulate]\nmessage = '$laod'", "did you mean 'load'"),
        ("[simulate]\nmessage = '5 $'", r"write \$\$"),
        ("[simulate]\nmessage = '$load'\nweather-forecasts = true", "cannot hold weather forecasts"),
    ],
)
def test_a_mistake_in_a_scenario_is_named(tmp_path, text, cause):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(SettingsError, match=cause):
        simulate(tmp_path / "mine")

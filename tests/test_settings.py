import pytest

from stream_stlf.exceptions import SettingsError
from stream_stlf.settings.config import read_config
from stream_stlf.settings.meter import FleetSettings, MeterSettings


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"interval": "20m"}, "15m, 30m or 60m"),
        ({"interval": "soon"}, "not a duration"),
        ({"quantiles": "0.1,1"}, "between 0 and 1"),
        ({"quantiles": "nan"}, "between 0 and 1"),
        ({"models": "burg,burg"}, "only once"),
        ({"weather": "future"}, "choose from none, past, perfect"),
        ({"retrain": "1h"}, "at least 2d"),
        ({"arima": {"order": [9, 0, 0]}}, r"\[arima\] order"),
        ({"arima": {"ordre": [1, 0, 0]}}, "did you mean 'order'"),
        ({"arima": 3}, "arima: 3 is not valid"),
        ({"pnarima": {"lags": ["1", "Y"]}}, "'Y' is not a lag"),
        ({"pnarima": {"lags": ["9W"]}}, "28 days"),
    ],
)
def test_a_bad_value_is_named(values, cause):
    with pytest.raises(SettingsError, match=cause):
        MeterSettings.parse(values)


def test_patterns_apply_in_order_and_merge_tables():
    defaults = MeterSettings.parse({"holidays": "FR", "arima": {"order": [1, 0, 0]}})
    fleet = FleetSettings(defaults, {"a*": {"holidays": "DE", "arima": {"weather": False}}, "*z": {"holidays": "CH"}})
    assert [fleet.of(meter).holidays for meter in ("b", "ab", "az")] == ["FR", "DE", "CH"]
    assert (fleet.of("ab").arima.order, fleet.of("ab").arima.weather) == ((1, 0, 0), False)
    with pytest.raises(SettingsError, match=r"meters matching 'a\*'.*'kafka'"):
        FleetSettings(defaults, {"a*": {"kafka": "x"}})


@pytest.mark.parametrize(
    ("text", "cause"),
    [("timezon = 'UTC'", "did you mean 'timezone'"), ("timezone = ", "not valid TOML"), ("[[meters]]", "tables named")],
)
def test_a_bad_config_file_is_named(tmp_path, text, cause):
    (tmp_path / "stlf.toml").write_text(text)
    with pytest.raises(SettingsError, match=cause):
        read_config(tmp_path / "stlf.toml", ["timezone"])

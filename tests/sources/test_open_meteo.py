"""The client and the poller, against the stand-in."""

import traceback

import pytest

from stream_stlf.core.codec import decode, encode
from stream_stlf.exceptions import SettingsError, StlfError, WeatherError
from stream_stlf.service.monitoring.metrics import exporter
from stream_stlf.settings.weather import PollSettings, ProviderSettings
from stream_stlf.sources.weather import open_meteo, transport
from stream_stlf.sources.weather.poller import Poller
from stream_stlf.sources.weather.transport import LimitedError, Transport
from tests.sources.open_meteo import DAY, HOUR, SILENCE, OpenMeteo, complaint, synthetic

NOW = 20_000 * DAY + 10 * HOUR + 600
LYON = {"lyon": (45.764, 4.836)}


@pytest.fixture
def service():
    with OpenMeteo() as server:
        server.time = NOW
        server.now = lambda: server.time
        yield server


def asking(service, waits, **settings):
    client = Transport(ProviderSettings(weather_url=service.url, **settings), waits.append)
    return open_meteo.fetch(client, open_meteo.latest(0), list(LYON.values()))


def polling(service, deliver, sites=LYON, **settings):
    return Poller(sites, ProviderSettings(weather_url=service.url), PollSettings(**settings), deliver, service.now)


def values(message, name):
    return dict(zip(message.stamps, message.weather[name], strict=True))


def test_a_message_has_our_units_and_stamps_and_the_whole_week(service):
    polling(service, (sent := []).extend).poll()
    message, noon = decode(encode(*sent)), 20_000 * DAY + 12 * HOUR
    assert (message.site, message.issued) == ("lyon", NOW)
    assert message.stamps[0] <= NOW - 14 * DAY
    assert message.stamps[-1] >= NOW + 7 * DAY
    assert values(message, "temperature")[noon] == synthetic("temperature_2m", noon, 45.76, 0)
    assert values(message, "wind_speed")[noon] == 5
    assert values(message, "irradiance")[noon] == synthetic("shortwave_radiation", noon + HOUR, 45.76, 0)
    assert service.requests[0][1]["longitude"] == "4.84"


def test_many_sites_take_few_requests_and_each_gets_its_own_weather(service):
    sites = {f"s{k}": (k / 2, 0.0) for k in range(120)}
    polling(service, (sent := []).extend, sites, catch_up="0d").poll()
    assert len(service.requests) == 3
    expected = {site: synthetic("temperature_2m", 20_000 * DAY, place[0], 0) for site, place in sites.items()}
    assert {message.site: message.weather["temperature"][0] for message in sent} == expected


def test_nulls_are_left_out_and_a_site_without_temperatures_is_reported(service):
    def patchy(name, stamp, latitude, _):
        return 4.0 if name == "temperature_2m" and stamp % DAY and latitude else None

    service.weather = patchy
    poller = polling(service, (sent := []).extend, LYON | {"sea": (0.0, 0.0)})
    with pytest.raises(WeatherError, match="no temperatures for site 'sea'"):
        poller.poll()
    (message,) = sent
    assert set(message.weather) == {"temperature"}
    assert all(stamp % DAY for stamp in message.stamps)


@pytest.mark.parametrize("broken", ["service", "broker"])
def test_the_hours_of_an_outage_are_sent_afterwards(service, monkeypatch, broken):
    monkeypatch.setattr(transport, "_BACKOFF", ())
    sent, down = [], False

    def deliver(messages):
        if down:
            raise StlfError("Kafka is away")
        sent.extend(messages)

    poller = polling(service, deliver, catch_up="0d")
    assert poller.readiness() == "starting"
    poller.poll()
    service.time += 20 * DAY
    down, service.faults = broken == "broker", [complaint(503, "away")] * (broken == "service")
    with pytest.raises(StlfError, match="away"):
        poller.poll()
    assert "away" in poller.readiness()
    assert poller.health() is None
    assert b"stlf_weather_unsent_seconds 1.728e+06" in exporter(poller.collect)()
    service.time += HOUR
    down = False
    poller.poll()
    observed = {stamp for message in sent for stamp in message.stamps if stamp <= message.issued}
    assert observed >= set(range(NOW // HOUR * HOUR, service.time, HOUR))
    assert poller.readiness() is None
    service.time += HOUR
    poller.poll()
    assert service.requests[-1][1]["past_days"] == "0"
    service.time += HOUR
    assert poller.health() == "the loop is stuck"


def test_the_longest_catch_up_fits_in_a_message(service):
    polling(service, (sent := []).extend, catch_up="92d").poll()
    assert len(decode(encode(*sent)).stamps) == 24 * (92 + 9)


@pytest.mark.parametrize("fault", [complaint(502, "down"), SILENCE, (200, "<html>", {}), (200, '{"hourly": {}}', {})])
def test_a_failure_is_tried_again_after_a_wait(service, fault):
    service.faults = [fault]
    (hours,) = asking(service, waits := [], weather_timeout="0.5s" if fault is SILENCE else "30s")
    assert len(hours.stamps) == 24 * 9
    assert waits[:2] == [0, 1]


def test_a_limit_for_the_minute_is_waited_out_and_a_longer_one_is_reported(service, monkeypatch):
    monkeypatch.setattr(transport.time, "time", lambda: NOW + 20)
    service.faults = [complaint(429, "Minutely API request limit exceeded."), complaint(429, "Slow", Retry_After=7)]
    asking(service, waits := [])
    assert waits == [0, 41, 7]
    service.faults = [complaint(429, "Daily API request limit exceeded. Please try again tomorrow.")]
    with pytest.raises(LimitedError, match="Daily") as caught:
        asking(service, waits)
    assert caught.value.wait == 50 * 60 - 20 + 1
    assert len(service.requests) == 4


def test_a_refusal_is_not_repeated_and_never_shows_the_key(service, monkeypatch):
    key = "-".join(["open", "sesame+1"])
    monkeypatch.setenv("STLF_WEATHER_KEY", key)
    service.faults = [complaint(400, f"the key {key} in ?apikey={key.replace('+', '%2B')} is invalid")]
    with pytest.raises(WeatherError, match="is invalid") as caught:
        asking(service, [])
    assert [query["apikey"] for _, query in service.requests] == [key]
    assert "sesame" not in "".join(traceback.format_exception(caught.value))
    with pytest.raises(SettingsError) as caught:
        ProviderSettings(weather_url=f"{service.url}?apikey={key}")
    assert "sesame" not in str(caught.value)


def test_a_key_chooses_the_customers_hosts(monkeypatch):
    monkeypatch.delenv("STLF_WEATHER_KEY", raising=False)
    assert Transport(ProviderSettings()).server("archive-api") == "https://archive-api.open-meteo.com"
    monkeypatch.setenv("STLF_WEATHER_KEY", "k")
    assert Transport(ProviderSettings()).server("api") == "https://customer-api.open-meteo.com"


def test_requests_to_the_free_service_are_spaced_by_their_weight(service):
    client = Transport(ProviderSettings(weather_url=service.url), (waits := []).append)
    client.is_free = True
    for _ in range(2):
        open_meteo.fetch(client, open_meteo.latest(19), [(0.0, 0.0)] * 30)
    assert waits[0] == 0 < waits[1] <= 6, "30 places for four weeks are 60 calls, of 600 a minute"

"""State in format 1 must stay readable for ever. Never write `format1/` again; add a folder for a new format.

It holds an hourly meter with the default members, in Europe/Paris with French holidays, that has read `reading(hour)`
for the hours up to `SNAPSHOT`, with its trainings. The journal has the rest up to `END`, and a weather forecast.
Nothing here depends on the last bits of a forecast, nor on how accurate later models are.
"""

import gzip
import io
import json
import math
import zlib
from pathlib import Path

import numpy as np
import pytest

from stream_stlf.core.codec import encode
from stream_stlf.core.messages import Reading, WeatherForecast
from stream_stlf.service.store.maintenance import read_export
from stream_stlf.simulators.replay import Record
from testbed.rig import until

FOLDER = Path(__file__).with_name("format1")
START = 1_736_121_600  # Monday 2025-01-06
SNAPSHOT, END = 40 * 24, 40 * 24 + 9


def usual(hour):
    return 500 + 120 * math.sin(2 * math.pi * (hour - 8) / 24) - 80 * (hour // 24 % 7 >= 5)


def reading(hour):
    noise = zlib.crc32(b"%d" % hour) % 17 - 8
    temperature = round(5 + 4 * math.sin(hour / 31))
    return Reading("feeder-7", START + 3600 * hour, round(usual(hour)) + noise, {"temperature": temperature})


def assert_follows_the_load(forecast, after):
    expected = np.array([usual(hour) for hour in range(after, after + 168)])
    assert np.abs(forecast["forecast"] - expected).mean() < 0.05 * expected.mean()


@pytest.fixture(scope="module")
def exported():
    ((stored, meter),) = read_export(io.BytesIO(gzip.decompress((FOLDER / "export.gz").read_bytes())), "the fixture")
    return stored, meter


def test_the_journal_gives_its_messages_back(exported):
    *readings, forecast = exported[0].messages()
    assert [(each.stamp, each.load, each.weather["temperature"]) for each in readings] == [
        (each.stamp, each.load, each.weather["temperature"]) for each in map(reading, range(SNAPSHOT, END))
    ]
    assert isinstance(forecast, WeatherForecast)
    assert (forecast.stamps, forecast.weather["temperature"][1]) == (
        (START + 3600 * END, START + 3600 * (END + 24)),
        7.5,
    )


def test_the_meter_has_its_settings_its_history_and_its_trained_members(exported):
    meter = exported[1]
    assert (meter.settings.timezone, meter.settings.holidays) == ("Europe/Paris", "FR")
    assert [each.load for each in meter.readings()] == [reading(hour).load for hour in range(END)]
    forecast, errors = json.loads(meter.forecast_json()), json.loads(meter.errors_json())["errors"]
    assert (forecast["origin"], forecast["status"]) == ("2025-02-15T08:00:00Z", "ok")
    assert_follows_the_load(forecast, END)
    assert all(errors[model]["1h"]["count"] > 100 for model in ("naive", "burg", "arima", "pnarima", "regression"))


def test_a_worker_goes_on_from_the_keys_of_format_1(rig, exported):
    stored, scope = exported[0], f"stlf:state:{{{rig.group}:{rig.topic}"
    rig.redis.hset(f"{scope}}}:homes", "feeder-7", "1:0a1b2c3d")
    rig.redis.hset(f"{scope}:1}}:head", mapping={"owner": "5f", "write": 7, "epoch": 3, "offset": 2, "topic_id": ""})
    rig.redis.sadd(f"{scope}:1}}:meters", "feeder-7")
    rig.redis.set(f"{scope}:1}}:snapshot:feeder-7", stored.snapshot)
    rig.redis.rpush(f"{scope}:1}}:journal:feeder-7", *stored.journal)
    later = [Record(0, b"feeder-7", encode(reading(hour))) for hour in range(END, END + 3)]
    rig.send([Record(0, b"feeder-7", b"before the stored offset")] * 2 + later, partition=lambda _: 1)
    models = ",".join(exported[1].settings.models)
    with rig.worker_thread(models, meter={"timezone": "Europe/Paris", "holidays": "FR"}) as worker:
        until(lambda: worker.counters.outcomes.total() >= 3)
    assert worker.counters.outcomes == {"accepted": 3}
    assert rig.forecast("feeder-7")["origin"] == "2025-02-15T11:00:00Z"
    assert_follows_the_load(rig.forecast("feeder-7"), END + 3)

import json
import math
import random
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_stlf.core.codec import (
    MAX_DEPTH,
    MAX_MESSAGE_BYTES,
    MAX_METER_BYTES,
    MAX_WEATHER_POINTS,
    Reason,
    decode,
    encode,
)
from stream_stlf.core.messages import MAX_LOAD, MAX_STAMP, WEATHER_VARIABLES, Reading, weather_forecast
from stream_stlf.exceptions import MessageError

STAMP = int(datetime(2026, 1, 5, 9, 30, tzinfo=UTC).timestamp())
READING = {"meter": "feeder-7", "timestamp": "2026-01-05T10:30:00+01:00", "load": 412.5}
POINT = {"timestamp": "2026-01-05T09:30:00Z", "temperature": 4.0}


def message(**fields):
    return json.dumps({name: value for name, value in (READING | fields).items() if value is not ...}).encode()


def nested(depth):
    return message()[:-1] + b', "extra": ' + b"[" * depth + b"]" * depth + b"}"


def test_a_reading_keeps_its_weather_and_ignores_unknown_fields():
    reading = decode(message(temperature=3.1, wind_speed=2, humidity=None, site={"a": [1]}), b"feeder-7")
    assert (reading.meter, reading.stamp, reading.load) == ("feeder-7", STAMP, 412.5)
    assert reading.weather == {"temperature": 3.1, "wind_speed": 2}


def test_a_weather_forecast_needs_no_stamp_of_its_own():
    forecast = decode(message(load=..., timestamp=..., weather=[POINT]))
    assert (forecast.stamps, forecast.weather["temperature"][0]) == ((STAMP,), 4.0)


@pytest.mark.parametrize(
    "spelling",
    ["2026-01-05T09:30:00Z", "2026-01-05 09:30:00.999+00:00", "2026-01-05t09:30z", "20260105T193000+1000"],
)
def test_iso_spellings_give_the_same_stamp(spelling):
    assert decode(message(timestamp=spelling)).stamp == STAMP


def test_the_clock_places_only_stamps_without_a_zone():
    paris = ZoneInfo("Europe/Paris")
    assert decode(message(timestamp="2026-01-05T10:30:00"), clock=paris).stamp == STAMP
    assert decode(message(timestamp="2026-01-05T09:30:00Z"), clock=paris).stamp == STAMP


@pytest.mark.parametrize("local", ["2026-03-29T02:30:00", "2026-10-25T02:30:00"])
def test_a_skipped_or_repeated_local_time_is_not_guessed(local):
    with pytest.raises(MessageError, match="skipped or repeated"):
        decode(message(timestamp=local), clock=ZoneInfo("Europe/Paris"))


@pytest.mark.parametrize("key", [None, b""])
def test_a_missing_key_is_no_fault(key):
    assert decode(message(), key).meter == "feeder-7"


def test_a_byte_order_mark_is_no_fault():
    assert decode(b"\xef\xbb\xbf" + message()).load == 412.5


REFUSED = {
    "empty": (b"", Reason.BAD_JSON),
    "cut short": (message()[:-5], Reason.BAD_JSON),
    "trailing text": (message() + b"x", Reason.BAD_JSON),
    "half a surrogate pair": (message(meter="\ud800"), Reason.BAD_JSON),
    "latin-1": (message().replace(b"feeder", b"f\xe9eder"), Reason.BAD_UTF8),
    "latin-1 in an unknown field": (message(note="?").replace(b"?", b"\xff"), Reason.BAD_UTF8),
    "deep": (nested(MAX_DEPTH), Reason.TOO_DEEP),
    "very deep": (b"[" * 200_000, Reason.TOO_DEEP),
    "not an object": (b"[1]", Reason.WRONG_TYPE),
    "load as text": (message(load="412.5"), Reason.WRONG_TYPE),
    "load as a truth": (message(load=True), Reason.WRONG_TYPE),
    "meter as a number": (message(meter=7), Reason.WRONG_TYPE),
    "stamp as a number": (message(timestamp=STAMP), Reason.WRONG_TYPE),
    "temperature as text": (message(temperature="mild"), Reason.WRONG_TYPE),
    "no meter": (message(meter=...), Reason.MISSING_FIELD),
    "no load": (message(load=...), Reason.MISSING_FIELD),
    "null load": (message(load=None), Reason.MISSING_FIELD),
    "no stamp": (message(timestamp=...), Reason.MISSING_FIELD),
    "no points": (message(load=..., weather=[]), Reason.MISSING_FIELD),
    "both kinds": (message(weather=[POINT]), Reason.AMBIGUOUS),
    "NaN": (message(load=math.nan), Reason.BAD_NUMBER),
    "-Infinity": (message(load=-math.inf), Reason.BAD_NUMBER),
    "overflow": (message().replace(b"412.5", b"1e999"), Reason.BAD_NUMBER),
    "huge load": (message(load=2 * MAX_LOAD), Reason.BAD_NUMBER),
    "huge temperature": (message(temperature=1e300), Reason.BAD_NUMBER),
    "empty id": (message(meter=""), Reason.BAD_METER),
    "long id": (message(meter="é" * (MAX_METER_BYTES // 2 + 1)), Reason.BAD_METER),
    "not a time": (message(timestamp="yesterday"), Reason.BAD_STAMP),
    "30 February": (message(timestamp="2026-02-30T00:00:00Z"), Reason.BAD_STAMP),
    "year 1": (message(timestamp="0001-01-01T00:00:00+05:00"), Reason.BAD_STAMP),
    "year 9999": (message(timestamp="9999-12-31T23:59:59-05:00"), Reason.BAD_STAMP),
    "no zone": (message(timestamp="2026-01-05T10:30:00"), Reason.NO_ZONE),
    "no zone in a point": (message(load=..., weather=[{"timestamp": "2026-01-05"}]), Reason.NO_ZONE),
    "many points": (message(load=..., weather=[POINT] * (MAX_WEATHER_POINTS + 1)), Reason.TOO_MANY_POINTS),
    "large": (message(note="x" * MAX_MESSAGE_BYTES), Reason.TOO_LARGE),
}


@pytest.mark.parametrize("case", REFUSED)
def test_an_unusable_message_is_refused_with_its_reason(case):
    value, reason = REFUSED[case]
    with pytest.raises(MessageError) as refusal:
        decode(value)
    assert refusal.value.reason == reason


def test_a_key_that_names_another_meter_is_refused():
    with pytest.raises(MessageError, match="key_mismatch"):
        decode(message(), b"feeder-8")


def test_messages_at_the_limits_are_accepted():
    assert decode(nested(MAX_DEPTH - 1)).load == 412.5
    assert decode(message(note='[{\\"' * 1000)).load == 412.5
    assert len(decode(message(meter="m" * MAX_METER_BYTES)).meter) == MAX_METER_BYTES
    assert len(decode(message(load=..., weather=[POINT] * MAX_WEATHER_POINTS)).stamps) == MAX_WEATHER_POINTS


_numbers = st.floats(-MAX_LOAD, MAX_LOAD)
_weather = st.dictionaries(st.sampled_from(list(WEATHER_VARIABLES)), _numbers)
_stamps = st.integers(0, MAX_STAMP - 1)
_meters = st.text(min_size=1, max_size=60)


@settings(derandomize=True, deadline=None, database=None)
@given(
    st.builds(Reading, _meters, _stamps, _numbers, _weather)
    | st.builds(weather_forecast, _meters, st.lists(st.tuples(_stamps, _weather), min_size=1, max_size=3))
)
def test_what_is_encoded_decodes_to_the_same(original):
    decoded = decode(encode(original), original.meter.encode())
    assert type(decoded) is type(original)
    np.testing.assert_equal(msgspec.structs.asdict(decoded), msgspec.structs.asdict(original))


def test_fuzzed_messages_are_either_usable_or_refused():
    rng = random.Random(4)
    seeds = [message(temperature=3.1), message(load=..., weather=[POINT] * 2), nested(30), message(meter="ü\n")]
    pieces = [
        b"null",
        b"1e400",
        b"-",
        b'"',
        b"\\",
        b"\\ud83d",
        b"[",
        b"}",
        b"\xff",
        b"\0",
        b"9" * 400,
        b"0001",
        b"+23:59",
    ]
    accepted, reasons = 0, set()
    for _ in range(40_000):
        value = bytearray(rng.choice(seeds))
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(value) + 1)
            edit = rng.choice([b"", rng.randbytes(1), b"%d" % rng.randrange(10), rng.choice(pieces)])
            value[at : at + rng.choice([0, 1, 1, 4])] = edit
        try:
            result = decode(bytes(value), clock=rng.choice([None, ZoneInfo("Pacific/Apia")]))
        except MessageError as refusal:
            reasons.add(Reason(refusal.reason))
        else:
            accepted += 1
            assert json.loads(value)["meter"] == result.meter
            assert repr(decode(encode(result))) == repr(result)
    assert accepted > 1000
    assert len(reasons) >= 8

"""JSON and line protocol to readings."""

import json
import re
import tomllib
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_stlf.core.codec import decode, encode
from stream_stlf.core.messages import Reading
from stream_stlf.exceptions import SettingsError
from stream_stlf.settings.mapping import MappingSettings
from stream_stlf.settings.meter import FleetSettings, MeterSettings
from stream_stlf.sources.ingest.mapping import Mapper

T = 1_767_225_600  # 2026-01-01T00:00:00Z
DESIGN = tomllib.loads("""
format = "json"
records = "data.intervals"
meter = "device.id"
timestamp = "end"
load = "watts"
stamps = "end"
scale = 0.001
""")


def mapped(message, *, fleet=None, clock=None, key=None, headers=(), **table):
    value = message if isinstance(message, bytes) else json.dumps(message).encode()
    return Mapper(MappingSettings.of_table(table, ["plan", "line-2"]), fleet, clock).map(value, key, headers)


def rows(message, **table):
    result = mapped(message, **table)
    assert result.refusal is None
    return [(reading.meter, reading.stamp - T, reading.load) for reading in result.readings]


def intervals(*ends, **more):
    records = [{"end": T + end, "watts": "1009"} | more.get(f"at_{end}", {}) for end in ends]
    return {"device": {"id": "a"}, "data": {"intervals": records}}


@pytest.mark.parametrize(
    "time",
    [T, T + 0.9, T * 10**3 + 999, T * 10**6, T * 10**9 + 999_999_999, str(T), f"{T}000", "1.7672256e9",
     "2026-01-01T01:00:00+01:00", "2026-01-01 00:00:00.5Z", "2025-12-31T24:00:00Z", "2026-01-01T01:00"],
)  # fmt: skip
def test_a_time_is_read_in_any_unit_or_spelling(time):
    assert rows({"meter": 7, "timestamp": time, "load": " -4.5e1"}, clock=ZoneInfo("Europe/Paris")) == [("7", 0, -45)]


@pytest.mark.parametrize(
    ("message", "table"),
    [
        ([{"meter": "a", "timestamp": T, "load": 1}, {"meter": "b", "timestamp": T, "load": 2}], {}),
        (
            {"timestamp": T, "meter": "a", "r": [{"load": 1, "meter": None}, {"meter": "b", "load": 2}]},
            {"records": "r"},
        ),
        ({"timestamp": T, "r": [["a", 1], ["b", 2]]}, {"records": "r", "meter": "[0]", "load": "[1]"}),
        ({"timestamp": T, "kw": {"a": 1, "b": 2}}, {"records": "items(kw)", "meter": "key", "load": "value"}),
        (
            {"m": [{"meter": "a", "r": [{"load": 1}]}, {"meter": "b", "r": {"load": 2}}], "timestamp": T},
            {"records": ["m", "r"]},
        ),
        (
            {"at": {"time": T}, "r": [{"at": {"id": "a"}, "load": 1}, {"at": {"id": "b"}, "load": 2}]},
            {"records": "r", "meter": "at.id", "timestamp": "at.time"},
        ),
    ],
)  # fmt: skip
def test_a_message_may_hold_many_meters(message, table):
    assert rows(message, **table) == [("a", 0, 1), ("b", 0, 2)]


def test_the_meter_may_be_in_the_key_and_the_headers():
    table = {"meter": "join('/', [kafka.headers.site, kafka.key])"}
    assert rows({"timestamp": T, "load": 1}, key=b"7", headers=[("site", b"lyon")], **table) == [("lyon/7", 0, 1)]


def test_a_message_may_hold_no_reading():
    assert rows([]) == rows({"r": []}, records="r") == rows({"heartbeat": 1}, records="r || `[]`") == []


def test_json_from_confluents_serializer_is_read():
    assert rows(b'\0\0\0\0\7{"meter": "a", "timestamp": %d, "load": 1}' % T) == [("a", 0, 1)]


def test_where_sees_both_the_record_and_the_message_and_drops_without_complaint():
    records = [{"load": 1, "quality": "good"}, {"load": "?", "quality": "bad"}, {"load": 3}]
    table = {"records": "r", "where": "quality == 'good' && unit == 'kW'"}
    kept, other = (mapped({"meter": "a", "timestamp": T, "unit": unit, "r": records}, **table) for unit in ("kW", "V"))
    assert (kept.readings, kept.dropped, kept.refusals) == ([Reading("a", T, 1)], 2, [])
    assert (other.readings, other.dropped, other.refusals) == ([], 3, [])


def test_weather_and_inputs_are_mapped_but_not_scaled():
    message = {"meter": "a", "timestamp": T, "load": 2, "air": {"t": "3.5", "rh": "", "sun": None}, "next": 7}
    table = {"temperature": "air.t", "humidity": "air.rh", "irradiance": "air.sun", "plan": "next", "line_2": "`1`"}
    assert mapped(message, scale=-10, **table).readings == [
        Reading("a", T, -20, {"temperature": 3.5, "plan": 7, "line-2": 1})
    ]


@pytest.mark.parametrize(
    ("ends", "starts"),
    [
        ((900, 1800, 2700), [0, 900, 1800]),
        ((7200, 3600), [3600, 0]),
        ((1800, 5400, 7200), [0, 3600, 5400]),
        ((1799, 3599), [0, 1800]),
        ((10, 20, 20), [0, 10, 10]),
    ],
)
def test_the_spacing_of_ends_in_a_message_shows_their_interval(ends, starts):
    assert rows(intervals(*ends), **DESIGN) == [("a", start, 1.009) for start in starts]


def test_each_meter_of_a_message_has_its_own_interval_and_dropped_records_show_it_too():
    other = {"device": {"id": "b"}}
    message = intervals(900, 1800, 2700, 3600, 7200, at_1800={"bad": True}, at_3600=other, at_7200=other)
    found = rows(message, where="!bad", **DESIGN)
    assert [row[:2] for row in found] == [("a", 0), ("a", 1800), ("b", 0), ("b", 3600)]


@pytest.mark.parametrize("ends", [(1800,), (1800, 9000), (1800, 3600, 6300)])
def test_an_interval_that_the_message_does_not_show_is_never_guessed(ends):
    result = mapped(intervals(*ends), **DESIGN)
    assert (result.readings, result.refusal.reason) == ([], "no_interval")
    assert "set interval in [ingest]" in result.refusal.detail


def test_the_tables_interval_comes_before_the_spacing_and_the_meters_setting_after():
    fleet = FleetSettings(MeterSettings(interval="60m"), {"a": {"interval": "30m"}})
    assert [row[1] for row in rows(intervals(1800, 3600), fleet=fleet, interval="15m", **DESIGN)] == [900, 2700]
    assert [row[1] for row in rows(intervals(900, 1800), fleet=fleet, **DESIGN)] == [0, 900]
    assert [row[1] for row in rows(intervals(3600), fleet=fleet, **DESIGN)] == [1800]
    stated = intervals(3600, 4500, at_3600={"span": "PT1H"}, at_4500={"span": 900})
    assert [row[1] for row in rows(stated, interval="span", **DESIGN)] == [0, 3600]


@pytest.mark.parametrize(
    ("change", "reason", "detail"),
    [
        ({"load": None}, "missing_field", "load = 'load' finds nothing"),
        ({"load": "NaN"}, "missing_field", "load = 'load' finds nothing"),
        ({"load": "1,5"}, "bad_number", "'1,5' is not a number"),
        ({"load": "1_000"}, "bad_number", "is not a number"),
        ({"load": True}, "bad_number", "True is not a number"),
        ({"load": "1e999"}, "bad_number", "beyond"),
        ({"t": "warm"}, "bad_number", "temperature = 't'"),
        ({"meter": ""}, "bad_meter", "1 to 256 bytes"),
        ({"meter": 1.5}, "bad_meter", "neither text nor"),
        ({"timestamp": 0}, "bad_stamp", "1990 to 2200"),
        ({"timestamp": "202601051030"}, "bad_stamp", "1990 to 2200"),
        ({"timestamp": "01/02/2026"}, "bad_stamp", "ISO 8601"),
        ({"timestamp": "2026-01-01T00:00"}, "no_zone", "--clock"),
        ({"q": "high"}, "wrong_type", "where = "),
    ],
)
def test_a_bad_record_is_named_and_the_others_go_on(change, reason, detail):
    good = {"meter": "a", "timestamp": T, "load": 1, "q": 1}
    result = mapped([good, good | change, good], temperature="t", where="q > `0`")
    assert (len(result.readings), result.refusal.reason) == (2, reason)
    assert result.refusal.detail.startswith("1 of 3 records") and detail in result.refusal.detail


@pytest.mark.parametrize(
    ("value", "reason"),
    [(b"{", "bad_json"), (b"", "bad_json"), (b'"\xff"', "bad_utf8"), (b"[" * 40 + b"]" * 40, "too_deep"),
     (b" " * 600_000, "too_large"), (b"{}", "missing_field"), (b"4", "missing_field")],
    ids=lambda each: each if isinstance(each, str) else "",
)  # fmt: skip
def test_a_message_has_the_workers_limits(value, reason):
    assert mapped(value, **DESIGN).refusal.reason == reason


def test_line_protocol_has_escapes_types_and_comments_and_one_bad_line_costs_no_other():
    lines = [
        b"# from the gateway",
        rb'power,id=north\ 1\,a watts=1500i,note="a \"b\", c=d",ok=t %d000000000' % T,
        b"",
        b"cpu,host=x idle=99 %d" % T,
        b"power,id=b watts= %d" % T,
        b"power,id=c watts=2.5e3,ok=true %d000\r" % T,
        b"power,id=d watts=1,ok=true",
    ]
    table = {"meter": "tags.id", "load": "watts", "where": "measurement == 'power' && fields.ok"}
    result = mapped(b"\n".join(lines), format="influx", **table)
    assert (result.readings, result.dropped) == ([Reading("north 1,a", T, 1500), Reading("c", T, 2500)], 1)
    assert [refusal.reason for refusal in result.refusals] == ["bad_line", "missing_field"]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"lode": "w"}, "did you mean 'load'"),
        ({"shift": "w"}, "not among --inputs: 'shift'"),
        ({"format": "xml"}, "choose from json, avro, influx"),
        ({"format": "avro"}, "go together"),
        ({"format": "avro", "registry": "https://me:secret@127.0.0.1"}, "a login goes in registry_user$"),
        ({"meter": "device..id"}, "meter = 'device..id' is not JMESPath"),
        ({"load": ""}, "is not JMESPath"),
        ({"load": "a[0:2].to_numbr(w)"}, r"no function to_numbr\(\)"),
        ({"temperature": 4}, "not valid"),
        ({"scale": 0}, "other than 0"),
        ({"interval": "15m"}, 'stamps = "end"'),
        ({"stamps": "end", "interval": "15 parsecs"}, "not a length"),
    ],
)
def test_a_bad_table_is_refused_at_the_start(table, cause):
    with pytest.raises(SettingsError, match=rf"^\[ingest\] .*{cause}"):
        mapped({}, **table)


_NUMBERS = st.integers() | st.floats(allow_nan=False, allow_infinity=False)
_LEAVES = st.none() | st.booleans() | _NUMBERS | st.text() | st.sampled_from([T, T + 900, "a", "4"])
_VALUES = st.recursive(_LEAVES, lambda inner: st.lists(inner, max_size=2), max_leaves=3)


@settings(max_examples=150, deadline=None)
@given(st.lists(st.fixed_dictionaries(dict.fromkeys(["meter", "timestamp", "load", "t"], _VALUES)), max_size=4))
def test_whatever_comes_every_record_is_accounted_for_and_a_worker_takes_the_readings(records):
    records = [{"meter": "a", "timestamp": T, "load": 1} | dict([pair]) for each in records for pair in each.items()]
    result = mapped({"r": records}, records="r", temperature="t", stamps="end", interval="15m", scale=0.1)
    assert len(result.readings) + len(result.refusals) == len(records)
    assert "engine_error" not in [refusal.reason for refusal in result.refusals]
    assert [decode(encode(reading), reading.meter.encode()) for reading in result.readings] == result.readings


def test_the_examples_of_the_docs_hold():
    page = (Path(__file__).parents[2] / "docs/ingest.md").read_text()
    first, telegraf = (tomllib.loads(block) for block in re.findall(r"```toml\n(.*?)```", page, re.S))
    (output,) = tomllib.loads((Path(__file__).parents[2] / "deploy/telegraf.conf").read_text())["outputs"]["kafka"]
    assert (output["topic"], output["data_format"]) == (telegraf["source-topic"], telegraf["ingest"]["format"])
    (reading,) = mapped(re.search(r"```json\n(.*?)```", page, re.S)[1].encode(), **first["ingest"]).readings
    assert f"--dry-run\n{encode(reading).decode()}\n$" in page
    lines = [
        b"mqtt_consumer,meter=a,topic=meters/a/kw value=1",
        rb'opcua,id=ns\=3;s\=P,meter=b value=2,Quality="The operation succeeded. StatusGood (0x0)"',
        rb'opcua,id=ns\=3;s\=P,meter=c Quality="StatusBadUserAccessDenied (0x801F0000)"',
    ]
    message = b"".join(b"%s %d000000000\n" % (line, T) for line in lines)
    assert rows(message, **telegraf["ingest"]) == [("a", 0, 1), ("b", 0, 2)]

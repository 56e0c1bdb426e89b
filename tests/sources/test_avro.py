"""Avro, and the schema registry."""

import struct
from datetime import UTC, datetime
from decimal import Decimal

import pytest
import trustme

from stream_stlf.core.messages import Reading
from stream_stlf.exceptions import SettingsError
from stream_stlf.settings.mapping import MappingSettings
from stream_stlf.sources.ingest.mapping import Mapper
from stream_stlf.sources.ingest.refusals import RegistryOutage
from testbed.schema_registry import SchemaRegistry, avro, record_of

T = 1_767_225_600
PLAIN = record_of("Plain", meter="string", timestamp="long", load=["null", "double"])
# By the specification: a length and a letter; a zigzag varint; the union's second branch and a little-endian double.
DATUM = b"\x02a" + b"\x80\xe4\xad\x95\x0d" + b"\x02" + struct.pack("<d", 4.5)
READINGS = [Reading("a", T, 4.5)]


@pytest.fixture
def registry():
    with SchemaRegistry() as registry:
        yield registry


def mapper(url, **table):
    return Mapper(MappingSettings.of_table({"format": "avro", "registry": url} | table))


def test_each_message_is_read_with_its_own_schema_which_is_fetched_once(registry):
    newer = record_of(
        "Newer",
        load={"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 3},
        timestamp={"type": "long", "logicalType": "timestamp-micros"},
        meter="int",
    )
    datum = avro(newer, {"load": Decimal("1.009"), "timestamp": datetime(2026, 1, 1, tzinfo=UTC), "meter": 7})
    messages = [registry.register(PLAIN) + DATUM, registry.register(newer) + datum] * 2
    reader = mapper(registry.url + "/", where="load > `1`")
    assert [reader.map(message).readings for message in messages] == [READINGS, [Reading("7", T, 1.009)]] * 2
    assert registry.requests == ["/schemas/ids/1", "/schemas/ids/2"]


def test_the_schema_may_be_named_by_its_guid_or_in_a_header(registry):
    name, guid, reader = registry.register(PLAIN), b"\1" + bytes(15) + b"\1", mapper(registry.url)
    assert reader.map(guid + DATUM).readings == READINGS
    for header in (name, guid):
        assert reader.map(DATUM, None, [("__value_schema_id", header)]).readings == READINGS


def test_references_are_followed_even_if_two_lead_to_one_type(registry):
    def uses(*subjects):
        return {"references": [{"name": subject, "subject": subject, "version": 1} for subject in subjects]}

    registry.register(PLAIN | {"namespace": "grid"}, "a/plain")
    registry.register(record_of("Day", rows={"type": "array", "items": "grid.Plain"}), "day", **uses("a/plain"))
    name = registry.register(record_of("Batch", day="Day", last="grid.Plain"), **uses("day", "a/plain"))
    message = name + b"\x04" + 2 * DATUM + b"\0" + DATUM
    assert mapper(registry.url, records="day.rows").map(message).readings == 2 * READINGS


@pytest.mark.parametrize(
    ("message", "detail"),
    [
        (b"", "does not start with"),
        (b'{"meter": "a"}', "does not start with"),
        (b"\0\0\0", "does not start with"),
        (b"\0\0\0\0\1" + DATUM[:-1], "ends too soon"),
        (b"\0\0\0\0\1" + DATUM + b"!!", "2 bytes are left over"),
        (b"\0\0\0\0\1\x02\xff" + DATUM[2:], "Unicode"),
    ],
)
def test_damaged_avro_is_refused(registry, message, detail):
    registry.register(PLAIN)
    refusal = mapper(registry.url).map(message).refusal
    assert refusal.reason == "bad_avro" and detail in refusal.detail


@pytest.mark.parametrize(
    ("schema", "more", "detail"),
    [
        (None, {}, "the registry has no schemas/ids/1"),
        ({}, {"schemaType": "PROTOBUF"}, "PROTOBUF, not Avro"),
        (record_of("A", part="Undefined"), {}, "Undefined"),
        (record_of("A", next=["null", "A"]), {}, "contains itself"),
        (record_of("A", rows={"type": "array", "items": record_of("B", gap="null")}), {}, "array of nothing"),
    ],
)
def test_an_unknown_or_unusable_schema_is_refused_and_asked_for_once(registry, schema, more, detail):
    if schema is not None:
        registry.register(schema, **more)
    reader = mapper(registry.url)
    for _ in range(2):
        refusal = reader.map(b"\0\0\0\0\1" + DATUM).refusal
        assert refusal.reason == "bad_schema" and detail in refusal.detail
    assert len(registry.requests) == 1


@pytest.mark.parametrize(
    "failure",
    [(500, '{"error_code": 50001}'), (503, ""), (429, ""), (403, ""), (404, "<h1>No upstream</h1>"), (200, "<html>")],
)
def test_any_other_answer_is_an_outage_and_no_fault_of_the_message(registry, failure):
    message, reader, registry.failure = registry.register(PLAIN) + DATUM, mapper(registry.url), failure
    with pytest.raises(RegistryOutage, match=registry.url):
        reader.map(message)
    registry.failure = None
    assert reader.map(message).readings == READINGS


def test_a_wrong_url_and_a_stopped_registry_are_outages_but_known_schemas_need_none():
    with SchemaRegistry() as registry:
        known, other, reader = registry.register(PLAIN), registry.register(PLAIN), mapper(registry.url)
        reader.map(known + DATUM)
        with pytest.raises(RegistryOutage, match="404"):
            mapper(registry.url + "/wrong").map(known + DATUM)
    assert reader.map(known + DATUM).readings == READINGS
    with pytest.raises(RegistryOutage, match="refused"):
        reader.map(other + DATUM)


def test_the_registry_is_reached_over_tls_with_a_password_that_can_rotate(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    authority, password = trustme.CA(), tmp_path / "password"
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    login = {"registry_user": "me", "registry_password_file": str(password)}
    with SchemaRegistry("me:new", authority.issue_cert("127.0.0.1")) as registry:
        message = registry.register(PLAIN) + DATUM
        with pytest.raises(SettingsError, match="cannot read the secret"):
            mapper(registry.url, **login)
        password.write_text("old\n")
        with pytest.raises(RegistryOutage, match="CERTIFICATE_VERIFY_FAILED"):
            mapper(registry.url, **login).map(message)
        reader = mapper(registry.url, registry_ca=str(tmp_path / "ca.pem"), **login)
        with pytest.raises(RegistryOutage, match="401"):
            reader.map(message)
        password.write_text("new\n")
        assert reader.map(message).readings == READINGS


@pytest.mark.parametrize("start", [b"\1" + bytes(16), b"\0\x80\0\0\0", b"\0\xff\xff\xff\xff"])
def test_a_name_that_the_registry_has_no_route_for_is_the_messages_fault(registry, start):
    registry.knows_guids = False
    assert mapper(registry.url).map(start + DATUM).refusal.reason == "bad_schema"


def test_a_missing_acl_is_an_outage(monkeypatch):
    monkeypatch.setenv("STLF_REGISTRY_PASSWORD", "b")
    with SchemaRegistry(login="a:b") as registry:
        message, registry.has_acl = registry.register(PLAIN) + DATUM, False
        with pytest.raises(RegistryOutage, match="ACL"):
            mapper(registry.url, registry_user="a").map(message)


def test_bad_defaults_and_values_of_unread_fields_refuse_nothing(registry):
    more = [
        {"name": "note", "type": "string", "default": None},
        {"name": "until", "type": {"type": "long", "logicalType": "timestamp-millis"}},
        {"name": "trace", "type": {"type": "string", "logicalType": "uuid"}},
    ]
    message = (
        registry.register(PLAIN | {"fields": PLAIN["fields"] + more}) + DATUM + b"\0" + avro("long", 2**63 - 1) + b"\0"
    )
    assert len(mapper(registry.url).map(message).readings) == 1


@pytest.mark.parametrize(
    ("digits", "size"),
    [({}, 2), ({"precision": 2, "scale": 4}, 2), ({"precision": "9"}, 2), ({"precision": 9}, 400_000)],
)
def test_an_unread_decimal_that_is_invalid_or_huge_refuses_nothing(registry, digits, size):
    price = {"name": "price", "type": {"type": "bytes", "logicalType": "decimal", **digits}}
    message = registry.register(PLAIN | {"fields": [*PLAIN["fields"], price]}) + DATUM + avro("bytes", b"\x7f" * size)
    assert len(mapper(registry.url).map(message).readings) == 1


def test_a_schema_that_doubles_at_every_level_is_refused(registry):
    schema = record_of("r0", a="null")
    for level in range(1, 25):
        schema = record_of(f"r{level}", a=schema, b=f"r{level - 1}")
    assert mapper(registry.url).map(registry.register(schema)).refusal.reason == "bad_schema"

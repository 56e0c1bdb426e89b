"""Green Button and NEM12, in synthetic files."""

import random
import re
from pathlib import Path

import pytest

from tests.files.reading import series, utc

GREEN_BUTTON = (Path(__file__).parent / "examples/green_button.xml").read_text()
MARKET_MIDNIGHT = "2024-03-04 14:00"


def nem12(*records):
    return "\n".join(["100,NEM12,202403060000,SENDER,RECEIVER", *records, "900\n"])


def channel(suffix, value, unit="kWh", quality="A", meter="N1", minutes=30):
    """The records of a channel whose one day has the same value throughout."""
    values = ",".join([str(value)] * (1440 // minutes))
    return f"200,{meter},,,{suffix},,7,{unit},{minutes},\n300,20240305,{values},{quality},,,,"


def feed(*readings):
    """A feed without links, of a reading type's fields, an interval and its values each."""
    entries = []
    for fields, seconds, values in readings:
        kind = "".join(f"<{name}>{code}</{name}>" for name, code in fields.items())
        block = "".join(
            f"<IntervalReading><timePeriod><duration>{seconds}</duration><start>"
            f"{utc('2024-03-05 00:00') + index * seconds}</start></timePeriod><value>{value}</value></IntervalReading>"
            for index, value in enumerate(values)
        )
        entries += [f"<ReadingType>{kind}</ReadingType>", f"<IntervalBlock>{block}</IntervalBlock>"]
    return f"<feed>{''.join(f'<entry><content>{each}</content></entry>' for each in entries)}</feed>"


def test_nem12_adds_its_imports_in_one_unit_and_subtracts_the_export_on_request(read):
    text = nem12(channel("E1", 1.5), channel("E2", 250, "WH"), channel("B1", 0.5), channel("Q1", 9, "kVArh"))
    assert read(text, timezone="Australia/Sydney").meters == {"N1": series(MARKET_MIDNIGHT, [1.75] * 48, 30)}
    assert read(text, net=True).loads == [1.25] * 48
    assert read(text, where="channel=E2").loads == [0.25] * 48


def test_each_nmi_is_a_meter_with_its_own_interval(read):
    assert read(nem12(channel("E1", 1, minutes=5), channel("E1", 2, meter="N2"))).meters == {
        "N1": series(MARKET_MIDNIGHT, [1] * 288, 5),
        "N2": series(MARKET_MIDNIGHT, [2] * 48, 30),
    }


def test_null_intervals_are_missing_and_estimates_can_be_left_out(read):
    text = nem12(channel("E1", 1, quality="V"), "400,1,2,N,,", "400,3,8,S14,,", "400,9,48,A,,")
    assert read(text).readings == series(MARKET_MIDNIGHT, [None] * 2 + [1] * 46, 30)
    assert "estimated values: 6" in read(text).summary
    assert read(text, where="quality=actual").readings == series(MARKET_MIDNIGHT, [None] * 8 + [1] * 40, 30)


def test_a_day_of_the_wrong_length_is_named(refusal):
    assert "line 4: has 2 values, but a day has 48" in refusal(nem12(channel("E1", 1), "300,20240306,1,2,A,,,,"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_green_button_follows_its_links_to_each_direction_and_multiplier(read, encoding):
    assert read(GREEN_BUTTON.encode(encoding), net=True).loads == [0.5, -1.5]


def test_each_of_many_usage_points_gets_its_own_blocks_wherever_they_stand(read):
    def entry(address, content, link=""):
        return f'<entry><link rel="self" href="{address}"/>{link}<content>{content}</content></entry>'

    entries = [entry("type/1", "<ReadingType><uom>72</uom></ReadingType>")]
    for k in range(1, 400):
        block = re.search("<IntervalBlock>.*</IntervalBlock>", feed(({}, 3600, [k, 1])))[0]
        reading = entry(f"point/{k}/reading/1", "<MeterReading/>", '<link rel="related" href="type/1"/>')
        entries += [entry(f"point/{k}", "<UsagePoint/>"), reading, entry(f"point/{k}/reading/1/block/1", block)]
    random.Random(0).shuffle(entries)
    assert read(f"<feed>{''.join(entries)}</feed>").meters == {
        str(k): series("2024-03-05 00:00", [k, 1]) for k in range(1, 400)
    }


def test_green_button_reports_its_unit_and_its_estimates(read):
    assert "estimated values: 1" in read(GREEN_BUTTON).summary
    assert "loads in Wh" in read(GREEN_BUTTON).summary
    assert read(GREEN_BUTTON, where="quality=actual").loads == [1.5]


def test_the_same_energy_by_the_day_as_power_or_as_a_register_is_not_added(read):
    text = feed(
        ({"uom": 72}, 86_400, [900]),
        ({"uom": 38}, 3600, [7, 8]),
        ({"uom": 72}, 3600, [1, 2]),
        ({"uom": 72, "accumulationBehaviour": 1}, 3600, [501, 503]),
    )
    assert read(text).readings == series("2024-03-05 00:00", [1, 2])


def test_a_feed_of_gas_is_read_only_on_request(read, refusal):
    text = feed(({"uom": 169, "commodity": 7}, 3600, [1, 2]))
    assert "give --where flow=gas" in refusal(text)
    assert read(text, where="flow=gas").loads == [1, 2]


@pytest.mark.parametrize("entity", ['"1500"', 'SYSTEM "value.txt"'])
def test_an_entity_is_never_expanded(refusal, entity):
    text = GREEN_BUTTON.replace("<feed", f"<!DOCTYPE feed [<!ENTITY v {entity}>]><feed").replace("1500", "&v;")
    assert "declares entities" in refusal(text)

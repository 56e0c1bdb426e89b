"""Every released format opens whole, for every model and setting. Never write a released folder again.

A folder's `variety.gz` is an export of synthetic meters, each a snapshot and a journal, named for what is special about
it. `variety.json.gz` has what the release that wrote them published of each, from its snapshot and after its journal.
From format 2 on, `packed.gz` is one more meter, with a site, and `forecaster.stlf` is from `Forecaster.save`.
"""

import functools
import gzip
import io
import json
from pathlib import Path

import numpy as np
import pytest

from stream_stlf import Forecaster
from stream_stlf.core.messages import Reading
from stream_stlf.engine.meter import Meter
from stream_stlf.engine.offline import feed
from stream_stlf.engine.storage import snapshot
from stream_stlf.models.registry import MODELS
from stream_stlf.models.window import Flag
from stream_stlf.service.store.maintenance import read_export
from stream_stlf.service.store.stored import StoredMeter
from tests.formats.write import DAY, HOUR, START, usual

FORMATS = sorted(int(folder.name[-1]) for folder in Path(__file__).parent.glob("format?"))


def path(format, name):
    return Path(__file__).with_name(f"format{format}") / name


def unzipped(format, name):
    return gzip.decompress(path(format, name).read_bytes())


PUBLISHED = {
    (format, name): documents
    for format in FORMATS
    for name, documents in json.loads(unzipped(format, "variety.json.gz")).items()
}
BEGUN = [key for key, published in PUBLISHED.items() if published["snapshot"]]


@functools.cache
def exported(format):
    meters = [stored for stored, _ in read_export(io.BytesIO(unzipped(format, "variety.gz")), "the fixture")]
    meters += [StoredMeter.unpack(unzipped(format, "packed.gz"))] if format > 1 else []
    return {stored.meter: stored for stored in meters}


def includes(document, released):
    """Documents may gain fields."""
    if isinstance(released, dict):
        return all(includes(document[key], value) for key, value in released.items())
    if isinstance(released, list) and released and isinstance(released[0], dict):
        return all(includes(*pair) for pair in zip(document, released, strict=True))
    return document == released


@pytest.mark.parametrize("format", FORMATS)
def test_the_fixture_has_every_model_of_its_release(format):
    assert set(Meter.restore(exported(format)["every model"].snapshot).settings.models) == set(MODELS) - (
        {"shared"} if format < 3 else set()
    )


@pytest.mark.parametrize(("format", "name"), BEGUN)
def test_a_snapshot_publishes_what_it_did_in_its_release(format, name):
    meter, released = Meter.restore(exported(format)[name].snapshot), PUBLISHED[format, name]["snapshot"]
    assert includes(json.loads(meter.forecast_json()), released["forecast"])
    assert includes(json.loads(meter.errors_json()), released["errors"])
    assert includes(meter.history(), released["history"])
    assert includes(json.loads(meter.schedule_json() or "null"), released.get("schedule"))
    assert meter.training_due == released["training_due"]


@pytest.mark.parametrize(("format", "name"), BEGUN)
def test_each_member_forecasts_from_its_stored_state_as_it_did(format, name):
    meter, released = Meter.restore(exported(format)[name].snapshot), PUBLISHED[format, name]["snapshot"]
    expected = np.array([released["members"][model] for model in meter.settings.models], float)
    np.testing.assert_allclose(meter.pipeline.refresh()[:, :24], expected, rtol=1e-4)


@pytest.mark.parametrize(("format", "name"), PUBLISHED)
def test_the_journal_leads_to_the_forecast_that_it_did(format, name):
    document = json.loads(exported(format)[name].restore().forecast_json())
    released = PUBLISHED[format, name]["journal"]
    assert (document["origin"], document["status"]) == (released["origin"], released["status"])
    np.testing.assert_allclose(document["forecast"], released["forecast"], rtol=0.01)


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("name", ["every model", "presets", "half-hourly", "training due"])
def test_a_migrated_meter_goes_on_and_is_stored_again(format, name):
    meter = Meter.restore(exported(format)[name].restore().snapshot())
    for stamp in range(meter.origin + meter.interval, meter.origin + 2 * DAY, meter.interval):
        assert feed(meter, Reading(name, stamp, usual(stamp))) == "accepted"
    stamps = meter.origin + meter.interval * np.arange(1, 25)
    assert np.abs(json.loads(meter.forecast_json())["forecast"][:24] - np.vectorize(usual)(stamps)).mean() < 25
    assert all(model.parameters for model in meter.pipeline.ensemble.members.trained().values())


@pytest.mark.parametrize("format", FORMATS[1:])
def test_a_saved_forecaster_opens_with_its_settings_and_what_it_learned(format):
    forecast = Forecaster.load(path(format, "forecaster.stlf")).forecast("m")
    assert forecast.weights["1h"].keys() == {"naive", "burg"}
    assert np.abs(forecast.values - np.vectorize(usual)(START + 16 * DAY + HOUR * np.arange(168))).mean() < 10


def test_the_fixture_of_format_3_holds_what_that_format_added():
    meters = {name: stored.restore() for name, stored in exported(3).items()}
    assert meters["started again"].counts["started_again"] == 1
    assert meters["light"].place.offsets == {0: 40 * 96}
    assert meters["portfolio"].forecast_document()["share"] == 0.9
    assert meters["effects"].forecast_document()["forecast"][5:8].tolist() == [0, 0, 0]
    assert json.loads(meters["outside"].errors_json())["errors"]["vendor"]["1h"]["mae"] < 5


def test_a_meter_that_was_given_whole_numbers_is_restored():
    meter = Meter("m", Meter.restore(exported(1)["stuck"].snapshot).settings)
    for hour in range(60):
        feed(meter, Reading("m", START + hour * HOUR, 100 + hour % 7, {"temperature": hour % 5}))
    assert Meter.restore(meter.snapshot()).forecast_json() == meter.forecast_json()


def test_a_late_reading_may_come_before_a_migrated_meter_has_learned_its_new_terms():
    meter = Meter.restore(exported(1)["every model"].snapshot)
    window, stamp = meter.pipeline.series.window, meter.origin - 5 * meter.interval
    window.flags[window.now - 5] = Flag.GAP
    assert feed(meter, Reading(meter.id, stamp, usual(stamp))) == "late"
    row = meter.settings.models.index("regression")
    released = PUBLISHED[1, "every model"]["snapshot"]["members"]["regression"]
    np.testing.assert_allclose(Meter.restore(meter.snapshot()).pipeline.refresh()[row, :24], released, rtol=0.02)


def stored_names(state, above=""):
    """The paths of a state's values. Steps and stamps, which some use as keys, are left out."""
    if not isinstance(state, dict) or not all(isinstance(key, str) for key in state):
        return {above}
    return {name for key, value in state.items() for name in stored_names(value, f"{above}/{key}")}


def test_the_stored_names_change_only_on_purpose():
    """A name that is gone or new needs a migration, but for a new detector's. Then bring `names.txt` up to date."""
    meter = exported(1)["every model"].restore()
    names = sorted(stored_names(snapshot.unpack(meter.snapshot())))
    assert names == Path(__file__).with_name("names.txt").read_text().splitlines()

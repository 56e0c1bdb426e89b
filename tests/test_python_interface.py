"""The public names, their keywords, and the examples in the docs."""

import copy
import inspect
import pickle
import re
from pathlib import Path

import pytest

import stream_stlf
from stream_stlf.files.fleet import FLEET_GROUPS
from stream_stlf.settings import keywords
from stream_stlf.settings.files import FileSettings
from stream_stlf.settings.weather import FetchSettings
from tests.synthetic import history


@pytest.mark.parametrize("name", stream_stlf.__all__)
def test_every_public_name_and_method_has_a_docstring(name):
    public = getattr(stream_stlf, name)
    members = vars(public).items() if inspect.isclass(public) else ()
    methods = [getattr(public, key) for key, _ in members if not key.startswith("_")]
    for each in (public, *(each for each in methods if inspect.isroutine(each) or isinstance(each, property))):
        assert inspect.getdoc(each), each


@pytest.mark.parametrize(
    ("typed", "groups", "given_elsewhere"),
    [
        (keywords.MeterKeywords, FLEET_GROUPS, {"spans", "effects"}),
        (keywords.FileKeywords, [FileSettings], {"inputs"}),
        (keywords.FetchKeywords, [FetchSettings], set()),
    ],
)
def test_the_typed_keywords_are_the_settings(typed, groups, given_elsewhere):
    assert set(typed.__annotations__) == {name for each in groups for name in each.__struct_fields__} - given_elsewhere


def teach(forecaster, days, since=0):
    for reading in list(history(days).readings())[since * 24 :]:
        stamp = stream_stlf.core.messages.format_stamp(reading.stamp)
        forecaster.learn("m", stamp, reading.load, **reading.weather)
    return forecaster


def test_the_documented_member_joins_the_blend_and_beats_last_week():
    page = (Path(__file__).parents[1] / "docs/python.md").read_text()
    (example,) = [block for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if "(Model)" in block]
    exec(example, names := {})
    errors = teach(names["forecaster"], 70).errors("m")
    assert errors["mean-week"]["168h"]["wape"] < errors["naive"]["168h"]["wape"]


def test_the_documented_river_example_forecasts():
    page = (Path(__file__).parents[1] / "docs/python.md").read_text()
    (example,) = [block for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if "HoltWinters" in block]
    exec(example, names := {})
    assert len(names["model"].forecast(24)) == 24
    assert "holt-winters" in teach(names["forecaster"], 17).errors("m")


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_of_a_forecaster_goes_on_as_the_original(duplicate):
    original = teach(stream_stlf.Forecaster(models="naive,burg,regression"), 16)
    first, second = (teach(each, 18, since=16) for each in (duplicate(original), original))
    assert first.forecast("m").values.tolist() == second.forecast("m").values.tolist()
    assert first.errors("m") == second.errors("m")

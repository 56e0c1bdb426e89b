"""Grafana itself does not run here. These check the dashboards against its published model."""

import enum
import json
import re
import subprocess
import sys
import typing

import pytest
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.cog.plugins import register_default_plugins
from grafana_foundation_sdk.models.dashboard import Dashboard, VariableRefresh

from tests.deploy.files import DEPLOY, dashboards, read_yaml

each_dashboard = pytest.mark.parametrize("dashboard", dashboards().values(), ids=dashboards())


def lost(given, kept, path=""):
    """The places in `given` that did not come back from Grafana's model, which drops keys that it does not know."""
    if isinstance(given, dict) and isinstance(kept, dict):
        return [place for key in given for place in lost(given[key], kept.get(key), f"{path}.{key}")]
    if isinstance(given, list) and isinstance(kept, list) and len(given) == len(kept):
        return [place for pair in zip(given, kept, strict=True) for place in lost(*pair, f"{path}[]")]
    return [] if given == kept else [path]


def unknown_choices(model):
    """The values of enumerated fields that the enumeration does not have."""
    if isinstance(model, list):
        return [value for item in model for value in unknown_choices(item)]
    if not hasattr(model, "to_json"):
        return []
    found = []
    for name, hint in typing.get_type_hints(type(model)).items():
        value, kinds = getattr(model, name, None), (hint, *typing.get_args(hint))
        allowed = [each.value for kind in kinds if isinstance(kind, enum.EnumType) for each in kind]
        found += [value] if allowed and value is not None and value not in allowed else unknown_choices(value)
    return found


def faults(dashboard):
    register_default_plugins()
    model = Dashboard.from_json(dashboard)
    return lost(dashboard, json.loads(JSONEncoder().encode(model))) + unknown_choices(model)


@each_dashboard
def test_a_dashboard_has_only_keys_and_choices_that_grafana_knows(dashboard):
    assert faults(dashboard) == []


def test_that_check_notices_a_misspelt_key_and_choice():
    text = (
        json.dumps(dashboards()["meter"])
        .replace('"lineWidth"', '"linewidth"')
        .replace('"showPoints": "auto"', '"showPoints": "nevr"')
    )
    assert set(faults(json.loads(text))) == {".panels[].fieldConfig.defaults.custom.linewidth", "nevr"}


@each_dashboard
def test_a_dashboard_uses_only_its_own_variables_and_provisioned_sources(dashboard):
    variables = dashboard["templating"]["list"]
    used = set(re.findall(r"\$\{?([a-z]\w*)", json.dumps(dashboard)))
    assert used == {variable["name"] for variable in variables}
    provisioned = {each["type"] for each in read_yaml("grafana/provisioning/datasources/stlf.yaml")["datasources"]}
    assert {variable["query"] for variable in variables if variable["type"] == "datasource"} <= provisioned
    assert set(re.findall(r"/d/([\w-]+)", json.dumps(dashboard))) <= {each["uid"] for each in dashboards().values()}


@each_dashboard
def test_a_dashboard_that_was_opened_too_early_asks_for_its_variables_again(dashboard):
    queried = [variable for variable in dashboard["templating"]["list"] if variable["type"] == "query"]
    assert {variable["refresh"] for variable in queried} == {VariableRefresh.ON_TIME_RANGE_CHANGED}


@each_dashboard
def test_a_lone_point_shows_and_any_id_can_be_asked_for(dashboard):
    text = json.dumps(dashboard)
    assert '"showPoints": "never"' not in text
    assert 'meter=\\"$meter' not in text
    assert {each["type"] for each in dashboard["templating"]["list"] if each["name"] == "lead"} <= {"custom"}


def test_a_risks_bar_is_full_only_at_certainty_and_the_count_of_alerts_has_every_job():
    panels = {panel["title"]: panel for each in dashboards().values() for panel in each["panels"]}
    nearest = panels["Nearest to a limit"]["fieldConfig"]["defaults"]
    assert (nearest["max"], "meter" in nearest["displayName"]) == (1, True)
    assert "job=" not in panels["Alerts firing"]["targets"][0]["expr"]


def test_the_table_of_errors_keeps_its_columns_in_the_querys_order():
    (table,) = [panel for panel in dashboards()["meter"]["panels"] if panel["type"] == "table"]
    (organize,) = table["transformations"]
    titles = [column["text"] for column in table["targets"][0]["columns"]]
    assert sorted(sorted(titles), key=organize["options"]["indexByName"].get) == titles != sorted(titles)


def test_the_dashboards_are_what_their_script_builds(tmp_path):
    subprocess.run([sys.executable, "-B", DEPLOY / "grafana/build.py", tmp_path], check=True)
    assert {path.stem: json.loads(path.read_text()) for path in tmp_path.iterdir()} == dashboards()

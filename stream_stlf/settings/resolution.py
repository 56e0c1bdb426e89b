"""From flags, variables, keywords and files to the values of settings."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from stream_stlf.settings import analysis, files, ingest, lists, meter, servers, service, simulation, weather, web
from stream_stlf.settings.config import Config, read_config, read_scenario
from stream_stlf.settings.group import Group

_GROUPS = {
    group
    for module in (analysis, files, ingest, lists, meter, servers, service, simulation, weather, web)
    for group in vars(module).values()
    if isinstance(group, type) and issubclass(group, Group)
}
_TABLES = {type(default) for group in _GROUPS for default in group.__struct_defaults__}
NAMES = {name for group in _GROUPS - _TABLES for name in group.__struct_fields__}
"""The keys that a config file may have. One file serves every command."""
_FILES = {"weights", "registry_password_file"} | {
    name
    for group in _GROUPS
    for name, kind in group.__annotations__.items()
    for about in getattr(kind, "__metadata__", ())
    if (about.extra or {}).get("metavar") in ("FILE", "PEM", "TOML")
}
"""The settings that name a file to be read: two in tables, and those whose flags say so."""


def resolve(given: Mapping[str, Any], config: str | Path | None = None, scenario: bool = False) -> Config:
    """What is `given`, over the file `config`, over the scenario that those name if one is wanted.

    The files are read at each call, so a running process can call this again.
    """
    read = read_scenario if scenario else read_config
    resolved = Config(dict(given)).over(read(Path(config), NAMES) if config else Config())
    if scenario and (path := simulation.ScenarioSettings.among(resolved.values).scenario):
        resolved = resolved.over(read_scenario(Path(path), NAMES))
    return replace(resolved, given=given, path=config)


def files_named(resolved: Config) -> list[object]:
    """The config file, and the files that any of the settings name."""

    def within(table: Mapping[str, Any]) -> list[object]:
        inner = [path for each in table.values() if isinstance(each, Mapping) for path in within(each)]
        return [*inner, *(table[name] for name in table.keys() & _FILES)]

    return [resolved.path, *within(resolved.values), *within(resolved.overrides)]

"""The TOML file of `--config`."""

import json
import re
import tomllib
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from stream_stlf.exceptions import SettingsError
from stream_stlf.settings.group import refuse_unknown

_UNDECODED = "\ufffd"
_STRING_OR_ODD_SPACE = re.compile(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*')|[^\S\n\t ]|[\u200b\ufeff]""")


@dataclass(frozen=True)
class Config:
    """Top-level `values`, and the `[meters."pattern"]` tables as `overrides`. Dashes in keys count as underscores."""

    values: dict[str, Any] = field(default_factory=dict)
    overrides: dict[str, dict[str, Any]] = field(default_factory=dict)
    given: Mapping[str, Any] = field(default_factory=dict)
    path: str | Path | None = None
    """What it was resolved from, for doing so again: the flags and variables, and the file."""

    def over(self, lower: "Config") -> "Config":
        """With the settings of `lower` that this one lacks."""
        patterns = lower.overrides | self.overrides
        tables = {each: lower.overrides.get(each, {}) | self.overrides.get(each, {}) for each in patterns}
        return Config(lower.values | self.values, tables)


def read_scenario(path: Path, known: Collection[str]) -> Config:
    """A config file, with the keys of its table `simulate` among the others."""
    config = read_config(path, known)
    if not isinstance(table := config.values.get("simulate", {}), dict):
        raise SettingsError(f"{path}: simulate must be a table, [simulate]")
    refuse_unknown(table, known, f"setting in [simulate] of {path}:")
    return Config(table).over(config)


def read_config(path: Path, known: Collection[str]) -> Config:
    document = _document(path)
    patterns = document.pop("meters") if isinstance(document.get("meters"), dict | list) else {}
    if not isinstance(patterns, dict) or not all(isinstance(table, dict) for table in patterns.values()):
        raise SettingsError(f'{path}: write overrides as tables named like [meters."feeder-*"]')
    values = _underscored(document)
    refuse_unknown(values, known, f"setting in {path}:")
    return Config(values, {pattern: _underscored(table) for pattern, table in patterns.items()})


def _document(path: Path) -> dict[str, Any]:
    """The TOML in a file, as editors and web pages leave it: in any form of Unicode, and with any kind of space."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise SettingsError(f"cannot read the config file {path}: {error.strerror}") from None
    text = re.sub("\r\n?", "\n", data.decode(json.detect_encoding(data), "replace"))
    text = _STRING_OR_ODD_SPACE.sub(lambda found: found[1] or " ", text)
    lines = text.split("\n")
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = lines[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        if _UNDECODED not in line:
            odd = [unicodedata.name(mark, "?").lower() for mark in line if not mark.isascii() and not mark.isalpha()]
            hint = f"; that line has a {odd[0]}, where TOML may need a plain mark" if odd else ""
            raise SettingsError(f"{path} is not valid TOML: {error}{hint}") from None
    else:
        # A legacy code page does no harm in a comment. In a value, its letters could only be guessed.
        if _UNDECODED not in repr(document):
            return document
    numbers = [number for number, line in enumerate(lines, 1) if _UNDECODED in line and line.lstrip()[0] != "#"]
    raise SettingsError(f"{path}, line {min(numbers, default=1)}: the text is not UTF-8; save the file as UTF-8")


def _underscored(table: dict[str, Any]) -> dict[str, Any]:
    return {
        key.replace("-", "_"): _underscored(value) if isinstance(value, dict) else value for key, value in table.items()
    }

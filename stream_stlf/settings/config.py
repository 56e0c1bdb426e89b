"""The TOML file of `--config`."""

import tomllib
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from stream_stlf.exceptions import SettingsError
from stream_stlf.settings.group import refuse_unknown


@dataclass(frozen=True)
class Config:
    """Top-level `values`, and the `[meters."pattern"]` tables as `overrides`. Dashes in keys count as underscores."""

    values: dict[str, Any] = field(default_factory=dict)
    overrides: dict[str, dict[str, Any]] = field(default_factory=dict)


def read_config(path: Path, known: Collection[str]) -> Config:
    try:
        document = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise SettingsError(f"cannot read the config file {path}: {error.strerror}") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise SettingsError(f"{path} is not valid TOML: {error}") from None
    patterns = document.pop("meters") if isinstance(document.get("meters"), dict | list) else {}
    if not isinstance(patterns, dict) or not all(isinstance(table, dict) for table in patterns.values()):
        raise SettingsError(f'{path}: write overrides as tables named like [meters."feeder-*"]')
    values = _underscored(document)
    refuse_unknown(values, known, f"setting in {path}:")
    return Config(values, {pattern: _underscored(table) for pattern, table in patterns.items()})


def _underscored(table: dict[str, Any]) -> dict[str, Any]:
    return {
        key.replace("-", "_"): _underscored(value) if isinstance(value, dict) else value for key, value in table.items()
    }

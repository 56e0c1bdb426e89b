"""What every command that takes FILE shares."""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from stream_stlf.exceptions import SettingsError
from stream_stlf.settings.analysis import PastSettings
from stream_stlf.settings.config import Config
from stream_stlf.settings.files import FileSettings
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.settings.weather import FetchSettings

if TYPE_CHECKING:
    from stream_stlf.core.history import History

Files = Annotated[
    list[str],
    typer.Argument(metavar="FILE...", help="Load files, read as one history; - is standard input.", show_default=False),
]


FilesOrTopic = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[FILE...]", help="Load files, read as one history; - is standard input.", show_default=False
    ),
]


def say(line: str) -> None:
    print(line, file=sys.stderr)


def completed(
    histories: "list[History]", fleet: FleetSettings, settings: FetchSettings, ahead: bool = False
) -> "list[History]":
    """The histories and those of their portfolios, with the weather that they lack if they have coordinates."""
    from stream_stlf.engine.checks import check_settings
    from stream_stlf.sources.totals.totals import with_portfolios
    from stream_stlf.sources.weather.completion import with_weather

    check_settings(fleet)  # before anything is fetched
    return with_weather(with_portfolios(histories, fleet), fleet, settings, say, ahead)


def read_known(
    files: Sequence[str] | None, fleet: FleetSettings, config: Config, ahead: bool = False
) -> "list[History]":
    """The completed files, and the topic if it is asked for."""
    from stream_stlf.sources.past import known

    values = config.values
    if not (files or PastSettings.among(values).from_topic):
        raise SettingsError("give FILE, or --from-topic")
    histories = read(files, FileSettings.among(values), fleet) if files else []
    return known(completed(histories, fleet, FetchSettings.among(values), ahead), fleet, values, say)


def read(
    files: Sequence[str], settings: FileSettings, fleet: FleetSettings, all_sites: bool = False
) -> "list[History]":
    """Read the files, and say on standard error what was inferred and what was skipped."""
    from stream_stlf.files import read_histories

    return read_histories(files, settings, None, say, fleet, all_sites)

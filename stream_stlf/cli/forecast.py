"""`stlf forecast`."""

import functools
from pathlib import Path
from typing import Annotated

import typer

from stream_stlf.cli.app import command
from stream_stlf.cli.offline import check_writable, output, run_meters
from stream_stlf.cli.reading import FilesOrTopic, read_known, say
from stream_stlf.settings.analysis import ForecastSettings, OfflineSettings, PastSettings
from stream_stlf.settings.config import Config
from stream_stlf.settings.files import FileSettings
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.settings.servers import KafkaSettings
from stream_stlf.settings.service import DecodingSettings
from stream_stlf.settings.weather import FetchSettings

_SAID, _WARNED_METERS = ("input_not_ahead", "disagreement", "refusing"), 20


@command("forecast")
def forecast(
    fleet: FleetSettings,
    _: tuple[PastSettings, FileSettings, FetchSettings, KafkaSettings, DecodingSettings],
    given: Config,
    offline: OfflineSettings,
    asked: ForecastSettings,
    files: FilesOrTopic = None,
    out: Annotated[Path | None, typer.Option(metavar="OUT.csv", help="Write here, not to standard output.")] = None,
) -> None:
    """Forecast the week after FILE or the topic, as a worker would, in CSV."""
    from stream_stlf.analysis.forecast import forecast_history, write_forecasts

    check_writable(out)
    histories = read_known(files, fleet, given, ahead=True)
    forecasts = run_meters(functools.partial(forecast_history, explain=asked.explain), histories, fleet, offline)
    for each in forecasts[:_WARNED_METERS]:
        for warning in each.warnings:
            if warning["code"] in _SAID:
                say(f"stlf: meter {each.meter!r}: {warning['message']}")
    with output(out) as stream:
        write_forecasts(forecasts, sorted({level for each in forecasts for level in each.quantiles}), stream)

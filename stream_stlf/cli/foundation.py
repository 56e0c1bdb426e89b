"""`stlf foundation`."""

from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated

import typer

from stream_stlf.cli.app import command
from stream_stlf.cli.offline import check_writable, output, require_torch
from stream_stlf.cli.reading import completed, read, say
from stream_stlf.exceptions import SettingsError
from stream_stlf.service import shell
from stream_stlf.settings.analysis import FoundationSettings
from stream_stlf.settings.files import FileSettings
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.settings.servers import KafkaSettings, RedisSettings
from stream_stlf.settings.service import HttpSettings
from stream_stlf.settings.weather import FetchSettings


@command("foundation")
def foundation(
    settings: FoundationSettings,
    fleet: FleetSettings,
    reading: FileSettings,
    fetching: FetchSettings,
    kafka: KafkaSettings,
    redis: RedisSettings,
    http: HttpSettings,
    files: Annotated[
        list[str] | None, typer.Argument(metavar="[FILE...]", help="Load files. Without any, it runs live.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="OUT.csv", help="For files: write here, not to standard output.")
    ] = None,
    once: Annotated[bool, typer.Option("--once", help="Live: one round, and stop.")] = False,
) -> None:
    """Forecast with Chronos-2, as the outside source `foundation`. It needs the extra `torch`, and downloads the model.

    Live, it reads the meters' windows from Redis and writes to Kafka. Given files, it writes a table for --outside.
    """
    require_torch("stlf foundation", "chronos")
    if out and not files:
        raise SettingsError("--out needs FILE; live, the forecasts go to Kafka")
    from stream_stlf.service.monitoring.logs import start_log
    from stream_stlf.sources.foundation.model import Foundation
    from stream_stlf.sources.foundation.runs import Rounds, write_table

    if files:
        check_writable(out)
        histories = completed(read(files, reading, fleet), fleet, fetching)
        if not (histories := [each for each in histories if fnmatchcase(each.meter, settings.match)]):
            raise SettingsError(f"no meter matches {settings.match!r}")
        model = Foundation(settings.model)
        with output(out) as stream:
            write_table(model, histories, fleet, settings, stream, say)
    elif once:
        start_log("info")
        Rounds(Foundation(settings.model), kafka, redis, settings).round()
    else:
        with shell.shell(http.http) as server:
            rounds = Rounds(Foundation(settings.model), kafka, redis, settings)
            shell.report_on(server, rounds.collect, rounds)
            shell.run(rounds)

"""`stlf backtest`."""

import functools
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from stream_stlf.cli.app import command
from stream_stlf.cli.offline import check_writable, output, run_meters
from stream_stlf.cli.reading import Files, completed, read, say
from stream_stlf.exceptions import SettingsError
from stream_stlf.settings.analysis import BacktestSettings, OfflineSettings
from stream_stlf.settings.files import FileSettings
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.settings.weather import FetchSettings

_COLUMNS = {
    "count": ("count", "d"),
    "mae": ("MAE", ".5g"),
    "rmse": ("RMSE", ".5g"),
    "wape": ("WAPE%", ".3f"),
    "mape": ("MAPE%", ".3f"),
    "peak_mape": ("peaks%", ".2f"),
    "max_ape": ("worst%", ".1f"),
    "r": ("R", ".4f"),
    "coverage": ("coverage", ".3f"),
    "pinball": ("pinball", ".4g"),
    "bias": ("bias%", "+.2f"),
    "blend_wape": ("ours-there%", ".3f"),
}


@command("backtest")
def backtest(
    files: Files,
    fleet: FleetSettings,
    reading: FileSettings,
    fetching: FetchSettings,
    offline: OfflineSettings,
    scoring: BacktestSettings,
    out: Annotated[Path | None, typer.Option(metavar="OUT.csv", help="Write every scored forecast here.")] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="OUT.html", help="Write a self-contained report with charts here.")
    ] = None,
) -> None:
    """Replay FILE through the engine, and print the errors by model and lead."""
    from stream_stlf.analysis.backtest import Backtest, backtest_history, check_scored
    from stream_stlf.analysis.report.document import report_html

    check_writable(out, report)
    if out and out == report:
        raise SettingsError("--out and --report cannot go to the same place")
    histories = completed(read(files, reading, fleet), fleet, fetching)
    check_scored(histories, fleet, scoring)
    if scoring.delay and fleet.defaults.schedule and fleet.defaults.gate == "event":
        say("stlf: with --gate event, schedules wait for the late readings. --gate arrival freezes them in time")
    task = functools.partial(backtest_history, scoring=scoring, explain=report is not None)
    result = Backtest(run_meters(task, histories, fleet, offline))
    if out:
        with output(out) as stream:
            result.write_csv(stream)
    if report:
        title = f"{Path(files[0]).name}{f' and {len(files) - 1} more' * (len(files) > 1)}"
        document = report_html(result, "standard input" if title == "-" else title)
        with output(report) as stream:
            stream.write(document)
    print(_table(result.errors()), file=sys.stderr if "-" in (str(out), str(report)) else sys.stdout)


def _table(errors: list[dict[str, Any]]) -> str:
    columns = {name: each for name, each in _COLUMNS.items() if not errors or name in errors[0]}
    rows = [["lead", "model", *(title for title, _ in columns.values())]]
    for row in errors:
        cells = ("-" if row[name] is None else format(row[name], style) for name, (_, style) in columns.items())
        rows.append([row["lead"], row["model"], *cells])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(widths[k]) if k == 1 else cell.rjust(widths[k]) for k, cell in enumerate(row))
        for row in rows
    )

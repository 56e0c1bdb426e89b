"""`stlf backtest`."""

import functools
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from stream_stlf.cli.app import command
from stream_stlf.cli.offline import check_writable, output, run_meters
from stream_stlf.cli.reading import FilesOrTopic, read_known, say
from stream_stlf.exceptions import FileError
from stream_stlf.settings.analysis import BacktestSettings, OfflineSettings, PastSettings
from stream_stlf.settings.config import Config
from stream_stlf.settings.files import FileSettings
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.settings.servers import KafkaSettings
from stream_stlf.settings.service import DecodingSettings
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
_ALARMS = {"threshold": ("alarm-from", ".0%")} | {
    name: (name.replace("_", "-"), "d") for name in ("hits", "misses", "false_alarms")
}
_RELIABILITY = {
    "from": ("from", ".0%"),
    "to": ("to", ".0%"),
    "count": ("intervals", "d"),
    "probability": ("said", ".1%"),
    "observed": ("crossed", ".1%"),
}
_WARNED = 20


@command("backtest")
def backtest(
    fleet: FleetSettings,
    _: tuple[PastSettings, FileSettings, FetchSettings, KafkaSettings, DecodingSettings],
    given: Config,
    offline: OfflineSettings,
    scoring: BacktestSettings,
    files: FilesOrTopic = None,
    out: Annotated[Path | None, typer.Option(metavar="OUT.csv", help="Write every scored forecast here.")] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="OUT.html", help="Write a self-contained report with charts here.")
    ] = None,
) -> None:
    """Replay FILE or the topic through the engine, and print the errors by model and lead."""
    from stream_stlf.analysis.backtest import Backtest, backtest_history, check_scored
    from stream_stlf.analysis.report.document import report_html

    check_writable(out, report)
    histories = read_known(files, fleet, given)
    check_scored(histories, fleet, scoring)
    if scoring.delay and fleet.defaults.schedule and fleet.defaults.gate == "event":
        say("stlf: with --gate event, schedules wait for the late readings. --gate arrival freezes them in time")
    task = functools.partial(backtest_history, scoring=scoring, explain=report is not None)
    result = Backtest(run_meters(task, histories, fleet, offline))
    if not any(len(each.stamps) for each in result.meters):
        raise FileError("there is nothing to score: history that came all at once, or as FILE, is only learned")
    if out:
        with output(out) as stream:
            result.write_csv(stream)
    if report:
        names = [KafkaSettings.among(given.values).topic] * PastSettings.among(given.values).from_topic + (files or [])
        title = f"{Path(names[0]).name}{f' and {len(names) - 1} more' * (len(names) > 1)}"
        document = report_html(result, "standard input" if title == "-" else title)
        with output(report) as stream:
            stream.write(document)
    warnings = [f"stlf: meter {each.meter!r}: {text}" for each in result.meters for text in each.warnings]
    tables = [_table(result.errors(), "model", _COLUMNS)]
    if alarms := result.alarms():
        tables += _table(alarms, "direction", _ALARMS), _table(result.reliability(), "direction", _RELIABILITY)
    with output(None) as stream:
        print(*tables, sep="\n\n", file=sys.stderr if "-" in (str(out), str(report)) else stream)
    for warning in warnings[:_WARNED]:
        say(warning)


def _table(found: list[dict[str, Any]], label: str, known: dict[str, tuple[str, str]]) -> str:
    columns = {name: each for name, each in known.items() if not found or name in found[0]}
    rows = [["lead", label, *(title for title, _ in columns.values())]]
    for row in found:
        cells = ("-" if row[name] is None else format(row[name], style) for name, (_, style) in columns.items())
        rows.append([row["lead"], row[label], *cells])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(widths[k]) if k == 1 else cell.rjust(widths[k]) for k, cell in enumerate(row))
        for row in rows
    )

"""`stlf meter`: care of the state in Redis."""

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from fnmatch import fnmatchcase
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from stream_stlf.cli.app import app, command
from stream_stlf.cli.offline import check_writable, output, with_progress
from stream_stlf.cli.reading import Files, completed, read, say
from stream_stlf.exceptions import FileError, SettingsError, StlfError
from stream_stlf.files import csv_line
from stream_stlf.files.writing import written
from stream_stlf.settings.analysis import ChoiceSettings, OfflineSettings
from stream_stlf.settings.files import FileSettings
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.settings.servers import RedisSettings, TopicSettings
from stream_stlf.settings.service import GroupSettings
from stream_stlf.settings.values import seconds
from stream_stlf.settings.weather import FetchSettings

if TYPE_CHECKING:
    from stream_stlf.engine.meter import Meter
    from stream_stlf.service.store.maintenance import MeterStore
    from stream_stlf.service.store.stored import StoredMeter

meter_app = typer.Typer(
    help="List, tabulate, export, import, warm or forget the meters in Redis.", no_args_is_help=True
)
app.add_typer(meter_app, name="meter")

_Replace = Annotated[bool, typer.Option("--replace", help="Overwrite meters that Redis already has.")]
_INSTALLED_AT_ONCE = 64


@command("list", meter_app)
def list_meters(redis: RedisSettings, topic: TopicSettings, group: GroupSettings) -> None:
    """Write CSV of each meter and the partition that holds it."""
    with _store(redis, topic, group) as store:
        homes = store.directory.homes()
    with output(None) as stream:
        stream.writelines(map(csv_line, [("meter", "partition"), *homes.items()]))


@command("table", meter_app)
def table(
    what: Annotated[Literal["forecast", "schedule", "errors"], typer.Argument(metavar="forecast|schedule|errors")],
    redis: RedisSettings,
    choice: ChoiceSettings,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="CSV, .csv.gz or .parquet. [default: standard output]")
    ] = None,
) -> None:
    """Write what is published for every meter as one table."""
    from stream_stlf.service.store.connection import connected
    from stream_stlf.service.store.reader import Reader
    from stream_stlf.service.web.fleet_table import fleet_table, write_parquet

    check_writable(out)
    with connected(redis) as connection, fleet_table(Reader(connection), what, choice.match, say) as (names, rows):
        if out and out.suffix == ".parquet":
            with written(out) as file:
                write_parquet(names, rows, file)
        else:
            with output(out) as stream:
                stream.writelines(map(csv_line, chain([names], rows)))


@command("export", meter_app)
def export(
    redis: RedisSettings,
    topic: TopicSettings,
    group: GroupSettings,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")],
    meters: Annotated[list[str] | None, typer.Argument(metavar="[METER...]", help="All, if none is named.")] = None,
) -> None:
    """Save meters to a file, byte for byte, even those that cannot be restored."""
    from stream_stlf.service.store.maintenance import write_export

    with _store(redis, topic, group) as store:
        store.require(meters or ())
        with written(out) as file:
            if not (count := write_export(filter(None, map(store.read, meters or store.directory.homes())), file)):
                raise StlfError(f"Redis has no meters for {store.where}; {out} is left as it was")
    print(f"exported {_meters(count)} to {out}", file=sys.stderr)


@command("import", meter_app)
def import_meters(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Written by `stlf meter export`.")],
    redis: RedisSettings,
    topic: TopicSettings,
    group: GroupSettings,
    replace: _Replace = False,
) -> None:
    """Load exported meters. Nothing is changed unless all of them can be restored."""
    from stream_stlf.service.store.maintenance import read_export

    try:
        with _store(redis, topic, group) as store, file.open("rb") as source:
            _check_new(store, [stored.meter for stored, _ in read_export(source, str(file))], replace)
            source.seek(0)
            print(f"imported {_install(store, read_export(source, str(file)))}", file=sys.stderr)
    except OSError as error:
        raise FileError(f"cannot read {file}: {error.strerror or error}") from None


@command("warm", meter_app)
def warm(
    files: Files,
    redis: RedisSettings,
    topic: TopicSettings,
    group: GroupSettings,
    fleet: FleetSettings,
    reading: FileSettings,
    fetching: FetchSettings,
    offline: OfflineSettings,
    replace: _Replace = False,
) -> None:
    """Start meters from the history in FILE, as if a worker had read it. Give the workers' model settings."""
    from stream_stlf.engine.checks import check_settings
    from stream_stlf.service.store.maintenance import warmed

    if any(variant.weather == "perfect" for variant in fleet.variants()):
        raise SettingsError("--weather perfect is for backtests and forecasts from files, not for a worker's meters")
    check_settings(fleet)
    histories = read(files, reading, fleet)
    with _store(redis, topic, group) as store:
        _check_new(store, [history.meter for history in histories], replace)
        # A worker takes readings however far apart they are, and so does this.
        meters = with_progress(warmed, completed(histories, fleet, fetching), fleet, offline, any_spacing=True)
        installed = _install(store, ((stored, stored.restore()) for stored in meters))
    print(f"warmed {installed}", file=sys.stderr)


@command("forget", meter_app)
def forget(
    redis: RedisSettings,
    topic: TopicSettings,
    group: GroupSettings,
    meters: Annotated[list[str] | None, typer.Argument(metavar="[METER...]", help="Ids, never patterns.")] = None,
    match: Annotated[str | None, typer.Option(metavar="PATTERN", help="The meters whose ids match.")] = None,
    older_than: Annotated[
        str | None, typer.Option(metavar="AGE", help="Those of them without a new reading for so long, like 90d.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only list them.")] = False,
) -> None:
    """Delete meters' state, forecasts and errors. A later message starts a meter afresh."""
    if not (meters or match or older_than):
        raise SettingsError("name the meters to forget, or give --match or --older-than")
    before = time.time() - seconds(older_than) if older_than else None
    with _store(redis, topic, group) as store, output(None) as stream:
        store.require(meters or ())
        chosen = [each for each in sorted(set(meters or store.directory.homes())) if fnmatchcase(each, match or "*")]
        if before is not None:
            chosen = store.unheard_since(chosen, before)
        for meter in chosen:
            if dry_run:
                stream.write(csv_line([meter]))
            else:
                store.forget(meter)
    say(f"{'would forget' if dry_run else 'forgot'} {_meters(len(chosen))}")


@contextmanager
def _store(redis: RedisSettings, topic: TopicSettings, group: GroupSettings) -> "Iterator[MeterStore]":
    from stream_stlf.service.store.connection import connected
    from stream_stlf.service.store.maintenance import MeterStore

    with connected(redis) as connection:
        yield MeterStore(connection, group.group, topic.topic, topic.partitions)


def _check_new(store: "MeterStore", meters: list[str], replace: bool) -> None:
    if not replace and (known := sorted(store.directory.homes().keys() & meters)):
        raise StlfError(f"Redis already has {_meters(len(known))} of these, like {known[0]!r}; --replace overwrites")


def _install(store: "MeterStore", meters: "Iterable[tuple[StoredMeter, Meter]]") -> str:
    count, meters = 0, iter(meters)
    while some := list(islice(meters, _INSTALLED_AT_ONCE)):
        store.install(some)
        count += len(some)
    return _meters(count)


def _meters(count: int) -> str:
    return f"{count:,} meter{'s' * (count != 1)}"

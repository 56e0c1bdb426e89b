"""`stlf meter`: care of the state in Redis."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stream_stlf.cli.app import app, command
from stream_stlf.cli.offline import with_progress
from stream_stlf.cli.reading import Files, completed, read
from stream_stlf.exceptions import FileError, SettingsError, StlfError
from stream_stlf.files.writing import written
from stream_stlf.settings.analysis import OfflineSettings
from stream_stlf.settings.files import FileSettings
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.settings.servers import RedisSettings, TopicSettings
from stream_stlf.settings.service import GroupSettings
from stream_stlf.settings.weather import FetchSettings

if TYPE_CHECKING:
    from stream_stlf.engine.meter import Meter
    from stream_stlf.service.store.maintenance import MeterStore
    from stream_stlf.service.store.stored import StoredMeter

meter_app = typer.Typer(help="List, export, import, warm or forget the meters in Redis.", no_args_is_help=True)
app.add_typer(meter_app, name="meter")

_Replace = Annotated[bool, typer.Option("--replace", help="Overwrite meters that Redis already has.")]
_INSTALLED_AT_ONCE = 64


@command("list", meter_app)
def list_meters(redis: RedisSettings, topic: TopicSettings, group: GroupSettings) -> None:
    """Write CSV of each meter and the partition that holds it."""
    import csv

    from stream_stlf.files import spreadsheet_text

    with _store(redis, topic, group) as store:
        homes = store.directory.homes()
    rows = [(spreadsheet_text(meter), home) for meter, home in homes.items()]
    csv.writer(sys.stdout, lineterminator="\n").writerows([("meter", "partition"), *rows])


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
    meters: Annotated[list[str], typer.Argument(metavar="METER...", show_default=False)],
    redis: RedisSettings,
    topic: TopicSettings,
    group: GroupSettings,
) -> None:
    """Delete meters' state, forecasts and errors. A later message starts a meter afresh."""
    with _store(redis, topic, group) as store:
        store.require(meters)
        for meter in meters:
            store.forget(meter)
    print(f"forgot {_meters(len(set(meters)))}", file=sys.stderr)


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

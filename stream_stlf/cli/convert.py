"""`stlf convert`."""

import io
import sys

from stream_stlf.cli.app import command
from stream_stlf.cli.reading import Files, read
from stream_stlf.settings.analysis import ConvertSettings
from stream_stlf.settings.files import FileSettings
from stream_stlf.settings.meter import FleetSettings, MeterSettings


@command("convert")
def convert(files: Files, settings: FileSettings, meters: ConvertSettings) -> None:
    """Write FILE as it was understood: a tidy file, at its own interval."""
    from stream_stlf.files import write_tidy

    histories = read(files, settings, FleetSettings(MeterSettings(timezone=meters.timezone, inputs=settings.inputs)))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # A tidy file is UTF-8 in every locale.
    write_tidy(histories, sys.stdout)

"""`stlf convert`."""

import sys

from stream_stlf.cli.app import command
from stream_stlf.cli.reading import Files, read
from stream_stlf.settings.files import FileSettings
from stream_stlf.settings.meter import MeterSettings


@command("convert")
def convert(files: Files, settings: FileSettings, meter: MeterSettings) -> None:
    """Write FILE as it was understood: a tidy file, at its own interval."""
    from stream_stlf.files import write_tidy

    write_tidy(read(files, settings, meter.timezone), sys.stdout)

"""`stlf pretrain`."""

from pathlib import Path
from typing import Annotated

import typer

from stream_stlf.cli.app import command
from stream_stlf.cli.offline import check_writable, require_torch
from stream_stlf.cli.reading import Files, completed, read, say
from stream_stlf.files.writing import written
from stream_stlf.settings.analysis import PretrainSettings
from stream_stlf.settings.files import FileSettings
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.settings.weather import FetchSettings


@command("pretrain")
def pretrain(
    files: Files,
    settings: PretrainSettings,
    fleet: FleetSettings,
    reading: FileSettings,
    fetching: FetchSettings,
    out: Annotated[Path, typer.Option(metavar="WEIGHTS", help="The file to write.")],
) -> None:
    """Train the network of the member `shared` on the meters in FILE. It needs the extra `torch`.

    To use the result, name it as `weights` in the table [shared] of --config.
    """
    require_torch("stlf pretrain")
    check_writable(out)
    from stream_stlf.training.pretraining.run import pretrain

    weights = pretrain(completed(read(files, reading, fleet), fleet, fetching), fleet, settings, say)
    with written(out) as file:
        weights.write(file)
    say(f"wrote {out}, whose digest is {weights.digest}")

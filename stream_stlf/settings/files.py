"""How a file is read."""

from typing import Annotated, Literal

from stream_stlf.settings.group import Group, about
from stream_stlf.settings.values import zone


class FileSettings(Group, frozen=True, kw_only=True):
    """What the reader cannot, or must not, infer."""

    clock: Annotated[
        str | None, about("Zone or offset of stamps that have none. Defaults to --timezone.", "ZONE|+10:00")
    ] = None
    stamps: Annotated[
        Literal["start", "end"] | None, about("Whether a stamp marks the start or the end of its interval.")
    ] = None
    time_column: Annotated[str | None, about("The column of stamps: a name, or a position from 1.", "COLUMN")] = None
    load_column: Annotated[str | None, about("The column of loads.", "COLUMN")] = None
    meter_column: Annotated[str | None, about("The column of meter ids.", "COLUMN")] = None
    wide: Annotated[bool, about("The file has one column a meter.")] = False

    def __post_init__(self) -> None:
        if self.clock is not None:
            zone(self.clock)

"""What a detector is, and what it has to go by. All values are in the window's units."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from stream_stlf.core.arrays import Singles
from stream_stlf.core.state import Stateful
from stream_stlf.engine.cleaning.bridge import Bridge
from stream_stlf.engine.cleaning.norms import Norms, Run
from stream_stlf.engine.events import Events
from stream_stlf.engine.series import Series
from stream_stlf.models.window import Flag


@dataclass(slots=True)
class Case:
    """A reading that is being judged."""

    value: float
    expected: float
    """What the last forecast from a sound reading has for it. For a correction, its own value."""
    zero: float
    """The value that a load of zero has."""
    miss: float
    """The value less what was expected."""
    flag: Flag = Flag.OBSERVED
    """The verdict so far: the flag of the first detector that suspects it."""


class Evidence(NamedTuple):
    """The parts that a meter's detectors share."""

    series: Series
    norms: Norms
    run: Run
    bridge: Bridge
    events: Events


class Detector(Stateful):
    """A test for one kind of fault. A subclass gives `flag` and `suspects`; the other methods are optional.

    `sensitivity` is the operator's setting: 1 by default, and 2 for a detector that should need half the evidence.
    A detector that is turned off is not built.
    """

    flag: ClassVar[Flag]

    def __init__(self, evidence: Evidence, sensitivity: float) -> None:
        self.series, self.norms, self.run, self.bridge, self.events = evidence
        self.window, self.sensitivity = self.series.window, sensitivity

    def suspects(self, case: Case) -> bool:
        """Whether the next reading looks like this fault. Called once for each, before it is in the window."""
        raise NotImplementedError

    def suspects_late(self, case: Case) -> bool:
        """The same, for a late reading or a correction."""
        return False

    def follow(self, case: Case) -> None:
        """A reading was flagged, by any detector, and is now the origin. The past may be revised here."""

    def amend(self, forecast: Singles) -> None:
        """While readings are being flagged, change the models' forecast of the loads where this one knows better."""

    def close_day(self) -> None:
        """Once a day."""

    def accept_run(self) -> None:
        """The run of flagged readings has turned out to be real."""

    def withdraw(self, step: int, stand_in: float) -> None:
        """Take a past reading out of the window, with this detector's flag unless it has one already."""
        position = self.series.position(step)
        if self.window.flags[position]:
            self.series.overwrite(position, stand_in)
        else:
            self.series.revise(step, self.window.load.item(position), self.flag, stand_in)
            self.events.add(self.flag)

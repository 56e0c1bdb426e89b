"""What the reader's tests compare."""

import math
from dataclasses import dataclass
from datetime import datetime

from stream_stlf.core.history import History


@dataclass
class Result:
    histories: list[History]
    summary: str

    @property
    def meters(self):
        return {
            history.meter: [
                (stamp, load)
                for stamp, load in zip(history.stamps.tolist(), history.load.tolist(), strict=True)
                if not math.isnan(load)
            ]
            for history in self.histories
        }

    @property
    def readings(self):
        (readings,) = self.meters.values()
        return readings

    @property
    def loads(self):
        return [load for _, load in self.readings]


def utc(text):
    return int(datetime.fromisoformat(text + "+00:00").timestamp())


def series(start, loads, minutes=60):
    """Evenly spaced readings from a UTC time. None leaves a gap."""
    return [(utc(start) + 60 * minutes * index, load) for index, load in enumerate(loads) if load is not None]


def hourly(*cells, header="time,load", separator=","):
    """A file with these loads from 2024-03-05 00:00 UTC on."""
    rows = [f"2024-03-{5 + hour // 24:02}T{hour % 24:02}:00Z{separator}{cell}" for hour, cell in enumerate(cells)]
    return "\n".join([header.replace(",", separator), *rows]) + "\n"


def tidy(count):
    """The lines of a tidy file, whose loads count from 0 in minutes from 2024-03-05 00:00 UTC."""
    stamps = (f"2024-03-{5 + row // 1440:02}T{row // 60 % 24:02}:{row % 60:02}:00Z" for row in range(count))
    return ["meter,timestamp,load", *(f"A,{stamp},{row}" for row, stamp in enumerate(stamps))]

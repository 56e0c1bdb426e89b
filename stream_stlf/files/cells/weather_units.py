"""Temperatures to degrees Celsius, and wind to metres a second."""

import numpy as np

from stream_stlf.exceptions import FileError
from stream_stlf.files.cells import names
from stream_stlf.files.cells.arrays import Floats
from stream_stlf.files.notes import Notes, shown

_HOTTEST_AIR, _POSSIBLE = 60, 100  # °C
_PLACEHOLDER = 900  # In any unit, a value of this size stands for "not measured", as -999 does.
_SPEEDS = {
    "km/h": (names.Meaning(r"km (?:hr?|u|t|std)|km?ph|km per \w+|kilomet\w+"), 1 / 3.6, 1.0),
    "mph": (names.Meaning("mph|mi hr?|mp h|miles?"), 0.44704, 1.0),
    "knots": (names.Meaning("knots?|kts?|kn|knoten|knopen|noeuds|nudos"), 1852 / 3600, 1.0),
    "ft/s": (names.Meaning("ft s|fps|feet per second"), 0.3048, 1.0),
    "Beaufort": (names.Meaning("bft|beaufort"), 0.836, 1.5),
}
"""How each is written; and a and b, where a value v is a·vᵇ metres a second."""


def to_celsius(source: str, label: str, values: Floats, stated: str | None, notes: Notes) -> Floats:
    """The values in °C, from the `stated` unit, else the one in `label`, else the one that their range shows."""
    known = values[np.abs(values) < _PLACEHOLDER]
    labelled = [unit for unit, meaning in names.TEMPERATURE_UNITS.items() if meaning(label)]
    unit = stated or next(iter(labelled), None) or _by_range(source, label, known)
    if unit != "C":
        notes.infer(f"temperature from {'Fahrenheit' if unit == 'F' else 'kelvin'}")
        values = np.round((values - 32) / 1.8 if unit == "F" else values - 273.15, 10)
    impossible = np.abs(values) > _POSSIBLE
    notes.skip(int(impossible.sum()), "impossible temperature")
    return np.where(impossible, np.nan, values)


def to_metres_a_second(label: str, values: Floats, notes: Notes) -> Floats:
    for unit, (meaning, factor, power) in _SPEEDS.items():
        if meaning(label):
            notes.infer(f"wind from {unit}")
            return np.round(factor * np.sign(values) * np.abs(values) ** power, 10)
    return values


def _by_range(source: str, label: str, known: Floats) -> str:
    if (known > _HOTTEST_AIR).sum() <= len(known) // 50:
        return "C"
    low, high = np.quantile(known, [0.02, 0.98])
    if low > 180 and high < 340:
        return "K"
    if high < 135 and (known > _HOTTEST_AIR).mean() > 0.1:
        return "F"
    raise FileError(
        f"{source}: {shown(label.strip())} reaches {known.max():g}, too hot for degrees Celsius; "
        "give --temperature-unit C, F or K"
    )

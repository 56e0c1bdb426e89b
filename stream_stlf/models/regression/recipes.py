"""The words in which `terms` says how each term is built."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from stream_stlf.core.calendar import Day


class Operation(IntEnum):
    """What a `Recipe` does."""

    DAILY, VARIABLE, SMOOTHED, ABOVE, BELOW, PRODUCT, DIFFERENCE = range(7)


@dataclass(frozen=True)
class Recipe:
    """A series over time, for the baseline. Make one with the functions below; combine them with `*` and `-`."""

    operation: Operation
    parts: tuple["Recipe", ...] = ()
    constant: float = 0.0
    of_day: Callable[[Day], float] | None = None
    variable: str = ""
    centre: float = 0.0
    step: float = 1.0

    def __mul__(self, other: "Recipe") -> "Recipe":
        return Recipe(Operation.PRODUCT, (self, other))

    def __sub__(self, other: "Recipe") -> "Recipe":
        return Recipe(Operation.DIFFERENCE, (self, other))

    def steps(self) -> list["Recipe"]:
        """All that must be worked out for it, in order, ending with itself."""
        return [*(step for part in self.parts for step in part.steps()), self]


def daily(of_day: Callable[[Day], float]) -> Recipe:
    """A function of the local day. True counts as 1."""
    return Recipe(Operation.DAILY, of_day=of_day)


def annual(wave: str, times: int) -> Recipe:
    """A `sine` or `cosine` that goes round so many times a year."""
    return daily(lambda day: day.annual(wave, times))


def variable(name: str, centre: float, step: float) -> Recipe:
    """A weather variable, as (value − `centre`) / `step`."""
    return Recipe(Operation.VARIABLE, variable=name, centre=centre, step=step)


def smoothed(of: Recipe, hours: float) -> Recipe:
    """A `variable` through a first-order lag: s[t] = s[t−1] + (1 − exp(−Δt / `hours`)) · (x[t] − s[t−1])."""
    return Recipe(Operation.SMOOTHED, (of,), hours, variable=of.variable, centre=of.centre, step=of.step)


def above(of: Recipe, knot: float) -> Recipe:
    """How far a variable, smoothed or not, is above `knot`, which is in the variable's own unit; else 0."""
    return Recipe(Operation.ABOVE, (of,), (knot - of.centre) / of.step)


def below(of: Recipe, knot: float) -> Recipe:
    """How far it is below `knot`; else 0."""
    return Recipe(Operation.BELOW, (of,), (knot - of.centre) / of.step)


class Known(IntEnum):
    """What the correction knows of an interval. The residual is the load less the baseline."""

    NOTHING = 0
    BASELINE = 1
    EFFECT = 2
    """What the weather adds to the baseline of the calendar alone."""
    LAST_BASELINE = 3
    """At the same time of day, on the last day that has been seen. So is the next."""
    LAST_RESIDUAL = 4
    USUAL_LOAD = 5
    """At the same time of day, a fading mean over recent days of the same kind, working or off. So is the next."""
    USUAL_RESIDUAL = 6
    MEAN_RESIDUAL = 7
    """At the same time of day, the mean of the last 16 days. So is the next."""
    MEAN_EFFECT = 8
    WEEK_OLD_LOAD = 9
    WEEK_OLD_RESIDUAL = 10
    RESIDUAL = 11
    """Not known of a target. Nor is the next."""
    RECENT_RESIDUAL = 12
    """A mean of the residuals up to the origin, which fades over three hours."""


class AtOrigin(NamedTuple):
    """`what` less `less`, at the origin or `age` intervals before it. Of age 2, only the residual is known."""

    what: Known
    less: Known = Known.NOTHING
    age: int = 0


class AtTarget(NamedTuple):
    """`what` less `less`, at the interval that is being forecast."""

    what: Known
    less: Known = Known.NOTHING

"""What a meter has noticed about its feed: counted for ever, and shown as a warning for a while."""

from typing import NamedTuple

from stream_stlf.core.state import State, Stateful, stored
from stream_stlf.models.window import Flag


class Notice(NamedTuple):
    """One kind of event: for how many `days` of event time it is a warning, and what the warning says."""

    days: int
    message: str


EVENTS = {
    "gap": Notice(1, "Readings were missing, and forecasts stood in for them."),
    "spike": Notice(1, "Readings were far from what was expected, and were not learned."),
    "dropout": Notice(1, "A meter that never comes near zero read zero."),
    "stuck": Notice(1, "Readings stayed flat through hours in which they usually move."),
    "ignored": Notice(0, "Readings lay in a span that the operator marked to be ignored."),
    "refusing": Notice(1, "For hours the readings have been so far from what is known that they are not learned."),
    "disagreement": Notice(1, "Forecasts or bands are far worse than the readings alone suggest. It may start again."),
    "started_again": Notice(
        14, "The readings had long disagreed with what was learned, so it started again from them."
    ),
    "resumed": Notice(3, "The readings, or their clock, are as they once were, so it went back to what it knew then."),
    "sparse": Notice(1, "Readings are over an hour apart, which is too seldom to forecast from."),
    "level_change": Notice(7, "The load has moved to a new level, or to another unit."),
    "drift": Notice(3, "Errors have grown, or lean to one side."),
    "member_dropped": Notice(1, "A model gave a forecast that cannot be right, and was left out."),
    "late": Notice(1, "Readings came out of order, or late."),
    "corrected": Notice(1, "Readings were replaced by corrections."),
    "expired": Notice(1, "Readings came that are too old to be used."),
    "on_change": Notice(1, "The sensor reports on change, so each value counts until the next."),
    "interval_change": Notice(14, "The time between readings has changed. If loads are amounts, set values to energy."),
    "shifted": Notice(1, "Readings no longer start with the meter's intervals, and are shared among them by overlap."),
    "running_total": Notice(1, "Loads never fall. If they are a running total, set values to register."),
    "register_reset": Notice(1, "The running total went down, which leaves a gap."),
    "below_floor": Notice(1, "A reading was below the floor, which forecasts stay above."),
    "relearned": Notice(14, "What was learned no longer held, and the regression is learning it afresh."),
    "wrong_weather": Notice(1, "Observed weather is stuck, noisy or in another unit, and is not used."),
    "wild_forecast": Notice(1, "The weather forecast is far from what is observed, and is not used."),
    "input_not_ahead": Notice(2, "An input is learned from, but never given ahead, so its usual day stands in for it."),
    "impossible_weather": Notice(1, "Weather came with values that cannot be, perhaps in another unit."),
}
TROUBLES = ("sparse", "disagreement", "refusing", "started_again", "resumed")
"""The warnings that a worker logs, the gravest first."""

_OF_DELIVERY = ("late", "corrected", "expired", "on_change", "interval_change", "shifted", "register_reset")
"""Events in how readings came, which a replay in time order does not meet again."""


class Events(Stateful):
    """How often each of `EVENTS` has happened, and the `last` step at which it did. `now` is the present step."""

    _fixed = stored(now="now")
    _varying = stored(counts="counts", last="last")

    def __init__(self, per_day: int) -> None:
        self._per_day, self.now = per_day, 0
        self.counts: dict[str, int] = {}
        self.last: dict[str, int] = {}

    def add(self, event: str | Flag, count: int = 1) -> None:
        name = event.name.lower() if isinstance(event, Flag) else event
        self.counts[name], self.last[name] = self.counts.get(name, 0) + count, self.now

    def warnings(self, present: str | None = None) -> tuple[str, ...]:
        """The events that are recent, and one that is `present`."""
        recent = [name for name, step in self.last.items() if abs(self.now - step) < EVENTS[name].days * self._per_day]
        return tuple(sorted([*recent, present] if present else recent))

    def take_deliveries(self, live: "Events") -> None:
        """After a replay."""
        for own, other in ((self.counts, live.counts), (self.last, live.last)):
            own.update({name: other[name] for name in _OF_DELIVERY if name in other})

    def restore(self, state: State) -> None:
        super().restore(state)
        self.counts, self.last = (
            {name: int(value) for name, value in each.items() if name in EVENTS} for each in (self.counts, self.last)
        )

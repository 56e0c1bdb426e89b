"""From members' readings to the messages of all portfolios. Files, Python and `stlf totals` all go through this."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from msgspec.structs import replace

from stream_stlf.core.history import History, timeline
from stream_stlf.core.messages import Arrival, Effect, Message, Reading, SiteWeather
from stream_stlf.engine.decisions.effects import MEMBERS
from stream_stlf.engine.storage import snapshot
from stream_stlf.exceptions import FileError
from stream_stlf.settings.lists import Membership
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.settings.values import HOUR
from stream_stlf.sources.totals.ledger import Ledger
from stream_stlf.sources.totals.portfolio import Portfolio


class Totals:
    """`take` each message. Totals are given when a later stamp than any before comes, and by `flush`."""

    def __init__(self, fleet: FleetSettings) -> None:
        self.ledger, self.portfolios = Ledger(), dict[str, Portfolio]()
        self._frontier = 0
        self.configure(fleet)

    def configure(self, fleet: FleetSettings) -> None:
        """Take on the meter list, for the first time or after an edit."""
        self.fleet, listed = fleet, fleet.listed
        members = {name: _flattened(name, listed.portfolios) for name in listed.portfolios}
        names = sorted({each.meter for some in members.values() for each in some})
        self.ledger.enrol({name: listed.of(name).get("values") or fleet.by_pattern(name).values for name in names})
        self.portfolios = {name: self.portfolios.get(name) or Portfolio(name, self.ledger) for name in members}
        self._of_row: list[tuple[Portfolio, ...]] = [()] * len(self.ledger.members)
        shared: dict[tuple[Portfolio, ...], tuple[Portfolio, ...]] = {}
        for name, portfolio in self.portfolios.items():
            portfolio.configure(fleet.of(name), members[name])
            for row in {self.ledger.members[each.meter].row for each in members[name]}:
                self._of_row[row] = shared.setdefault(together := (*self._of_row[row], portfolio), together)

    def take(self, message: Message | SiteWeather) -> list[Reading | Effect]:
        """Returns the messages that are due before this one."""
        if (
            isinstance(message, Effect)
            and message.name == MEMBERS
            and message.kind
            and message.meter in self.portfolios
        ):
            # Its own, from before a restart. The list may have changed since.
            self.portfolios[message.meter].declared.setdefault(message.start, message)
        if not isinstance(message, Reading) or (member := self.ledger.members.get(message.meter)) is None:
            return []
        due = self.flush() if message.stamp > self._frontier else []
        self._frontier, spans = max(self._frontier, message.stamp + 60), self.ledger.add(member, message)
        for portfolio in self._of_row[member.row]:
            portfolio.changed.update(spans)
            if message.weather and portfolio.weather.get(message.stamp, _NOBODY)[0] >= member.row:
                portfolio.weather[message.stamp] = member.row, message.weather
        return due

    def state(self) -> bytes:
        """What a saved forecaster needs to go on: the members' recent loads, and how far each portfolio has got."""
        portfolios = {name: each.state() for name, each in self.portfolios.items()}
        return (
            snapshot.pack({"ledger": self.ledger.state(), "portfolios": portfolios, "frontier": self._frontier})
            if portfolios
            else b""
        )

    def restore(self, blob: bytes) -> None:
        if blob:
            state = snapshot.unpack(blob)
            self._frontier = state["frontier"]
            self.ledger.restore(state["ledger"])
            for name in self.portfolios.keys() & state["portfolios"].keys():
                self.portfolios[name].restore(state["portfolios"][name])

    def flush(self) -> list[Reading | Effect]:
        """All that can be given now."""
        return [message for portfolio in self.portfolios.values() for message in portfolio.messages()]


_NOBODY = (2**63,)


def with_portfolios(histories: Sequence[History], fleet: FleetSettings, keep_counted: bool = False) -> list[History]:
    """The histories of the meters that are forecast, and then those of the portfolios."""
    own = {each.meter: each for each in histories}
    made: dict[str, tuple[dict[int, Reading], list[Arrival]]] = {name: ({}, []) for name in fleet.listed.portfolios}
    for time, message, _ in _stream(histories, fleet) if made else ():
        if isinstance(message, Reading):
            made[message.meter][0][message.stamp] = message
        elif isinstance(message, Effect):
            made[message.meter][1].append(Arrival(min(time, message.start - HOUR), message))
    for name, (readings, effects) in made.items():
        if name in own and len(own[name].stamps):
            raise FileError(f"{name!r} is a portfolio in the meter list, and so cannot have readings of its own")
        known = own.pop(name, None)
        if readings:
            own[name] = _history(name, readings, [*effects, *(known.others if known else ())], histories, fleet)
    return [each for each in own.values() if keep_counted or fleet.by_pattern(each.meter).models]


def _stream(histories: Sequence[History], fleet: FleetSettings) -> Iterator[Arrival]:
    totals, time = Totals(fleet), 0.0
    for time, message, _ in timeline(each for each in histories if each.meter in totals.ledger.members):
        yield from (Arrival(time, each) for each in totals.take(message))
    yield from (Arrival(time, each) for each in totals.flush())


def _history(
    name: str, readings: Mapping[int, Reading], others: list[Arrival], members: Sequence[History], fleet: FleetSettings
) -> History:
    """It has the weather of its own site, or else the forecasts of its first member."""
    rows, site = [readings[stamp] for stamp in sorted(readings)], fleet.of(name).site_name
    variables = dict.fromkeys(variable for each in rows for variable in each.weather)
    names = {each.meter for each in _flattened(name, fleet.listed.portfolios)}
    first = min((each for each in members if each.meter in names), key=lambda each: each.meter)
    history = History(
        name, np.array([each.stamp for each in rows], np.int64), np.array([each.load for each in rows]),
        {variable: np.array([each.weather.get(variable, np.nan) for each in rows]) for variable in variables},
        tuple((at, replace(each, meter=name)) for at, each in first.weather_forecasts),
        others=sorted(others, key=lambda each: each.time), shares=np.array([each.share for each in rows]),
    )  # fmt: skip
    of_site = (each.site_weather for each in members if each.site_weather and each.site_weather[0].site == site)
    return dataclasses.replace(history, site_weather=next(of_site, ()))


def _flattened(name: str, portfolios: Mapping[str, Sequence[Membership]]) -> list[Membership]:
    """Its meters, those of the portfolios inside it too. One that is in it by two ways counts once."""
    found = []
    for each in portfolios[name]:
        for inner in _flattened(each.meter, portfolios) if each.meter in portfolios else [each]:
            found.append(Membership(inner.meter, max(each.first, inner.first), min(each.last, inner.last)))
    merged: list[Membership] = []
    for each in sorted(each for each in found if each.first <= each.last):
        if merged and merged[-1].meter == each.meter and each.first <= merged[-1].last + 1:
            merged[-1] = merged[-1]._replace(last=max(merged[-1].last, each.last))
        else:
            merged.append(each)
    return merged

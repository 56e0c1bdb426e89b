"""What a partition holds in memory: its meters and its sites."""

import logging
import time
from collections.abc import Callable

from msgspec.structs import replace

from stream_stlf.core.place import Place
from stream_stlf.engine.gates import Gates
from stream_stlf.engine.meter import Meter
from stream_stlf.exceptions import DamageError, SettingsError, SnapshotError
from stream_stlf.service.store.directory import Position
from stream_stlf.service.store.sites import SiteVersions
from stream_stlf.service.store.stored import StoredMeter
from stream_stlf.service.worker.live_meter import LiveMeter
from stream_stlf.service.worker.sites import Sites
from stream_stlf.service.worker.trainers import Trainers
from stream_stlf.settings.meter import FleetSettings

log = logging.getLogger(__name__)


_NEED_A_RESTART = ("timezone", "holidays", "interval", "weather", "inputs")
"""With these, a meter's whole window would have to be read again."""


class Roster:
    """The `meters` of the partition `number`, as of its `position`.

    One rule holds wherever a meter comes from: its state says which messages it has had, and if Kafka may have others
    it is `lagging` until it has caught up. State that is intact and cannot be restored is `unreadable`, and is kept.
    """

    def __init__(self, number: int, fleet: FleetSettings, trainers: Trainers) -> None:
        self.number, self.fleet, self.trainers = number, fleet, trainers
        self.position, self.topic_id = Position(None, ""), ""
        """The id is that of the topic that is being read, which `position` takes on with the first record."""
        self.replayed_until = 0
        """The group has been through the messages before this offset already."""
        self.meters: dict[str, LiveMeter] = {}
        self.lagging: dict[str, Callable[[int], None] | None] = {}
        """For one that is damaged: what salvages its journal, given the earliest offset that Kafka has."""
        self.unreadable: dict[str, str] = {}
        self.sites = Sites(self.site_name)
        self.gates = Gates(self.meter_of, self.sites)
        self.outdated: set[str] = set()
        """The meters that have yet to be given the present `fleet`'s settings."""
        self.hold_back: Callable[[str], None] = lambda _: None
        """Told of each changed setting that needs a restart."""

    @property
    def offset(self) -> int:
        """How far the present topic has been read."""
        return (self.position.offset or 0) if self.position.topic_id in ("", self.topic_id) else 0

    def __contains__(self, meter: str) -> bool:
        return meter in self.meters or meter in self.unreadable

    def site_name(self, meter: str) -> str | None:
        live = self.meters.get(meter)
        return (live.meter.settings if live else self.fleet.of(meter)).site_name

    def meter_of(self, name: str) -> Meter | None:
        return live.meter if (live := self.meters.get(name)) else None

    def watch_gates(self, live: LiveMeter) -> None:
        """For a meter that is up to date: close those that have come since its last message."""
        if since := max(live.place.time, live.place.history_at):
            self.gates.watch(live.meter, max(min(since, _now()) / 1000, (live.meter.last_gate or 0) + 1), anew=True)

    def follow(self, fleet: FleetSettings) -> None:
        """Take on edited settings. Each meter gets them before its next message, or else when there is time."""
        if fleet is not self.fleet:
            self.fleet, self.outdated = fleet, set(self.meters)

    def bring_up_to_date(self, name: str) -> LiveMeter | None:
        """Returns the meter if its settings have changed. A snapshot then records where in the partition they did."""
        self.outdated.discard(name)
        if (live := self.meters.get(name)) is None:
            return None
        was = live.meter.settings
        try:
            settings = self.fleet.of(name)
        except SettingsError as error:
            log.error("the edited settings are not used for %s", error)
            return None
        held = {key: getattr(was, key) for key in _NEED_A_RESTART if getattr(was, key) != getattr(settings, key)}
        for key in held:
            self.hold_back(key)
        if not live.meter.reconfigure(replace(settings, **held)):
            return None
        if (was.schedule, was.gate) != (settings.schedule, settings.gate):
            self.gates.watch(live.meter, _now() / 1000, anew=True)
        live.saved = None
        live.forget_publication()
        return live

    def add(self, stored: StoredMeter, versions: SiteVersions) -> LiveMeter | None:
        """Take in a meter, and return it if it is up to date."""
        name, mark, settings = stored.meter, stored.mark, self.fleet.of(stored.meter)
        if not (stored.snapshot or stored.journal or mark is not None):
            live = self.meters[name] = LiveMeter(Meter(name, settings))
            return live
        try:
            meter, damage = self._recovered(stored, versions)
            if meter.place is None and mark is None and self.offset and not damage:  # An earlier release kept no marks.
                meter.place = Place(self.topic_id, {self.number: self.offset}, _now(), heard=_now())
                live, is_current = LiveMeter(meter), True
            else:
                if meter.place is None:
                    meter.stand_for_history(_now())
                is_current = meter.place is not None and mark == str(meter.place.mark) and not damage
                live = LiveMeter(meter, stored if is_current else None)
            meter.reconfigure(settings)
        except Exception as error:
            self.set_aside(name, error)
            return None
        self.meters[name] = live
        if is_current:
            self.watch_gates(live)
            return live
        self.lagging[name] = None
        if damage or mark:
            log.warning("meter %r: %s; catching up from Kafka", name, damage or "Redis has lost its last messages")

            def salvage(earliest: int) -> None:
                if damage and earliest and live.place.topic:
                    live.meter = self._recovered(stored, versions, earliest)[0]
                    live.meter.reconfigure(settings)

            self.lagging[name] = salvage
        return None

    def set_aside(self, meter: str, error: Exception) -> None:
        self.remove(meter)
        self.sites.pin()
        self.unreadable[meter] = str(error) if isinstance(error, SnapshotError) else repr(error)
        log.error(
            "meter %r cannot be restored: %s. Its state is kept as it is, and its messages become dead letters",
            *(meter, self.unreadable[meter]),
        )

    def remove(self, meter: str) -> None:
        if live := self.meters.pop(meter, None):
            self.trainers.cancel(live)
        self.unreadable.pop(meter, None)

    def _recovered(self, stored: StoredMeter, versions: SiteVersions, earliest: int = 0) -> tuple[Meter, str | None]:
        """All that can be had of the meter, and the damage that keeps it from being more."""
        try:
            meter, damage = stored.from_snapshot(self.fleet), None
        except DamageError as error:
            meter, damage = Meter(stored.meter, self.fleet.of(stored.meter)), str(error)
            meter.place = Place(self.topic_id)
        in_journal = stored.replay_journal(meter, versions, earliest)
        return meter, damage or in_journal


def _now() -> int:
    return round(1000 * time.time())

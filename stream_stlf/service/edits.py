"""Noticing that the settings file, the meter list or the events file has been edited."""

import logging
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from stream_stlf.exceptions import StlfError
from stream_stlf.files.fleet import FLEET_GROUPS, read_fleet
from stream_stlf.settings.config import Config
from stream_stlf.settings.meter import FleetSettings
from stream_stlf.settings.resolution import resolve

if TYPE_CHECKING:
    from prometheus_client.core import Metric

log = logging.getLogger(__name__)

_EVERY = 2.0
_LIVE = {name for group in FLEET_GROUPS for name in group.__struct_fields__}


class Edits:
    """`fleet` is that of the last files that were sound. `prepare` may refuse a new one, by raising `StlfError`."""

    def __init__(self, fleet: FleetSettings, config: Config | None = None) -> None:
        self.fleet, self._config = fleet, config or Config()
        self.prepare: Callable[[FleetSettings], object] = lambda _: None
        self.problem: str | None = None
        self.held_back: set[str] = set()
        """The settings that have been changed, and need a restart."""
        self._first, self._reloads = self._config, 0
        self._read: object = None
        self._seen = self._signature()

    def start(self, stopping: threading.Event) -> None:
        """Look from now on, in a thread, so that a long list holds nothing up."""

        def watch() -> None:
            while not stopping.wait(_EVERY):
                self.look()

        if any(self._paths()):
            threading.Thread(target=watch, name="edits", daemon=True).start()

    def look(self) -> None:
        """Files are read once they have stayed the same since the last look, since one may be half written."""
        was, self._seen = self._seen, self._signature()
        if self._seen != was or self._seen == self._read:
            return
        self._read = self._seen
        try:
            config = resolve(self._first.given, self._first.path)
            self._config = config
            if is_new := (fleet := read_fleet(config.values, config.overrides)).digest != self.fleet.digest:
                self.prepare(fleet)
        except Exception as error:
            self.problem = str(error) if isinstance(error, StlfError) else repr(error)
            log.error("an edited file is not used, and the last sound one stays in force: %s", self.problem)
            return
        self.problem, first, self.held_back = None, self._first.values, self.held_back & _LIVE
        for name in (first.keys() | config.values.keys()) - _LIVE:
            if first.get(name) != config.values.get(name):
                self.hold_back(name)
        if is_new:
            log.info("the edited settings and lists are in force")
            self.fleet, self._reloads, self.held_back = fleet, self._reloads + 1, self.held_back - _LIVE

    def hold_back(self, name: str) -> None:
        if name not in self.held_back:
            self.held_back = self.held_back | {name}
            log.warning("the setting %s has changed, which needs a restart", name.replace("_", "-"))

    def collect(self) -> "Iterator[Metric]":
        """Its metrics."""
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

        yield CounterMetricFamily("stlf_settings_reloads", "Edits that have taken effect.", self._reloads)
        yield GaugeMetricFamily("stlf_settings_rejected", "1 while an edited file cannot be used.", bool(self.problem))
        yield GaugeMetricFamily("stlf_settings_need_restart", "Changed settings that do.", len(self.held_back))

    def _paths(self) -> list[str | os.PathLike[str] | None]:
        return [self._config.path, *map(self._config.values.get, ("meter_list", "events"))]

    def _signature(self) -> list[object]:
        def of(path: str | os.PathLike[str] | None) -> object:
            try:
                return path and (
                    path,
                    (found := Path(path).stat()).st_ino,
                    found.st_size,
                    found.st_mtime_ns,
                    found.st_ctime_ns,
                )
            except (OSError, TypeError, ValueError):
                return path

        return list(map(of, self._paths()))

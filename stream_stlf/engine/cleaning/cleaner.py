"""The cleaner: it asks the detectors about each reading, and keeps the run of flagged ones."""

from stream_stlf.core.arrays import Singles
from stream_stlf.core.state import State, Stateful, stored
from stream_stlf.engine.cleaning.bridge import Bridge
from stream_stlf.engine.cleaning.detector import Case, Detector, Evidence
from stream_stlf.engine.cleaning.dropout import Dropout
from stream_stlf.engine.cleaning.level import DayAhead, LevelChange
from stream_stlf.engine.cleaning.norms import Norms, Run
from stream_stlf.engine.cleaning.spike import Spike
from stream_stlf.engine.cleaning.stuck import Stuck
from stream_stlf.engine.events import Events
from stream_stlf.engine.series import Series
from stream_stlf.models.window import Flag
from stream_stlf.settings.meter import IGNORE, CleaningSettings

DETECTORS: dict[str, type[Detector]] = {"dropout": Dropout, "stuck": Stuck, "spike": Spike}
"""By the name of their setting, which is also their stored name. The first that suspects a reading flags it."""


_REFUSING_HOURS = 3
_OFF = 0.02
"""In an event, a meter that reads less than this share of what was expected is switched off."""


class Cleaner(Stateful):
    """Judges each reading against what was expected of it, by limits that come from the meter's own past."""

    _fixed = stored(norms="_norms", run="_run", bridge="_bridge", level="_level", settled_since="settled_since")

    def __init__(self, series: Series, events: Events, settings: CleaningSettings) -> None:
        self._series, self._events = series, events
        self._norms, self._run, self._bridge = Norms(series), Run(), Bridge(series)
        evidence = Evidence(series, self._norms, self._run, self._bridge, events)
        wanted = {name: float(getattr(settings, name)) for name in DETECTORS}
        self._detectors = {name: DETECTORS[name](evidence, each) for name, each in wanted.items() if each}
        self._level = LevelChange(evidence, float(settings.level_change))
        self.settled_since = series.first_step
        """Forecasts issued before this step were for another level, and their errors say nothing of the models."""

    @property
    def dead(self) -> bool:
        stuck = self._detectors.get("stuck")
        return isinstance(stuck, Stuck) and stuck.dead

    @property
    def is_stuck(self) -> bool:
        return self._run.held

    @property
    def has_refused_a_day(self) -> bool:
        """Whether three quarters of the last day's readings were flagged as spikes."""
        window = self._series.window
        return bool((window.flags[window.span][-window.per_day :] == Flag.SPIKE).mean() >= 0.75)

    @property
    def is_bridging(self) -> bool:
        """Whether the origin's reading was not accepted."""
        return self._run.blind > 0

    @property
    def is_refusing(self) -> bool:
        """Whether all readings have been flagged for a day, or for hours if they are nothing like the meter's."""
        series, run = self._series, self._run
        hours = _REFUSING_HOURS if abs(run.last_miss) > series.high - series.low else 24
        return bool(run.length and not self.dead and self._norms.faults(1)[-hours * series.clock.per_day // 24 :].all())

    def judge(self, step: int, load: float, event: str | None = None, lenient: bool = False) -> Case:
        """The verdict on the reading of the step after the origin.

        In the operator's `event` nothing is suspect, nor, if `lenient`, anything that lies within the meter's range.
        """
        level, run = self._series.level, self._run
        value, was_blind = level.value(load), run.blind
        expected = self._bridge.value(step) if step > self._series.first_step else value
        case = Case(value, expected, -level.offset / level.gain, value - expected)
        if event == IGNORE or (event and not self._norms.is_absurd(value)):
            return self._judge_in(event, case)
        if lenient and self._series.low < value <= self._series.high and value != case.zero:
            return self._judge_in(None, case)
        if run.length:
            run.meet(case.miss)
        for detector in self._detectors.values():
            if detector.suspects(case) and not case.flag:
                case.flag = detector.flag
        if case.flag or was_blind:
            self._settle(case)
        else:
            self._norms.learn(case.miss)
        return case

    def follow(self, case: Case, misled: bool = False) -> float | None:
        """A flagged reading is now the origin. Returns the gain if it completes a change of level.

        If the forecast was `misled` by wrong weather, a spike of modest size is its fault and not the meter's.
        """
        if misled and case.flag == Flag.SPIKE and abs(case.miss) < self._series.high - self._series.low:
            self._series.revise(self._series.step, case.value)
            self._run.end()
            return None
        self._events.add(case.flag)
        for detector in self._detectors.values():
            detector.follow(case)
        if self._run.length != self._series.clock.per_day:
            return None
        accepted, gain = self._level.review_run()
        if accepted:
            self.end_run()
        return self._changed(gain)

    def bridge_gap(self) -> float:
        """The value that stands in for the step after the origin, which has no reading."""
        self._run.skip()
        self._events.add(Flag.GAP)
        return self._bridge.value(self._series.step + 1)

    def admit_late(self, step: int, load: float) -> None:
        """Judge a late reading or a correction, and put it in the series."""
        series, level = self._series, self._series.level_at(step)
        value = level.value(load)
        expected = series.window.load.item(series.position(step)) if series.value(step) is None else value
        case = Case(value, expected, level.value(0.0), value - expected)
        flag = next((each.flag for each in self._detectors.values() if each.suspects_late(case)), Flag.OBSERVED)
        series.revise(step, value, flag)
        if flag:
            self._events.add(flag)

    def take_forecast(self, forecast: Singles) -> None:
        """A forecast from a sound reading becomes the bridge. During a run, the detectors may amend it."""
        if not self._run.length:
            if self._series.window.flags.item(self._series.window.now) != Flag.IGNORED:
                self._bridge.lay(forecast)
            return
        for detector in self._detectors.values():
            detector.amend(forecast)

    def review_first_day(self) -> float | None:
        """If spikes had to be withdrawn from the meter's first day, returns a typical load."""
        spike = self._detectors.get("spike")
        typical = spike.review_first_day() if isinstance(spike, Spike) else None
        if typical is not None:
            self.settled_since = self._series.step
        return typical

    def review_level(self, day_ahead: DayAhead) -> float | None:
        """Once a day. Returns the gain if a change of level is undone."""
        return self._changed(self._level.review_day(day_ahead, self.settled_since))

    def close_day(self) -> None:
        self._norms.close_day()
        if self._norms.only_rises():
            self._events.add("running_total")
        for detector in self._detectors.values():
            detector.close_day()

    def state(self) -> State:
        return super().state() | {"detectors": {name: each.state() for name, each in self._detectors.items()}}

    def restore(self, state: State) -> None:
        """A detector that has no stored state starts afresh."""
        super().restore(state)
        for name in self._detectors.keys() & state["detectors"].keys():
            self._detectors[name].restore(state["detectors"][name])

    def end_run(self) -> None:
        """The flagged readings up to the origin have been explained."""
        self._accept_run()
        self._run.end()

    def _judge_in(self, event: str | None, case: Case) -> Case:
        self._accept_run()
        is_off = event and abs(case.value - case.zero) < _OFF * abs(case.expected - case.zero)
        if (event == IGNORE or is_off) and self._series.window.age:
            case.flag = Flag.IGNORED
            self._run.skip()
        else:
            self._run.end()
        return case

    def _accept_run(self) -> None:
        self._run.let_go()
        for detector in self._detectors.values():
            detector.accept_run()

    def _settle(self, case: Case) -> None:
        """Decide whether a suspect reading stays flagged. It does not, if this meter often does the same.

        An accepted reading ends the run of flagged ones, whose stand-ins are then bent to join up with it.
        """
        run = self._run
        if case.flag and (run.held or not self._norms.excuses(case.value, case.flag, run)):
            run.extend(case.miss)
            return
        if case.flag:
            self._norms.learn(case.miss)
            case.flag = Flag.OBSERVED
        if run.blind:
            self._bridge.join(case.value, case.miss)
        run.end()

    def _changed(self, gain: float | None) -> float | None:
        if gain is not None:
            self.settled_since = self._series.step
            self._events.add("level_change")
        return gain

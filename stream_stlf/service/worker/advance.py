"""The second stage: feed each meter its run."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterable

from stream_stlf.core.codec import Reason
from stream_stlf.engine.meter import Outcome
from stream_stlf.engine.router import Run
from stream_stlf.exceptions import MessageError
from stream_stlf.service.broker.outbox import Outgoing
from stream_stlf.service.worker.backlog import Pending
from stream_stlf.service.worker.live_meter import LiveMeter
from stream_stlf.service.worker.roster import Roster

log = logging.getLogger(__name__)

_LONGEST_SLICE = 0.1
"""Seconds, after which other partitions have their turn."""
_NO_NEWS = {Outcome.DUPLICATE, Outcome.EXPIRED, Outcome.WEATHER, Outcome.EFFECT, Outcome.OUTSIDE}
"""These do not show that a meter's telemetry is alive."""
_MESSAGES_AT_ONCE, _HISTORY_STEPS_AT_ONCE = 200, 200


class Advance:
    """Runs on their way through the engine, a slice at a time. Each message's outcome is written to its `Pending`.

    A failure of the engine costs one message. `undo` sets the meter back to before these runs, which it is then fed
    again, `careful`ly: one message at a time. The one that fails alone is refused.
    """

    def __init__(
        self, runs: Iterable[Run[Pending]], roster: Roster, undo: Callable[[LiveMeter], None], *,
        every_forecast: bool = False, careful: bool = False,
    ) -> None:  # fmt: skip
        self._left, self._roster, self._undo, self._every_forecast = deque(runs), roster, undo, every_forecast
        self.fed: dict[LiveMeter, list[Run[Pending]]] = {}
        self.forecasts: list[Outgoing] = []
        """With `every_forecast`: each one that a message has made."""
        self.waits_for_training = False
        self._careful = {roster.meters[run.meter] for run in self._left} if careful else set()
        self._learning: LiveMeter | None = None

    def work(self) -> bool:
        """Do a slice. Returns whether all is done."""
        deadline, self.waits_for_training = time.monotonic() + _LONGEST_SLICE, False
        while (self._left or self._learning) and not self.waits_for_training and time.monotonic() < deadline:
            live = self._learning or self._roster.meters[self._left[0].meter]
            try:
                if self._learning is None:
                    self._feed(live)
                if self._learning and live.meter.learn_history(_HISTORY_STEPS_AT_ONCE):
                    self._learning = None
                    if self._every_forecast and (forecast := live.new_forecast()):
                        self.forecasts.append(live.outgoing(forecast))
            except Exception as error:
                self._start_again(live, error)
        return not (self._left or self._learning)

    def _feed(self, live: LiveMeter) -> None:
        run, is_careful = self._left[0], live in self._careful
        # The failure may have been that of a held reading, which needed the training sooner than its stamp showed.
        if not live.prepare_for(run.messages[0], with_result=is_careful):
            self._roster.trainers.hurry(live)
            self.waits_for_training = True
            return
        most = 1 if is_careful or self._every_forecast else _MESSAGES_AT_ONCE
        times = [entry.time for entry in run.items[:most]] if live.meter.timeline.schedule else ()
        outcomes = live.meter.take(run.messages[:most], run.site, times)
        self._left.popleft()
        if (count := len(outcomes)) < len(run.items):
            self._left.appendleft(_part(run, slice(count, None)))
            run = _part(run, slice(count))
        sent, news = 0, None
        for entry, outcome in zip(run.items, outcomes, strict=True):
            entry.outcome, sent = outcome.value, max(sent, entry.record.timestamp)
            news = news if outcome in _NO_NEWS else entry
        last, heard = run.items[-1].record, round(1000 * (news.time or time.time())) if news else 0
        live.meter.place = live.place.after(self._roster.topic_id, last.partition, last.offset + 1, sent, heard)
        live.shown, live.is_replayed = None, last.offset < self._roster.replayed_until
        self.fed.setdefault(live, []).append(run)
        self._learning = live

    def _start_again(self, live: LiveMeter, error: Exception) -> None:
        fed = self.fed.pop(live, [])
        failed = fed.pop() if self._learning else self._left.popleft()
        if live in self._careful:
            entry = failed.items[0]
            if isinstance(error, MessageError):
                entry.refuse(error.reason, error.detail)
            else:
                log.error(
                    "meter %r failed on the message at offset %d", failed.meter, entry.record.offset, exc_info=error
                )
                entry.refuse(Reason.ENGINE_ERROR, repr(error))
            failed = _part(failed, slice(1, None))
        self._left.extendleft(run for run in [failed, *reversed(fed)] if run.items)
        self._learning = None
        self._careful.add(live)
        self._undo(live)


def _part(run: Run[Pending], rows: slice) -> Run[Pending]:
    return Run(run.meter, run.site, run.messages[rows], run.items[rows])

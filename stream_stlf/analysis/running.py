"""Running the engine over many meters' histories, on all cores."""

import multiprocessing
import os
import queue
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

import numpy as np

from stream_stlf.core.history import History
from stream_stlf.core.processes import cores, deaf_children
from stream_stlf.engine.checks import check_settings
from stream_stlf.engine.loading import load_kernels
from stream_stlf.exceptions import FileError, StlfError
from stream_stlf.settings.meter import FleetSettings, MeterSettings
from stream_stlf.settings.values import HOUR

Progress = Callable[[int], None]
"""A callback that is told how many more messages have been processed."""

_Result = TypeVar("_Result")
_MESSAGES_WORTH_A_PROCESS = 30_000
_done: Any = None


def each_meter(
    task: Callable[[History, MeterSettings, Progress | None], _Result],
    histories: Sequence[History],
    fleet: FleetSettings,
    jobs: int = 1,
    progress: Progress | None = None,
    *,
    any_spacing: bool = False,
) -> Iterator[_Result]:
    """The task's results in the order of `histories`, from up to `jobs` processes; with 0, one for each core.

    Raises `FileError` if no meter has a reading every hour, unless `any_spacing` will do.
    """
    check_settings(fleet)
    if not any_spacing:
        _refuse_slow_data(histories)
    if jobs != 1:
        load_kernels(fleet, jobs)
    if not jobs:
        jobs = min(cores(), sum(map(len, histories)) // _MESSAGES_WORTH_A_PROCESS)
    if min(jobs, len(histories)) <= 1:
        yield from (task(history, fleet.of(history.meter), progress) for history in histories)
        return

    context = multiprocessing.get_context("spawn")
    done, (childs_end, lifeline) = context.Queue(), context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(min(jobs, len(histories)), context, _start_process, (done, childs_end))
    try:
        with deaf_children():
            futures = [pool.submit(task, history, fleet.of(history.meter), _report) for history in histories][::-1]
        while futures:
            try:
                count = done.get(timeout=0 if futures[-1].done() else 0.05)
                if progress:
                    progress(count)
            except queue.Empty:
                if futures[-1].done():
                    yield futures.pop().result()
    except BrokenProcessPool:
        raise StlfError("one of the processes was killed, perhaps for want of memory; try fewer --jobs") from None
    finally:
        lifeline.close()
        pool.shutdown(cancel_futures=True)


def _start_process(done: Any, lifeline: Any) -> None:
    """It ends as soon as its parent lets go of the `lifeline`, or dies."""

    def follow() -> None:
        lifeline.poll(None)
        os._exit(0)

    global _done
    _done = done
    done.cancel_join_thread()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow, daemon=True).start()


def _report(count: int) -> None:
    _done.put(count)


def _refuse_slow_data(histories: Sequence[History]) -> None:
    spacings = [np.quantile(np.diff(history.stamps), 0.25) for history in histories if len(history.stamps) > 2]
    if spacings and min(spacings) > 1.2 * HOUR:
        raise FileError(
            f"the readings are {min(spacings) / HOUR:g} hours apart; forecasting needs at least one an hour"
        )

"""The pool of trainer processes, and the meters that wait for one."""

import hashlib
import logging
import pickle
import queue
import subprocess
import threading
from collections import OrderedDict
from multiprocessing import Pipe
from multiprocessing.connection import Connection

from stream_stlf.core.processes import start_module
from stream_stlf.service.worker.counters import Counters
from stream_stlf.service.worker.live_meter import LiveMeter
from stream_stlf.training.jobs import TrainingJob, TrainingResult

log = logging.getLogger(__name__)

ATTEMPTS = 4
"""A result must not depend on a trainer's bad luck, so a job fails only when it keeps ending its trainers."""

_REMEMBERED_RESULTS = 32
_TRAINER = "stream_stlf.service.worker.trainer"

_Ticket = tuple[LiveMeter, int]


class Trainers:
    """Meters are only touched in `request`, `hurry` and `turn`, all on the worker's thread.

    A job is built only when a trainer is about to be free, so a long line costs no memory. Processes start with their
    first job.
    """

    def __init__(self, count: int, timeout: float, counters: Counters) -> None:
        self._timeout, self._counters = timeout, counters
        self._waiting: OrderedDict[LiveMeter, None] = OrderedDict()
        self._jobs: queue.SimpleQueue[tuple[_Ticket, TrainingJob] | None] = queue.SimpleQueue()
        self._results: queue.SimpleQueue[tuple[_Ticket, TrainingResult]] = queue.SimpleQueue()
        self._running: set[_Ticket] = set()
        self._remembered: OrderedDict[bytes, TrainingResult] = OrderedDict()
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._trainers = [_Trainer() for _ in range(count)]
        for trainer in self._trainers:
            threading.Thread(target=self._serve, args=(trainer,), name="trainer", daemon=True).start()

    @property
    def pending(self) -> int:
        return len(self._waiting) + len(self._running)

    def request(self, live: LiveMeter) -> None:
        """Put the meter in line if a training is due."""
        due = live.training_due
        if due is not None and (live, due) not in self._running:
            self._waiting[live] = None

    def hurry(self, live: LiveMeter) -> None:
        """Its partition is waiting for the result."""
        self.request(live)
        if live in self._waiting:
            self._waiting.move_to_end(live, last=False)

    def cancel(self, live: LiveMeter) -> None:
        self._waiting.pop(live, None)

    def turn(self) -> bool:
        """Deliver what is finished and hand out what is next. Returns whether anything was delivered."""
        delivered = False
        while not self._results.empty():
            (live, due), result = self._results.get()
            self._running.discard((live, due))
            if live.training_due == due:
                live.keep(result)
                delivered = True
        # One job more than there are trainers keeps them busy between two turns.
        while self._waiting and len(self._running) <= len(self._trainers):
            live, _ = self._waiting.popitem(last=False)
            if (next_due := live.training_due) is not None:
                self._hand_out((live, next_due))
        return delivered

    def close(self) -> None:
        self._closed.set()
        for trainer in self._trainers:
            self._jobs.put(None)
            trainer.close()

    def _hand_out(self, ticket: _Ticket) -> None:
        meter = ticket[0].meter
        self._running.add(ticket)
        try:
            self._jobs.put((ticket, meter.training_job()))
        except Exception:
            log.exception("the training of meter %r cannot be prepared; its old models keep serving", meter.id)
            self._results.put((ticket, TrainingResult(meter.id, ticket[1], {})))

    def _serve(self, trainer: "_Trainer") -> None:
        while (work := self._jobs.get()) and not self._closed.is_set():
            ticket, job = work
            # A meter that is loaded again asks for the same training again.
            pickled = pickle.dumps(job, pickle.HIGHEST_PROTOCOL)
            digest = hashlib.blake2b(pickled).digest()
            result = self._remembered.get(digest)
            if result is None:
                result = self._train(trainer, pickled, ticket[0].meter.id) or TrainingResult.failed(job)
                with self._lock:
                    self._counters.trainings.update(result.outcomes.items())
                    self._counters.training_seconds.observe([result.seconds])
                    self._remembered[digest] = result
                    if len(self._remembered) > _REMEMBERED_RESULTS:
                        self._remembered.popitem(last=False)
            self._results.put((ticket, result))

    def _train(self, trainer: "_Trainer", job: bytes, meter: str) -> TrainingResult | None:
        for attempt in range(1, ATTEMPTS + 1):
            try:
                return trainer.run(job, self._timeout)
            except Exception as error:
                trainer.kill()
                if self._closed.wait(0.25 * (2**attempt - 2)):
                    return None
                with self._lock:
                    self._counters.trainer_failures += 1
                cause = "took too long" if isinstance(error, TimeoutError) else f"ended ({error!r})"
                log.warning("the trainer of meter %r %s, at attempt %d of %d", meter, cause, attempt, ATTEMPTS)
        log.error("the training of meter %r is given up; its old models keep serving", meter)
        return None


class _Trainer:
    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._channel: Connection | None = None
        self._closed = False

    def run(self, job: bytes, timeout: float) -> TrainingResult:
        channel = self._channel = self._channel or self._start()
        channel.send_bytes(job)
        if not channel.poll(timeout):
            raise TimeoutError
        result: TrainingResult = channel.recv()
        return result

    def kill(self) -> None:
        self._end_process()
        if self._channel:
            self._channel.close()
        self._channel = None

    def close(self) -> None:
        """For another thread than the one in `run`, which then sees its trainer end."""
        self._closed = True
        self._end_process()

    def _end_process(self) -> None:
        if process := self._process:
            process.kill()
            process.wait()

    def _start(self) -> Connection:
        if self._closed:
            raise EOFError
        ours, theirs = Pipe()
        with theirs:
            channel = theirs.fileno()
            self._process = start_module(_TRAINER, str(channel), stdin=subprocess.DEVNULL, pass_fds=[channel])
        return ours

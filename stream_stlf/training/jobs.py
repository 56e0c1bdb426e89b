"""A training job and its result. The result depends on the job alone, never on where or when it ran."""

import functools
import importlib
import logging
import time
import zlib
from dataclasses import dataclass, field

import numpy as np
from threadpoolctl import ThreadpoolController

from stream_stlf.models.base import Parameters, TrainedModel
from stream_stlf.models.registry import new_model
from stream_stlf.models.window import Window
from stream_stlf.settings.meter import MeterSettings
from stream_stlf.training import gate

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TrainingJob:
    """A request to retrain each model of `incumbents` on `window`, which ends at the stamp `origin`."""

    meter: str
    origin: int
    settings: MeterSettings
    window: Window
    incumbents: dict[str, Parameters | None]


@dataclass(frozen=True)
class TrainingResult:
    """What a job came to: `promoted`, `rejected` or `failed` for each model, and the parameters of the promoted."""

    meter: str
    origin: int
    outcomes: dict[str, str]
    promoted: dict[str, Parameters] = field(default_factory=dict)
    seconds: float = 0.0

    @classmethod
    def failed(cls, job: TrainingJob) -> "TrainingResult":
        return cls(job.meter, job.origin, dict.fromkeys(job.incumbents, "failed"))


def run_job(job: TrainingJob) -> TrainingResult:
    """Train each model and put it to the promotion gate. A failure is logged, and costs only that model."""
    began = time.perf_counter()
    outcomes, promoted = {}, {}
    for name in job.incumbents:
        try:
            with np.errstate(all="ignore"):
                parameters = _retrain(job, name)
        except Exception:
            log.exception("training %s for meter %r failed; the old model keeps serving", name, job.meter)
            outcomes[name] = "failed"
            continue
        outcomes[name] = "rejected" if parameters is None else "promoted"
        if parameters is not None:
            promoted[name] = parameters
    return TrainingResult(job.meter, job.origin, outcomes, promoted, time.perf_counter() - began)


def fit(model: TrainedModel, window: Window, seed: int = 0) -> Parameters | None:
    """Parameters for `model` from `window`, or None if it holds too little. Present parameters are a starting point."""
    trainer = importlib.import_module(f"stream_stlf.{model.trainer}")
    with _thread_pools(trainer.__name__).limit(limits=1):  # The matrices are small: threads would only contend.
        parameters: Parameters | None = trainer.fit(model, window, np.random.default_rng(seed))
    return parameters


@functools.cache
def _thread_pools(trainer: str) -> ThreadpoolController:
    """Those of the numerical libraries that are loaded once this trainer is. Finding them takes milliseconds."""
    return ThreadpoolController()


def _retrain(job: TrainingJob, name: str) -> Parameters | None:
    model = new_model(name, job.window.per_day, job.settings)
    assert isinstance(model, TrainedModel)
    incumbent = model.parameters = job.incumbents[name]
    window = job.window.until(job.window.now, model.history_days)
    candidate = fit(model, window.until(gate.training_end(window)), zlib.crc32(f"{name} {job.origin}".encode()))
    return candidate if candidate is not None and gate.passes(model, candidate, incumbent, window) else None
